//! A source that runs a PostgreSQL query, and streams its rows from one read-only snapshot.

use std::pin::pin;
use std::time::Duration;

use futures::TryStreamExt;
use gleaner_daemon::http;
use gleaner_daemon::process::error_chain;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::binary_copy::BinaryCopyOutStream;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::definition;
use crate::retain::router::{KeyRouter, RowError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(60);
const ROWS_PER_FLUSH: u64 = 1024;

/// The column types whose text form is what anyone would expect. That of `bytea`, for one, is not.
const ALLOWED_TYPES: [Type; 8] =
    [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME, Type::UUID, Type::INT2, Type::INT4, Type::INT8];

/// With row security off, a security policy that would hide rows fails the query instead.
const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL row_security = off";

/// A standby has everything up to the last commit that it has replayed, and may lack anything later.
const STANDBY_LAG_SECONDS: &str = "SELECT CASE WHEN pg_is_in_recovery() \
    THEN extract(epoch FROM now() - pg_last_xact_replay_timestamp()) ELSE 0 END::float8";

/// Why a database cannot be set up as a source.
#[derive(Debug, thiserror::Error)]
pub enum PostgresConfigError {
    #[error("{}", error_chain(.0))]
    InvalidUrl(tokio_postgres::Error),
    #[error("there is no TLS provider")]
    NoTlsProvider,
    #[error(transparent)]
    Tls(#[from] rustls::Error),
}

/// Why a query could not be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum PostgresError {
    #[error("{}", describe_client_error(.0))]
    Client(#[from] tokio_postgres::Error),
    #[error("PostgreSQL closed the connection")]
    ConnectionClosed,
    #[error("the database is a standby that has replayed no commit yet, so how far it is behind is not known")]
    UnknownLag,
    #[error("the query gives no column `{name}`: name one so, with AS")]
    MissingColumn { name: &'static str },
    #[error("the column `{name}` is of type {found}: have the query make text of it, as with encode({name}, 'hex')")]
    ColumnType { name: &'static str, found: Type },
    #[error("row {row}: the node or the key is null: have the query leave such rows out, if they name no file")]
    NullInRow { row: u64 },
    #[error("row {row}: {cause}")]
    InvalidRow { row: u64, cause: RowError },
}

fn describe_client_error(error: &tokio_postgres::Error) -> String {
    match error.as_db_error() {
        Some(from_server) => format!("PostgreSQL says: {}", from_server.message()),
        None => format!("PostgreSQL: {}", error_chain(error)),
    }
}

/// A database, and the query that lists its live keys.
pub struct PostgresSource {
    config: Config,
    tls: MakeRustlsConnect,
    /// The query has no semicolon at its end, so that it can be a subquery.
    query: String,
}

impl PostgresSource {
    pub fn new(url: &str, query: &str, extra_roots: &[CertificateDer<'static>]) -> Result<Self, PostgresConfigError> {
        // Whenever TLS is used the certificate is verified, so these modes ask for no more than `require` gives.
        let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
        let mut config: Config = url.parse().map_err(PostgresConfigError::InvalidUrl)?;
        config.application_name("gleaner").connect_timeout(CONNECT_TIMEOUT).keepalives_idle(KEEPALIVE_IDLE_TIME);
        Ok(Self { config, tls: tls_connector(extra_roots)?, query: query.trim_end().trim_end_matches(';').into() })
    }

    pub fn definition_hash(&self) -> String {
        definition::hash_database(&self.config, &[&self.query])
    }

    /// Gives every row to the router. Returns how far the database is behind its primary, which is zero for a primary.
    pub async fn read(&self, password: Option<String>, router: &mut KeyRouter) -> Result<Duration, PostgresError> {
        let mut config = self.config.clone();
        if let Some(password) = password {
            config.password(password);
        }
        let (client, connection) = config.connect(self.tls.clone()).await?;

        // The connection is driven in this task. Passing every few kilobytes to another thread would cost as much as
        // reading them.
        tokio::select! {
            biased;
            result = self.read_snapshot(&client, router) => result,
            ended = connection => match ended {
                Ok(()) => Err(PostgresError::ConnectionClosed),
                Err(error) => Err(error.into()),
            },
        }
    }

    async fn read_snapshot(&self, client: &Client, router: &mut KeyRouter) -> Result<Duration, PostgresError> {
        client.batch_execute(BEGIN_SNAPSHOT).await?;
        let lag = standby_lag(client).await?;
        self.check_columns(client).await?;
        self.copy_rows(client, router).await?;
        client.batch_execute("COMMIT").await?;
        Ok(lag)
    }

    async fn check_columns(&self, client: &Client) -> Result<(), PostgresError> {
        let statement = client.prepare(&self.query).await?;
        for name in ["node", "key"] {
            let Some(column) = statement.columns().iter().find(|column| column.name() == name) else {
                return Err(PostgresError::MissingColumn { name });
            };
            if !ALLOWED_TYPES.contains(column.type_()) {
                return Err(PostgresError::ColumnType { name, found: column.type_().clone() });
            }
        }
        Ok(())
    }

    async fn copy_rows(&self, client: &Client, router: &mut KeyRouter) -> Result<(), PostgresError> {
        // The query may end in a comment, so the closing parenthesis gets a line of its own.
        let copy =
            format!("COPY (SELECT node::text, key::text FROM ({}\n) AS live) TO STDOUT (FORMAT binary)", self.query);
        let stream = client.copy_out(&copy).await?;
        let mut rows = pin!(BinaryCopyOutStream::new(stream, &[Type::TEXT, Type::TEXT]));

        while let Some(row) = rows.try_next().await? {
            let row_number = router.keys_read() + 1;
            let (Ok(node), Ok(key)) = (row.try_get::<&str>(0), row.try_get::<&str>(1)) else {
                return Err(PostgresError::NullInRow { row: row_number });
            };
            router.route(node, key).map_err(|cause| PostgresError::InvalidRow { row: row_number, cause })?;
            if row_number.is_multiple_of(ROWS_PER_FLUSH) {
                router.flush().await;
            }
        }
        Ok(())
    }
}

fn tls_connector(extra_roots: &[CertificateDer<'static>]) -> Result<MakeRustlsConnect, PostgresConfigError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(http::root_certificates().into_iter().chain(extra_roots.iter().cloned()));
    http::install_crypto();
    let provider = CryptoProvider::get_default().ok_or(PostgresConfigError::NoTlsProvider)?.clone();
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(MakeRustlsConnect::new(config))
}

async fn standby_lag(client: &Client) -> Result<Duration, PostgresError> {
    let seconds: Option<f64> = client.query_one(STANDBY_LAG_SECONDS, &[]).await?.try_get(0)?;
    let seconds = seconds.ok_or(PostgresError::UnknownLag)?;
    // The lag is negative if the standby's clock is behind the primary's.
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

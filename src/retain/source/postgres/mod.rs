//! A source that runs a PostgreSQL query, and streams its rows from one read-only snapshot.

mod age;
mod relations;
mod subquery;

use std::pin::pin;
use std::time::Duration;

use futures::TryStreamExt;
use gleaner_daemon::process::error_chain;
use rustls::pki_types::CertificateDer;
use tokio_postgres::binary_copy::BinaryCopyOutStream;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{definition, tls};
use crate::retain::router::{KeyRouter, RowError};
use age::AgeError;
use relations::{RelationError, Relations};
use subquery::as_subquery;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(60);
const ROWS_PER_FLUSH: u64 = 1024;
/// How many snapshots one cycle takes, if a migration overtakes each before its tables are locked.
const MAX_SNAPSHOTS: u32 = 5;

/// The column types whose text form is what anyone would expect. That of `bytea`, for one, is not.
const ALLOWED_TYPES: [Type; 8] =
    [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME, Type::UUID, Type::INT2, Type::INT4, Type::INT8];

/// With row security off, a security policy that would hide rows fails the query instead. With no parallel workers,
/// this session holds every lock that the query takes, and the locks show which tables were read.
const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; \
    SET LOCAL row_security = off; SET LOCAL max_parallel_workers_per_gather = 0";

/// Why a database cannot be set up as a source.
#[derive(Debug, thiserror::Error)]
pub enum PostgresConfigError {
    #[error("{}", error_chain(.0))]
    InvalidUrl(tokio_postgres::Error),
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
    #[error(transparent)]
    Age(#[from] AgeError),
    #[error(transparent)]
    Relation(#[from] RelationError),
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
    /// The user's query for the time at which the rows were current, in the same form.
    snapshot_query: Option<String>,
}

impl PostgresSource {
    pub fn new(url: &str, query: &str, extra_roots: &[CertificateDer<'static>]) -> Result<Self, PostgresConfigError> {
        // Whenever TLS is used the certificate is verified, so these modes ask for no more than `require` gives.
        let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
        let mut config: Config = url.parse().map_err(PostgresConfigError::InvalidUrl)?;
        config.application_name("gleaner").connect_timeout(CONNECT_TIMEOUT).keepalives_idle(KEEPALIVE_IDLE_TIME);
        let tls = MakeRustlsConnect::new(tls::client_config(extra_roots)?);
        Ok(Self { config, tls, query: as_subquery(query), snapshot_query: None })
    }

    pub fn set_snapshot_query(&mut self, query: &str) {
        self.snapshot_query = Some(as_subquery(query));
    }

    pub fn definition_hash(&self) -> String {
        let mut queries = vec![self.query.as_str()];
        queries.extend(self.snapshot_query.as_deref());
        definition::hash_database(&self.config, &queries)
    }

    /// Gives every row to the router. Returns how old the rows are, which is zero for a primary's own tables.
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
        let is_age_stated = self.snapshot_query.is_some();
        let lag_before_snapshot = age::standby_lag(client, is_age_stated).await?;
        self.begin_snapshot(client).await?;
        // A connection pooler may have given the transaction to another server than the query before it.
        let mut age = age::standby_lag(client, is_age_stated).await?.max(lag_before_snapshot);
        let mut stated = None;
        if let Some(query) = &self.snapshot_query {
            stated = Some(age::stated_snapshot(client, query).await?);
        }
        self.copy_rows(client, router).await?;

        // A function opens its tables only when it runs, so the first check has not seen them.
        let relations = self.check_relations(client).await?;
        if let Some(stated) = stated {
            age = age.max(stated.age);
            if let Some(table) = relations.unlogged_table {
                age::check_no_crash_since(client, stated.taken_at, table).await?;
            }
        }
        client.batch_execute("COMMIT").await?;
        Ok(age)
    }

    /// Starts a transaction in which the query's tables are locked, and are as its snapshot knows them.
    ///
    /// Planning the query takes the locks, but it takes the snapshot first. If it then has to wait for a migration,
    /// the snapshot is useless, and the next one is taken after the migration.
    async fn begin_snapshot(&self, client: &Client) -> Result<(), PostgresError> {
        let mut snapshots_taken = 0;
        loop {
            client.batch_execute(BEGIN_SNAPSHOT).await?;
            snapshots_taken += 1;
            self.check_columns(client).await?;
            client.execute(&format!("EXPLAIN {}", self.select_rows()), &[]).await?;
            match self.check_relations(client).await {
                Err(PostgresError::Relation(RelationError::Changed { .. })) if snapshots_taken < MAX_SNAPSHOTS => {
                    client.batch_execute("ROLLBACK").await?;
                }
                result => return result.map(drop),
            }
        }
    }

    async fn check_relations(&self, client: &Client) -> Result<Relations, PostgresError> {
        relations::check(client, &self.query, self.snapshot_query.is_some()).await
    }

    fn select_rows(&self) -> String {
        // The query may end in a comment, so the closing parenthesis gets a line of its own.
        format!("SELECT node::text, key::text FROM ({}\n) AS live", self.query)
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
        let copy = format!("COPY ({}) TO STDOUT (FORMAT binary)", self.select_rows());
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

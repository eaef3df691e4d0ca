//! A PostgreSQL query, read in one snapshot.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures::TryStreamExt;
use gleaner_daemon::process::describe;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::binary_copy::BinaryCopyOutStream;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::retain::dealer::Dealer;

/// The types whose text is what anyone would expect. That of `bytea`, for one, is not.
const PLAIN: [Type; 8] =
    [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME, Type::UUID, Type::INT2, Type::INT4, Type::INT8];
/// With row security off, a policy that would hide rows fails the query instead.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL row_security = off";
/// A standby has all that was committed by the last commit that it has replayed, and may lack anything later.
const LAG: &str = "SELECT CASE WHEN pg_is_in_recovery() THEN extract(epoch FROM now() - pg_last_xact_replay_timestamp()) ELSE 0 END::float8";

pub struct Database {
    config: Config,
    tls: MakeRustlsConnect,
    query: String,
}

fn failure(error: tokio_postgres::Error) -> String {
    error.as_db_error().map_or_else(
        || format!("PostgreSQL: {}", describe(&error)),
        |error| format!("PostgreSQL says: {}", error.message()),
    )
}

impl Database {
    pub fn new(url: &str, query: &str, extra_roots: &[CertificateDer<'static>]) -> anyhow::Result<Self> {
        // Whenever TLS is used the certificate is verified, so these ask for no more than `require` gives.
        let url = url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require");
        let mut config: Config = url.parse().map_err(|error| anyhow!("{}", describe(&error)))?;
        config
            .application_name("gleaner")
            .connect_timeout(Duration::from_secs(10))
            .keepalives_idle(Duration::from_secs(60));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(gleaner_daemon::http::roots().into_iter().chain(extra_roots.iter().cloned()));
        gleaner_daemon::http::install_crypto();
        let provider = CryptoProvider::get_default().context("there is no TLS provider")?.clone();
        let tls = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let tls = MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth());
        Ok(Self { config, tls, query: query.trim_end().trim_end_matches(';').into() })
    }

    pub async fn read(&self, password: Option<String>, dealer: &mut Dealer) -> Result<Duration, String> {
        let mut config = self.config.clone();
        password.into_iter().for_each(|password| _ = config.password(password));
        let (client, connection) = config.connect(self.tls.clone()).await.map_err(failure)?;
        // In one task. Handing each few kilobytes to another thread would cost as much as reading them.
        let broken = async { connection.await.map_or_else(failure, |()| "PostgreSQL closed the connection".into()) };
        tokio::select! {
            biased;
            read = self.copy(&client, dealer) => read,
            why = broken => Err(why),
        }
    }

    async fn copy(&self, client: &Client, dealer: &mut Dealer) -> Result<Duration, String> {
        client.batch_execute(BEGIN).await.map_err(failure)?;
        let lag: Option<f64> = client.query_one(LAG, &[]).await.and_then(|row| row.try_get(0)).map_err(failure)?;
        let lag = lag
            .ok_or("the database is a standby that has replayed no commit yet, so how far it is behind is not known")?;
        self.check_columns(client).await?;
        // The query may end in a comment, so the parenthesis gets a line of its own.
        let copy =
            format!("COPY (SELECT node::text, key::text FROM ({}\n) AS live) TO STDOUT (FORMAT binary)", self.query);
        let mut rows =
            pin!(BinaryCopyOutStream::new(client.copy_out(&copy).await.map_err(failure)?, &[Type::TEXT, Type::TEXT]));
        while let Some(row) = rows.try_next().await.map_err(failure)? {
            let dealt = match (row.try_get::<&str>(0), row.try_get::<&str>(1)) {
                (Ok(node), Ok(key)) => dealer.deal(node, key),
                _ => {
                    Err("the node or the key is null: have the query leave such rows out, if they name no file".into())
                }
            };
            dealt.map_err(|why| format!("row {}: {why}", dealer.keys() + 1))?;
            if dealer.keys().is_multiple_of(1024) {
                dealer.flush().await;
            }
        }
        client.batch_execute("COMMIT").await.map_err(failure)?;
        Ok(Duration::try_from_secs_f64(lag).unwrap_or_default())
    }

    async fn check_columns(&self, client: &Client) -> Result<(), String> {
        let statement = client.prepare(&self.query).await.map_err(failure)?;
        for name in ["node", "key"] {
            let column = statement.columns().iter().find(|column| column.name() == name);
            let kind =
                column.ok_or_else(|| format!("the query gives no column `{name}`: name one so, with AS"))?.type_();
            if !PLAIN.contains(kind) {
                return Err(format!(
                    "the column `{name}` is of type {kind}: have the query make text of it, as with encode({name}, 'hex')"
                ));
            }
        }
        Ok(())
    }
}

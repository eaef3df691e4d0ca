//! Reads the stores' bearer tokens and TLS certificate from files.
//!
//! The files are read again every few seconds, because a mounted Secret can change under a running pod.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use gleaner_cache::{Access, Secrets, TlsIdentity};
use gleaner_crds::manifest::secret::{self, SecretError};
use gleaner_crds::manifest::yaml;
use tokio::runtime::Handle;

const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

/// The flags that name the stores' credentials.
#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Store")]
pub struct SecretOptions {
    /// File with the bearer token of writers and peers; several may stand on lines of their own
    #[arg(long, value_name = "FILE")]
    store_token_file: Option<PathBuf>,
    /// File with the tokens that may only read [default: anyone may read]
    #[arg(long, value_name = "FILE", requires = "store_token_file")]
    store_read_token_file: Option<PathBuf>,
    /// Serve TLS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "store_tls_key_file")]
    store_tls_cert_file: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "store_tls_cert_file")]
    store_tls_key_file: Option<PathBuf>,
}

impl SecretOptions {
    pub fn has_write_token(&self) -> bool {
        self.store_token_file.is_some()
    }

    /// Reads the files now, and keeps reading them on `runtime`. If a later read fails, the last secrets stay in force.
    pub fn load_and_refresh(&self, anonymous_writes: bool, runtime: &Handle) -> anyhow::Result<Arc<Access>> {
        let access = Arc::new(Access::default());
        access.set(self.read(anonymous_writes)?);
        if self.has_write_token() || self.store_tls_cert_file.is_some() {
            runtime.spawn(self.clone().keep_refreshing(access.clone(), anonymous_writes));
        }
        Ok(access)
    }

    async fn keep_refreshing(self, access: Arc<Access>, anonymous_writes: bool) {
        loop {
            tokio::time::sleep(REFRESH_INTERVAL).await;
            match self.read(anonymous_writes) {
                Ok(secrets) => access.set(secrets),
                Err(error) => tracing::warn!(error = format!("{error:#}"), "keeping the store's last secrets"),
            }
        }
    }

    fn read(&self, anonymous_writes: bool) -> anyhow::Result<Secrets> {
        let write_tokens = read_tokens_if_named(self.store_token_file.as_deref()).context("--store-token-file")?;
        let read_tokens =
            read_tokens_if_named(self.store_read_token_file.as_deref()).context("--store-read-token-file")?;
        let readers_could_write = read_tokens.iter().any(|token| write_tokens.contains(token));
        ensure!(!readers_could_write, "a read token is also a write token, so readers could write: make them differ");

        let tls = self.read_tls_identity().context("--store-tls-cert-file and --store-tls-key-file")?;
        Ok(Secrets { write_tokens, read_tokens, anonymous_writes, tls })
    }

    fn read_tls_identity(&self) -> anyhow::Result<Option<TlsIdentity>> {
        let Some(certificate_file) = &self.store_tls_cert_file else { return Ok(None) };
        let Some(key_file) = &self.store_tls_key_file else { return Ok(None) };
        let identity = TlsIdentity::from_pem(&read_pem(certificate_file)?, &read_pem(key_file)?);
        Ok(Some(identity?))
    }
}

fn read_tokens_if_named(path: Option<&Path>) -> Result<Vec<String>, SecretError> {
    path.map_or(Ok(Vec::new()), secret::read_bearer_tokens)
}

fn read_pem(path: &Path) -> anyhow::Result<String> {
    yaml::read_text(path, yaml::MAX_BYTES).map_err(|error| anyhow!("{} {error}", path.display()))
}

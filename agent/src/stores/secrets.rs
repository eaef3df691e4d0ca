//! The stores' tokens and certificate. They are read again every few seconds, as a Secret's files change under a running pod.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use gleaner_cache::{Access, Secrets, TlsIdentity};
use gleaner_crds::manifest::{secret, yaml};
use tokio::runtime::Handle;

const READ_EVERY: Duration = Duration::from_secs(5);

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
    pub fn has_token(&self) -> bool {
        self.store_token_file.is_some()
    }

    /// Reads the files now, and goes on doing so. A later read that fails leaves the last secrets in force.
    pub fn follow(&self, anonymous_writes: bool, runtime: &Handle) -> anyhow::Result<Arc<Access>> {
        let access = Arc::new(Access::default());
        access.set(self.read(anonymous_writes)?);
        let (options, shared) = (self.clone(), access.clone());
        if self.has_token() || self.store_tls_cert_file.is_some() {
            runtime.spawn(async move {
                loop {
                    tokio::time::sleep(READ_EVERY).await;
                    match options.read(anonymous_writes) {
                        Ok(secrets) => shared.set(secrets),
                        Err(error) => tracing::warn!(error = format!("{error:#}"), "keeping the store's last secrets"),
                    }
                }
            });
        }
        Ok(access)
    }

    fn read(&self, anonymous_writes: bool) -> anyhow::Result<Secrets> {
        let tokens = |file: &Option<PathBuf>| {
            file.as_deref().map_or(Ok(Vec::new()), secret::read_bearer_tokens).map_err(anyhow::Error::msg)
        };
        let write_tokens = tokens(&self.store_token_file).context("--store-token-file")?;
        let read_tokens = tokens(&self.store_read_token_file).context("--store-read-token-file")?;
        let shared = read_tokens.iter().any(|token| write_tokens.contains(token));
        ensure!(!shared, "a read token is also a write token, so readers could write: make them differ");
        let pem = |file: &PathBuf| {
            yaml::read_text(file, yaml::MAX_BYTES).map_err(|error| anyhow!("{} {error}", file.display()))
        };
        let identity =
            |(certificate, key)| TlsIdentity::from_pem(&pem(certificate)?, &pem(key)?).map_err(anyhow::Error::msg);
        let files = self.store_tls_cert_file.as_ref().zip(self.store_tls_key_file.as_ref());
        let tls = files.map(identity).transpose().context("--store-tls-cert-file and --store-tls-key-file")?;
        Ok(Secrets { write_tokens, read_tokens, anonymous_writes, tls })
    }
}

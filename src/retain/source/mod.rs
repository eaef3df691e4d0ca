//! Sources of truth. Each streams every live (node, key) pair, or fails: a row is never skipped.

mod http;
mod lines;
mod listing;
mod postgres;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use gleaner_crds::manifest::yaml;
use rustls::pki_types::CertificateDer;

use super::dealer::Dealer;

pub struct Source {
    pub name: String,
    kind: Kind,
    /// It is read for each cycle, so that it can be replaced.
    secret_file: Option<PathBuf>,
}

enum Kind {
    Http(http::Listing),
    Postgres(Box<postgres::Database>),
}

impl Source {
    /// No error quotes the URL, which may hold a password.
    pub fn new(
        name: &str,
        url: &str,
        query: Option<&str>,
        secret_file: Option<PathBuf>,
        roots: &[CertificateDer<'static>],
    ) -> anyhow::Result<Self> {
        let kind = match (url.split_once("://").map(|(scheme, _)| scheme), query) {
            (Some("http" | "https"), query) => {
                ensure!(query.is_none(), "--retain-query is for a database, and this is a listing");
                Kind::Http(http::Listing::new(url, roots)?)
            }
            (Some("postgres" | "postgresql"), Some(query)) => {
                Kind::Postgres(postgres::Database::new(url, query, roots)?.into())
            }
            (Some("postgres" | "postgresql"), None) => {
                bail!("a database needs --retain-query '{name}=SELECT node, key FROM ...'")
            }
            _ => bail!("the URL must start with http://, https:// or postgres://"),
        };
        let source = Self { name: name.into(), kind, secret_file };
        source.secret().map(|_| source).map_err(anyhow::Error::msg)
    }

    fn secret(&self) -> Result<Option<String>, String> {
        let read = |file: &PathBuf| {
            let text = yaml::read_text(file, 64 << 10).map_err(|error| format!("{} {error}", file.display()))?;
            let secret = text.trim_matches(['\r', '\n']);
            let is_one_line = !secret.is_empty() && !secret.contains(['\r', '\n']);
            is_one_line
                .then(|| secret.into())
                .ok_or_else(|| format!("{} must hold the secret alone, on one line", file.display()))
        };
        self.secret_file.as_ref().map(read).transpose()
    }

    /// Deals out every pair, and says how much older than this call the source's snapshot may be.
    pub(super) async fn read(&self, dealer: &mut Dealer) -> Result<Duration, String> {
        match &self.kind {
            Kind::Http(listing) => listing.read(self.secret()?, dealer).await,
            Kind::Postgres(database) => database.read(self.secret()?, dealer).await,
        }
    }
}

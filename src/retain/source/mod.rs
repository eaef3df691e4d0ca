//! The sources of truth: a listing on a web server, or a PostgreSQL query.
//!
//! A source streams every live pair of node and key to the router, or else it fails. It never skips a row, because
//! that row's file would be taken for an orphan. It also says how old its rows are, and fails if it cannot tell.

mod definition;
mod http;
mod listing;
mod paging;
mod postgres;
mod time;
mod tls;

use std::path::{Path, PathBuf};
use std::time::Duration;

use gleaner_crds::manifest::yaml::{self, ReadError};
use rustls::pki_types::CertificateDer;

use super::router::KeyRouter;
use http::{HttpConfigError, HttpError, HttpSource};
use postgres::{PostgresConfigError, PostgresError, PostgresSource};

const MAX_SECRET_BYTES: u64 = 64 << 10;
/// How much of a source's text an error quotes.
const MAX_QUOTED_BYTES: usize = 80;
const LINE_ENDS: [char; 2] = ['\r', '\n'];

/// Why a source's flags cannot be used. No message quotes the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum SourceConfigError {
    #[error("the URL must start with http://, https:// or postgres://")]
    UnknownScheme,
    #[error("--retain-query is for a database, and this is a listing")]
    UnexpectedQuery,
    #[error("--retain-snapshot-query is for a database: a listing states its time beside its count")]
    UnexpectedSnapshotQuery,
    #[error("a database needs --retain-query '{name}=SELECT node, key FROM ...'")]
    MissingQuery { name: String },
    #[error(transparent)]
    Http(#[from] HttpConfigError),
    #[error(transparent)]
    Postgres(#[from] PostgresConfigError),
    #[error(transparent)]
    Secret(#[from] SecretFileError),
}

/// Why a source could not be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error(transparent)]
    Postgres(#[from] PostgresError),
    #[error(transparent)]
    Secret(#[from] SecretFileError),
}

/// Why the file with a source's password or bearer token cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SecretFileError {
    #[error("{} {cause}", path.display())]
    Unreadable { path: PathBuf, cause: ReadError },
    #[error("{} must hold the secret alone, on one line", path.display())]
    NotOneLine { path: PathBuf },
}

/// A source that the controller's flags define, and that policies refer to by name.
pub struct Source {
    pub name: String,
    backend: Backend,
    /// This file is read again for each cycle, so that the secret can be replaced.
    secret_file: Option<PathBuf>,
}

enum Backend {
    Http(HttpSource),
    Postgres(Box<PostgresSource>),
}

impl Source {
    /// Checks the source's settings and its secret file, without connecting to it.
    /// `extra_roots` are certificate authorities to trust besides the system's.
    pub fn new(
        name: &str,
        url: &str,
        query: Option<&str>,
        secret_file: Option<PathBuf>,
        extra_roots: &[CertificateDer<'static>],
    ) -> Result<Self, SourceConfigError> {
        let scheme = url.split_once("://").map(|(scheme, _)| scheme);
        let backend = match scheme {
            Some("http" | "https") if query.is_some() => return Err(SourceConfigError::UnexpectedQuery),
            Some("http" | "https") => Backend::Http(HttpSource::new(url, extra_roots)?),
            Some("postgres" | "postgresql") => {
                let query = query.ok_or_else(|| SourceConfigError::MissingQuery { name: name.into() })?;
                Backend::Postgres(Box::new(PostgresSource::new(url, query, extra_roots)?))
            }
            _ => return Err(SourceConfigError::UnknownScheme),
        };
        let source = Self { name: name.into(), backend, secret_file };
        source.secret()?;
        Ok(source)
    }

    /// Gives a database the query that tells when its rows were current.
    pub fn set_snapshot_query(&mut self, query: &str) -> Result<(), SourceConfigError> {
        let Backend::Postgres(source) = &mut self.backend else {
            return Err(SourceConfigError::UnexpectedSnapshotQuery);
        };
        source.set_snapshot_query(query);
        Ok(())
    }

    /// A short hash in hex of everything that defines what the source lists. No secret goes into it.
    pub fn definition_hash(&self) -> String {
        match &self.backend {
            Backend::Http(source) => source.definition_hash(),
            Backend::Postgres(source) => source.definition_hash(),
        }
    }

    /// Gives every row to the router. Returns how much older than this call the source's snapshot may be.
    pub(super) async fn read(&self, router: &mut KeyRouter) -> Result<Duration, SourceError> {
        let secret = self.secret()?;
        match &self.backend {
            Backend::Http(source) => Ok(source.read(secret, router).await?),
            Backend::Postgres(source) => Ok(source.read(secret, router).await?),
        }
    }

    fn secret(&self) -> Result<Option<String>, SecretFileError> {
        self.secret_file.as_deref().map(read_secret_file).transpose()
    }
}

/// The start of a text from a source, for an error message.
fn quote(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_QUOTED_BYTES)].into()
}

fn read_secret_file(path: &Path) -> Result<String, SecretFileError> {
    let text = yaml::read_text(path, MAX_SECRET_BYTES)
        .map_err(|cause| SecretFileError::Unreadable { path: path.into(), cause })?;
    let secret = text.trim_matches(LINE_ENDS);
    if secret.is_empty() || secret.contains(LINE_ENDS) {
        return Err(SecretFileError::NotOneLine { path: path.into() });
    }
    Ok(secret.into())
}

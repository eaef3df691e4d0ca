//! The controller's flags for retain, and the checks that they get at startup.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use gleaner_crds::manifest::secret::SecretError;
use gleaner_crds::manifest::yaml::{self, ReadError};
use gleaner_crds::names;
use gleaner_daemon::probes;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::signing::SharedSecret;
use super::source::{Source, SourceConfigError};

// The flags that define the sources and say how to reach the workers. This is not a doc comment, because clap would put
// that in the help.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Retain")]
#[group(id = "retain")]
pub struct Options {
    /// A source of live keys that policies may name: an http(s):// listing or a postgres:// database; may be repeated
    #[arg(long, value_name = "NAME=URL")]
    retain_source: Vec<String>,
    /// The query for a database. It gives the columns `node` and `key`
    #[arg(long, value_name = "NAME=SQL")]
    retain_query: Vec<String>,
    /// The query for the time at which a database's rows were current, for a copy whose age PostgreSQL cannot show
    #[arg(long, value_name = "NAME=SQL")]
    retain_snapshot_query: Vec<String>,
    /// File with a database's password, or a listing's bearer token
    #[arg(long, value_name = "NAME=FILE")]
    retain_secret_file: Vec<String>,
    /// More certificate authorities to trust for the sources, in PEM
    #[arg(long, value_name = "FILE")]
    retain_ca_file: Option<PathBuf>,
    /// File with the token that the workers have [default: look for no workers]
    #[arg(long, value_name = "FILE")]
    retain_token_file: Option<PathBuf>,
    /// Where agents fetch filters from the controller's own worker [default: any port of the address that reaches the API server]
    #[arg(long, value_name = "ADDR", value_parser = probes::parse_listen_address)]
    pub(super) retain_listen: Option<SocketAddr>,
}

/// This prints no field, because a source's URL may hold a password.
impl fmt::Debug for Options {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Options").finish_non_exhaustive()
    }
}

/// A mistake in the retain flags. Where a variant has a `#[source]`, the program prints that after the message.
#[derive(Debug, thiserror::Error)]
pub enum OptionsError {
    #[error("{flag} starts with the source's name in lower case, as in catalog=...")]
    MissingName { flag: &'static str },
    #[error("{flag} is given twice for {name}")]
    Repeated { flag: &'static str, name: String },
    #[error("--retain-ca-file {}", path.display())]
    UnreadableCaFile {
        path: PathBuf,
        #[source]
        cause: ReadError,
    },
    #[error("--retain-ca-file {} holds no certificate in PEM form", path.display())]
    EmptyCaFile { path: PathBuf },
    #[error("--retain-source {name}")]
    InvalidSource {
        name: String,
        #[source]
        cause: SourceConfigError,
    },
    /// A query or a secret was given for a source that is not defined.
    #[error("there is no --retain-source {name}")]
    UnknownSource { name: String },
    #[error("--retain-listen needs an address that agents can reach, such as the pod's")]
    UnspecifiedListenAddress,
    #[error("--retain-token-file")]
    WorkerSecret(#[source] SecretError),
}

impl Options {
    /// Checks all of the flags, and returns the sources by name. It connects to no source.
    pub fn sources(&self) -> Result<BTreeMap<String, Arc<Source>>, OptionsError> {
        let mut queries = values_by_source("--retain-query", &self.retain_query)?;
        let mut snapshot_queries = values_by_source("--retain-snapshot-query", &self.retain_snapshot_query)?;
        let mut secret_files = values_by_source("--retain-secret-file", &self.retain_secret_file)?;
        let extra_roots = self.read_ca_file()?;

        let mut sources = BTreeMap::new();
        for (name, url) in values_by_source("--retain-source", &self.retain_source)? {
            let query = queries.remove(name);
            let secret_file = secret_files.remove(name).map(PathBuf::from);
            let invalid_source = |cause| OptionsError::InvalidSource { name: name.into(), cause };
            let mut source = Source::new(name, url, query, secret_file, &extra_roots).map_err(invalid_source)?;
            if let Some(snapshot_query) = snapshot_queries.remove(name) {
                source.set_snapshot_query(snapshot_query).map_err(invalid_source)?;
            }
            sources.insert(name.into(), Arc::new(source));
        }
        if let Some(name) = queries.keys().chain(snapshot_queries.keys()).chain(secret_files.keys()).next() {
            return Err(OptionsError::UnknownSource { name: name.to_string() });
        }

        if self.retain_listen.is_some_and(|address| address.ip().is_unspecified()) {
            return Err(OptionsError::UnspecifiedListenAddress);
        }
        if let Some(secret) = self.worker_secret() {
            secret.load_keys().map_err(OptionsError::WorkerSecret)?;
        }
        Ok(sources)
    }

    /// The secret that the controller shares with deployed workers, if it has one.
    pub(super) fn worker_secret(&self) -> Option<SharedSecret> {
        self.retain_token_file.clone().map(SharedSecret::File)
    }

    fn read_ca_file(&self) -> Result<Vec<CertificateDer<'static>>, OptionsError> {
        let Some(path) = &self.retain_ca_file else { return Ok(Vec::new()) };
        let text = yaml::read_text(path, yaml::MAX_BYTES)
            .map_err(|cause| OptionsError::UnreadableCaFile { path: path.clone(), cause })?;
        let certificates: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
        if certificates.is_empty() {
            return Err(OptionsError::EmptyCaFile { path: path.clone() });
        }
        Ok(certificates)
    }
}

/// Splits the `NAME=VALUE` arguments of a repeated flag, and returns the values by the source's name.
fn values_by_source<'a>(
    flag: &'static str,
    arguments: &'a [String],
) -> Result<BTreeMap<&'a str, &'a str>, OptionsError> {
    let mut values = BTreeMap::new();
    for argument in arguments {
        let Some((name, value)) = argument.split_once('=').filter(|(name, _)| is_source_name(name)) else {
            return Err(OptionsError::MissingName { flag });
        };
        if values.insert(name, value).is_some() {
            return Err(OptionsError::Repeated { flag, name: name.into() });
        }
    }
    Ok(values)
}

/// A source is named like a node, but with no dots.
fn is_source_name(name: &str) -> bool {
    names::parse_node_name(name).is_ok() && !name.contains('.')
}

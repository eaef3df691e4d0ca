//! Turns a bucket's configuration into an S3 client and its credentials.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gleaner_cache::{Credentials, Endpoint};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::manifest::secret::{self, SecretError};
use gleaner_crds::manifest::yaml::{self, ReadError};
use reqwest::Certificate;

use crate::config::BucketConfig;
use crate::host::lock;

const DEFAULT_REGION: &str = "us-east-1";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// How often the key files are read again, since a mounted Secret can change under a running pod.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
enum EndpointError {
    #[error(transparent)]
    Keys(#[from] SecretError),
    #[error("{} {cause}", path.display())]
    UnreadableCaFile { path: PathBuf, cause: ReadError },
    #[error("{} holds no certificate in PEM form", path.display())]
    EmptyCaFile { path: PathBuf },
    #[error(transparent)]
    Client(#[from] reqwest::Error),
}

/// The place in the bucket where the shard named `shard` keeps its blobs.
pub fn endpoint(config: &BucketConfig, shard: &str) -> Result<Endpoint, Problem> {
    build_endpoint(config, shard)
        .map_err(|error| Problem::new(Reason::BucketMisconfigured, format!("bucket {:?}: {error}", config.name)))
}

fn build_endpoint(config: &BucketConfig, shard: &str) -> Result<Endpoint, EndpointError> {
    let credentials = match (&config.access_key_id_file, &config.secret_access_key_file) {
        (Some(id_file), Some(key_file)) => credentials_from_files(id_file.clone(), key_file.clone())?,
        _ => Credentials::Instance,
    };
    let trusted_certificates = match &config.ca_file {
        Some(path) => read_certificates(path)?,
        None => Vec::new(),
    };
    let client = gleaner_daemon::http::client_builder(trusted_certificates)
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .http1_only()
        .build()?;

    let mut folders: Vec<&str> = config.prefix.split('/').filter(|folder| !folder.is_empty()).collect();
    folders.push(shard);
    Ok(Endpoint {
        url: config.endpoint.clone(),
        region: config.region.clone().unwrap_or_else(|| DEFAULT_REGION.into()),
        bucket: config.bucket.clone(),
        prefix: folders.join("/"),
        client,
        credentials,
    })
}

fn read_certificates(path: &Path) -> Result<Vec<Certificate>, EndpointError> {
    let text = yaml::read_text(path, yaml::MAX_BYTES)
        .map_err(|cause| EndpointError::UnreadableCaFile { path: path.into(), cause })?;
    match Certificate::from_pem_bundle(text.as_bytes()) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(EndpointError::EmptyCaFile { path: path.into() }),
    }
}

/// The files must be readable now. If a later read fails, the last keys stay in use.
fn credentials_from_files(id_file: PathBuf, key_file: PathBuf) -> Result<Credentials, SecretError> {
    struct CachedKeys {
        id_and_key: (String, String),
        read_at: Instant,
    }
    let read_keys = move || -> Result<(String, String), SecretError> {
        let id = secret::read_bearer_tokens(&id_file)?.remove(0);
        let key = secret::read_bearer_tokens(&key_file)?.remove(0);
        Ok((id, key))
    };

    let cached = Mutex::new(CachedKeys { id_and_key: read_keys()?, read_at: Instant::now() });
    Ok(Credentials::Keys(Box::new(move || {
        let mut cached = lock(&cached);
        if cached.read_at.elapsed() > KEY_REFRESH_INTERVAL {
            if let Ok(id_and_key) = read_keys() {
                cached.id_and_key = id_and_key;
            }
            cached.read_at = Instant::now();
        }
        cached.id_and_key.clone()
    })))
}

//! A bucket in the agent's configuration. A policy only names one: it never says where to connect or with what keys.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use gleaner_cache::{Credentials, Endpoint};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::manifest::{secret, yaml};
use reqwest::{Certificate, Url};
use serde::Deserialize;

use crate::host::lock;

const READ_KEYS_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BucketConfig {
    /// What policies call it.
    pub name: String,
    bucket: String,
    endpoint: Option<String>,
    region: Option<String>,
    /// Each shard gets a folder of its own below this.
    #[serde(default)]
    prefix: String,
    access_key_id_file: Option<PathBuf>,
    secret_access_key_file: Option<PathBuf>,
    #[serde(default)]
    instance_credentials: bool,
    ca_file: Option<PathBuf>,
}

impl BucketConfig {
    pub fn check(&self) -> anyhow::Result<()> {
        let whole = |url: &String| Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        ensure!(
            self.endpoint.as_ref().is_none_or(whole),
            "endpoint must be a whole URL, such as https://s3.example.com"
        );
        let plain = |text: &str, marks: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c));
        ensure!(
            !self.bucket.is_empty() && plain(&self.bucket, ".-_"),
            "bucket must be a bucket's name alone, with no s3:// or path"
        );
        ensure!(
            self.prefix.len() <= 64 && plain(&self.prefix, "/-_"),
            "prefix may have 64 letters, digits, '/', '-' and '_'"
        );
        match (&self.access_key_id_file, &self.secret_access_key_file, self.instance_credentials) {
            (Some(_), Some(_), false) | (None, None, true) => Ok(()),
            _ => bail!("set accessKeyIdFile and secretAccessKeyFile, or else instanceCredentials: true"),
        }
    }

    pub(super) fn endpoint(&self, shard: &str) -> Result<Endpoint, Problem> {
        let problem =
            |what: String| Problem::new(Reason::BucketMisconfigured, format!("bucket {:?}: {what}", self.name));
        let credentials = match self.access_key_id_file.clone().zip(self.secret_access_key_file.clone()) {
            Some((id, key)) => keys(id, key).map_err(problem)?,
            None => Credentials::Instance,
        };
        let roots = self.ca_file.as_deref().map_or(Ok(Vec::new()), certificates).map_err(problem)?;
        let client = gleaner_daemon::http::client(roots)
            .connect_timeout(Duration::from_secs(5))
            .read_timeout(Duration::from_secs(60));
        Ok(Endpoint {
            url: self.endpoint.clone(),
            region: self.region.clone().unwrap_or_else(|| "us-east-1".into()),
            bucket: self.bucket.clone(),
            prefix: self.prefix.split('/').filter(|part| !part.is_empty()).chain([shard]).collect::<Vec<_>>().join("/"),
            client: client.http1_only().build().map_err(|error| problem(error.to_string()))?,
            credentials,
        })
    }
}

fn certificates(file: &Path) -> Result<Vec<Certificate>, String> {
    let text = yaml::read_text(file, yaml::MAX_BYTES).map_err(|error| format!("{} {error}", file.display()))?;
    let found = Certificate::from_pem_bundle(text.as_bytes()).ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("{} holds no certificate in PEM form", file.display()))
}

fn keys(id: PathBuf, key: PathBuf) -> Result<Credentials, String> {
    let read = move || {
        Ok::<_, secret::SecretError>((
            secret::read_bearer_tokens(&id)?.remove(0),
            secret::read_bearer_tokens(&key)?.remove(0),
        ))
    };
    let last = Mutex::new((read().map_err(|error| error.to_string())?, Instant::now()));
    Ok(Credentials::Keys(Box::new(move || {
        let (keys, at) = &mut *lock(&last);
        if at.elapsed() > READ_KEYS_EVERY {
            (*keys, *at) = (read().unwrap_or_else(|_| keys.clone()), Instant::now());
        }
        keys.clone()
    })))
}

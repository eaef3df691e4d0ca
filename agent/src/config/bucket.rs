//! An S3 bucket in the agent's configuration: where it is, and which credentials open it.

use std::path::PathBuf;

use anyhow::{bail, ensure};
use serde::Deserialize;

use super::is_http_url;

const MAX_PREFIX_LENGTH: usize = 64;

/// One item of the file's `buckets`.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BucketConfig {
    /// The name by which policies refer to the bucket.
    pub name: String,
    /// The bucket's name in S3.
    pub bucket: String,
    /// The server's URL. With none, the server is AWS.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// Each shard gets a folder of its own below this prefix.
    #[serde(default)]
    pub prefix: String,
    pub access_key_id_file: Option<PathBuf>,
    pub secret_access_key_file: Option<PathBuf>,
    /// Whether to use the machine's or the pod's own cloud identity, in place of the two key files.
    #[serde(default)]
    instance_credentials: bool,
    pub ca_file: Option<PathBuf>,
}

impl BucketConfig {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.endpoint.as_deref().is_none_or(is_http_url),
            "endpoint must be a whole URL, such as https://s3.example.com"
        );
        ensure!(
            !self.bucket.is_empty() && is_alphanumeric_or(&self.bucket, ".-_"),
            "bucket must be a bucket's name alone, with no s3:// or path"
        );
        ensure!(
            self.prefix.len() <= MAX_PREFIX_LENGTH && is_alphanumeric_or(&self.prefix, "/-_"),
            "prefix may have {MAX_PREFIX_LENGTH} letters, digits, '/', '-' and '_'"
        );
        match (&self.access_key_id_file, &self.secret_access_key_file) {
            (Some(_), Some(_)) if !self.instance_credentials => Ok(()),
            (None, None) if self.instance_credentials => Ok(()),
            _ => bail!("set accessKeyIdFile and secretAccessKeyFile, or else instanceCredentials: true"),
        }
    }
}

fn is_alphanumeric_or(text: &str, punctuation: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

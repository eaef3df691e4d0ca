//! Reaching an S3 bucket.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, CredentialProvider, ObjectStore, RetryConfig};

use crate::Error;

pub enum Credentials {
    /// Gives the key's id and its secret. It is asked for every request, so that they can be replaced.
    Keys(Box<dyn Fn() -> (String, String) + Send + Sync>),
    /// From the pod's web identity, or else the cloud's metadata service. That is never asked unless this is chosen.
    Instance,
}

pub struct Endpoint {
    /// With none, AWS.
    pub url: Option<String>,
    pub region: String,
    pub bucket: String,
    /// This shard's own. Nothing outside it is read, written or deleted.
    pub prefix: String,
    pub credentials: Credentials,
    pub client: reqwest::Client,
}

struct Keys(Box<dyn Fn() -> (String, String) + Send + Sync>);

impl std::fmt::Debug for Keys {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Keys")
    }
}

#[async_trait]
impl CredentialProvider for Keys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let (key_id, secret_key) = self.0();
        Ok(Arc::new(AwsCredential { key_id, secret_key, token: None }))
    }
}

#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

impl Endpoint {
    pub(super) fn connect(self) -> Result<(Arc<dyn ObjectStore>, Path), Error> {
        let builder = match self.credentials {
            Credentials::Keys(keys) => AmazonS3Builder::new().with_credentials(Arc::new(Keys(keys))),
            Credentials::Instance => AmazonS3Builder::from_env(),
        };
        // Throttling is waited out, but for less time than a client or a peer would wait.
        let backoff =
            BackoffConfig { init_backoff: Duration::from_millis(20), max_backoff: Duration::from_secs(2), base: 2.0 };
        let mut builder = builder
            .with_region(self.region)
            .with_bucket_name(self.bucket)
            .with_retry(RetryConfig { backoff, max_retries: 100, retry_timeout: Duration::from_secs(15) })
            .with_http_connector(Connector(self.client));
        if let Some(url) = self.url {
            builder = builder.with_allow_http(url.starts_with("http://")).with_endpoint(url);
        }
        Ok((Arc::new(builder.build()?), Path::parse(&self.prefix).map_err(|error| Error::Invalid(error.to_string()))?))
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::Unavailable(format!("S3 failed: {error}"))
    }
}

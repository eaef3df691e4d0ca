//! Builds the S3 client for a bucket, from its address and credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::client::{HttpClient, HttpConnector};
use object_store::{BackoffConfig, ClientOptions, CredentialProvider, ObjectStore, RetryConfig};

use crate::Error;

/// A throttled request is retried, but for less time than a client or a peer would wait for the answer.
const RETRIES: RetryConfig = RetryConfig {
    backoff: BackoffConfig { init_backoff: Duration::from_millis(20), max_backoff: Duration::from_secs(2), base: 2.0 },
    max_retries: 100,
    retry_timeout: Duration::from_secs(15),
};

/// Returns an access key's ID, and then its secret.
type AccessKeySource = Box<dyn Fn() -> (String, String) + Send + Sync>;

/// Where the credentials for a bucket come from.
pub enum Credentials {
    /// The function returns an access key's ID and its secret. It is called for every request, so that the key can be
    /// replaced while the shard is open.
    Keys(AccessKeySource),
    /// The credentials come from the pod's web identity, or else from the cloud's metadata service.
    /// That service is never asked unless this variant is chosen.
    Instance,
}

/// Where a bucket shard's objects are, and how to reach them.
pub struct Endpoint {
    /// The URL of the S3 service. `None` means AWS.
    pub url: Option<String>,
    pub region: String,
    pub bucket: String,
    /// The prefix that this shard has to itself. Nothing outside it is read, written or deleted.
    pub prefix: String,
    pub credentials: Credentials,
    /// Every request goes through this client, with its timeouts and certificate authorities.
    pub client: reqwest::Client,
}

impl Endpoint {
    /// Builds the client. No request is made yet.
    pub(super) fn connect(self) -> Result<Arc<dyn ObjectStore>, Error> {
        let builder = match self.credentials {
            Credentials::Keys(source) => {
                AmazonS3Builder::new().with_credentials(Arc::new(AccessKeyProvider { source }))
            }
            Credentials::Instance => AmazonS3Builder::from_env(),
        };
        let mut builder = builder
            .with_region(self.region)
            .with_bucket_name(self.bucket)
            .with_retry(RETRIES)
            .with_http_connector(FixedClient(self.client));
        if let Some(url) = self.url {
            builder = builder.with_allow_http(url.starts_with("http://")).with_endpoint(url);
        }
        Ok(Arc::new(builder.build()?))
    }
}

struct AccessKeyProvider {
    source: AccessKeySource,
}

impl fmt::Debug for AccessKeyProvider {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("AccessKeyProvider")
    }
}

#[async_trait]
impl CredentialProvider for AccessKeyProvider {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let (key_id, secret_key) = (self.source)();
        Ok(Arc::new(AwsCredential { key_id, secret_key, token: None }))
    }
}

/// Makes `object_store` use the agent's HTTP client, and not build one of its own.
#[derive(Debug)]
struct FixedClient(reqwest::Client);

impl HttpConnector for FixedClient {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::Unavailable(format!("S3 failed: {error}"))
    }
}

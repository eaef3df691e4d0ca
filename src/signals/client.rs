//! Sends instant queries to Prometheus, or to any server that has its HTTP API.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use gleaner_crds::manifest::yaml;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Certificate, StatusCode};

use super::error::{CredentialsError, QueryError, Unavailable};
use super::options::PrometheusOptions;
use super::reply::{self, Answer};

/// This is enough for 5,000 nodes with 20 disks each.
const MAX_REPLY_MIB: usize = 32;
const MAX_REPLY_BYTES: usize = MAX_REPLY_MIB << 20;
const MAX_SECRET_BYTES: u64 = 64 << 10;

/// A client for the server that `--prometheus-url` names.
#[derive(Clone)]
pub struct Prometheus {
    client: prometheus_http_query::Client,
    options: PrometheusOptions,
}

impl Prometheus {
    /// Builds a client, without contacting the server. Returns `None` if no URL is set.
    pub fn new(options: &PrometheusOptions) -> anyhow::Result<Option<Self>> {
        let Some(given_url) = &options.url else { return Ok(None) };
        // The client library would double a trailing slash.
        let mut url = given_url.clone();
        url.set_path(given_url.path().trim_end_matches('/'));

        let authorities = match &options.ca_file {
            Some(path) => read_certificate_authorities(path)?,
            None => Vec::new(),
        };
        let headers: HeaderMap = options.headers.iter().cloned().collect();
        let http = gleaner_daemon::http::client_builder(authorities).default_headers(headers).build()?;
        let client = prometheus_http_query::Client::from(http, url.as_str())?;

        let prometheus = Self { client, options: options.clone() };
        // Credentials that cannot be read should stop the controller at its start, and not fail every query later.
        prometheus.authorization_header()?;
        Ok(Some(prometheus))
    }

    /// Evaluates `promql` at the present time. `node_label` is the policy's `nodeLabel`, if it sets one.
    pub(super) async fn query(
        &self,
        promql: &str,
        node_label: Option<&str>,
        timeout: Duration,
    ) -> Result<Answer, QueryError> {
        let Ok(response) = tokio::time::timeout(timeout, self.post(promql)).await else {
            return Err(Unavailable::TimedOut(timeout).into());
        };
        let (status, body) = response?;
        reply::parse(status, &body, node_label)
    }

    /// Sends the query, and returns the status and the body of the reply.
    async fn post(&self, promql: &str) -> Result<(StatusCode, Vec<u8>), Unavailable> {
        // Thanos and VictoriaMetrics would otherwise answer with whatever part of the data they can reach.
        let mut request = self.client.query(promql).query("partial_response", false).query("deny_partial_response", 1);
        if let Some(value) = self.authorization_header()? {
            request = request.header(AUTHORIZATION, value);
        }

        // The reply is read raw, because the library's typed results drop warnings and fail on some servers' replies.
        let mut response = request.post_raw().await.map_err(Unavailable::Request)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(Unavailable::ReadingReply)? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(Unavailable::ReplyTooLarge { limit_mib: MAX_REPLY_MIB });
            }
            body.extend_from_slice(&chunk);
        }
        Ok((response.status(), body))
    }

    /// Reads the bearer token or the password. This is done for every query, so that either can be rotated.
    fn authorization_header(&self) -> Result<Option<HeaderValue>, CredentialsError> {
        let PrometheusOptions { bearer_token_file, username, password_file, .. } = &self.options;
        let text = if let Some(path) = bearer_token_file {
            format!("Bearer {}", read_secret(path)?.trim())
        } else if let (Some(username), Some(path)) = (username, password_file) {
            let password = read_secret(path)?;
            format!("Basic {}", BASE64_STANDARD.encode(format!("{username}:{password}")))
        } else {
            return Ok(None);
        };

        let mut value = HeaderValue::try_from(text).map_err(|_| CredentialsError::InvalidBearerToken)?;
        value.set_sensitive(true);
        Ok(Some(value))
    }
}

/// Reads a file without its final line breaks. Spaces are kept, since a password may end in one.
fn read_secret(path: &Path) -> Result<String, CredentialsError> {
    let text = yaml::read_text(path, MAX_SECRET_BYTES)
        .map_err(|cause| CredentialsError::Unreadable { path: path.into(), cause })?;
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}

fn read_certificate_authorities(path: &Path) -> anyhow::Result<Vec<Certificate>> {
    let flag = || format!("--prometheus-ca-file {}", path.display());
    let pem = yaml::read_text(path, yaml::MAX_BYTES).with_context(flag)?;
    let certificates = Certificate::from_pem_bundle(pem.as_bytes()).with_context(flag)?;
    ensure!(!certificates.is_empty(), "{} holds no certificate: give a PEM file", flag());
    Ok(certificates)
}

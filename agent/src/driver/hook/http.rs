//! Makes a hook's HTTP request. The request runs on the async runtime, and the driver's thread polls for its result.

use std::path::Path;

use futures::FutureExt;
use gleaner_crds::manifest::yaml;
use reqwest::{Certificate, Client, RequestBuilder};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::error::{ActionError, ActionResult};
use crate::config::Http;

/// How much is kept of the start of a response's body.
const MAX_BODY_BYTES: usize = 64 << 10;
/// How much of the start of the body is quoted when the server answers with an error.
const MAX_EXCERPT_CHARS: usize = 400;

/// An HTTP request that has been started. Dropping it closes its connection.
pub struct RunningRequest {
    task: JoinHandle<ActionResult>,
}

impl RunningRequest {
    pub fn start(http: &Http, runtime: &Handle) -> Result<Self, ActionError> {
        let request = build_request(http)?;
        Ok(Self { task: runtime.spawn(send(request)) })
    }

    /// Returns the request's result if it has ended, without waiting for it.
    pub fn poll(&mut self) -> Option<ActionResult> {
        let joined = (&mut self.task).now_or_never()?;
        Some(joined.unwrap_or_else(|error| Err(ActionError::Task(error))))
    }

    /// Closes the connection. The server may go on with the work all the same.
    pub fn stop(&self) {
        self.task.abort();
    }
}

impl Drop for RunningRequest {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The certificate authorities and the bearer token are read for each request, so that they can be rotated.
fn build_request(http: &Http) -> Result<RequestBuilder, ActionError> {
    let client = build_client(http.ca_file.as_deref())?;
    let method = http.method().map_err(|error| ActionError::InvalidRequest(error.to_string()))?;
    let headers = http.headers().map_err(|error| ActionError::InvalidRequest(error.to_string()))?;

    let mut request = client.request(method, &http.url).headers(headers).body(http.body.clone());
    if let Some(path) = &http.bearer_token_file {
        request = request.bearer_auth(read_file(path)?.trim());
    }
    Ok(request)
}

fn build_client(ca_file: Option<&Path>) -> Result<Client, ActionError> {
    let pem = match ca_file {
        Some(path) => read_file(path)?,
        None => String::new(),
    };
    let authorities = Certificate::from_pem_bundle(pem.as_bytes()).map_err(ActionError::Http)?;
    gleaner_daemon::http::client_builder(authorities).no_proxy().build().map_err(ActionError::Http)
}

fn read_file(path: &Path) -> Result<String, ActionError> {
    yaml::read_text(path, yaml::MAX_BYTES).map_err(|cause| ActionError::UnreadableFile { path: path.into(), cause })
}

async fn send(request: RequestBuilder) -> ActionResult {
    // A URL may hold a secret, and the error ends up in a status that many people can read.
    let without_url = |error: reqwest::Error| ActionError::Http(error.without_url());
    let mut response = request.send().await.map_err(without_url)?;

    // An engine may stream its progress, so the work is over only when the whole body has arrived.
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(without_url)? {
        let room = MAX_BODY_BYTES - body.len();
        body.extend(chunk.iter().take(room));
    }

    let text = String::from_utf8_lossy(&body);
    let status = response.status();
    if !status.is_success() {
        let body_excerpt = text.trim().chars().take(MAX_EXCERPT_CHARS).collect();
        return Err(ActionError::RequestFailed { status, body_excerpt });
    }
    Ok(text.into_owned())
}

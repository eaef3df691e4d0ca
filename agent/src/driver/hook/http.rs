//! A hook's HTTP call.

use futures::FutureExt;
use gleaner_crds::manifest::yaml;
use gleaner_daemon::process::describe;
use reqwest::{Certificate, RequestBuilder};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::config::Http;

/// How much of the start of a reply is kept.
const KEPT: usize = 64 << 10;

pub struct Request(JoinHandle<Result<String, String>>);

impl Request {
    pub fn start(http: &Http, runtime: &Handle) -> Result<Self, String> {
        let read = |path: &std::path::PathBuf| {
            yaml::read_text(path, yaml::MAX_BYTES).map_err(|error| format!("{} {error}", path.display()))
        };
        let authorities = http.ca_file.as_ref().map(read).transpose()?.unwrap_or_default();
        let authorities = Certificate::from_pem_bundle(authorities.as_bytes()).map_err(|error| describe(&error))?;
        let client = gleaner_daemon::http::client(authorities).no_proxy().build().map_err(|error| describe(&error))?;
        let mut request = client.request(http.method()?, &http.url).headers(http.headers()?).body(http.body.clone());
        if let Some(token) = http.bearer_token_file.as_ref().map(read).transpose()? {
            request = request.bearer_auth(token.trim());
        }
        Ok(Self(runtime.spawn(send(request))))
    }

    pub fn poll(&mut self) -> Option<Result<String, String>> {
        (&mut self.0).now_or_never().map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())))
    }

    /// Closes the connection.
    pub fn stop(&self) {
        self.0.abort();
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn send(request: RequestBuilder) -> Result<String, String> {
    // The message ends up in a status that many can read, and a URL may hold a secret.
    let failed = |error: reqwest::Error| describe(&error.without_url());
    let mut response = request.send().await.map_err(failed)?;
    let mut body = Vec::new();
    // An engine may stream its progress, so the call is over only when the body is.
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend(chunk.iter().take(KEPT - body.len()));
    }
    let text = String::from_utf8_lossy(&body);
    match response.status() {
        status if status.is_success() => Ok(text.into()),
        status => Err(format!("HTTP {status}: {}", text.trim().chars().take(400).collect::<String>())),
    }
}

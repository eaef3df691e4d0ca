//! An S3 server (moto) on loopback, for stores that keep their blobs in a bucket.
//!
//! Agents reach it through a proxy that throttles some requests and cuts listings into short pages, so that every test
//! exercises retries and paging.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::cache::{Client, find_blob};
use crate::process::Daemon;
use crate::relay::{HttpServer, pass_on};
use crate::{python_tool, wait_for};

const BUCKET_NAME: &str = "blobs";

/// The proxy throttles one request in this many.
const THROTTLE_PERIOD: u64 = 4;

/// The most keys in one page of a listing that passes through the proxy.
const MAX_KEYS_PER_PAGE: usize = 7;

/// A running S3 server with one bucket, and the proxy in front of it.
pub struct S3 {
    /// The bucket's item for an agent's configuration, in which it is called `test`. Its access keys are dummies.
    pub bucket: Value,
    /// The number of requests that the proxy has throttled.
    pub throttled: Arc<AtomicU64>,
    /// The number of requests for a listing's second or later page.
    pub later_page_requests: Arc<AtomicU64>,
    /// While this is set, the proxy answers every request with a 404.
    pub is_misrouted: Arc<AtomicBool>,
    /// A client that bypasses the proxy.
    direct: Client,
    _server: Daemon,
    _proxy: HttpServer,
}

impl S3 {
    /// Starts the server and the proxy. The server's log and the file of access keys go in `dir`.
    pub fn start(dir: &Path) -> Self {
        let mut command = Command::new(python_tool("moto_server"));
        command.args(["-H", "127.0.0.1", "-p", "0"]).env("AWS_EC2_METADATA_DISABLED", "true");
        let server = Daemon::start(&mut command, dir, "moto");
        let url = wait_for("moto to listen", || logged_url(&server.log()));

        // moto requires a signature, but does not check it.
        let direct = Client::new(&url, Some("AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request"));
        assert_eq!(direct.status("PUT", &format!("/{BUCKET_NAME}")), 200);

        let proxy = Proxy {
            upstream: Client::new(&url, None),
            requests: Arc::default(),
            throttled: Arc::default(),
            later_page_requests: Arc::default(),
            is_misrouted: Arc::default(),
        };
        let routes = Router::new().fallback(forward).layer(DefaultBodyLimit::disable()).with_state(proxy.clone());
        let proxy_server = HttpServer::start(routes);

        let key_file = dir.join("s3-key");
        fs::write(&key_file, "dummy").expect("a file");
        let bucket = json!({
            "name": "test",
            "bucket": BUCKET_NAME,
            "endpoint": format!("http://{}", proxy_server.address),
            "prefix": "gleaner",
            "accessKeyIdFile": key_file,
            "secretAccessKeyFile": key_file,
        });
        Self {
            bucket,
            throttled: proxy.throttled,
            later_page_requests: proxy.later_page_requests,
            is_misrouted: proxy.is_misrouted,
            direct,
            _server: server,
            _proxy: proxy_server,
        }
    }

    /// The URL paths of all objects in the bucket.
    pub fn objects(&self) -> Vec<String> {
        let body = self.direct.get(&format!("/{BUCKET_NAME}?list-type=2")).expect("a listing");
        let listing = String::from_utf8(body).expect("XML");
        let keys = listing.split("<Key>").skip(1).filter_map(|rest| rest.split_once('<'));
        keys.map(|(key, _)| format!("/{BUCKET_NAME}/{key}")).collect()
    }

    /// Writes an object straight into the bucket, without any store's knowledge.
    pub fn write_object(&self, name: &str, bytes: &[u8]) {
        assert_eq!(self.put_object(&format!("/{BUCKET_NAME}/{name}"), bytes.to_vec()), 200);
    }

    /// Corrupts `blob` in each object that holds it, by flipping one bit `offset` bytes into the blob. Returns the
    /// number of such objects.
    pub fn damage(&self, blob: &[u8], offset: usize) -> usize {
        let mut damaged = 0;
        for path in self.objects() {
            let Some(mut stored) = self.direct.get(&path) else { continue };
            let Some(start) = find_blob(&stored, blob) else { continue };
            stored[start + offset] ^= 1;
            self.put_object(&path, stored);
            damaged += 1;
        }
        damaged
    }

    /// Returns the response's status.
    fn put_object(&self, path: &str, body: Vec<u8>) -> u16 {
        let request = self.direct.request("PUT", path).header("content-type", "binary/octet-stream");
        let (status, _) = Client::send(request.body(body));
        status
    }
}

/// The URL that moto says it listens on.
fn logged_url(log: &str) -> Option<String> {
    let (_, rest) = log.split_once("Running on ")?;
    let (url, _) = rest.split_once(char::is_whitespace)?;
    Some(url.to_string())
}

/// The state of the proxy, most of which it shares with [`S3`].
#[derive(Clone)]
struct Proxy {
    upstream: Client,
    requests: Arc<AtomicU64>,
    throttled: Arc<AtomicU64>,
    later_page_requests: Arc<AtomicU64>,
    is_misrouted: Arc<AtomicBool>,
}

/// Handles one request to the proxy.
async fn forward(State(proxy): State<Proxy>, method: Method, uri: Uri, headers: HeaderMap, body: Bytes) -> Response {
    if proxy.is_misrouted.load(Relaxed) {
        return (StatusCode::NOT_FOUND, "<Error><Code>NoSuchBucket</Code></Error>").into_response();
    }
    let request_number = proxy.requests.fetch_add(1, Relaxed) + 1;
    if request_number.is_multiple_of(THROTTLE_PERIOD) {
        proxy.throttled.fetch_add(1, Relaxed);
        return (StatusCode::SERVICE_UNAVAILABLE, "<Error><Code>SlowDown</Code></Error>").into_response();
    }

    let mut path = uri.to_string();
    if path.contains("continuation-token") {
        proxy.later_page_requests.fetch_add(1, Relaxed);
    }
    if path.contains("list-type") {
        path = format!("{path}&max-keys={MAX_KEYS_PER_PAGE}");
    }

    let request = proxy.upstream.request(method.as_str(), &path).headers(headers).body(body);
    pass_on(request).await.unwrap_or_else(|_| (StatusCode::BAD_GATEWAY, "").into_response())
}

//! An S3 server on loopback (moto), behind a relay that throttles every fourth request and cuts listings into short pages.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::cache::Client;
use crate::process::Daemon;
use crate::relay::listen;
use crate::{RUNTIME, python_tool, wait_for};

const BUCKET: &str = "/blobs";

pub struct S3 {
    /// For an agent's configuration, in which it is called `test`. Its keys are dummies.
    pub bucket: Value,
    pub throttled: Arc<AtomicU64>,
    pub later_pages: Arc<AtomicU64>,
    /// While it is set, every request gets a 404.
    pub misrouted: Arc<AtomicBool>,
    direct: Client,
    _running: (Daemon, JoinSet<std::io::Result<()>>),
}

impl S3 {
    pub fn start(dir: &Path) -> Self {
        let mut command = Command::new(python_tool("moto_server"));
        command.args(["-H", "127.0.0.1", "-p", "0"]).env("AWS_EC2_METADATA_DISABLED", "true");
        let server = Daemon::start(&mut command, dir, "moto");
        let url = wait_for("moto to listen", || {
            Some(server.log().split_once("Running on ")?.1.split_once(char::is_whitespace)?.0.to_string())
        });
        // moto wants a signature to be there, and does not check it.
        let direct = Client::new(&url, Some("AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request"));
        assert_eq!(direct.status("PUT", BUCKET), 200);

        let [calls, throttled, later_pages]: [Arc<AtomicU64>; 3] = Default::default();
        let (upstream, counts) = (Client::new(&url, None), (throttled.clone(), later_pages.clone()));
        let misrouted = Arc::<AtomicBool>::default();
        let astray = misrouted.clone();
        let relay = async move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| {
            if astray.load(Relaxed) {
                return Err((StatusCode::NOT_FOUND, "<Error><Code>NoSuchBucket</Code></Error>"));
            }
            if calls.fetch_add(1, Relaxed) % 4 == 3 {
                counts.0.fetch_add(1, Relaxed);
                return Err((StatusCode::SERVICE_UNAVAILABLE, "<Error><Code>SlowDown</Code></Error>"));
            }
            let path = uri.to_string();
            counts.1.fetch_add(path.contains("continuation-token").into(), Relaxed);
            let path = if path.contains("list-type") { format!("{path}&max-keys=7") } else { path };
            let gone = |_| (StatusCode::BAD_GATEWAY, "");
            let response =
                upstream.request(method.as_str(), &path).headers(headers).body(body).send().await.map_err(gone)?;
            Ok((response.status(), response.headers().clone(), response.bytes().await.map_err(gone)?))
        };
        let ((listener, address), mut task) = (listen(), JoinSet::new());
        let routes = axum::Router::new().fallback(relay).layer(DefaultBodyLimit::disable());
        task.spawn_on(async { axum::serve(listener, routes).await }, RUNTIME.handle());

        let key = dir.join("s3-key");
        fs::write(&key, "dummy").expect("a file");
        let bucket = json!({
            "name": "test",
            "bucket": &BUCKET[1..],
            "endpoint": format!("http://{address}"),
            "prefix": "gleaner",
            "accessKeyIdFile": key,
            "secretAccessKeyFile": key,
        });
        Self { bucket, throttled, later_pages, misrouted, direct, _running: (server, task) }
    }

    /// The paths of all objects.
    pub fn objects(&self) -> Vec<String> {
        let listing =
            String::from_utf8(self.direct.get(&format!("{BUCKET}?list-type=2")).expect("a listing")).expect("XML");
        listing
            .split("<Key>")
            .skip(1)
            .filter_map(|rest| Some(format!("{BUCKET}/{}", rest.split_once('<')?.0)))
            .collect()
    }

    pub fn plant(&self, name: &str, bytes: &[u8]) {
        let request =
            self.direct.request("PUT", &format!("{BUCKET}/{name}")).header("content-type", "binary/octet-stream");
        assert_eq!(Client::send(request.body(bytes.to_vec())).0, 200);
    }

    /// As `cache::damage`.
    pub fn damage(&self, bytes: &[u8], depth: usize) -> usize {
        let flip = |path: &String| {
            let mut stored = self.direct.get(path)?;
            let at = stored.windows(32).position(|window| window == &bytes[..32])? + depth;
            stored[at] ^= 1;
            Some(Client::send(
                self.direct.request("PUT", path).header("content-type", "binary/octet-stream").body(stored),
            ))
        };
        self.objects().iter().filter_map(flip).count()
    }
}

//! Helpers for testing a store: an HTTP client, a running `gleaner-agent serve`, and blobs to put in it.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use reqwest::{Certificate, RequestBuilder};
use serde_json::{Value, json};

use crate::fleet::{merge, never_hot, policy};
use crate::process::{Daemon, run};
use crate::{RUNTIME, binary, wait_for};

/// A stored blob is recognised by this many of its first bytes.
const SEARCH_PREFIX_BYTES: usize = 32;

/// Generates `size` bytes by repeating a random block. The same `seed` always gives the same bytes.
pub fn blob(seed: u64, size: usize) -> Vec<u8> {
    let mut block = [0; 251];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(size / block.len() + 1);
    bytes.truncate(size);
    bytes
}

/// The SHA-256 digest of `bytes`, in hexadecimal.
pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, bytes))
}

/// The URL path of `bytes` in content-addressed storage.
pub fn cas(bytes: &[u8]) -> String {
    format!("/cas/{}", sha256(bytes))
}

/// A shard template for a store at `/cache/store`, on any free port, with `overrides` merged in. The shard ignores the
/// test machine's own load.
pub fn store(overrides: Value) -> Value {
    let mut shard = json!({
        "name": "remote",
        "path": "/cache/store",
        "store": {"port": 0},
        "eviction": {"maxSize": "256Mi", "emergencyPercent": 100},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, overrides);
    shard
}

/// A blocking HTTP client for a store.
#[derive(Clone)]
pub struct Client {
    /// The base URL, to which each request's path is appended.
    pub url: String,
    bearer_token: Option<String>,
    http: reqwest::Client,
}

impl Client {
    pub fn new(url: &str, bearer_token: Option<&str>) -> Self {
        Self::with_roots(url, bearer_token, Vec::new())
    }

    /// Creates a client that accepts TLS certificates signed by one of `roots`.
    pub fn with_roots(url: &str, bearer_token: Option<&str>, roots: Vec<Certificate>) -> Self {
        let http = gleaner_daemon::http::client_builder(roots).no_proxy().timeout(Duration::from_secs(60)).build();
        Self { url: url.into(), bearer_token: bearer_token.map(Into::into), http: http.expect("a client") }
    }

    /// Starts to build a request that carries the client's bearer token, if it has one.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self.http.request(method.parse().expect("a method"), format!("{}{path}", self.url));
        match &self.bearer_token {
            Some(bearer_token) => request.bearer_auth(bearer_token),
            None => request,
        }
    }

    /// Sends `request`, and returns the response's status and body. If no whole response arrives, the status is 0 and
    /// the body describes the error.
    pub fn send(request: RequestBuilder) -> (u16, Vec<u8>) {
        let exchange = async {
            let response = request.send().await?;
            Ok((response.status().as_u16(), response.bytes().await?.into()))
        };
        RUNTIME.block_on(exchange).unwrap_or_else(|error: reqwest::Error| (0, format!("{error:?}").into()))
    }

    /// Sends a request with no body, and returns the response's status.
    pub fn status(&self, method: &str, path: &str) -> u16 {
        Self::send(self.request(method, path)).0
    }

    /// Fetches `path`. Returns `None` for any status but 200.
    pub fn get(&self, path: &str) -> Option<Vec<u8>> {
        let (status, body) = Self::send(self.request("GET", path));
        (status == 200).then_some(body)
    }

    /// Fetches `path` as JSON. Returns `null` if that fails.
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.get(path).unwrap_or_default()).unwrap_or_default()
    }

    /// Stores `bytes` at `path`, and returns the response's status and message.
    pub fn try_put(&self, path: &str, bytes: &[u8]) -> (u16, String) {
        let (status, body) = Self::send(self.request("PUT", path).body(bytes.to_vec()));
        (status, String::from_utf8_lossy(&body).into())
    }

    /// Stores `bytes` at `path`, and panics if the store refuses.
    #[track_caller]
    pub fn put(&self, path: &str, bytes: &[u8]) {
        assert_eq!(self.try_put(path, bytes), (200, String::new()), "PUT {path}");
    }

    /// Stores `bytes` under their digest, and returns their path.
    #[track_caller]
    pub fn add(&self, bytes: &[u8]) -> String {
        let path = cas(bytes);
        self.put(&path, bytes);
        path
    }
}

/// A running `gleaner-agent serve` with one shard. It dereferences to a client that has no bearer token.
pub struct StoreProcess {
    pub daemon: Daemon,
    client: Client,
}

impl Deref for StoreProcess {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl StoreProcess {
    /// Writes a policy with `shard` to `root/policy.yaml`, and returns the command that serves it. The shard's paths
    /// are resolved below `root`.
    pub fn command(root: &Path, shard: &Value) -> Command {
        fs::create_dir_all(root.join("cache")).expect("a directory");
        let manifest = policy("p", std::slice::from_ref(shard), json!({}));
        fs::write(root.join("policy.yaml"), manifest.to_string()).expect("a file");

        let mut command = Command::new(binary("gleaner-agent"));
        command.args(["serve", "--listen", "127.0.0.1:0", "-f", "policy.yaml", "--host-root", "."]).current_dir(root);
        command
    }

    /// Serves `shard` below `root`, with extra command-line `arguments`.
    pub fn start(root: &Path, shard: &Value, arguments: &[&str]) -> Self {
        Self::spawn(Self::command(root, shard).args(arguments), root)
    }

    /// Runs a command from [`Self::command`], and waits until the store listens.
    pub fn spawn(command: &mut Command, log_dir: &Path) -> Self {
        let mut daemon = Daemon::start(command, log_dir, "serve");
        let url = wait_for("the store to listen", || {
            assert_eq!(daemon.exited(), None, "it did not start");
            daemon.logged("url")
        });
        Self { daemon, client: Client::new(&url, None) }
    }

    /// The store's `IP:PORT`.
    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or_default()
    }
}

/// Corrupts `blob` in each segment of the store at `store_dir` that holds it, by flipping one bit `offset` bytes into
/// the blob. Returns the number of segments that were changed.
pub fn damage(store_dir: &Path, blob: &[u8], offset: usize) -> usize {
    let mut damaged = 0;
    for entry in fs::read_dir(store_dir).expect("a store") {
        let entry = entry.expect("a file");
        let is_segment = entry.file_name().to_string_lossy().starts_with("segment");
        if is_segment && flip_bit(&entry.path(), blob, offset).is_some() {
            damaged += 1;
        }
    }
    damaged
}

/// Returns `None` if `segment` does not hold `blob`, or if the store has removed the segment meanwhile.
fn flip_bit(segment: &Path, blob: &[u8], offset: usize) -> Option<()> {
    let stored = fs::read(segment).ok()?;
    let position = find_blob(&stored, blob)? + offset;
    let file = fs::File::options().write(true).open(segment).ok()?;
    file.write_at(&[stored[position] ^ 1], position as u64).ok()?;
    Some(())
}

/// The position in `stored` at which `blob` starts.
pub(crate) fn find_blob(stored: &[u8], blob: &[u8]) -> Option<usize> {
    stored.windows(SEARCH_PREFIX_BYTES).position(|window| window == &blob[..SEARCH_PREFIX_BYTES])
}

/// Creates a self-signed certificate for 127.0.0.1 in `dir`. Returns the flags that make an agent serve with it, and
/// the certificate for clients to trust.
pub fn self_signed(dir: &Path) -> ([String; 2], Certificate) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout tls.key -out tls.crt \
                   -subj /CN=store -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(Command::new("openssl").args(request.split_whitespace()).current_dir(dir));

    let certificate_file = dir.join("tls.crt");
    let flags = [
        format!("--store-tls-cert-file={}", certificate_file.display()),
        format!("--store-tls-key-file={}", dir.join("tls.key").display()),
    ];
    let pem = fs::read(certificate_file).expect("a file");
    (flags, Certificate::from_pem(&pem).expect("a certificate"))
}

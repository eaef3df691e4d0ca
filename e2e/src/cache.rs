//! A store's client, and `gleaner-agent serve`.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use reqwest::{Certificate, RequestBuilder};
use serde_json::{Value, json};

use crate::fleet::{merge, never_hot, policy};
use crate::process::{Daemon, run};
use crate::{RUNTIME, binary, wait_for};

/// Bytes that depend on `seed` throughout.
pub fn blob(seed: u64, size: usize) -> Vec<u8> {
    let mut block = [0; 251];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(size / block.len() + 1);
    bytes.truncate(size);
    bytes
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, bytes))
}

/// The path of content.
pub fn cas(bytes: &[u8]) -> String {
    format!("/cas/{}", sha256(bytes))
}

/// A store shard at `/cache/store`, on any free port. The test machine's own load does not count.
pub fn store(more: Value) -> Value {
    let mut shard = json!({
        "name": "remote",
        "path": "/cache/store",
        "store": {"port": 0},
        "eviction": {"maxSize": "256Mi", "emergencyPercent": 100},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, more);
    shard
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub token: Option<String>,
    http: reqwest::Client,
}

impl Client {
    pub fn new(url: &str, token: Option<&str>) -> Self {
        Self::trusting(url, token, Vec::new())
    }

    pub fn trusting(url: &str, token: Option<&str>, roots: Vec<Certificate>) -> Self {
        let http = gleaner_daemon::http::client(roots).no_proxy().timeout(Duration::from_secs(60)).build();
        Self { url: url.into(), token: token.map(Into::into), http: http.expect("a client") }
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self.http.request(method.parse().expect("a method"), format!("{}{path}", self.url));
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    /// The status and the body. The status is 0 if the exchange broke off.
    pub fn send(request: RequestBuilder) -> (u16, Vec<u8>) {
        let exchange = async {
            let response = request.send().await?;
            Ok((response.status().as_u16(), response.bytes().await?.into()))
        };
        RUNTIME.block_on(exchange).unwrap_or_else(|error: reqwest::Error| (0, format!("{error:?}").into()))
    }

    pub fn status(&self, method: &str, path: &str) -> u16 {
        Self::send(self.request(method, path)).0
    }

    pub fn get(&self, path: &str) -> Option<Vec<u8>> {
        Some(Self::send(self.request("GET", path))).filter(|(status, _)| *status == 200).map(|(_, body)| body)
    }

    pub fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.get(path).unwrap_or_default()).unwrap_or_default()
    }

    /// The status and the message.
    pub fn try_put(&self, path: &str, bytes: &[u8]) -> (u16, String) {
        let (status, body) = Self::send(self.request("PUT", path).body(bytes.to_vec()));
        (status, String::from_utf8_lossy(&body).into())
    }

    #[track_caller]
    pub fn put(&self, path: &str, bytes: &[u8]) {
        assert_eq!(self.try_put(path, bytes), (200, String::new()), "PUT {path}");
    }

    /// Stores content, and returns its path.
    #[track_caller]
    pub fn add(&self, bytes: &[u8]) -> String {
        self.put(&cas(bytes), bytes);
        cas(bytes)
    }
}

/// `gleaner-agent serve` with one shard, whose paths are read below `root`.
pub struct Served {
    pub daemon: Daemon,
    client: Client,
}

impl Deref for Served {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Served {
    pub fn command(root: &Path, shard: &Value) -> Command {
        fs::create_dir_all(root.join("cache")).expect("a directory");
        fs::write(root.join("policy.yaml"), policy("p", std::slice::from_ref(shard), json!({})).to_string())
            .expect("a file");
        let mut command = Command::new(binary("gleaner-agent"));
        command.args(["serve", "--listen", "127.0.0.1:0", "-f", "policy.yaml", "--host-root", "."]).current_dir(root);
        command
    }

    pub fn start(root: &Path, shard: &Value, arguments: &[&str]) -> Self {
        Self::spawn(Self::command(root, shard).args(arguments), root)
    }

    pub fn spawn(command: &mut Command, logs: &Path) -> Self {
        let mut daemon = Daemon::start(command, logs, "serve");
        let url = wait_for("the store to listen", || {
            assert_eq!(daemon.exited(), None, "it did not start");
            daemon.logged("url")
        });
        Self { daemon, client: Client::new(&url, None) }
    }

    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or_default()
    }
}

/// Flips a bit wherever the start of `bytes` is found in a store's segments, `depth` bytes further on. Says how often.
pub fn damage(store: &Path, bytes: &[u8], depth: usize) -> usize {
    let files = fs::read_dir(store).expect("a store").map(|file| file.expect("a file").path());
    let is_segment =
        |file: &PathBuf| file.file_name().is_some_and(|name| name.to_string_lossy().starts_with("segment"));
    let flip = |file: PathBuf| {
        let stored = fs::read(&file).ok()?;
        let at = stored.windows(32).position(|window| window == &bytes[..32])? + depth;
        fs::File::options().write(true).open(file).ok()?.write_at(&[stored[at] ^ 1], at as u64).ok()
    };
    files.filter(is_segment).filter_map(flip).count()
}

/// Makes a certificate for 127.0.0.1 in `dir`, and gives the agent's flags for it.
pub fn self_signed(dir: &Path) -> ([String; 2], Certificate) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout tls.key -out tls.crt \
                   -subj /CN=store -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(Command::new("openssl").args(request.split_whitespace()).current_dir(dir));
    let flags = [("cert", "tls.crt"), ("key", "tls.key")]
        .map(|(flag, file)| format!("--store-tls-{flag}-file={}", dir.join(file).display()));
    (flags, Certificate::from_pem(&fs::read(dir.join("tls.crt")).expect("a file")).expect("a certificate"))
}

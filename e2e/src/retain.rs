//! Adds retain workers and sources of live keys to a [`Fleet`].

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::http::HeaderMap;
use serde_json::json;

use crate::binary;
use crate::cluster::NAMESPACE;
use crate::fleet::Fleet;
use crate::postgres::{PASSWORD, Postgres};
use crate::process::Daemon;
use crate::relay::HttpServer;

impl Fleet {
    /// The flag that gives the controller the workers' shared secret. Only with this flag does it look for workers.
    pub fn retain_secret_flag(&self) -> String {
        format!("--retain-token-file={}", self.retain_secret_file().display())
    }

    /// The file that holds the shared secret. It is written on first use.
    fn retain_secret_file(&self) -> PathBuf {
        let file = self.dir().join("retain-token");
        if !file.exists() {
            fs::write(&file, "secret").expect("a file");
        }
        file
    }

    /// The controller's flags that define the source `catalog` as the result of `query` on `postgres`.
    pub fn database_source_flags(&self, postgres: &Postgres, query: &str) -> [String; 3] {
        let password_file = self.dir().join("password");
        fs::write(&password_file, format!("{PASSWORD}\r\n")).expect("a file");
        [
            format!("--retain-source=catalog={}", postgres.url),
            format!("--retain-query=catalog={query}"),
            format!("--retain-secret-file=catalog={}", password_file.display()),
        ]
    }

    /// Starts a retain worker. The controller does not know of it until [`Self::announce_worker`] is called.
    pub fn start_worker(&self) -> Daemon {
        let mut command = Command::new(binary("gleaner"));
        command.args(["retain-worker", "--listen", "127.0.0.1:0"]);
        command.arg(format!("--token-file={}", self.retain_secret_file().display()));
        command.arg("--scratch-dir").arg(self.dir());
        Daemon::start(&mut command, self.dir(), "worker")
    }

    /// Creates the Pod by which the controller finds the worker at `address`. There is no kubelet, so nothing runs the
    /// Pod, and this writes its status too.
    pub fn announce_worker(&self, name: &str, address: &str) {
        let (ip, port) = address.split_once(':').expect("an address");
        let port: u16 = port.parse().expect("a port");

        let service_account = json!({
            "apiVersion": "v1",
            "kind": "ServiceAccount",
            "metadata": {"name": "default", "namespace": NAMESPACE},
        });
        let labels = json!({"app.kubernetes.io/name": "gleaner", "app.kubernetes.io/component": "retain-worker"});
        let container =
            json!({"name": "worker", "image": "none", "ports": [{"name": "retain", "containerPort": port}]});
        let pod = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "namespace": NAMESPACE, "labels": labels},
            "spec": {"containers": [container]},
        });
        self.apply(&json!({"apiVersion": "v1", "kind": "List", "items": [service_account, pod]}));

        let patch = json!({"status": {"podIP": ip, "podIPs": [{"ip": ip}]}}).to_string();
        self.kubectl(&[
            "patch",
            "pod",
            name,
            "-n",
            NAMESPACE,
            "--subresource",
            "status",
            "--type",
            "merge",
            "-p",
            &patch,
        ])
        .ok();
    }
}

/// A web server that gives every request the same response, which a test can change.
pub struct StaticServer {
    pub url: String,
    response: Arc<Mutex<StaticResponse>>,
    _server: HttpServer,
}

#[derive(Clone)]
struct StaticResponse {
    headers: HeaderMap,
    body: Bytes,
}

impl StaticServer {
    pub fn start(body: impl Into<Bytes>) -> Self {
        let response = Arc::new(Mutex::new(StaticResponse { headers: HeaderMap::new(), body: body.into() }));
        let shared_response = response.clone();
        let respond = async move || {
            let StaticResponse { headers, body } = shared_response.lock().expect("no panic").clone();
            (headers, body)
        };
        let server = HttpServer::start(Router::new().fallback(respond));
        Self { url: format!("http://{}/", server.address), response, _server: server }
    }

    pub fn set_body(&self, body: impl Into<Bytes>) {
        self.response.lock().expect("no panic").body = body.into();
    }

    pub fn set_header(&self, name: &'static str, value: &str) {
        self.response.lock().expect("no panic").headers.insert(name, value.parse().expect("a header"));
    }

    /// The controller's flag that defines the source `catalog` as this server.
    pub fn source_flag(&self) -> String {
        format!("--retain-source=catalog={}", self.url)
    }
}

/// A complete listing in JSON Lines, with its closing count. Each row is a node's name and a key that is live there.
pub fn listing<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let lines: Vec<String> =
        rows.into_iter().map(|(node, key)| format!("{}\n", json!({"node": node, "key": key}))).collect();
    format!("{}{}\n", lines.concat(), json!({"count": lines.len()}))
}

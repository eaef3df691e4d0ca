//! Retain's workers and sources, for a fleet.

use std::fs;
use std::process::Command;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::HeaderMap;
use serde_json::json;
use tokio::task::JoinSet;

use crate::cluster::NAMESPACE;
use crate::fleet::Fleet;
use crate::postgres::{PASSWORD, Postgres};
use crate::process::Daemon;
use crate::relay::listen;
use crate::{RUNTIME, binary};

impl Fleet {
    /// The controller's flag for finding workers.
    pub fn retain_token(&self) -> String {
        let file = self.dir().join("retain-token");
        if !file.exists() {
            fs::write(&file, "secret").expect("a file");
        }
        format!("--retain-token-file={}", file.display())
    }

    /// The controller's flags for a database as the source `catalog`.
    pub fn database_source(&self, postgres: &Postgres, query: &str) -> [String; 3] {
        let password = self.dir().join("password");
        fs::write(&password, format!("{PASSWORD}\r\n")).expect("a file");
        [("source", &*postgres.url), ("query", query), ("secret-file", &password.to_string_lossy())]
            .map(|(flag, value)| format!("--retain-{flag}=catalog={value}"))
    }

    pub fn start_worker(&self) -> Daemon {
        let mut command = Command::new(binary("gleaner"));
        command.args(["retain-worker", "--listen", "127.0.0.1:0", &self.retain_token().replace("--retain-", "--")]);
        Daemon::start(command.arg("--scratch-dir").arg(self.dir()), self.dir(), "worker")
    }

    /// Makes the Pod by which the controller finds a worker. No kubelet is there to run it.
    pub fn announce_worker(&self, name: &str, address: &str) {
        let (ip, port) = address.split_once(':').expect("an address");
        let labels = json!({"app.kubernetes.io/name": "gleaner", "app.kubernetes.io/component": "retain-worker"});
        let container = json!({"name": "worker", "image": "none", "ports": [{"name": "retain", "containerPort": port.parse::<u16>().expect("a port")}]});
        self.apply(&json!({"apiVersion": "v1", "kind": "List", "items": [
            {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": NAMESPACE}},
            {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "namespace": NAMESPACE, "labels": labels}, "spec": {"containers": [container]}},
        ]}));
        let status = json!({"status": {"podIP": ip, "podIPs": [{"ip": ip}]}}).to_string();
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
            &status,
        ])
        .ok();
    }
}

/// A web server that gives every request the same answer.
pub struct Page {
    pub url: String,
    answer: Arc<Mutex<(HeaderMap, Bytes)>>,
    _task: JoinSet<std::io::Result<()>>,
}

impl Page {
    pub fn new(body: impl Into<Bytes>) -> Self {
        let ((listener, address), answer, mut task) =
            (listen(), Arc::new(Mutex::new((HeaderMap::new(), body.into()))), JoinSet::new());
        let shared = answer.clone();
        let routes = axum::Router::new().fallback(async move || shared.lock().expect("no panic").clone());
        task.spawn_on(async { axum::serve(listener, routes).await }, RUNTIME.handle());
        Self { url: format!("http://{address}/"), answer, _task: task }
    }

    pub fn set(&self, body: impl Into<Bytes>) {
        self.answer.lock().expect("no panic").1 = body.into();
    }

    pub fn set_header(&self, name: &'static str, value: &str) {
        self.answer.lock().expect("no panic").0.insert(name, value.parse().expect("a header"));
    }

    /// The controller's flag for it as the source `catalog`.
    pub fn source(&self) -> String {
        format!("--retain-source=catalog={}", self.url)
    }
}

/// A whole listing in JSON Lines.
pub fn listing<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let rows: Vec<String> =
        rows.into_iter().map(|(node, key)| format!("{}\n", json!({"node": node, "key": key}))).collect();
    format!("{}{}\n", rows.concat(), json!({"count": rows.len()}))
}

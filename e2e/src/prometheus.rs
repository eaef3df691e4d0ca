//! Real Prometheus and node_exporter.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::process::Daemon;
use crate::{http_get, wait_until};

/// A gauge that a test sets through node_exporter's textfile collector.
pub const LOAD: &str = "test_load";

pub struct Exporter {
    daemon: Daemon,
    textfiles: PathBuf,
}

impl Exporter {
    /// `ip` is a loopback address.
    pub fn start(dir: &Path, name: &str, ip: &str) -> Self {
        let textfiles = dir.join(format!("textfiles-{name}"));
        fs::create_dir_all(&textfiles).expect("a directory");
        let mut command = Command::new("prometheus-node-exporter");
        command.args([
            "--collector.disable-defaults",
            "--collector.diskstats",
            "--collector.pressure",
            "--collector.textfile",
        ]);
        command.args(["--collector.diskstats.device-exclude", "^$", "--web.listen-address", &format!("{ip}:0")]);
        command.arg("--collector.textfile.directory").arg(&textfiles);
        Self { daemon: Daemon::start(&mut command, dir, &format!("exporter-{name}")), textfiles }
    }

    pub fn set(&self, metric: &str, value: f64) {
        let staging = self.textfiles.join("staging");
        fs::write(&staging, format!("{metric} {value}\n")).expect("a textfile");
        fs::rename(staging, self.textfiles.join(format!("{metric}.prom"))).expect("a textfile");
    }

    pub fn address(&self) -> String {
        self.daemon.address()
    }
}

pub struct Prometheus {
    pub daemon: Daemon,
}

/// A scrape target with these labels.
pub fn target(address: &str, labels: Value) -> Value {
    json!({"targets": [address], "labels": labels})
}

impl Prometheus {
    /// Starts it, and waits until every target has been scraped twice.
    pub fn start(dir: &Path, targets: &[Value]) -> Self {
        Self::scraping(dir, "1s", targets)
    }

    pub fn scraping(dir: &Path, every: &str, targets: &[Value]) -> Self {
        let prometheus = Self::spawn(dir, every, targets, &["--web.listen-address", "127.0.0.1:0"]);
        wait_until("two scrapes", || prometheus.query("sum_over_time(up[1m]) >= 2").len() == targets.len());
        prometheus
    }

    /// Starts it with these arguments, and waits for nothing.
    pub fn launch(dir: &Path, targets: &[Value], arguments: &[&str]) -> Self {
        Self::spawn(dir, "1s", targets, arguments)
    }

    fn spawn(dir: &Path, every: &str, targets: &[Value], arguments: &[&str]) -> Self {
        let config = json!({"global": {"scrape_interval": every}, "scrape_configs": [{"job_name": "nodes", "static_configs": targets}]});
        fs::write(dir.join("prometheus.yml"), config.to_string()).expect("a config file");
        let mut command = Command::new("prometheus");
        command
            .current_dir(dir)
            .args(["--config.file", "prometheus.yml", "--storage.tsdb.path", "tsdb"])
            .args(arguments);
        Self { daemon: Daemon::start(&mut command, dir, "prometheus") }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.daemon.address())
    }

    /// The series of an instant query; none if it fails.
    pub fn query(&self, promql: &str) -> Vec<Value> {
        let url = reqwest::Url::parse_with_params(&format!("{}/api/v1/query", self.url()), [("query", promql)])
            .expect("a URL");
        let reply: Value = http_get(url.as_str()).and_then(|body| serde_json::from_str(&body).ok()).unwrap_or_default();
        reply["data"]["result"].as_array().cloned().unwrap_or_default()
    }
}

/// The `signals` of a policy that listens to `LOAD` alone.
pub fn load_only() -> Value {
    json!({"pressure": LOAD, "latency": "", "queueDepth": "", "stall": ""})
}

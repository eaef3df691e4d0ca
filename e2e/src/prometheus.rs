//! Runs a real Prometheus and node_exporter, from which the controller reads its signals.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::process::Daemon;
use crate::{http_get, wait_until};

/// A gauge that a test sets through node_exporter's textfile collector.
pub const LOAD: &str = "test_load";

/// A running node_exporter. It reports the test machine's disks, and any gauges that a test sets.
pub struct Exporter {
    daemon: Daemon,
    textfiles: PathBuf,
}

impl Exporter {
    /// Starts an exporter on the loopback address `ip`. `name` keeps its files in `dir` apart from other exporters'.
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

    /// Sets a gauge. The file is renamed into place, so that a scrape never reads half of it.
    pub fn set(&self, metric: &str, value: f64) {
        let staging = self.textfiles.join("staging");
        fs::write(&staging, format!("{metric} {value}\n")).expect("a textfile");
        fs::rename(staging, self.textfiles.join(format!("{metric}.prom"))).expect("a textfile");
    }

    pub fn address(&self) -> String {
        self.daemon.address()
    }
}

/// A running Prometheus server.
pub struct Prometheus {
    pub daemon: Daemon,
}

/// A scrape target with these labels.
pub fn target(address: &str, labels: Value) -> Value {
    json!({"targets": [address], "labels": labels})
}

impl Prometheus {
    /// Starts a server that scrapes each second, and waits until every target has been scraped twice.
    pub fn start(dir: &Path, targets: &[Value]) -> Self {
        Self::start_with_interval(dir, "1s", targets)
    }

    /// Like [`Self::start`], with a scrape interval such as `15s`.
    pub fn start_with_interval(dir: &Path, scrape_interval: &str, targets: &[Value]) -> Self {
        let prometheus = Self::spawn(dir, scrape_interval, targets, &["--web.listen-address", "127.0.0.1:0"]);
        wait_until("two scrapes", || prometheus.query("sum_over_time(up[1m]) >= 2").len() == targets.len());
        prometheus
    }

    /// Starts a server with these command-line `arguments`, and does not wait for it.
    pub fn start_with_arguments(dir: &Path, targets: &[Value], arguments: &[&str]) -> Self {
        Self::spawn(dir, "1s", targets, arguments)
    }

    fn spawn(dir: &Path, scrape_interval: &str, targets: &[Value], arguments: &[&str]) -> Self {
        let config = json!({
            "global": {"scrape_interval": scrape_interval},
            "scrape_configs": [{"job_name": "nodes", "static_configs": targets}],
        });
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

    /// Runs an instant query, and returns its series. A query that fails has none.
    pub fn query(&self, promql: &str) -> Vec<Value> {
        let url = reqwest::Url::parse_with_params(&format!("{}/api/v1/query", self.url()), [("query", promql)])
            .expect("a URL");
        let reply: Value = http_get(url.as_str()).and_then(|body| serde_json::from_str(&body).ok()).unwrap_or_default();
        reply["data"]["result"].as_array().cloned().unwrap_or_default()
    }
}

/// The `signals` of a policy that takes its pressure from [`LOAD`] alone.
pub fn load_only() -> Value {
    json!({"pressure": LOAD, "latency": "", "queueDepth": "", "stall": ""})
}

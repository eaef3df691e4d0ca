//! One metrics endpoint that simulates every node's node_exporter, with two lightly loaded disks on each node.

use std::fmt::Write;
use std::time::Instant;

use axum::Router;
use axum::routing::get;
use gleaner_e2e::relay::HttpServer;

const DEVICES: [&str; 2] = ["nvme0n1", "nvme1n1"];

/// Each of a disk's counters, and how much it grows in a second.
const COUNTER_RATES: [(&str, f64); 6] = [
    ("reads_completed_total", 200.0),
    ("writes_completed_total", 100.0),
    ("read_time_seconds_total", 0.2),
    ("write_time_seconds_total", 0.2),
    ("io_time_seconds_total", 0.3),
    ("io_time_weighted_seconds_total", 0.4),
];

/// Starts the endpoint for a fleet of `nodes` nodes.
pub fn start(nodes: usize) -> HttpServer {
    let began = Instant::now();
    HttpServer::start(Router::new().route("/metrics", get(async move || render_metrics(nodes, began))))
}

fn render_metrics(nodes: usize, began: Instant) -> String {
    let mut text = String::new();
    for node in 0..nodes {
        // The counters grow unevenly, so that each re-score sees new pressures.
        let seconds = began.elapsed().as_secs_f64() + fastrand::f64() * 3.0;
        let labels = format!(
            r#"node="node-{node}",namespace="monitoring",pod="node-exporter-{node}",container="node-exporter""#
        );
        for device in DEVICES {
            for (counter, rate) in COUNTER_RATES {
                writeln!(text, r#"node_disk_{counter}{{{labels},device="{device}"}} {}"#, rate * seconds).unwrap();
            }
        }
        writeln!(text, "node_pressure_io_waiting_seconds_total{{{labels}}} {}", 0.1 * seconds).unwrap();
    }
    text
}

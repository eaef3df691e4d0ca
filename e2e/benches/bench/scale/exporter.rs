//! One endpoint that stands for every node's node_exporter, with two lightly loaded disks on each.

use std::fmt::Write;
use std::time::Instant;

use gleaner_e2e::RUNTIME;

const RATES: [(&str, f64); 6] = [
    ("reads_completed_total", 200.0),
    ("writes_completed_total", 100.0),
    ("read_time_seconds_total", 0.2),
    ("write_time_seconds_total", 0.2),
    ("io_time_seconds_total", 0.3),
    ("io_time_weighted_seconds_total", 0.4),
];

pub fn serve(nodes: usize) -> String {
    let began = Instant::now();
    let page = async move || {
        let mut text = String::new();
        for node in 0..nodes {
            // Uneven, so that each re-score has new pressures.
            let seconds = began.elapsed().as_secs_f64() + fastrand::f64() * 3.0;
            let labels = format!(
                r#"node="node-{node}",namespace="monitoring",pod="node-exporter-{node}",container="node-exporter""#
            );
            for (device, (metric, rate)) in
                ["nvme0n1", "nvme1n1"].into_iter().flat_map(|device| RATES.map(|rate| (device, rate)))
            {
                writeln!(text, r#"node_disk_{metric}{{{labels},device="{device}"}} {}"#, rate * seconds).unwrap();
            }
            writeln!(text, "node_pressure_io_waiting_seconds_total{{{labels}}} {}", 0.1 * seconds).unwrap();
        }
        text
    };
    let (listener, address) = gleaner_e2e::relay::listen();
    RUNTIME.spawn(async move {
        axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(page))).await
    });
    address
}

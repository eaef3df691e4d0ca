//! The real controller, API server and Prometheus at 5,000 nodes. The agents and exporters are played.

mod crowd;
mod exporter;

use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::prometheus::{Prometheus, target};
use gleaner_e2e::{binary, wait_eq, wait_until};
use serde_json::json;

use crate::{at_most, mib, percentile};
use crowd::Crowd;

const FLEET_TOKENS: usize = 50;
const CHANGES: usize = 3000;

pub fn run() {
    let [small, large] = [500, 5000].map(measure);
    println!(
        "a status change costs {:.2} times as much at 5,000 nodes as at 500 (a pass over all would cost 10)",
        large / small
    );
}

/// Returns the controller's CPU seconds for one status change.
fn measure(nodes: usize) -> f64 {
    println!("-- {nodes} nodes");
    let fleet = Fleet::new(&[]);
    let crowd = Crowd::start(&fleet, nodes);
    let prometheus = Prometheus::scraping(fleet.dir(), "15s", &[target(&exporter::serve(nodes), json!({}))]);
    let mut command = fleet.command(binary("gleaner"));
    command.args(["controller", "-n", "gleaner", "--listen", "127.0.0.1:0", "--prometheus-url", &prometheus.url()]);
    let mut controller = Daemon::start(&mut command, fleet.dir(), "controller");

    let began = Instant::now();
    let shard = directory("s", "/cache", json!({"hotWhen": null}));
    fleet.apply(&policy("p", &[shard], json!({"scheduling": {"fleetTokens": FLEET_TOKENS, "rescoreInterval": "20s"}})));
    let idle = format!("NothingToReclaim={nodes}");
    wait_eq(|| fleet.skips("p"), &*idle);
    println!("every shard stamped out and reported after {:.0} s", began.elapsed().as_secs_f64());
    assert_eq!(fleet.policy("p").signal_source, Some(gleaner_crds::policy::SignalSource::Prometheus));

    let (rescores, writes) = (|| controller.metric("gleaner_rescores_total", ""), || crowd.writes_but_election(&fleet));
    let pass = |times: f64| {
        let before = rescores();
        wait_until("re-scores", || {
            sleep(Duration::from_secs(1));
            rescores() >= before + times
        });
    };
    pass(1.0);
    let (before, cpu) = (writes(), controller.cpu());
    pass(2.0);
    at_most("writes by an idle fleet over two re-scores, apart from leader election", (writes() - before) as f64, 0.0);
    println!("one re-score costs the controller {:.2} s of CPU", (controller.cpu() - cpu) / 2.0);

    // Just after a re-score, so that none falls within the measurement.
    let cpu = controller.cpu();
    let total = crowd.resize(CHANGES);
    wait_eq(|| fleet.policy("p").used_bytes, total);
    let per_change = (controller.cpu() - cpu) / CHANGES as f64;
    println!("one status change costs it {:.0} µs of CPU", per_change * 1e6);

    crowd.give_work();
    let own_writes = || controller.metric("gleaner_api_writes_total", "");
    let (before, jobs) = (own_writes(), crowd.start_timing());
    sleep(Duration::from_secs(60));
    let (mut delays, jobs) = (crowd.delays(), crowd.jobs() - jobs);
    println!(
        "{jobs} jobs in a minute on {FLEET_TOKENS} tokens, at {:.1} writes a job by the controller",
        (own_writes() - before) / jobs as f64
    );
    println!("a freed token is offered again after {:.0} ms at the median", percentile(&mut delays, 50) * 1e3);
    at_most("seconds until a freed token is offered again, at p99", percentile(&mut delays, 99), 1.0);
    at_most("controller's peak MiB", mib(controller.memory("VmHWM")), 150.0);

    controller.stop(rustix::process::Signal::TERM);
    let (began, successor) = (Instant::now(), Daemon::start(&mut command, fleet.dir(), "controller"));
    wait_until("the successor to grant", || successor.metric("gleaner_grants_total", "") > 0.0);
    println!("a new leader grants after {:.1} s", began.elapsed().as_secs_f64());
    at_most("its peak MiB, having listed everything", mib(successor.memory("VmHWM")), 150.0);
    per_change
}

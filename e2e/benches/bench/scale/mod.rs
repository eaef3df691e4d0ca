//! Measures the real controller, API server and Prometheus at 5,000 nodes. The agents and exporters are simulated.

mod agents;
mod exporter;
mod policy_watches;

use std::thread::sleep;
use std::time::{Duration, Instant};

use gleaner_crds::policy::SignalSource;
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::prometheus::{Prometheus, target};
use gleaner_e2e::{binary, wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::figures::{at_most, mib, percentile};
use agents::SimulatedAgents;
use policy_watches::PolicyWatches;

const FLEET_TOKENS: usize = 50;
const STATUS_CHANGES: usize = 3000;
const TARGET_PEAK_MIB: f64 = 150.0;

pub fn run() {
    let small = measure_fleet(500);
    let large = measure_fleet(5000);
    println!(
        "a status change costs {:.2} times as much at 5,000 nodes as at 500 (a pass over all would cost 10)",
        large / small
    );
}

/// Prints the figures for a fleet of `nodes` nodes. Returns the controller's CPU seconds for one status change.
fn measure_fleet(nodes: usize) -> f64 {
    println!("-- {nodes} nodes");
    let fleet = Fleet::new(&[]);
    let agents = SimulatedAgents::start(&fleet, nodes);
    let exporter = exporter::start(nodes);
    let prometheus = Prometheus::start_with_interval(fleet.dir(), "15s", &[target(&exporter.address, json!({}))]);
    let mut command = fleet.command(binary("gleaner"));
    command.args(["controller", "-n", "gleaner", "--listen", "127.0.0.1:0", "--prometheus-url", &prometheus.url()]);
    let mut controller = Daemon::start(&mut command, fleet.dir(), "controller");

    measure_rollout(&fleet, &controller, nodes);
    measure_idle_fleet(&fleet, &controller);
    // The last measurement ended just after a re-score, so no re-score falls within the next one.
    let seconds_per_change = measure_status_changes(&controller, &agents);
    measure_busy_fleet(&controller, &agents, &PolicyWatches::open(&fleet, nodes));
    at_most("controller's peak MiB", mib(controller.peak_memory_bytes()), TARGET_PEAK_MIB);

    controller.stop(Signal::TERM);
    let began = Instant::now();
    let successor = Daemon::start(&mut command, fleet.dir(), "controller");
    wait_until("the successor to grant", || successor.wait_for_metric("gleaner_grants_total", "") > 0.0);
    println!("a new leader grants after {:.1} s", began.elapsed().as_secs_f64());
    at_most("its peak MiB, having listed everything", mib(successor.peak_memory_bytes()), TARGET_PEAK_MIB);

    seconds_per_change
}

/// Applies the policy, and times how long it takes until every node's shard exists and has reported.
fn measure_rollout(fleet: &Fleet, controller: &Daemon, nodes: usize) {
    let began = Instant::now();
    let shard = directory("s", "/cache", json!({"hotWhen": null}));
    fleet.apply(&policy("p", &[shard], json!({"scheduling": {"fleetTokens": FLEET_TOKENS, "rescoreInterval": "20s"}})));
    wait_for_gauge(controller, "gleaner_policy_shards", "NothingToReclaim", nodes);
    println!("every shard created and reported after {:.0} s", began.elapsed().as_secs_f64());
    wait_eq(|| fleet.skips("p"), format!("NothingToReclaim={nodes}"));
    assert_eq!(fleet.policy_status("p").signal_source, Some(SignalSource::Prometheus));
}

/// Measures the writes and the CPU time of two re-scores, while no shard has anything to reclaim.
fn measure_idle_fleet(fleet: &Fleet, controller: &Daemon) {
    wait_for_rescores(controller, 1.0);
    let writes_before = count_api_writes(fleet);
    let cpu_before = controller.cpu_seconds();
    wait_for_rescores(controller, 2.0);

    let writes = count_api_writes(fleet) - writes_before;
    at_most("writes by an idle fleet over two re-scores, apart from leader election", writes as f64, 0.0);
    println!("one re-score costs the controller {:.2} s of CPU", (controller.cpu_seconds() - cpu_before) / 2.0);
}

/// Returns the controller's CPU seconds for one change to a shard's status.
fn measure_status_changes(controller: &Daemon, agents: &SimulatedAgents) -> f64 {
    let cpu_before = controller.cpu_seconds();
    agents.add_reclaimable_bytes(STATUS_CHANGES);
    wait_for_gauge(controller, "gleaner_policy_reclaimable_bytes", "", STATUS_CHANGES);

    let seconds_per_change = (controller.cpu_seconds() - cpu_before) / STATUS_CHANGES as f64;
    println!("one status change costs it {:.0} µs of CPU", seconds_per_change * 1e6);
    seconds_per_change
}

/// Measures one minute in which every shard wants a token.
fn measure_busy_fleet(controller: &Daemon, agents: &SimulatedAgents, watches: &PolicyWatches) {
    let count_controller_writes = || controller.metric("gleaner_api_writes_total", "");

    agents.report_work();
    let writes_before = count_controller_writes();
    agents.clear_reoffer_delays();
    let jobs_before = agents.finished_jobs();
    let messages_before = watches.messages();
    let bytes_before = watches.bytes();
    sleep(Duration::from_secs(60));
    println!(
        "the agents' watches of the policy were sent {} messages and {:.2} MiB a second",
        (watches.messages() - messages_before) / 60,
        mib(watches.bytes() - bytes_before) / 60.0
    );

    let mut delays = agents.reoffer_delay_seconds();
    let jobs = agents.finished_jobs() - jobs_before;
    let writes_per_job = (count_controller_writes() - writes_before) / jobs as f64;
    println!("{jobs} jobs in a minute on {FLEET_TOKENS} tokens, at {writes_per_job:.1} writes a job by the controller");
    println!("a freed token is offered again after {:.0} ms at the median", percentile(&mut delays, 50) * 1e3);
    at_most("seconds until a freed token is offered again, at p99", percentile(&mut delays, 99), 1.0);
}

/// In a large cluster the policy's status is written seldom, so a gauge shows sooner what the controller knows.
fn wait_for_gauge(controller: &Daemon, name: &str, label: &str, value: usize) {
    wait_until(name, || {
        sleep(Duration::from_millis(250));
        controller.find_metric(name, label) == Some(value as f64)
    });
}

fn wait_for_rescores(controller: &Daemon, count: f64) {
    let count_rescores = || controller.wait_for_metric("gleaner_rescores_total", "");
    let before = count_rescores();
    wait_until("re-scores", || {
        // Serving metrics takes CPU time too, so they are read seldom.
        sleep(Duration::from_secs(1));
        count_rescores() >= before + count
    });
}

/// The writes to Gleaner's objects so far, apart from leader election, by the API server's own count.
fn count_api_writes(fleet: &Fleet) -> u64 {
    let metrics = fleet.kubectl(&["get", "--raw", "/metrics"]).ok();
    let series = metrics.lines().filter(|line| is_counted_write(line));
    series.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum()
}

/// Whether a line of the API server's metrics belongs in [`count_api_writes`].
fn is_counted_write(line: &str) -> bool {
    if !line.starts_with("apiserver_request_total") {
        return false;
    }
    let has_verb = |verb: &str| line.contains(&format!("verb=\"{verb}\""));
    // The comma keeps the label `subresource` from matching.
    let has_resource = |resource: &str| line.contains(&format!(",resource=\"{resource}\""));

    let is_write = ["POST", "PUT", "PATCH", "APPLY", "DELETE"].into_iter().any(has_verb);
    let is_gleaner_resource =
        ["gcpolicies", "cacheshards", "configmaps", "events", "leases"].into_iter().any(has_resource);
    // Election only ever replaces a Lease. A grant is still counted, because it starts with a create.
    let is_election = has_resource("leases") && has_verb("PUT");
    is_write && is_gleaner_resource && !is_election
}

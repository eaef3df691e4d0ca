//! Injects a seeded sequence of faults into a working fleet, and checks Gleaner's invariants after each one.
//!
//! The checks trust only the agents' own job records and the disks. Both a test and a benchmark call [`run`].

mod testbed;

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_crds::GcPolicy;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::jobs::{Job, peak_tokens};
use crate::relay::GatewayMode;
use crate::{files, process, wait_eq, wait_for, wait_until};
use testbed::{CONTROLLERS, FLEET_TOKENS, NODES, PROTECTED_FILES, Testbed};

/// A node's default budget, which the testbed's policy does not change.
const NODE_TOKENS: u64 = 2;

/// One kind of fault. A fault that affects an agent or a node picks one that is running a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    KillLeader,
    /// Stops the leader with SIGSTOP until the standby has taken over.
    FreezeLeader,
    /// Cuts the leader off from the API server until the standby has taken over.
    CutLeader,
    KillAgent,
    /// Cuts an agent off from the API server until its grant is gone.
    CutAgent,
    RestartApiServer,
    /// Makes Prometheus misbehave for two re-scores.
    Prometheus(GatewayMode),
    SkewClocks,
    RecreateNode,
    RecreatePolicy,
}

/// Every fault that [`run`] injects.
pub const FAULTS: [Fault; 13] = [
    Fault::KillLeader,
    Fault::FreezeLeader,
    Fault::CutLeader,
    Fault::KillAgent,
    Fault::CutAgent,
    Fault::RestartApiServer,
    Fault::Prometheus(GatewayMode::Slow),
    Fault::Prometheus(GatewayMode::Absent),
    Fault::Prometheus(GatewayMode::Partial),
    Fault::Prometheus(GatewayMode::Wrong),
    Fault::SkewClocks,
    Fault::RecreateNode,
    Fault::RecreatePolicy,
];

/// What the fleet did during one call of [`run`].
#[derive(Debug, Default)]
pub struct Summary {
    pub jobs: usize,
    /// The most tokens that were in use at once, across the fleet.
    pub peak_tokens: u64,
    /// The time from each loss of a leader to the first job under its successor.
    pub failovers: Vec<Duration>,
}

/// Injects `count` faults, going through all of [`FAULTS`] in a random order before it repeats any.
///
/// Panics if an invariant breaks or work does not resume.
pub fn run(seed: u64, count: usize, lease_duration: Duration) -> Summary {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut testbed = Testbed::start(lease_duration);
    let mut summary = Summary::default();
    let mut remaining_faults = Vec::new();

    for number in 0..count {
        if remaining_faults.is_empty() {
            remaining_faults = FAULTS.to_vec();
            random.shuffle(&mut remaining_faults);
        }
        let fault = remaining_faults.pop().expect("a fault");
        eprintln!("seed {seed}, fault {number}: {fault:?}");
        if let Some(failover) = inject(fault, &mut testbed, &mut random) {
            summary.failovers.push(failover);
        }
        wait_for_work_to_resume(&testbed);

        let jobs = testbed.jobs();
        check_invariants(&testbed, &jobs);
        summary.jobs = jobs.len();
        summary.peak_tokens = peak_tokens(&jobs);
    }
    summary
}

fn check_invariants(testbed: &Testbed, jobs: &[Job]) {
    assert!(peak_tokens(jobs) <= FLEET_TOKENS, "the fleet's budget was passed");
    for node in NODES {
        let node_jobs = jobs.iter().filter(|job| job.node == node);
        assert!(peak_tokens(node_jobs) <= NODE_TOKENS, "the budget of {node} was passed");
        assert_eq!(files::list(testbed.fleet.path(node, "cache")), files::names(PROTECTED_FILES), "on {node}");
        assert_eq!(testbed.fleet.agents[node].wait_for_metric("gleaner_shard_evicted_while_protected_total", ""), 0.0);
    }
    assert!(jobs.iter().all(|job| job.tokens > 0), "a job ran without a token");
}

/// Writes an expired file on every node, and waits until all of them have been evicted.
fn wait_for_work_to_resume(testbed: &Testbed) {
    let expired_files = NODES.map(|node| testbed.fleet.path(node, "cache/old/expired"));
    for file in &expired_files {
        files::write(file, 4096, 30);
    }
    wait_eq(|| expired_files.iter().filter(|file| file.exists()).collect::<Vec<_>>(), Vec::<&PathBuf>::new());
}

/// Causes one fault and then ends it. For the loss of a leader, returns how long work took to resume.
fn inject(fault: Fault, testbed: &mut Testbed, random: &mut fastrand::Rng) -> Option<Duration> {
    let running_job = wait_for("a running job", || testbed.jobs().into_iter().rfind(|job| job.ended.is_none()));
    let busy_node = running_job.node;

    match fault {
        Fault::KillLeader => return Some(kill_leader(testbed)),
        Fault::FreezeLeader => return Some(freeze_leader(testbed)),
        Fault::CutLeader => return Some(cut_leader(testbed)),
        Fault::KillAgent => testbed.restart_agent(&busy_node),
        Fault::CutAgent => {
            testbed.api_proxies[&busy_node].cut();
            wait_until("its token to move on", || !testbed.fleet.grants().contains_key(&busy_node));
            testbed.api_proxies[&busy_node].reconnect();
        }
        Fault::RestartApiServer => restart_api_server(testbed),
        Fault::Prometheus(mode) => disturb_prometheus(testbed, mode),
        Fault::SkewClocks => testbed.skew_clocks(random),
        Fault::RecreateNode => {
            testbed.fleet.kubectl(&["delete", "node", &busy_node]).ok();
            testbed.fleet.add_node(&busy_node, &[]);
        }
        Fault::RecreatePolicy => {
            testbed.fleet.kubectl(&["delete", "gcpolicy", "p"]).ok();
            testbed.apply_policy();
        }
    }
    None
}

fn kill_leader(testbed: &mut Testbed) -> Duration {
    let failover = Failover::begin(testbed);
    testbed.controllers[failover.leader].stop(Signal::KILL);
    let elapsed = failover.wait(testbed);
    testbed.controllers[failover.leader] = testbed.start_controller(failover.leader);
    elapsed
}

fn freeze_leader(testbed: &Testbed) -> Duration {
    let failover = Failover::begin(testbed);
    let leader = &testbed.controllers[failover.leader];
    leader.signal(Signal::STOP);
    let elapsed = failover.wait(testbed);
    leader.signal(Signal::CONT);
    elapsed
}

fn cut_leader(testbed: &Testbed) -> Duration {
    let failover = Failover::begin(testbed);
    let proxy = &testbed.api_proxies[CONTROLLERS[failover.leader]];
    proxy.cut();
    let elapsed = failover.wait(testbed);
    proxy.reconnect();
    elapsed
}

/// Times one change of leader.
struct Failover {
    /// The old leader's index among the testbed's controllers.
    leader: usize,
    standby: usize,
    /// How many grants the standby had made, in earlier terms as leader, when the timing began.
    earlier_grants: f64,
    began: Instant,
}

impl Failover {
    /// Waits until exactly one controller leads, and starts the timing. The caller then disables that controller.
    fn begin(testbed: &Testbed) -> Self {
        let is_leader = |index: usize| testbed.controllers[index].metric("gleaner_leader", "") == 1.0;
        let leader = wait_for("one leader", || match (is_leader(0), is_leader(1)) {
            (true, false) => Some(0),
            (false, true) => Some(1),
            _ => None,
        });
        let standby = 1 - leader;
        let earlier_grants = testbed.controllers[standby].find_metric("gleaner_grants_total", "").unwrap_or(0.0);
        Self { leader, standby, earlier_grants, began: Instant::now() }
    }

    /// Waits for the first job under the new leader, and returns the time since [`Self::begin`].
    fn wait(&self, testbed: &Testbed) -> Duration {
        let mut jobs_before_takeover = 0;
        wait_until("the standby to grant", || {
            // The jobs are counted first, so that the count cannot include one that the standby granted.
            let jobs = testbed.jobs().len();
            let grants = testbed.controllers[self.standby].find_metric("gleaner_grants_total", "").unwrap_or(0.0);
            let has_granted = grants > self.earlier_grants;
            if !has_granted {
                jobs_before_takeover = jobs;
            }
            has_granted
        });
        wait_until("a job under the new leader", || testbed.jobs().len() > jobs_before_takeover);
        self.began.elapsed()
    }
}

fn disturb_prometheus(testbed: &Testbed, mode: GatewayMode) {
    let count_rescores = || {
        testbed
            .controllers
            .iter()
            .map(|controller| controller.find_metric("gleaner_rescores_total", "").unwrap_or(0.0))
            .sum::<f64>()
    };

    testbed.gateway.set_mode(mode);
    let before = count_rescores();
    wait_until("re-scores", || count_rescores() >= before + 2.0);
    testbed.gateway.set_mode(GatewayMode::Healthy);
}

/// Kills the API server, which `cluster/run.sh` then restarts. etcd is compacted meanwhile, so that no watch can resume
/// where it was.
fn restart_api_server(testbed: &Testbed) {
    let fleet = &testbed.fleet;
    let read_cluster_file =
        |name: &str| fs::read_to_string(fleet.dir().join("cluster").join(name)).expect("a file of the cluster's");

    let shards = fleet.kubectl(&["get", "--raw", "/apis/gleaner.dev/v1alpha1/cacheshards?limit=1"]).json();
    let revision = &shards["metadata"]["resourceVersion"];

    let old_pid = read_cluster_file("apiserver.pid");
    let pid = Pid::from_raw(old_pid.trim().parse().expect("a number")).expect("a process id");
    kill_process(pid, Signal::KILL).expect("the API server");

    let mut compact = Command::new("curl");
    compact.args(["--silent", "--fail", "--noproxy", "*", "--data", &json!({"revision": revision}).to_string()]);
    compact.arg(format!("{}/v3/kv/compaction", read_cluster_file("etcd.url").trim()));
    process::run(&mut compact);

    wait_until("the API server to be back", || {
        read_cluster_file("apiserver.pid") != old_pid && !fleet.list::<GcPolicy>().is_empty()
    });
}

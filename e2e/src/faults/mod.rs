//! A seeded run of faults against a working fleet. The checker trusts only the agents' own job records and the disks.

mod stage;

use std::time::{Duration, Instant};

use gleaner_crds::GcPolicy;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::jobs::peak;
use crate::process::run as run_command;
use crate::relay::Mood;
use crate::{files, wait_eq, wait_for, wait_until};
use stage::{FLEET_TOKENS, NODES, Stage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    KillLeader,
    FreezeLeader,
    CutLeader,
    KillAgent,
    CutAgent,
    RestartApiServer,
    Prometheus(Mood),
    SkewClocks,
    RecreateNode,
    RecreatePolicy,
}

pub const FAULTS: [Fault; 13] = [
    Fault::KillLeader,
    Fault::FreezeLeader,
    Fault::CutLeader,
    Fault::KillAgent,
    Fault::CutAgent,
    Fault::RestartApiServer,
    Fault::Prometheus(Mood::Slow),
    Fault::Prometheus(Mood::Absent),
    Fault::Prometheus(Mood::Partial),
    Fault::Prometheus(Mood::Wrong),
    Fault::SkewClocks,
    Fault::RecreateNode,
    Fault::RecreatePolicy,
];

#[derive(Debug, Default)]
pub struct Summary {
    pub jobs: usize,
    pub peak_tokens: u64,
    /// From each loss of a leader to the first job under its successor.
    pub failovers: Vec<Duration>,
}

/// Injects `count` faults, each kind once in every thirteen, and panics if an invariant breaks or work does not resume.
pub fn run(seed: u64, count: usize, lease: Duration) -> Summary {
    let (mut random, mut stage, mut summary) =
        (fastrand::Rng::with_seed(seed), Stage::start(lease), Summary::default());
    let mut deck = Vec::new();
    for number in 0..count {
        if deck.is_empty() {
            deck = FAULTS.to_vec();
            random.shuffle(&mut deck);
        }
        let fault = deck.pop().expect("a fault");
        eprintln!("seed {seed}, fault {number}: {fault:?}");
        summary.failovers.extend(inject(fault, &mut stage, &mut random));
        recover(&stage);
        let jobs = stage.jobs();
        (summary.jobs, summary.peak_tokens) = (jobs.len(), peak(&jobs));
        assert!(summary.peak_tokens <= FLEET_TOKENS, "the fleet's budget was passed");
        for node in NODES {
            assert!(peak(jobs.iter().filter(|job| job.node == node)) <= 2, "the budget of {node} was passed");
            assert_eq!(files::list(stage.fleet.path(node, "cache")), files::names(stage::PROTECTED), "on {node}");
            assert_eq!(stage.fleet.agents[node].metric("gleaner_shard_evicted_while_protected_total", ""), 0.0);
        }
        assert!(jobs.iter().all(|job| job.tokens > 0), "a job ran without a token");
    }
    summary
}

/// Work has resumed once fresh garbage is gone from every node.
fn recover(stage: &Stage) {
    let litter = NODES.map(|node| stage.fleet.path(node, "cache/old/expired"));
    litter.iter().for_each(|file| files::write(file, 4096, 30));
    wait_eq(|| litter.iter().filter(|file| file.exists()).collect::<Vec<_>>(), Vec::<&std::path::PathBuf>::new());
}

/// Brings on one fault and ends it. For the loss of a leader, returns how long work took to resume.
fn inject(fault: Fault, stage: &mut Stage, random: &mut fastrand::Rng) -> Option<Duration> {
    let busy = wait_for("a running job", || stage.jobs().into_iter().rfind(|job| job.ended.is_none())).node;
    match fault {
        Fault::KillLeader | Fault::FreezeLeader | Fault::CutLeader => return Some(lose_leader(fault, stage)),
        Fault::KillAgent => stage.restart_agent(&busy),
        Fault::CutAgent => {
            stage.links[&busy].set_up(false);
            wait_until("its token to move on", || !stage.fleet.grants().contains_key(&busy));
            stage.links[&busy].set_up(true);
        }
        Fault::RestartApiServer => restart_api_server(stage),
        Fault::Prometheus(mood) => {
            stage.gateway.set(mood);
            let rescores = || {
                stage.controllers.iter().map(|controller| controller.metric("gleaner_rescores_total", "")).sum::<f64>()
            };
            let before = rescores();
            wait_until("re-scores", || rescores() >= before + 2.0);
            stage.gateway.set(Mood::Well);
        }
        Fault::SkewClocks => stage.skew_clocks(random),
        Fault::RecreateNode => {
            stage.fleet.kubectl(&["delete", "node", &busy]).ok();
            stage.fleet.add_node(&busy, &[]);
        }
        Fault::RecreatePolicy => {
            stage.fleet.kubectl(&["delete", "gcpolicy", "p"]).ok();
            stage.apply_policy();
        }
    }
    None
}

fn lose_leader(fault: Fault, stage: &mut Stage) -> Duration {
    let leads = |index: &usize| stage.controllers[*index].metric("gleaner_leader", "") == 1.0;
    let leader = wait_for("one leader", || <[usize; 1]>::try_from((0..2).filter(leads).collect::<Vec<_>>()).ok())[0];
    let grants = |stage: &Stage| stage.controllers[1 - leader].metric("gleaner_grants_total", "");
    let (granted, link, began) = (grants(stage), format!("controller-{leader}"), Instant::now());
    match fault {
        Fault::KillLeader => _ = stage.controllers[leader].stop(Signal::KILL),
        Fault::FreezeLeader => stage.controllers[leader].signal(Signal::STOP),
        _ => stage.links[&link].set_up(false),
    }
    let mut started = 0;
    wait_until("the standby to grant", || {
        let jobs = stage.jobs().len();
        let has_granted = grants(stage) > granted;
        started = if has_granted { started } else { jobs };
        has_granted
    });
    wait_until("a job under the new leader", || stage.jobs().len() > started);
    let took = began.elapsed();
    match fault {
        Fault::KillLeader => stage.controllers[leader] = stage.controller(leader),
        Fault::FreezeLeader => stage.controllers[leader].signal(Signal::CONT),
        _ => stage.links[&link].set_up(true),
    }
    took
}

/// With etcd compacted meanwhile, no watch can resume where it was.
fn restart_api_server(stage: &Stage) {
    let read = |file: &str| {
        std::fs::read_to_string(stage.fleet.dir().join("cluster").join(file)).expect("a file of the cluster's")
    };
    let revision = stage.fleet.kubectl(&["get", "--raw", "/apis/gleaner.dev/v1alpha1/cacheshards?limit=1"]).json()["metadata"]["resourceVersion"].take();
    let pid = read("apiserver.pid");
    kill_process(Pid::from_raw(pid.trim().parse().expect("a number")).expect("a process id"), Signal::KILL)
        .expect("the API server");
    let mut compact = std::process::Command::new("curl");
    compact.args(["--silent", "--fail", "--noproxy", "*", "--data", &json!({"revision": revision}).to_string()]);
    run_command(compact.arg(format!("{}/v3/kv/compaction", read("etcd.url").trim())));
    wait_until("the API server to be back", || {
        read("apiserver.pid") != pid && !stage.fleet.list::<GcPolicy>().is_empty()
    });
}

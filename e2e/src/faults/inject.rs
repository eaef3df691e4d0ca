//! The faults: how each one begins, how long it lasts, and how it ends.

use std::fmt::Debug;
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::call;
use k8s_openapi::api::core::v1::Node;
use kube::api::ListParams;
use kube::{Api, Resource};
use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::aim::stop_agent_during_job;
use super::testbed::{CONTROLLERS, Testbed, uptime};
use super::workload::Work;
use crate::relay::GatewayMode;
use crate::{RUNTIME, process, wait_for, wait_until};

/// One kind of fault. A fault that affects an agent or a node picks the one whose job it is aimed at.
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
    /// Sets the wall clocks wrong by an hour, for two re-scores and until every node has worked.
    SkewClocks,
    RecreateNode,
    RecreatePolicy,
}

/// Every kind of fault.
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

/// A fault that has begun and ended.
pub struct Injected {
    /// The node whose job the fault was aimed at.
    pub node: &'static str,
    /// When the fault began, in seconds of the machine's uptime.
    pub began: f64,
    /// For the loss of a leader, the time until the first job under its successor.
    pub failover: Option<Duration>,
}

/// Begins `fault` during a job of the kind `work`, and ends it once it has had its effect.
pub fn inject(fault: Fault, work: Work, testbed: &mut Testbed, random: &mut fastrand::Rng) -> Injected {
    let before = Before::read(testbed);
    let node = stop_agent_during_job(&testbed.fleet.agents, work, random);
    let began = uptime();
    begin(fault, node, &before, testbed, random);
    if fault != Fault::KillAgent {
        testbed.fleet.agents[node].signal(Signal::CONT);
    }

    let is_leader_lost = matches!(fault, Fault::KillLeader | Fault::FreezeLeader | Fault::CutLeader);
    let failover = is_leader_lost.then(|| time_failover(&before, testbed));
    end(fault, node, &before, testbed);
    Injected { node, began, failover }
}

/// What a fault needs to know of the fleet. It is read beforehand, so that the agent is stopped only briefly.
struct Before {
    /// The leader's index among the testbed's controllers.
    leader: usize,
    standby: usize,
    /// How many grants the standby has made, in earlier terms as leader.
    standby_grants: Option<f64>,
    api_server_pid: String,
    etcd_revision: String,
}

impl Before {
    fn read(testbed: &Testbed) -> Self {
        let is_leader = |index: usize| testbed.controllers[index].wait_for_metric("gleaner_leader", "") == 1.0;
        let leader = wait_for("one leader", || match (is_leader(0), is_leader(1)) {
            (true, false) => Some(0),
            (false, true) => Some(1),
            _ => None,
        });
        let standby = 1 - leader;
        let shards: Api<CacheShard> = Api::all(testbed.fleet.client.clone());
        let etcd_revision = wait_for("etcd's revision", || {
            let page = RUNTIME.block_on(call(shards.list(&ListParams::default().limit(1)))).ok()?;
            page.metadata.resource_version
        });
        Self {
            leader,
            standby,
            standby_grants: testbed.controllers[standby].find_metric("gleaner_grants_total", ""),
            api_server_pid: read_cluster_file(testbed, "apiserver.pid"),
            etcd_revision,
        }
    }
}

/// Causes the fault. The agent of `node` is stopped meanwhile, so nothing here may take long.
fn begin(fault: Fault, node: &str, before: &Before, testbed: &mut Testbed, random: &mut fastrand::Rng) {
    match fault {
        Fault::KillLeader => testbed.controllers[before.leader].signal(Signal::KILL),
        Fault::FreezeLeader => testbed.controllers[before.leader].signal(Signal::STOP),
        Fault::CutLeader => testbed.api_proxies[CONTROLLERS[before.leader]].cut(),
        Fault::KillAgent => testbed.kill_agent(node),
        Fault::CutAgent => testbed.api_proxies[node].cut(),
        Fault::RestartApiServer => {
            let pid = Pid::from_raw(before.api_server_pid.trim().parse().expect("a number")).expect("a process id");
            kill_process(pid, Signal::KILL).expect("the API server");
        }
        Fault::Prometheus(mode) => testbed.gateway.set_mode(mode),
        Fault::SkewClocks => testbed.skew_clocks(random),
        Fault::RecreateNode => {
            testbed.forget_stores_of(node);
            delete::<Node>(testbed, node);
        }
        Fault::RecreatePolicy => {
            testbed.endpoints.lock().clear();
            delete::<GcPolicy>(testbed, "p");
        }
    }
}

/// Waits until the fault has had its effect, and then takes it away.
fn end(fault: Fault, node: &str, before: &Before, testbed: &mut Testbed) {
    match fault {
        Fault::KillLeader => testbed.controllers[before.leader] = testbed.start_controller(before.leader),
        Fault::FreezeLeader => testbed.controllers[before.leader].signal(Signal::CONT),
        Fault::CutLeader => testbed.api_proxies[CONTROLLERS[before.leader]].reconnect(),
        Fault::KillAgent => testbed.start_agent(node),
        Fault::CutAgent => {
            wait_until("its token to move on", || !testbed.fleet.grants().contains_key(node));
            testbed.api_proxies[node].reconnect();
        }
        Fault::RestartApiServer => {
            compact_etcd(before, testbed);
            // `cluster/run.sh` restarts it.
            wait_until("the API server to be back", || {
                let has_restarted = read_cluster_file(testbed, "apiserver.pid") != before.api_server_pid;
                has_restarted && !testbed.fleet.list::<GcPolicy>().is_empty()
            });
        }
        Fault::Prometheus(_) => {
            wait_for_two_rescores(testbed);
            testbed.gateway.set_mode(GatewayMode::Healthy);
        }
        Fault::SkewClocks => {
            wait_for_two_rescores(testbed);
            testbed.wait_for_eviction_on_every_node();
            // Under a slow clock every file looks new, so retain would never have work again.
            testbed.correct_clocks();
        }
        Fault::RecreateNode => {
            let is_on_node = |shard: &CacheShard| shard.spec.node_name == node;
            wait_until("the node's shards to go", || !testbed.fleet.list::<CacheShard>().iter().any(is_on_node));
            testbed.fleet.add_node(node, &[]);
        }
        Fault::RecreatePolicy => {
            wait_until("the policy and its shards to go", || {
                testbed.fleet.list::<GcPolicy>().is_empty() && testbed.fleet.list::<CacheShard>().is_empty()
            });
            testbed.apply_policy();
        }
    }
}

/// Waits for the first job under the standby, and returns how long that took.
fn time_failover(before: &Before, testbed: &Testbed) -> Duration {
    let began = Instant::now();
    let standby = &testbed.controllers[before.standby];
    let mut log_positions = Vec::new();
    wait_until("the standby to grant", || {
        // The positions are read first, so that they cannot be past a job that the standby granted.
        let positions = testbed.fleet.agents.values().map(|agent| agent.log_bytes()).collect();
        let has_granted = standby.find_metric("gleaner_grants_total", "") > before.standby_grants;
        if !has_granted || log_positions.is_empty() {
            log_positions = positions;
        }
        has_granted
    });
    wait_until("a job under the new leader", || {
        let mut logs = testbed.fleet.agents.values().zip(&log_positions);
        logs.any(|(agent, position)| agent.log_lines_from(*position).contains("job started"))
    });
    began.elapsed()
}

/// The second re-score is the first that is sure to have begun after this call.
fn wait_for_two_rescores(testbed: &Testbed) {
    let count_rescores = || {
        let counts = testbed.controllers.iter().map(|controller| controller.find_metric("gleaner_rescores_total", ""));
        counts.flatten().sum::<f64>()
    };
    let before = count_rescores();
    wait_until("re-scores", || count_rescores() >= before + 2.0);
}

/// Drops etcd's older history, so that a watch which has fallen behind cannot resume where it was.
fn compact_etcd(before: &Before, testbed: &Testbed) {
    let request = json!({"revision": before.etcd_revision}).to_string();
    let mut compact = Command::new("curl");
    compact.args(["--silent", "--fail", "--noproxy", "*", "--data", &request]);
    compact.arg(format!("{}/v3/kv/compaction", read_cluster_file(testbed, "etcd.url").trim()));
    process::run(&mut compact);
}

fn delete<K>(testbed: &Testbed, name: &str)
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug,
{
    let api: Api<K> = Api::all(testbed.fleet.client.clone());
    RUNTIME.block_on(call(api.delete(name, &Default::default()))).expect("a deletion");
}

fn read_cluster_file(testbed: &Testbed, name: &str) -> String {
    fs::read_to_string(testbed.fleet.dir().join("cluster").join(name)).expect("a file of the cluster's")
}

//! Checks that budgets hold and that grants expire, using the agents' own records of their jobs.

use std::collections::BTreeSet;

use gleaner_crds::grant::Stage;
use gleaner_e2e::files::{self, KIB};
use gleaner_e2e::fleet::{Fleet, directory, hook, policy};
use gleaner_e2e::jobs::{Job, peak_tokens};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::{wait_eq, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::json;

/// Starts nodes that share one token, and whose jobs run until they are stopped. Returns the fleet, its controller, and
/// the first job.
fn start_endless_jobs(nodes: &[&str]) -> (Fleet, Daemon, Job) {
    let mut fleet = Fleet::new(nodes);
    fleet.define_hooks(&json!([{"name": "endless", "run": {"command": ["sleep", "600"]}}]));
    fleet.start_agents(nodes);
    let controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[hook("s", "endless")], json!({"scheduling": {"fleetTokens": 1}})));
    let job = wait_for_running_job(&fleet, |_| true);
    (fleet, controller, job)
}

fn wait_for_running_job(fleet: &Fleet, wanted: impl Fn(&Job) -> bool) -> Job {
    wait_for("a job to be running", || fleet.jobs().into_iter().find(|job| job.ended.is_none() && wanted(job)))
}

#[test]
fn concurrent_jobs_never_pass_the_fleet_or_node_budgets() {
    let nodes = ["a", "b", "c", "d"];
    let mut fleet = Fleet::new(&nodes);
    fleet.define_hooks(&json!([
        {"name": "nap", "run": {"command": ["sleep", "0.4"]}, "interval": "0s"},
        {"name": "heavy", "run": {"command": ["sleep", "0.4"]}, "interval": "0s", "size": "Heavy"},
    ]));
    for node in nodes {
        for number in 0..200 {
            files::write(fleet.path(node, &format!("cache/{number}")), KIB, 30);
        }
    }
    fleet.start_agents(&nodes);
    let _controllers = [fleet.start_controller(&[]), fleet.start_controller(&[])];
    let shards = [hook("x", "nap"), hook("y", "nap"), hook("z", "heavy"), directory("files", "/cache", json!({}))];
    fleet.apply(&policy("p", &shards, json!({"scheduling": {"fleetTokens": 5, "maxWait": "2s"}})));
    fleet.apply(&policy(
        "q",
        &shards[..2],
        json!({"scheduling": {"fleetTokens": 2, "mode": "Uniform", "maxWait": "2s"}}),
    ));

    wait_until("every shard to have had a turn", || {
        let served: BTreeSet<String> = fleet.jobs().into_iter().map(|job| job.shard).collect();
        served.len() == 24 && fleet.jobs().len() > 80
    });
    for name in ["p", "q"] {
        fleet.patch("gcpolicy", name, &json!({"spec": {"suspend": true}}));
    }
    wait_until("every token to be back", || fleet.grants().is_empty());
    let jobs = fleet.jobs();
    assert_eq!(peak_tokens(jobs.iter().filter(|job| job.policy == "p")), 5);
    assert_eq!(peak_tokens(jobs.iter().filter(|job| job.policy == "q")), 2);
    for node in nodes {
        assert_eq!(peak_tokens(jobs.iter().filter(|job| job.node == node)), 2, "policies share {node}'s budget");
    }
    assert!(jobs.iter().all(|job| job.tokens == if job.shard.starts_with("p-z") { 2 } else { 1 }));
}

#[test]
fn a_killed_controller_s_leases_expire_and_work_stops() {
    let (mut fleet, mut controller, job) = start_endless_jobs(&["a"]);
    controller.stop(Signal::KILL);
    wait_until("the job to stop", || fleet.jobs().iter().all(|job| job.outcome() == Some("Interrupted")));
    assert!(matches!(fleet.grants()["a"].shards[&job.shard].stage, Stage::Confirmed { .. }), "nothing revoked it");

    // The Lease that is left behind does not let a new agent start a job either.
    fleet.agents.get_mut("a").unwrap().stop(Signal::TERM);
    fleet.start_agents(&["a"]);
    wait_until("two surveys", || fleet.agents["a"].wait_for_metric("gleaner_shard_surveys_total", "") >= 2.0);
    assert!(fleet.jobs().is_empty());

    let _successor = fleet.start_controller(&[]);
    wait_for_running_job(&fleet, |_| true);
}

#[test]
fn a_deleted_node_frees_its_token() {
    let (fleet, _controller, first) = start_endless_jobs(&["a", "b"]);
    fleet.kubectl(&["delete", "node", &first.node]).ok();
    let second = wait_for_running_job(&fleet, |job| job.node != first.node);
    assert_eq!(fleet.grants().into_keys().collect::<Vec<_>>(), [second.node]);
    assert_eq!(peak_tokens(&fleet.jobs()), 1);
}

#[test]
fn a_dead_agent_s_token_moves_on_and_its_node_is_reported_silent() {
    let (mut fleet, _controller, first) = start_endless_jobs(&["a", "b"]);
    fleet.agents.remove(&first.node).unwrap().stop(Signal::KILL);
    wait_for_running_job(&fleet, |job| job.node != first.node);
    wait_eq(|| fleet.skips("p"), "AgentSilent=1");
}

#[test]
fn an_agent_that_is_told_to_stop_ends_its_job_and_returns_the_token() {
    let (mut fleet, _controller, first) = start_endless_jobs(&["a", "b"]);
    assert!(fleet.agents.get_mut(&first.node).unwrap().stop(Signal::TERM).success());
    let status = fleet.shard_status(&first.shard);
    assert_eq!((status.active_jobs, status.claim.and_then(|claim| claim.outcome).is_some()), (0, true));
    wait_for_running_job(&fleet, |job| job.node != first.node);
    assert_eq!(peak_tokens(&fleet.jobs()), 1);
}

#[test]
fn a_frozen_leader_is_replaced_and_grants_nothing_when_it_wakes() {
    let (fleet, first, _) = start_endless_jobs(&["a", "b", "c"]);
    let second = fleet.start_controller(&[]);
    assert_eq!([&first, &second].map(|controller| controller.metric("gleaner_leader", "")), [1.0, 0.0]);
    let granted = first.metric("gleaner_grants_total", "");

    first.signal(Signal::STOP);
    wait_until("the standby to grant", || second.wait_for_metric("gleaner_grants_total", "") >= 1.0);
    first.signal(Signal::CONT);
    wait_eq(|| first.metric("gleaner_leader", ""), 0.0);
    wait_for_running_job(&fleet, |_| true);
    assert_eq!(first.metric("gleaner_grants_total", ""), granted);
    assert_eq!(peak_tokens(&fleet.jobs()), 1);
}

#[test]
fn a_lease_deleted_by_hand_stops_its_job_before_the_token_moves() {
    let (fleet, _controller, first) = start_endless_jobs(&["a", "b"]);
    fleet.kubectl(&["delete", "leases", "--all", "-n", "gleaner"]).ok();
    wait_for_running_job(&fleet, |job| job.started > first.started);
    assert_eq!(peak_tokens(&fleet.jobs()), 1);
}

#[test]
fn two_agents_with_one_node_s_name_do_not_both_use_a_token() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "0.2"]}, "interval": "0s"}]));
    fleet.start_agents(&["a"]);
    fleet.start_agent("twin", &mut fleet.agent_command("a"));
    let _controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[hook("s", "nap")], json!({"scheduling": {"fleetTokens": 1}})));
    wait_until("some jobs", || fleet.jobs().len() >= 3);
    assert_eq!(peak_tokens(&fleet.jobs()), 1);
}

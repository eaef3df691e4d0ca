//! The budget and expiry invariants, as the agents themselves record them.

use gleaner_crds::grant::Stage;
use gleaner_e2e::files::{self, KIB};
use gleaner_e2e::fleet::{Fleet, directory, hook, policy};
use gleaner_e2e::jobs::{Job, peak};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::{wait_eq, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::json;

/// Nodes whose one job runs until it is stopped, and one token between them.
fn endless(nodes: &[&str]) -> (Fleet, Daemon, Job) {
    let mut fleet = Fleet::new(nodes);
    fleet.define_hooks(&json!([{"name": "endless", "run": {"command": ["sleep", "600"]}}]));
    fleet.start_agents(nodes);
    let controller = fleet.controller(&[]);
    fleet.apply(&policy("p", &[hook("s", "endless")], json!({"scheduling": {"fleetTokens": 1}})));
    let job = running(&fleet, |_| true);
    (fleet, controller, job)
}

fn running(fleet: &Fleet, wanted: impl Fn(&Job) -> bool) -> Job {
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
    nodes.iter().for_each(|node| (0..200).for_each(|n| files::write(fleet.path(node, &format!("cache/{n}")), KIB, 30)));
    fleet.start_agents(&nodes);
    let _controllers = [fleet.controller(&[]), fleet.controller(&[])];
    let shards = [hook("x", "nap"), hook("y", "nap"), hook("z", "heavy"), directory("files", "/cache", json!({}))];
    fleet.apply(&policy("p", &shards, json!({"scheduling": {"fleetTokens": 5, "maxWait": "2s"}})));
    fleet.apply(&policy(
        "q",
        &shards[..2],
        json!({"scheduling": {"fleetTokens": 2, "mode": "Uniform", "maxWait": "2s"}}),
    ));

    wait_until("every shard to have had a turn", || {
        let served: std::collections::BTreeSet<String> = fleet.jobs().into_iter().map(|job| job.shard).collect();
        served.len() == 24 && fleet.jobs().len() > 80
    });
    for name in ["p", "q"] {
        fleet.patch("gcpolicy", name, &json!({"spec": {"suspend": true}}));
    }
    wait_until("every token to be back", || fleet.grants().is_empty());
    let jobs = fleet.jobs();
    assert_eq!(peak(jobs.iter().filter(|job| job.policy == "p")), 5);
    assert_eq!(peak(jobs.iter().filter(|job| job.policy == "q")), 2);
    for node in nodes {
        assert_eq!(peak(jobs.iter().filter(|job| job.node == node)), 2, "policies share {node}'s budget");
    }
    assert!(jobs.iter().all(|job| job.tokens == if job.shard.starts_with("p-z") { 2 } else { 1 }));
}

#[test]
fn a_killed_controller_s_leases_expire_and_work_stops() {
    let (mut fleet, mut controller, job) = endless(&["a"]);
    controller.stop(Signal::KILL);
    wait_until("the job to stop", || fleet.jobs().iter().all(|job| job.outcome() == Some("Interrupted")));
    assert!(matches!(fleet.grants()["a"].shards[&job.shard].stage, Stage::Confirmed { .. }), "nothing revoked it");

    // The Lease that is left is no leave for a new agent either.
    fleet.agents.get_mut("a").unwrap().stop(Signal::TERM);
    fleet.start_agents(&["a"]);
    wait_until("two surveys", || fleet.agents["a"].metric("gleaner_shard_surveys_total", "") >= 2.0);
    assert!(fleet.jobs().is_empty());

    let _successor = fleet.controller(&[]);
    running(&fleet, |_| true);
}

#[test]
fn a_deleted_node_frees_its_token() {
    let (fleet, _controller, first) = endless(&["a", "b"]);
    fleet.kubectl(&["delete", "node", &first.node]).ok();
    let second = running(&fleet, |job| job.node != first.node);
    assert_eq!(fleet.grants().into_keys().collect::<Vec<_>>(), [second.node]);
    assert_eq!(peak(&fleet.jobs()), 1);
}

#[test]
fn a_dead_agent_s_token_moves_on_and_its_node_is_reported_silent() {
    let (mut fleet, _controller, first) = endless(&["a", "b"]);
    fleet.agents.remove(&first.node).unwrap().stop(Signal::KILL);
    running(&fleet, |job| job.node != first.node);
    wait_eq(|| fleet.skips("p"), "AgentSilent=1");
}

#[test]
fn an_agent_that_is_told_to_stop_ends_its_job_and_returns_the_token() {
    let (mut fleet, _controller, first) = endless(&["a", "b"]);
    assert!(fleet.agents.get_mut(&first.node).unwrap().stop(Signal::TERM).success());
    let status = fleet.shard(&first.shard);
    assert_eq!((status.active_jobs, status.claim.and_then(|claim| claim.outcome).is_some()), (0, true));
    running(&fleet, |job| job.node != first.node);
    assert_eq!(peak(&fleet.jobs()), 1);
}

#[test]
fn a_frozen_leader_is_replaced_and_grants_nothing_when_it_wakes() {
    let (fleet, first, _) = endless(&["a", "b", "c"]);
    let second = fleet.controller(&[]);
    assert_eq!([&first, &second].map(|controller| controller.metric("gleaner_leader", "")), [1.0, 0.0]);
    let granted = first.metric("gleaner_grants_total", "");

    first.signal(Signal::STOP);
    wait_until("the standby to grant", || second.metric("gleaner_grants_total", "") >= 1.0);
    first.signal(Signal::CONT);
    wait_eq(|| first.metric("gleaner_leader", ""), 0.0);
    running(&fleet, |_| true);
    assert_eq!(first.metric("gleaner_grants_total", ""), granted);
    assert_eq!(peak(&fleet.jobs()), 1);
}

#[test]
fn a_lease_deleted_by_hand_stops_its_job_before_the_token_moves() {
    let (fleet, _controller, first) = endless(&["a", "b"]);
    fleet.kubectl(&["delete", "leases", "--all", "-n", "gleaner"]).ok();
    running(&fleet, |job| job.started > first.started);
    assert_eq!(peak(&fleet.jobs()), 1);
}

#[test]
fn two_agents_with_one_node_s_name_do_not_both_use_a_token() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "0.2"]}, "interval": "0s"}]));
    fleet.start_agents(&["a"]);
    fleet.start_agent("twin", &mut fleet.agent_command("a"));
    let _controller = fleet.controller(&[]);
    fleet.apply(&policy("p", &[hook("s", "nap")], json!({"scheduling": {"fleetTokens": 1}})));
    wait_until("some jobs", || fleet.jobs().len() >= 3);
    assert_eq!(peak(&fleet.jobs()), 1);
}

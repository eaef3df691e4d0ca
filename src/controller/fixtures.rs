//! Objects for the controller's unit tests, and a way to drive a [`State`] with no cluster.
//!
//! The tests have one policy, `p`, with the template `cache`. It selects the nodes that [`node`] makes.

use std::time::Duration;

use gleaner_crds::conditions::{self, Health, Reason};
use gleaner_crds::policy::ShardTemplate;
use gleaner_crds::shard::{CacheShardStatus, NextJob};
use gleaner_crds::{CacheShard, GcPolicy};
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::fleet::{Fleet, Node};
use super::ledger::Ledger;
use super::policy::Signals;
use super::shard_write::{self, Origin, ShardWrite};
use super::state::State;
use crate::schedule::{Name, Now};

pub const POLICY: &str = "p";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn at(second: u64) -> Now {
    Now { elapsed: seconds(second), wall: Timestamp::UNIX_EPOCH + seconds(second) }
}

/// A value for `deletionTimestamp`.
pub fn deletion_time() -> Option<Time> {
    Some(Time(Timestamp::UNIX_EPOCH))
}

pub fn template(manifest: Value) -> ShardTemplate {
    serde_json::from_value(manifest).unwrap()
}

/// The policy at its first generation.
pub fn policy() -> GcPolicy {
    let spec = json!({
        "nodeSelector": {"matchLabels": {"role": "ci"}},
        "shards": [{"name": "cache", "path": "/cache", "directory": {}}],
    });
    let mut policy = GcPolicy::new(POLICY, serde_json::from_value(spec).unwrap());
    policy.metadata.uid = Some("policy-uid".into());
    policy.metadata.generation = Some(1);
    policy
}

/// The policy at its second generation, after `edit`.
pub fn edited_policy(edit: impl FnOnce(&mut GcPolicy)) -> GcPolicy {
    let mut policy = policy();
    policy.metadata.generation = Some(2);
    edit(&mut policy);
    policy
}

/// A ready node in the zone `east`, which the policy selects.
pub fn node() -> Node {
    Node { labels: [("role".into(), "ci".into()), (ZONE_LABEL.into(), "east".into())].into(), ..Node::default() }
}

pub fn origin(node: &str) -> Origin {
    Origin { policy: POLICY.into(), template: "cache".into(), node: node.into() }
}

pub fn shard_name(node: &str) -> Name {
    origin(node).shard_name()
}

/// The shard that `policy` creates on the node called `node_name`, as the API server stores it.
pub fn created_shard(policy: &GcPolicy, node_name: &str) -> CacheShard {
    let mut fleet = Fleet::default();
    fleet.nodes.insert(node_name.into(), node());
    let write = shard_write::needed(&shard_name(node_name), &origin(node_name), Some(policy), &fleet);
    let Some(ShardWrite::Create(mut shard)) = write else { panic!("expected a new shard, and got {write:?}") };
    shard.metadata.uid = Some(format!("{node_name}-uid"));
    shard.metadata.generation = Some(1);
    shard
}

/// The status of a shard on an idle disk. It uses 1000 bytes, and its next job would free 100.
pub fn status_with_work() -> CacheShardStatus {
    CacheShardStatus {
        used_bytes: 1000,
        reclaimable_bytes: 100,
        next_job: Some(NextJob { free_bytes: 100, ..NextJob::default() }),
        pressure_percent: Some(0),
        ..status_without_work(&Health::ready(Reason::WaitingForToken, ""))
    }
}

pub fn status_without_work(health: &Health) -> CacheShardStatus {
    CacheShardStatus {
        observed_generation: 1,
        conditions: conditions::build(health, &[], 1, &[], Timestamp::UNIX_EPOCH),
        agent: "agent-1".into(),
        ..CacheShardStatus::default()
    }
}

pub fn empty_state() -> State {
    State::new(Ledger::new(seconds(15), 0), at(0))
}

/// A state in which `policy` has had its first re-score and has a shard on each of `nodes`. No agent has reported.
pub fn state_with_shards(policy: &GcPolicy, nodes: &[&str]) -> State {
    let mut state = empty_state();
    state.set_policy(POLICY.into(), Some(policy.clone()), at(0));
    state.set_signals(&POLICY.into(), Signals::NotConfigured, at(0));
    for name in nodes {
        state.set_node((*name).into(), Some(node()), at(0));
        state.set_shard(shard_name(name), Some(created_shard(policy, name)), at(0));
    }
    assert_eq!(take_writes(&mut state), []);
    state.update_summaries();
    state
}

/// Empties the backlog, and returns the writes that its shards need.
pub fn take_writes(state: &mut State) -> Vec<ShardWrite> {
    let mut writes = Vec::new();
    while let Some((name, origin)) = state.backlog.pop(Duration::ZERO) {
        writes.extend(state.needed_write(&name, &origin));
    }
    writes
}

/// Changes the shard on `node`, as the watch would.
pub fn edit_shard(state: &mut State, node: &str, now: Now, edit: impl FnOnce(&mut CacheShard)) {
    let mut shard = state.fleet.shard(&shard_name(node)).unwrap().clone();
    edit(&mut shard);
    state.set_shard(shard.name_any().into(), Some(shard), now);
    state.update_summaries();
}

/// Has the agent on `node` write its shard's status.
pub fn report_status(state: &mut State, node: &str, status: CacheShardStatus, now: Now) {
    edit_shard(state, node, now, |shard| shard.status = Some(status));
}

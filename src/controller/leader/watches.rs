//! The leader's watches of Nodes, GcPolicies and CacheShards, and how their changes reach its state.

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::watch::{self, Change};
use kube::{Api, Client, ResourceExt};

use super::Leader;
use crate::controller::fleet::{Node, NodeObject};
use crate::schedule::Now;

const LIST_PAGE_SIZE: u32 = 250;

/// A change from any of the three watches.
pub enum ClusterChange {
    Node(Box<Change<NodeObject>>),
    Policy(Box<Change<GcPolicy>>),
    Shard(Box<Change<CacheShard>>),
}

/// Which watches have delivered the whole of their first list.
#[derive(Default)]
pub struct SyncedWatches {
    nodes: bool,
    policies: bool,
    shards: bool,
}

impl SyncedWatches {
    pub fn are_all_synced(&self) -> bool {
        self.nodes && self.policies && self.shards
    }
}

/// Starts the three watches, as one stream that never ends.
pub fn watch_cluster(client: &Client) -> BoxStream<'static, ClusterChange> {
    let config = watch::Config::default().page_size(LIST_PAGE_SIZE);
    let nodes = watch::changes(Api::all(client.clone()), config.clone());
    let policies = watch::changes(Api::all(client.clone()), config.clone());
    let shards = watch::changes(Api::all(client.clone()), config);
    let streams = [
        nodes.map(|change| ClusterChange::Node(Box::new(change))).boxed(),
        policies.map(|change| ClusterChange::Policy(Box::new(change))).boxed(),
        shards.map(|change| ClusterChange::Shard(Box::new(change))).boxed(),
    ];
    stream::select_all(streams).boxed()
}

impl Leader<'_> {
    /// Applies one change to the state. A Node or a CacheShard that cannot be read counts as one that is gone.
    pub(super) fn apply_change(&mut self, change: ClusterChange) {
        let now = self.now();
        match change {
            ClusterChange::Node(change) => match change.into_object() {
                Some((name, node)) => self.state.set_node(name.into(), node.map(Node::from), now),
                None => self.synced.nodes = true,
            },
            ClusterChange::Shard(change) => match change.into_object() {
                Some((name, shard)) => self.state.set_shard(name.into(), shard, now),
                None => self.synced.shards = true,
            },
            ClusterChange::Policy(change) => self.apply_policy_change(*change, now),
        }
    }

    fn apply_policy_change(&mut self, change: Change<GcPolicy>, now: Now) {
        match change {
            Change::Applied(policy) => self.state.set_policy(policy.name_any().into(), Some(policy), now),
            Change::Unreadable(metadata, error) => self.state.set_unreadable_policy(*metadata, &error, now),
            Change::Deleted(name) => {
                self.state.set_policy(name.into(), None, now);
                self.context.metrics.clear_policy_gauges();
            }
            Change::Synced => self.synced.policies = true,
        }
    }
}

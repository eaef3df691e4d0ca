//! The leader's copy of the cluster's Nodes and CacheShards.

use std::collections::{BTreeMap, HashMap};

use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;

use crate::schedule::Name;
use crate::signals::NodeIndex;

/// A Node as the API server sends it, less the bulk that Gleaner has no use for.
#[derive(Clone, Debug, Default, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Node)]
#[serde(default)]
pub struct NodeObject {
    metadata: ObjectMeta,
    spec: NodeSpec,
    status: NodeStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct NodeSpec {
    unschedulable: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct NodeStatus {
    conditions: Vec<NodeCondition>,
    addresses: Vec<NodeAddress>,
}

#[derive(Clone, Debug, Deserialize)]
struct NodeCondition {
    r#type: String,
    status: String,
}

#[derive(Clone, Debug, Deserialize)]
struct NodeAddress {
    address: String,
}

/// What matters about a Node. A kubelet's heartbeat changes none of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub labels: BTreeMap<String, String>,
    pub addresses: Vec<String>,
    pub not_ready: bool,
    pub cordoned: bool,
    pub opted_out: bool,
}

impl From<NodeObject> for Node {
    fn from(object: NodeObject) -> Self {
        let opted_out = |map: &BTreeMap<String, String>| map.get(names::OPT_OUT).is_some_and(|value| value != "false");
        Self {
            opted_out: opted_out(object.labels()) || opted_out(object.annotations()),
            not_ready: object.status.conditions.iter().any(|found| found.r#type == "Ready" && found.status != "True"),
            cordoned: object.spec.unschedulable,
            addresses: object.status.addresses.into_iter().map(|found| found.address).collect(),
            labels: object.metadata.labels.unwrap_or_default(),
        }
    }
}

#[derive(Default)]
pub struct Fleet {
    pub nodes: HashMap<Name, Node>,
    shards: HashMap<Name, Box<CacheShard>>,
    by_node: HashMap<Name, Vec<Name>>,
}

impl Fleet {
    pub fn shard(&self, name: &str) -> Option<&CacheShard> {
        self.shards.get(name).map(Box::as_ref)
    }

    pub fn shards(&self) -> impl Iterator<Item = &CacheShard> {
        self.shards.values().map(Box::as_ref)
    }

    pub fn shards_on(&self, node: &str) -> Vec<Name> {
        self.by_node.get(node).cloned().unwrap_or_default()
    }

    /// The shards that `policy` schedules or owns.
    pub fn shards_under(&self, policy: &str) -> Vec<Name> {
        let under = |shard: &CacheShard| scheduler_of(shard) == policy || shard.owner() == Some(policy);
        self.shards.iter().filter(|(_, shard)| under(shard)).map(|(name, _)| name.clone()).collect()
    }

    /// Stores or removes a shard, and returns what it replaces.
    pub fn set_shard(&mut self, name: &Name, shard: Option<CacheShard>) -> Option<Box<CacheShard>> {
        let old = self.shards.remove(name);
        if let Some((node, mut names)) = old.as_ref().and_then(|old| self.by_node.remove_entry(&*old.spec.node_name)) {
            names.retain(|other| other != name);
            self.by_node.extend((!names.is_empty()).then_some((node, names)));
        }
        if let Some(shard) = shard {
            self.by_node.entry(shard.spec.node_name.as_str().into()).or_default().push(name.clone());
            self.shards.insert(name.clone(), Box::new(shard));
        }
        old
    }

    pub fn index(&self) -> NodeIndex {
        NodeIndex::new(self.nodes.iter().map(|(name, node)| (name, &node.addresses[..])))
    }
}

/// The policy whose budget a shard comes under. Those with none share the policy with the empty name.
pub fn scheduler_of(shard: &CacheShard) -> &str {
    shard.spec.policy.as_deref().unwrap_or_default()
}

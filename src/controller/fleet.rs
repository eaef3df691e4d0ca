//! The leader's copy of the cluster's Nodes and CacheShards.

use std::collections::{BTreeMap, HashMap};

use gleaner_crds::{CacheShard, names};
use kube::api::ObjectMeta;
use serde::Deserialize;

use crate::schedule::Name;
use crate::signals::NodeIndex;

/// A Node as the API server sends it, without the many fields that Gleaner has no use for.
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

/// What the leader keeps of a Node. A kubelet's heartbeat changes none of it, and so causes no work.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub labels: BTreeMap<String, String>,
    /// A Prometheus series may name the node by one of these.
    pub addresses: Vec<String>,
    /// Whether the Node has a `Ready` condition that is not true. A Node with no such condition counts as ready.
    pub is_not_ready: bool,
    pub is_cordoned: bool,
    /// Whether the Node has the label or annotation [`names::OPT_OUT`], with any value but `false`.
    pub is_opted_out: bool,
}

impl From<NodeObject> for Node {
    fn from(object: NodeObject) -> Self {
        let denies_ready = |condition: &NodeCondition| condition.r#type == "Ready" && condition.status != "True";
        Self {
            is_opted_out: names::opts_out(&object.metadata),
            is_not_ready: object.status.conditions.iter().any(denies_ready),
            is_cordoned: object.spec.unschedulable,
            addresses: object.status.addresses.into_iter().map(|address| address.address).collect(),
            labels: object.metadata.labels.unwrap_or_default(),
        }
    }
}

/// Every Node and CacheShard, by name, as the watches last showed them.
#[derive(Default)]
pub struct Fleet {
    pub nodes: HashMap<Name, Node>,
    shards: HashMap<Name, Box<CacheShard>>,
    shards_by_node: HashMap<Name, Vec<Name>>,
}

impl Fleet {
    pub fn shard(&self, name: &str) -> Option<&CacheShard> {
        self.shards.get(name).map(Box::as_ref)
    }

    pub fn shards(&self) -> impl Iterator<Item = &CacheShard> {
        self.shards.values().map(Box::as_ref)
    }

    /// The names of the shards on `node`.
    pub fn shards_on(&self, node: &str) -> Vec<Name> {
        self.shards_by_node.get(node).cloned().unwrap_or_default()
    }

    /// The names of the shards that `policy` schedules or owns.
    pub fn shards_under(&self, policy: &str) -> Vec<Name> {
        let is_under_policy =
            |shard: &CacheShard| scheduling_policy(shard) == policy || shard.owning_policy() == Some(policy);
        self.shards.iter().filter(|(_, shard)| is_under_policy(shard)).map(|(name, _)| name.clone()).collect()
    }

    /// Stores or removes a shard, and returns the one that was stored before.
    pub fn set_shard(&mut self, name: &Name, shard: Option<CacheShard>) -> Option<Box<CacheShard>> {
        let old = self.shards.remove(name);
        if let Some(old) = &old {
            self.remove_from_node(name, &old.spec.node_name);
        }
        if let Some(shard) = shard {
            self.shards_by_node.entry(shard.spec.node_name.as_str().into()).or_default().push(name.clone());
            self.shards.insert(name.clone(), Box::new(shard));
        }
        old
    }

    fn remove_from_node(&mut self, shard: &Name, node: &str) {
        let Some(shards) = self.shards_by_node.get_mut(node) else { return };
        shards.retain(|other| other != shard);
        if shards.is_empty() {
            self.shards_by_node.remove(node);
        }
    }

    /// Builds the index that matches Prometheus series to nodes.
    pub fn node_index(&self) -> NodeIndex {
        NodeIndex::new(self.nodes.iter().map(|(name, node)| (name, &node.addresses[..])))
    }
}

/// The name of the policy whose budget `shard` counts against.
/// The shards that name no policy share the default policy, whose name is empty.
pub fn scheduling_policy(shard: &CacheShard) -> &str {
    shard.spec.policy.as_deref().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(object: Value) -> Node {
        serde_json::from_value::<NodeObject>(object).unwrap().into()
    }

    #[test]
    fn a_node_is_ready_unless_its_condition_says_otherwise() {
        let with_ready = |status| read(json!({"status": {"conditions": [{"type": "Ready", "status": status}]}}));
        assert!(!read(json!({})).is_not_ready);
        assert!(!with_ready("True").is_not_ready);
        assert!(with_ready("False").is_not_ready);
        assert!(with_ready("Unknown").is_not_ready);
    }

    #[test]
    fn any_opt_out_but_false_counts_as_a_label_or_as_an_annotation() {
        for field in ["labels", "annotations"] {
            let is_opted_out = |value| read(json!({"metadata": {field: {names::OPT_OUT: value}}})).is_opted_out;
            assert_eq!(["true", "yes", "", "false"].map(is_opted_out), [true, true, true, false]);
        }
    }
}

//! What the agent knows of its own Node and of the policies.
//!
//! The controller copies a policy into its shards, but it may be down or slow, and it never writes to a shard that a
//! user wrote. So the agent reads the stop switches, and the policies' ages and paths, from where they are set.

use std::collections::BTreeMap;

use gleaner_crds::conditions::{self, Reason, STALLED};
use gleaner_crds::policy::GcPolicySpec;
use gleaner_crds::{GcPolicy, names};
use gleaner_daemon::watch::Change;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde::Deserialize;

/// A Node as the API server sends it, with only its metadata.
#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Node)]
pub struct NodeObject {
    metadata: ObjectMeta,
}

/// The agent's Node and every policy. A kubelet's heartbeat or a policy's totals change none of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClusterView {
    /// `None` if the Node does not exist.
    pub node: Option<NodeView>,
    /// By name. A policy that is being deleted counts as gone.
    pub policies: BTreeMap<String, PolicyView>,
}

/// What the agent keeps of its Node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeView {
    pub labels: BTreeMap<String, String>,
    pub is_opted_out: bool,
}

/// What the agent keeps of a policy.
#[derive(Clone, Debug, PartialEq)]
pub struct PolicyView {
    pub created_at: Timestamp,
    /// `None` if this release cannot read the policy.
    pub spec: Option<GcPolicySpec>,
    /// Whether the controller has stalled the policy for a query that Prometheus refuses.
    pub has_invalid_query: bool,
}

impl ClusterView {
    pub fn apply_node_change(&mut self, change: Change<NodeObject>) {
        let Some((_name, node)) = change.into_object() else { return };
        self.node =
            node.map(|node| NodeView { is_opted_out: names::opts_out(&node.metadata), labels: node.labels().clone() });
    }

    pub fn apply_policy_change(&mut self, change: Change<GcPolicy>) {
        match change {
            Change::Applied(policy) => {
                let conditions = policy.status.as_ref().map_or(&[][..], |status| &status.conditions);
                let stall_reason = conditions::find_true(conditions, STALLED).map(conditions::reason_of);
                self.set_policy(&policy.metadata, Some(policy.spec), stall_reason == Some(Reason::InvalidQuery));
            }
            Change::Unreadable(metadata, _) => self.set_policy(&metadata, None, false),
            Change::Deleted(name) => {
                self.policies.remove(&name);
            }
            Change::Synced => {}
        }
    }

    fn set_policy(&mut self, metadata: &ObjectMeta, spec: Option<GcPolicySpec>, has_invalid_query: bool) {
        let name = metadata.name.clone().unwrap_or_default();
        if metadata.deletion_timestamp.is_some() {
            self.policies.remove(&name);
        } else {
            self.policies.insert(name, PolicyView { created_at: creation_time(metadata), spec, has_invalid_query });
        }
    }

    /// Whether `policy` selects the agent's Node.
    pub fn is_selected_by(&self, policy: &GcPolicySpec) -> bool {
        self.node.as_ref().is_some_and(|node| policy.node_selector.matches(&node.labels))
    }
}

/// When the API server created an object, to the second.
pub fn creation_time(metadata: &ObjectMeta) -> Timestamp {
    metadata.creation_timestamp.as_ref().map_or(Timestamp::MAX, |time| time.0)
}

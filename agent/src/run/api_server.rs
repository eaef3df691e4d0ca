//! The two calls that a worker thread makes to the API server itself.
//!
//! Everything else reaches a worker through memory: its shard from the supervisor, and its token from the grant
//! watcher. Its status leaves through a channel. A worker can therefore be tested with no cluster.

use std::time::Duration;

use gleaner_crds::GcPolicy;
use gleaner_daemon::cluster::{CallError, call_with_timeout};
use gleaner_daemon::events::Events;
use gleaner_daemon::watch::Change;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::ListParams;
use kube::core::DeserializeGuard;
use kube::{Api, Client};
use tokio::runtime::Handle;

use super::cluster_view::{ClusterView, NodeObject};

const READ_TIMEOUT: Duration = Duration::from_secs(3);

/// A Kubernetes Event about a shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

impl Event {
    pub fn normal(reason: &str, message: impl Into<String>) -> Self {
        Self { is_warning: false, reason: reason.into(), message: message.into() }
    }

    pub fn warning(reason: &str, message: impl Into<String>) -> Self {
        Self { is_warning: true, reason: reason.into(), message: message.into() }
    }
}

/// What a worker needs from the API server.
pub trait ApiServer: Send + Sync {
    /// Reads the agent's Node and the policies as they are now, and blocks for at most a few seconds.
    fn read_cluster(&self) -> Result<ClusterView, CallError>;

    /// Logs `event` and sends it in the background.
    fn record_event(&self, shard: &ObjectReference, event: &Event);
}

/// The cluster's real API server.
pub struct KubeApiServer {
    node_name: String,
    nodes: Api<NodeObject>,
    policies: Api<DeserializeGuard<GcPolicy>>,
    events: Events,
    runtime: Handle,
}

impl KubeApiServer {
    /// Must be called on the Tokio runtime that is to make the calls.
    pub fn new(client: Client, node_name: &str) -> Self {
        Self {
            node_name: node_name.into(),
            nodes: Api::all(client.clone()),
            policies: Api::all(client.clone()),
            events: Events::start(client, "gleaner-agent", node_name),
            runtime: Handle::current(),
        }
    }
}

impl ApiServer for KubeApiServer {
    fn read_cluster(&self) -> Result<ClusterView, CallError> {
        let only_this_node = ListParams::default().fields(&format!("metadata.name={}", self.node_name));
        let all = ListParams::default();
        let both_lists = futures::future::try_join(self.nodes.list(&only_this_node), self.policies.list(&all));
        let (nodes, policies) = self.runtime.block_on(call_with_timeout(READ_TIMEOUT, both_lists))?;

        let mut cluster = ClusterView::default();
        for node in nodes {
            cluster.apply_node_change(Change::Applied(node));
        }
        for policy in policies {
            cluster.apply_policy_change(match policy.0 {
                Ok(policy) => Change::Applied(policy),
                Err(invalid) => Change::Unreadable(Box::new(invalid.metadata), invalid.error),
            });
        }
        Ok(cluster)
    }

    fn record_event(&self, shard: &ObjectReference, event: &Event) {
        if event.is_warning {
            self.events.warning(shard, &event.reason, &event.message);
        } else {
            self.events.normal(shard, &event.reason, &event.message);
        }
    }
}

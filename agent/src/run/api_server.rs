//! The two calls that a worker thread makes to the API server itself.
//!
//! Everything else reaches a worker through memory: its shard from the supervisor, and its token from the grant
//! watcher. Its status leaves through a channel. A worker can therefore be tested with no cluster.

use std::time::Duration;

use gleaner_crds::GcPolicy;
use gleaner_daemon::cluster::{CallError, call_with_timeout};
use gleaner_daemon::events::Events;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{Api, Client};
use tokio::runtime::Handle;

const READ_POLICY_TIMEOUT: Duration = Duration::from_secs(3);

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
    /// Reads a policy, and blocks for at most a few seconds. Returns `None` if there is no such policy.
    fn read_policy(&self, name: &str) -> Result<Option<GcPolicy>, CallError>;

    /// Logs `event` and sends it in the background.
    fn record_event(&self, shard: &ObjectReference, event: &Event);
}

/// The cluster's real API server.
pub struct KubeApiServer {
    policies: Api<GcPolicy>,
    events: Events,
    runtime: Handle,
}

impl KubeApiServer {
    /// Must be called on the Tokio runtime that is to make the calls.
    pub fn new(client: Client, node_name: &str) -> Self {
        Self {
            policies: Api::all(client.clone()),
            events: Events::start(client, "gleaner-agent", node_name),
            runtime: Handle::current(),
        }
    }
}

impl ApiServer for KubeApiServer {
    fn read_policy(&self, name: &str) -> Result<Option<GcPolicy>, CallError> {
        self.runtime.block_on(call_with_timeout(READ_POLICY_TIMEOUT, self.policies.get_opt(name)))
    }

    fn record_event(&self, shard: &ObjectReference, event: &Event) {
        if event.is_warning {
            self.events.warning(shard, &event.reason, &event.message);
        } else {
            self.events.normal(shard, &event.reason, &event.message);
        }
    }
}

//! The one job that an agent may run without a token, so that a dead controller does not fill disks.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Reason, STALLED, holding};
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::call_within;
use kube::Api;

use super::Node;

const ASK_WITHIN: Duration = Duration::from_secs(3);
const ASK_AGAIN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Emergency(Mutex<()>);

impl Emergency {
    /// The node's one emergency slot, if it is free.
    pub fn slot(&self) -> Option<MutexGuard<'_, ()>> {
        self.0.try_lock().ok()
    }
}

/// What a shard's policy last said about acting.
#[derive(Default)]
pub struct Consent {
    answer: Option<bool>,
    /// No emergency job starts before this.
    rest_until: Option<Instant>,
}

impl Consent {
    /// With no controller, a policy's suspension never reaches its shards, so the policy itself is read.
    /// If the API server is away too, the last answer stands.
    pub fn given(&mut self, node: &Node, shard: &CacheShard) -> bool {
        if !shard.spec.allows_changes() || self.rest_until.is_some_and(|until| Instant::now() < until) {
            return false;
        }
        let Some(name) = &shard.spec.policy else { return true };
        let api: Api<GcPolicy> = Api::all(node.client.clone());
        if let Ok(policy) = node.factory.runtime.block_on(call_within(ASK_WITHIN, api.get_opt(name))) {
            self.answer = Some(policy.is_some_and(|policy| agrees(&policy, shard)));
        }
        // A stamped-out shard's spec is its policy's last known word. One written by hand says nothing of it.
        let agrees = self.answer.unwrap_or(shard.owner().is_some());
        if !agrees {
            self.rest();
        }
        agrees
    }

    /// After a refusal, or a job that got nowhere.
    pub fn rest(&mut self) {
        self.rest_until = Some(Instant::now() + ASK_AGAIN);
    }
}

fn agrees(policy: &GcPolicy, shard: &CacheShard) -> bool {
    let stalled = policy.status.as_ref().and_then(|status| holding(&status.conditions, STALLED));
    // An edit that the shard has not been told of may be the one that pins something.
    let current =
        shard.owner().is_none() || policy.spec.shards.iter().any(|template| template.config == shard.spec.config);
    policy.spec.allows_changes()
        && current
        && stalled.is_none_or(|condition| gleaner_crds::conditions::reason_of(condition) != Reason::InvalidQuery)
}

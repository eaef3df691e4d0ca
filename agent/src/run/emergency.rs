//! The rules for the one job that an agent may run without a token, so that a dead controller does not fill disks.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{self, Reason, STALLED};
use gleaner_crds::{CacheShard, GcPolicy};

use super::api_server::ApiServer;

/// How long no emergency job is tried after the policy has refused one, or after one has met the cache's lock.
const BACK_OFF: Duration = Duration::from_secs(10);

/// Keeps a node to one emergency job at a time.
#[derive(Default)]
pub struct EmergencySlot(Mutex<()>);

impl EmergencySlot {
    /// Takes the slot for as long as the guard lives. Returns `None` if another shard has it.
    pub fn try_take(&self) -> Option<MutexGuard<'_, ()>> {
        self.0.try_lock().ok()
    }
}

/// Decides whether one shard's policy allows an emergency job.
///
/// The controller copies `suspend`, `dryRun` and the mode from a policy into its shards. An emergency may mean that the
/// controller is down, and a suspension would then never reach the shard. So the agent reads the policy itself.
#[derive(Default)]
pub struct EmergencyGate {
    /// What the policy said when it could last be read.
    last_answer: Option<bool>,
    backing_off_until: Option<Instant>,
}

impl EmergencyGate {
    pub fn allows_job(&mut self, api_server: &dyn ApiServer, shard: &CacheShard) -> bool {
        let is_backing_off = self.backing_off_until.is_some_and(|until| Instant::now() < until);
        if !shard.spec.allows_changes() || is_backing_off {
            return false;
        }
        let Some(policy_name) = &shard.spec.policy else { return true };

        // If the API server is down too, the last answer is used.
        if let Ok(policy) = api_server.read_policy(policy_name) {
            self.last_answer = Some(policy.is_some_and(|policy| policy_allows_job(&policy, shard)));
        }
        // With no answer yet, a shard that the controller created goes by its own spec, which was copied from the
        // policy. A CacheShard that a user wrote may name a policy too. But it has no owning policy, and none of the
        // policy's settings are in its spec, so it waits.
        let is_allowed = self.last_answer.unwrap_or(shard.owning_policy().is_some());
        if !is_allowed {
            self.back_off();
        }
        is_allowed
    }

    pub fn back_off(&mut self) {
        self.backing_off_until = Some(Instant::now() + BACK_OFF);
    }
}

fn policy_allows_job(policy: &GcPolicy, shard: &CacheShard) -> bool {
    // A policy with an invalid query is stalled and gets no tokens. Its shards do not act on it in an emergency either.
    let stalled = policy.status.as_ref().and_then(|status| conditions::find_true(&status.conditions, STALLED));
    let has_invalid_query = stalled.is_some_and(|stalled| conditions::reason_of(stalled) == Reason::InvalidQuery);

    // An edit of the policy that has not reached the shard may be the one that pins something.
    let is_hand_written = shard.owning_policy().is_none();
    let is_up_to_date =
        is_hand_written || policy.spec.shards.iter().any(|template| template.config == shard.spec.config);

    policy.spec.allows_changes() && is_up_to_date && !has_invalid_query
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::run::testing::{FakeApiServer, shard};

    fn created_shard() -> CacheShard {
        let mut shard = shard(json!({"policy": "p"}));
        let owner = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "GcPolicy", "name": "p", "uid": "1", "controller": true});
        shard.metadata.owner_references = Some(vec![serde_json::from_value(owner).unwrap()]);
        shard
    }

    /// The policy that `created_shard` comes from, with `edits` made to its spec.
    fn policy(edits: Value) -> GcPolicy {
        let mut spec = json!({"nodeSelector": {}, "shards": [{"name": "s", "path": "/cache", "directory": {}}]});
        gleaner_e2e::fleet::merge(&mut spec, edits);
        GcPolicy::new("p", serde_json::from_value(spec).unwrap())
    }

    #[test]
    fn a_stop_switch_on_the_policy_holds_even_if_it_has_not_reached_the_shard() {
        assert!(policy_allows_job(&policy(json!({})), &created_shard()));
        for edit in [json!({"suspend": true}), json!({"dryRun": true}), json!({"scheduling": {"mode": "Observe"}})] {
            assert!(!policy_allows_job(&policy(edit.clone()), &created_shard()), "{edit}");
        }
    }

    #[test]
    fn a_pin_that_has_not_reached_the_shard_stops_the_job() {
        let pinned =
            json!({"shards": [{"name": "s", "path": "/cache", "directory": {}, "eviction": {"pinned": ["a"]}}]});
        assert!(!policy_allows_job(&policy(pinned), &created_shard()));
    }

    #[test]
    fn a_deleted_policy_allows_no_job() {
        let api_server = FakeApiServer::default();
        assert!(!EmergencyGate::default().allows_job(&api_server, &created_shard()));
    }

    #[test]
    fn with_the_api_server_down_only_a_shard_that_the_controller_created_goes_by_its_own_spec() {
        let down = FakeApiServer { is_down: true, ..FakeApiServer::default() };
        assert!(EmergencyGate::default().allows_job(&down, &created_shard()));
        assert!(!EmergencyGate::default().allows_job(&down, &shard(json!({"policy": "p"}))));
        assert!(!EmergencyGate::default().allows_job(&down, &shard(json!({"suspend": true}))));

        let mut once_refused = EmergencyGate { last_answer: Some(false), backing_off_until: None };
        assert!(!once_refused.allows_job(&down, &created_shard()));
    }
}

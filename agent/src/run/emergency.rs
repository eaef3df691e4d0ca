//! The rules for the one job that an agent may run without a token, so that a dead controller does not fill disks.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::api_server::ApiServer;
use super::assignment::Assignment;

/// How long no emergency job is tried after one has met the cache's lock.
const BACK_OFF: Duration = Duration::from_secs(10);
/// How long the watches get to catch up with the API server, before it is asked again.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

/// Keeps a node to one emergency job at a time.
#[derive(Default)]
pub struct EmergencySlot(Mutex<()>);

impl EmergencySlot {
    /// Takes the slot for as long as the guard lives. Returns `None` if another shard has it.
    pub fn try_take(&self) -> Option<MutexGuard<'_, ()>> {
        self.0.try_lock().ok()
    }
}

/// Decides whether one shard may start an emergency job.
///
/// No controller has a say in such a job, so nothing would make up for a watch that has fallen behind. The gate
/// therefore asks the API server whether the shard's assignment was decided from the present Node and policies.
#[derive(Default)]
pub struct EmergencyGate {
    backing_off_until: Option<Instant>,
}

impl EmergencyGate {
    pub fn allows_job(&mut self, api_server: &dyn ApiServer, assignment: &Assignment) -> bool {
        let is_backing_off = self.backing_off_until.is_some_and(|until| Instant::now() < until);
        if is_backing_off || !is_allowed_by(assignment) {
            return false;
        }
        // If the API server is down too, what the watches last showed stands.
        let is_outdated = api_server.read_cluster().is_ok_and(|present| present != *assignment.cluster);
        if is_outdated {
            self.backing_off_until = Some(Instant::now() + CATCH_UP_TIME);
        }
        !is_outdated
    }

    pub fn back_off(&mut self) {
        self.backing_off_until = Some(Instant::now() + BACK_OFF);
    }
}

/// Whether `assignment` lets its shard run emergency jobs at all.
pub fn is_allowed_by(assignment: &Assignment) -> bool {
    let spec = &assignment.shard.spec;
    // A policy with an invalid query is stalled and gets no tokens. Its shards do not act on it in an emergency either.
    let policy = spec.policy.as_ref().and_then(|name| assignment.cluster.policies.get(name));
    let has_invalid_query = policy.is_some_and(|policy| policy.has_invalid_query);
    spec.allows_changes() && assignment.no_jobs.is_none() && !has_invalid_query
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use gleaner_crds::conditions::{Problem, Reason};
    use serde_json::json;

    use super::*;
    use crate::run::cluster_view::{ClusterView, NodeView, PolicyView};
    use crate::run::testing::{FakeApiServer, assignment, shard};

    #[test]
    fn a_stop_switch_holds_even_if_the_watch_has_not_brought_it_yet() {
        let allows_job = |cluster| {
            let api_server = FakeApiServer { cluster, ..FakeApiServer::default() };
            EmergencyGate::default().allows_job(&api_server, &assignment(shard(json!({}))))
        };
        let opted_out = NodeView { is_opted_out: true, ..NodeView::default() };
        assert!(allows_job(ClusterView::default()));
        assert!(!allows_job(ClusterView { node: Some(opted_out), ..ClusterView::default() }));
    }

    #[test]
    fn with_the_api_server_down_a_shard_goes_by_its_last_assignment() {
        let down = FakeApiServer { is_down: true, ..FakeApiServer::default() };
        let allows_job = |assignment: Assignment| EmergencyGate::default().allows_job(&down, &assignment);
        let allowed = assignment(shard(json!({"policy": "p"})));
        assert!(allows_job(allowed.clone()));
        assert!(!allows_job(assignment(shard(json!({"suspend": true})))));

        let no_jobs = Some(Problem::new(Reason::Progressing, ""));
        assert!(!allows_job(Assignment { no_jobs, ..allowed.clone() }));

        let stalled = PolicyView { created_at: jiff::Timestamp::MIN, spec: None, has_invalid_query: true };
        let cluster = Arc::new(ClusterView { node: None, policies: [("p".into(), stalled)].into() });
        assert!(!allows_job(Assignment { cluster, ..allowed }));
    }
}

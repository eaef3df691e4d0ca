//! The stage that tells users about each policy, through its metrics, status, scoreboard and Events.

use gleaner_crds::policy::GcPolicyStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::{Resource, ResourceExt};

use super::{FinishedCall, Leader};
use crate::controller::publish::EventKind;
use crate::controller::state::State;
use crate::controller::status;
use crate::controller::writer::Writer;
use crate::schedule::{Name, Now};
use crate::scoreboard::Scoreboard;

impl Leader<'_> {
    /// Updates every policy's gauges, and starts the writes of statuses and scoreboards that are due.
    pub(super) fn publish_policies(&mut self, now: Now) {
        self.state.update_summaries();
        let State { fleet, policies, planner, backlog, .. } = &mut self.state;
        for (name, policy) in policies.iter_mut().filter(|(_, policy)| policy.is_in_use()) {
            self.context.metrics.set_policy_gauges(name, policy, planner.tokens_held(name));

            // The default policy has no object in the cluster, and so no status or scoreboard.
            let Some(owner) = policy.object.owner_ref(&()) else { continue };

            let stored_cycles = policy.published.status.as_ref().map_or(&[][..], |status| &status.retain);
            let cycles = self.retain.cycles_of(name, stored_cycles);
            let status = status::build(policy, backlog, cycles, &self.context.namespace, now);
            if policy.published.start_status_write(&status, fleet.nodes.len(), now.elapsed) {
                self.calls.spawn(write_status(self.writer.clone(), name.clone(), owner.uid.clone(), status));
            }

            let revision = policy.summary.ranking_revision;
            let rows = policy.summary.ranking();
            if policy.published.start_scoreboard_write(revision, rows.len(), policy.queries.interval, now.elapsed) {
                let scoreboard = Scoreboard { time: now.wall, rows: rows.cloned().collect() };
                self.calls.spawn(write_scoreboard(self.writer.clone(), name.clone(), owner, scoreboard, revision));
            }
        }
    }

    /// Records the result of a status write, and sends the Events that follow from it.
    pub(super) fn finish_status_write(&mut self, name: &str, uid: &str, stored: Option<GcPolicyStatus>) {
        let Some(policy) = self.state.policies.get_mut(name) else { return };
        if policy.object.uid().as_deref() != Some(uid) {
            // The policy was deleted and created again while the write was in flight.
            return;
        }

        let object = policy.object.object_ref(&());
        for event in policy.published.finish_status_write(stored) {
            match event.kind {
                EventKind::Normal => self.context.events.normal(&object, event.reason.as_str(), &event.message),
                EventKind::Warning => self.context.events.warning(&object, event.reason.as_str(), &event.message),
            }
        }
    }
}

async fn write_status(writer: Writer, policy: Name, uid: String, status: GcPolicyStatus) -> FinishedCall {
    let result = writer.write_status(&policy, &uid, &status).await;
    FinishedCall::StatusWrite { policy, uid, stored: result.is_ok().then(|| Box::new(status)) }
}

async fn write_scoreboard(
    writer: Writer,
    policy: Name,
    owner: OwnerReference,
    scoreboard: Scoreboard,
    revision: u64,
) -> FinishedCall {
    let encoded = match encode_in_background(scoreboard).await {
        Ok(encoded) => encoded,
        Err(error) => return FinishedCall::ScoreboardUnencodable(error),
    };
    let uid = owner.uid.clone();
    let result = writer.write_scoreboard(owner, encoded).await;
    FinishedCall::ScoreboardWrite { policy, uid, stored_revision: result.is_ok().then_some(revision) }
}

/// Compressing a large fleet's ranking would hold up the runtime's other tasks, so it gets a thread of its own.
async fn encode_in_background(scoreboard: Scoreboard) -> anyhow::Result<Vec<u8>> {
    tokio::task::spawn_blocking(|| scoreboard.encode()).await?
}

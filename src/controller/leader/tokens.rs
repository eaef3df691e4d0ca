//! The stages that take a token from the planner to an agent, and back.
//!
//! The way out:
//!
//! 1. [`Leader::plan_tokens`] gets a decision from `Planner::plan`, and passes it to `Ledger::offer`.
//! 2. [`Leader::start_lease_writes`] gets the node's new grant from `Ledger::take_due_writes`, and
//!    `Writer::write_lease` stores it in the node's Lease. The token is `Offered`.
//! 3. The agent claims the token in its shard's status. The watch brings that to `State::set_shard`, which passes it
//!    to `Ledger::observe_status`. The token is `Confirmed`, step 2 stores that, and the job starts.
//!
//! The way back:
//!
//! 4. The agent puts the job's outcome in the status, which reaches the ledger as in step 3.
//! 5. Step 2 writes the Lease again, without the token.
//! 6. [`Leader::finish_lease_write`] gives that write's result to `Ledger::finish_write`. Only if it succeeded does
//!    the token go to `Planner::release`, and the next turn can grant it again.
//!
//! A revocation goes out the same way as a grant. `ledger` has the timeouts for an agent that does not answer.

use std::time::Duration;

use anyhow::Context as _;
use gleaner_crds::grant;
use gleaner_daemon::cluster::call;
use k8s_openapi::api::coordination::v1::Lease;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use tokio::time::sleep;

use super::{FinishedCall, Leader};
use crate::controller::Context;
use crate::controller::ledger::{ReleasedToken, WriteResult};
use crate::controller::state::State;
use crate::schedule::{Decision, Name, Now};

const LIST_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Lists the Leases that earlier leaders have granted tokens in. It tries until it succeeds.
pub async fn list_grant_leases(context: &Context) -> Vec<Lease> {
    let leases: Api<Lease> = Api::namespaced(context.client.clone(), &context.namespace);
    loop {
        match call(leases.list(&ListParams::default().labels(grant::LABEL))).await {
            Ok(list) => return list.items,
            Err(error) => tracing::warn!(%error, "cannot list the Leases, and grants nothing until it can"),
        }
        context.probe_state.heartbeat();
        sleep(LIST_RETRY_INTERVAL).await;
    }
}

impl Leader<'_> {
    /// Counts the tokens that earlier leaders granted. It does nothing after its first call in a term.
    pub(super) fn adopt_inherited_leases(&mut self, now: Now) -> anyhow::Result<()> {
        let Some(leases) = self.inherited_leases.take() else { return Ok(()) };
        for lease in leases {
            // Granting around tokens that cannot be counted could exceed a budget, so this error ends the process.
            self.state.adopt_lease(&lease, now).with_context(|| {
                format!("Lease {} cannot be counted; delete it once its node is idle", lease.name_any())
            })?;
        }
        Ok(())
    }

    /// Asks the planner for its decisions, and enters them in the ledger.
    pub(super) fn plan_tokens(&mut self, now: Now) {
        let State { ledger, planner, fleet, .. } = &mut self.state;
        for decision in planner.plan(now) {
            match decision {
                Decision::Grant { holding, waited } => {
                    tracing::info!(node = %holding.node, shard = %holding.shard, tokens = holding.tokens, "token offered");
                    self.context.metrics.count_grant(&holding.policy, waited);
                    let generation = fleet.shard(&holding.shard).and_then(|shard| shard.metadata.generation);
                    ledger.offer(&holding, generation.unwrap_or(0), now.elapsed);
                }
                Decision::Revoke(holding) => {
                    tracing::info!(node = %holding.node, shard = %holding.shard, "token revoked");
                    ledger.revoke(&holding.node, &holding.shard, now.elapsed);
                }
            }
        }
    }

    /// Starts a write for each node whose grant has changed or is due for renewal.
    pub(super) fn start_lease_writes(&mut self, now: Now) {
        for write in self.state.ledger.take_due_writes(now.elapsed) {
            let writer = self.writer.clone();
            self.calls.spawn(async move {
                let node = write.node.clone();
                let result = writer.write_lease(write).await;
                FinishedCall::LeaseWrite { node, result }
            });
        }
    }

    /// Tells the ledger how a write went, and gives the planner back the tokens that the write has freed.
    pub(super) fn finish_lease_write(&mut self, node: &Name, result: WriteResult, now: Now) {
        for ReleasedToken { shard, why } in self.state.ledger.finish_write(node, result, now.elapsed) {
            tracing::info!(%node, %shard, ?why, "token released");
            self.context.metrics.count_release(why);
            self.state.planner.release(&shard, why, now);
        }
    }
}

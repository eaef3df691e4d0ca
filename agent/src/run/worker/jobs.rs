//! The two ways in which a worker starts a job: with a token, or in an emergency.

use std::thread;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;
use gleaner_crds::grant::Token;
use gleaner_crds::shard::Outcome;
use jiff::Timestamp;
use rustix::time::{ClockId, clock_gettime};

use super::decisions::{self, Answer, ClaimState};
use super::{ShardState, Worker};
use crate::driver::WorkDone;
use crate::run::emergency;
use crate::run::grant_watcher::ObservedToken;
use crate::run::job::{self, JobLimits};
use crate::run::status::{DiskLoad, ShardView};

/// If a token is offered while the survey is outdated, the survey gets this long to finish before the token goes back.
const MAX_SURVEY_TIME_ON_OFFER: Duration = Duration::from_millis(500);
/// The controller revokes a token after one lease duration with no heartbeat.
const HEARTBEATS_PER_LEASE: u32 = 4;
/// The longest that an outside process gets to stop when its job ends.
const MAX_STOP_GRACE: Duration = Duration::from_secs(5);

impl Worker<'_> {
    /// The token that is on offer for this shard, if the worker has not answered it yet.
    pub(super) fn new_offer(&self) -> Option<ObservedToken> {
        let observed = self.node.grants.token(&self.name)?;
        let answered_token = self.publisher.tracker.answered_token();
        decisions::is_new_offer(&observed.token, self.assignment.shard.metadata.generation, answered_token)
            .then_some(observed)
    }

    /// Claims an offered token and runs its job, or declines it. Whatever happens, the token is returned.
    pub(super) fn use_token(&mut self, offer: &ObservedToken) -> Result<(), Problem> {
        let result = self.claim_and_run(offer);
        let outcome = *result.as_ref().unwrap_or(&Outcome::Failed);
        self.publisher.tracker.return_token(offer.token.id, outcome);
        result?;
        Ok(())
    }

    fn claim_and_run(&mut self, offer: &ObservedToken) -> Result<Outcome, Problem> {
        let ShardState::Open(open_shard) = &mut self.state else { return Ok(Outcome::Failed) };
        let offered_at = Instant::now();

        // Decide whether to claim the token.
        while !open_shard.has_current_survey() && offered_at.elapsed() < MAX_SURVEY_TIME_ON_OFFER {
            open_shard.advance_survey(&self.publisher.metrics)?;
        }
        let Some(work) = open_shard.pending_work() else { return Ok(Outcome::Interrupted) };
        if let Answer::Decline(outcome) = decisions::answer_offer(&self.assignment, &work, open_shard.is_disk_hot()) {
            if outcome == Outcome::Hot {
                self.publisher.metrics.count_job(outcome, Duration::ZERO, 0);
            }
            return Ok(outcome);
        }

        // Claim it in the status, and wait for the controller to confirm it in the Lease.
        self.publisher.tracker.claim_token(offer.token.id, offer.lease_duration / HEARTBEATS_PER_LEASE);
        self.publish();
        let node = self.node;
        let inbox = self.inbox;
        let name = self.name.clone();
        let planned_for = self.assignment.clone();
        let claim_state = || {
            if !inbox.is_unchanged_since(&planned_for) {
                return ClaimState::Lost;
            }
            decisions::claim_state(node.grants.token(&name).as_ref(), offer.token.id, &node.identity)
        };
        while claim_state() == ClaimState::AwaitingConfirmation && offered_at.elapsed() < offer.lease_duration {
            thread::park_timeout(offer.lease_duration / 10);
        }
        let may_continue = || claim_state() == ClaimState::Confirmed;
        if !may_continue() {
            return Ok(Outcome::Interrupted);
        }

        // A dry run ends here, so its driver is never asked for a step.
        if self.assignment.shard.spec.dry_run {
            self.publisher.tracker.dry_run_ended(work.reclaimable, Instant::now());
            return Ok(Outcome::Finished);
        }
        let limits = JobLimits {
            threads: offer.token.tokens as usize,
            may_continue: &may_continue,
            pauses_when_hot: !work.emergency,
            // The controller waits a third of a lease duration after expiry before it reuses the token.
            // Half of that is allowed here, so that the process has been killed by then.
            stop_grace: (offer.lease_duration / 6).min(MAX_STOP_GRACE),
        };
        self.run_job(&limits, Some(&offer.token))
    }

    /// Runs one job without a token, if the shard is in an emergency and may do so. Returns whether it ran one.
    pub(super) fn handle_emergency(&mut self) -> Result<bool, Problem> {
        let is_emergency = match &self.state {
            ShardState::Open(open_shard) => open_shard.pending_work().is_some_and(|work| work.emergency),
            ShardState::Closed | ShardState::Stalled { .. } => false,
        };
        if !is_emergency || !emergency::is_allowed_by(&self.assignment) {
            self.publisher.tracker.set_emergency(false);
            return Ok(false);
        }
        let node = self.node;
        let Some(_slot) = node.emergency_slot.try_take() else { return Ok(false) };
        if !self.emergency_gate.allows_job(&*node.api_server, &self.assignment) {
            return Ok(false);
        }
        self.publisher.tracker.set_emergency(true);

        // A new token ends the job, so that the work comes back under the budget as soon as it can.
        let inbox = self.inbox;
        let name = self.name.clone();
        let planned_for = self.assignment.clone();
        let token_id = || node.grants.token(&name).map(|observed| observed.token.id);
        let token_id_at_start = token_id();
        let has_new_token = || token_id().is_some_and(|id| Some(id) != token_id_at_start);
        let may_continue = || inbox.is_unchanged_since(&planned_for) && !has_new_token();

        let limits =
            JobLimits { threads: 1, may_continue: &may_continue, pauses_when_hot: false, stop_grace: MAX_STOP_GRACE };
        if self.run_job(&limits, None)? == Outcome::Locked {
            self.emergency_gate.back_off();
        }
        Ok(true)
    }

    /// Runs one job, and keeps the log, the metrics and the status up to date. An emergency job has no `token`.
    fn run_job(&mut self, limits: &JobLimits<'_>, token: Option<&Token>) -> Result<Outcome, Problem> {
        let ShardState::Open(open_shard) = &mut self.state else { return Ok(Outcome::Failed) };
        let publisher = &mut self.publisher;
        let token_id = token.map(|token| token.id);
        let tokens = token.map_or(0, |token| token.tokens);

        let started_at = Instant::now();
        tracing::info!(
            shard = self.name,
            policy = self.assignment.shard.spec.policy,
            token = token_id,
            tokens,
            uptime = uptime_seconds(),
            "job started"
        );
        publisher.tracker.job_started();
        publisher.metrics.set_job_running(tokens);

        let mut total = WorkDone::default();
        let result = job::run(&mut *open_shard.driver, &mut open_shard.load, limits, |driver, load, done| {
            total += done;
            publisher.tracker.step_ended(done);
            publisher.metrics.count_step(done);
            let view = ShardView::Surveyed { report: &driver.report(), is_outdated: false, load: DiskLoad::of(load) };
            publisher.publish(&self.assignment.shard, &view);
        });

        tracing::info!(
            shard = self.name,
            token = token_id,
            outcome = ?result.outcome,
            freed = total.freed,
            removed = total.removed,
            uptime = uptime_seconds(),
            "job ended"
        );
        open_shard.job_ended();
        publisher.metrics.count_job(result.outcome, started_at.elapsed(), result.pauses);
        if token.is_none() {
            publisher.metrics.count_emergency_job();
        }
        publisher.metrics.set_no_job();
        publisher.tracker.job_ended();
        if result.is_complete && open_shard.has_current_survey() {
            publisher.tracker.work_completed(Timestamp::now());
        }

        if let Some(problem) = result.problem {
            self.failed_jobs += 1;
            return Err(problem);
        }
        self.failed_jobs = 0;
        Ok(result.outcome)
    }
}

/// The machine's monotonic clock. It puts the log records of one machine's jobs in order, whatever the wall clock does.
fn uptime_seconds() -> f64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default().as_secs_f64()
}

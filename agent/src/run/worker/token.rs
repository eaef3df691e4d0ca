//! The two ways in which a job starts: on a token, or in an emergency.

use std::thread;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;
use gleaner_crds::grant::Stage;
use gleaner_crds::shard::Outcome;
use kube::ResourceExt;
use rustix::time::{ClockId, clock_gettime};

use super::post::View;
use super::{GLANCE, Worker};
use crate::driver::WorkDone;
use crate::run::job::{self, Terms, is_hot};
use crate::run::keeper::Held;

/// With a token on offer, a survey that is needed first gets this long.
const QUICK_SURVEY: Duration = Duration::from_millis(500);
const LONGEST_GRACE: Duration = Duration::from_secs(5);

/// Orders the job records of one machine, whatever its wall clock does.
fn uptime() -> f64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default().as_secs_f64()
}

impl Worker<'_> {
    /// A token that is on offer for the present spec, and has had no answer.
    fn offer(&self) -> Option<Held> {
        self.node.keeper.token(&self.shard.name_any()).filter(|Held { token, .. }| {
            token.stage == Stage::Offered
                && Some(token.generation) == self.shard.metadata.generation
                && !self.desk.has_answered(token.id)
        })
    }

    /// Takes up a token if one is on offer, runs its job and gives it back.
    pub(super) fn answer_token(&mut self) -> Result<bool, Problem> {
        let Some(held) = self.offer() else { return Ok(false) };
        let result = self.use_token(&held);
        self.desk.give_back(held.token.id, *result.as_ref().unwrap_or(&Outcome::Failed));
        result.map(|_| true)
    }

    fn use_token(&mut self, held: &Held) -> Result<Outcome, Problem> {
        let Some(post) = &mut self.post else { return Ok(Outcome::Failed) };
        let began = Instant::now();
        while post.is_stale() && began.elapsed() < QUICK_SURVEY {
            post.survey(self.desk.metrics())?;
        }
        let Some(work) = post.work().filter(|_| !self.shard.spec.suspend && !self.shard.spec.observe) else {
            return Ok(Outcome::Interrupted);
        };
        // Between jobs that come back to back, this is the only look at the disk without one.
        let doubtful = is_hot(post.load.foreground()) || post.load.foreground_age() > GLANCE;
        if doubtful && is_hot(post.load.measure()) && !work.emergency {
            self.desk.metrics().count_job(Outcome::Hot, Duration::ZERO, 0, false);
            return Ok(Outcome::Hot);
        }

        self.desk.claim(held.token.id, held.duration / 4);
        self.publish();
        let (node, inbox, name, known) = (self.node, self.inbox, self.shard.name_any(), self.shard.clone());
        let stage = || {
            let now = node.keeper.token(&name).filter(|now| now.token.id == held.token.id && inbox.is_still(&known))?;
            Some((now.token.stage, now.fresh))
        };
        while matches!(stage(), Some((Stage::Offered, _))) && began.elapsed() < held.duration {
            thread::park_timeout(held.duration / 10);
        }
        let valid = || matches!(stage(), Some((Stage::Confirmed { agent }, true)) if agent == node.identity);
        if !valid() {
            return Ok(Outcome::Interrupted);
        }
        // No driver is so much as asked for a step in a dry run.
        if self.shard.spec.dry_run {
            self.desk.rehearsed(&work);
            return Ok(Outcome::Finished);
        }
        let grace = (held.duration / 6).min(LONGEST_GRACE);
        self.work(
            &Terms { threads: held.token.tokens as usize, valid: &valid, heeds_load: !work.emergency, grace },
            Some(held),
        )
    }

    /// Runs one job without a token, if the filesystem is nearly full.
    pub(super) fn relieve(&mut self) -> Result<bool, Problem> {
        let pressed = self.post.as_ref().and_then(|post| post.work()).is_some_and(|work| work.emergency);
        let slot = pressed.then(|| self.node.emergency.slot()).flatten();
        let Some(_slot) = slot.filter(|_| self.consent.given(self.node, &self.shard)) else {
            self.desk.set_emergency(pressed && self.desk.in_emergency());
            return Ok(false);
        };
        self.desk.set_emergency(true);
        let (node, inbox, name, known) = (self.node, self.inbox, self.shard.name_any(), self.shard.clone());
        // A new token ends it, so that the work comes back under the budget as soon as it can.
        let on_offer = || node.keeper.token(&name).map(|held| held.token.id);
        let before = on_offer();
        let valid = || inbox.is_still(&known) && on_offer().is_none_or(|id| Some(id) == before);
        if self.work(&Terms { threads: 1, valid: &valid, heeds_load: false, grace: LONGEST_GRACE }, None)?
            == Outcome::Locked
        {
            self.consent.rest();
        }
        Ok(true)
    }

    fn work(&mut self, terms: &Terms<'_>, held: Option<&Held>) -> Result<Outcome, Problem> {
        let Some(post) = &mut self.post else { return Ok(Outcome::Failed) };
        let (name, token, tokens) =
            (self.shard.name_any(), held.map(|held| held.token.id), held.map_or(0, |held| held.token.tokens));
        let (began, mut total) = (Instant::now(), WorkDone::default());
        tracing::info!(shard = name, policy = self.shard.spec.policy, token, tokens, uptime = uptime(), "job started");
        self.desk.job_started(tokens);
        let View { opened, .. } = post.view();
        let ending = job::run(&mut *post.driver, &mut post.load, terms, |driver, load, done| {
            total += done;
            self.desk.stepped(done);
            self.desk.publish(
                &self.shard,
                Some(View { report: Some(driver.report()), stale: false, opened, load }),
                None,
            );
        });
        tracing::info!(shard = name, token, outcome = ?ending.outcome, freed = total.freed, removed = total.removed, uptime = uptime(), "job ended");
        post.job_ended();
        self.desk.metrics().count_job(ending.outcome, began.elapsed(), ending.pauses, held.is_none());
        self.desk.job_ended(ending.complete && !post.is_stale());
        self.failures = if ending.fault.is_some() { self.failures + 1 } else { 0 };
        ending.fault.map_or(Ok(ending.outcome), Err)
    }
}

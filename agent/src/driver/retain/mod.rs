//! `retain`, as an addition to a `directory` or `store` driver. This alone removes what is not a cache, so every doubt keeps the file.
//!
//! `intake` fetches the filter that the controller has published, and vets it. The `sweeper` counts what that
//! would remove, and if it is not too much, has jobs move it to the trash. `files` and `blobs` are the two `holdings`.

mod blobs;
mod contents;
mod files;
mod intake;
pub mod restore;
mod sweeper;
mod trash;
mod verdict;

use std::time::Duration;

use gleaner_crds::conditions::Problem;
use gleaner_crds::{Bytes, CacheShard};

pub use blobs::Blobs;
pub use contents::ShardContents;
pub use files::{Files, HOME};
pub use sweeper::Sweeper;

use super::listing::EntrySink;
use super::{Driver, Progress, Report, Step, StepLimits, WorkDone};

/// The shard's own work comes first, and one job does only the one or the other.
pub struct RetainDriver {
    inner: Box<dyn Driver>,
    sweeper: Sweeper,
    /// Whether the job under way is the inner driver's.
    inner_job: Option<bool>,
}

impl RetainDriver {
    pub fn new(inner: Box<dyn Driver>, sweeper: Sweeper) -> Self {
        Self { inner, sweeper, inner_job: None }
    }
}

impl Driver for RetainDriver {
    fn survey(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        self.inner.survey(step_limits)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        self.inner.needs_survey()
    }

    fn background_step(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        // Retain's trouble must not stop the shard's own collection.
        Ok(self.sweeper.background_step(step_limits))
    }

    fn report(&self) -> Report {
        let (mut report, own_job) =
            (self.inner.report(), self.sweeper.next_job().filter(|_| !self.inner.has_blocked_writes()));
        // An emergency never waives the token for a sweep. Nor may a store empty its trash while that is being restored.
        report.emergency &= report.next_job.is_some();
        report.next_job = report.next_job.filter(|_| !self.sweeper.is_restoring()).or(own_job);
        report.reclaimable = Bytes(report.reclaimable.0 + self.sweeper.reclaimable());
        report.details.retain = Some(self.sweeper.status());
        report.warnings.splice(..0, self.sweeper.warnings());
        report
    }

    fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        match *self.inner_job.get_or_insert_with(|| self.inner.report().next_job.is_some()) {
            _ if self.sweeper.is_restoring() => Ok(Step { progress: Progress::Done, done: WorkDone::default() }),
            true => self.inner.step(step_limits),
            false if self.inner.has_blocked_writes() => {
                Ok(Step { progress: Progress::Done, done: WorkDone::default() })
            }
            false => self.sweeper.step(step_limits),
        }
    }

    fn end_job(&mut self, grace: Duration) {
        if self.inner_job.take() == Some(true) {
            self.sweeper.recount_trash();
        }
        self.inner.end_job(grace);
    }

    fn shard_updated(&mut self, shard: &CacheShard) {
        self.inner.shard_updated(shard);
        self.sweeper.shard_updated(shard);
    }

    fn request_run(&mut self) {
        self.inner.request_run();
    }

    fn list_entries(&mut self, tell: &EntrySink<'_>) {
        self.inner.list_entries(tell);
    }
}

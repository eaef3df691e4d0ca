//! Retain: removes the files or blobs that a source of truth no longer lists. It is an addition to a `directory` or
//! `store` driver, which [`RetainDriver`] wraps. docs/retain.md describes it as a whole.
//!
//! This is the only code in the agent that removes what is not a cache, so every doubt keeps the file.
//!
//! Removal has two phases. The `fetcher` downloads the filter that the controller has published, and verifies it. The
//! [`Sweeper`] makes a `count` of the shard, by the rules in `verdict`, and weighs the `evidence` that the listing
//! really describes it. If nothing is in doubt, its jobs move the orphans to the `trash`. They delete an orphan only
//! once a later listing has confirmed it, and they bring back what a later listing has again.
//!
//! The sweeper reaches the shard through [`ShardContents`], which [`DirectoryFiles`] and [`StoreBlobs`] implement.

mod blobs;
mod contents;
mod count;
mod evidence;
mod fetcher;
mod files;
mod linked;
pub mod orphans;
mod relisting;
pub mod restore;
mod restore_selection;
mod rules;
mod state_dir;
mod sweeper;
mod trash;
mod verdict;

use std::time::Duration;

use gleaner_crds::conditions::Problem;
use gleaner_crds::{Bytes, CacheShard};

use super::listing::EntrySink;
use super::{Driver, Progress, Report, Step, StepLimits};
pub use blobs::StoreBlobs;
pub use contents::ShardContents;
pub use files::DirectoryFiles;
pub use sweeper::Sweeper;

/// A `directory` or `store` driver with retain added.
///
/// The inner driver's work comes first, and one job does either that work or retain's. A restore comes before both:
/// no job runs until it has finished.
pub struct RetainDriver {
    inner: Box<dyn Driver>,
    sweeper: Sweeper,
    /// Whose work the job under way is doing. The job's first step decides.
    job_owner: Option<JobOwner>,
    /// Whether retain has changed the shard since the inner driver's last survey began.
    has_changed_shard: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum JobOwner {
    InnerDriver,
    Sweeper,
}

impl RetainDriver {
    pub fn new(inner: Box<dyn Driver>, sweeper: Sweeper) -> Self {
        Self { inner, sweeper, job_owner: None, has_changed_shard: false }
    }

    /// Moving orphans frees no space, so it gives way to the job that blocked writes need.
    /// Emptying the trash does not, because the trash may be what fills the store.
    fn should_give_way(&self) -> bool {
        self.inner.has_blocked_writes() && !self.sweeper.has_trash_to_delete()
    }
}

impl Driver for RetainDriver {
    fn survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        self.has_changed_shard = false;
        self.inner.survey(limits)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        // A store finds the space of deleted blobs only in a survey.
        Ok(self.inner.needs_survey()? || self.has_changed_shard)
    }

    fn background_step(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        // The sweeper reports its errors as warnings, because they must not stop the inner driver's work.
        Ok(self.sweeper.background_step(limits))
    }

    fn report(&self) -> Report {
        let mut report = self.inner.report();

        // An emergency lets a job run without a token. That is for the inner driver's work alone, and never for a
        // sweep.
        if report.next_job.is_none() {
            report.emergency = false;
        }
        if self.sweeper.is_restoring() {
            // A restore advances only in background steps, and the caller runs jobs in preference to those. A full
            // shard could otherwise run job after job and put off the restore, evicting live data all the while to
            // make room for a trash that it may not empty.
            report.next_job = None;
        } else if report.next_job.is_none() && !self.should_give_way() {
            report.next_job = self.sweeper.next_job();
        }

        report.reclaimable = Bytes(report.reclaimable.0 + self.sweeper.reclaimable_bytes());
        report.details.retain = Some(self.sweeper.status());
        let inner_warnings = std::mem::replace(&mut report.warnings, self.sweeper.warnings());
        report.warnings.extend(inner_warnings);
        report
    }

    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let owner = *self.job_owner.get_or_insert_with(|| {
            if self.inner.report().next_job.is_some() { JobOwner::InnerDriver } else { JobOwner::Sweeper }
        });

        // `report` offers no job during a restore, and this holds that rule against a caller who acts on an earlier
        // report. Nothing else stops a sweep's steps. An orphan that they moved behind the restore's single pass would
        // stay in the trash without being counted as unrestored, and would later be deleted.
        if self.sweeper.is_restoring() {
            return Ok(Step::idle(Progress::Done));
        }
        match owner {
            JobOwner::InnerDriver => self.inner.step(limits),
            JobOwner::Sweeper if self.should_give_way() => Ok(Step::idle(Progress::Done)),
            JobOwner::Sweeper => self.sweeper.step(limits),
        }
    }

    fn end_job(&mut self, grace: Duration) {
        if self.job_owner.take() == Some(JobOwner::Sweeper) {
            self.has_changed_shard = true;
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

    fn list_entries(&mut self, sink: &EntrySink<'_>) {
        self.inner.list_entries(sink);
    }
}

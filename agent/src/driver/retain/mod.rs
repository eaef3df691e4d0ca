//! `retain`, as an addition to a `directory` or `store` driver. This alone removes what is not a cache, so every doubt keeps the file.
//!
//! `intake` fetches the filter that the controller has published, and vets it. The `sweeper` counts what that
//! would remove, and if it is not too much, has jobs move it to the trash. `files` and `blobs` are the two `holdings`.

mod blobs;
mod files;
mod holdings;
mod intake;
pub mod restore;
mod sweeper;
mod trash;
mod verdict;

use std::time::Duration;

use gleaner_crds::conditions::Note;
use gleaner_crds::{Bytes, CacheShard};

pub use blobs::Blobs;
pub use files::{Files, HOME};
pub use sweeper::Sweeper;

use super::{Driver, Permit, Progress, Report, Step, Tally, directory};

/// The shard's own work comes first, and one job does only the one or the other.
pub struct Retaining {
    inner: Box<dyn Driver>,
    sweeper: Sweeper,
    /// Whether the job under way is the inner driver's.
    inner_job: Option<bool>,
}

impl Retaining {
    pub fn new(inner: Box<dyn Driver>, sweeper: Sweeper) -> Self {
        Self { inner, sweeper, inner_job: None }
    }
}

impl Driver for Retaining {
    fn survey(&mut self, permit: &Permit<'_>) -> Result<bool, Note> {
        self.inner.survey(permit)
    }

    fn outdated(&mut self) -> Result<bool, Note> {
        self.inner.outdated()
    }

    fn browse(&mut self, permit: &Permit<'_>) -> Result<bool, Note> {
        // Retain's trouble must not stop the shard's own collection.
        Ok(self.sweeper.browse(permit))
    }

    fn report(&self) -> Report {
        let (mut report, own_job) = (self.inner.report(), self.sweeper.next_job().filter(|_| !self.inner.is_pressed()));
        // An emergency never waives the token for a sweep. Nor may a store empty its trash while that is being restored.
        report.emergency &= report.next_job.is_some();
        report.next_job = report.next_job.filter(|_| !self.sweeper.is_restoring()).or(own_job);
        report.reclaimable = Bytes(report.reclaimable.0 + self.sweeper.reclaimable());
        report.retain = Some(self.sweeper.status());
        report.warnings.splice(..0, self.sweeper.warnings());
        report
    }

    fn step(&mut self, permit: &Permit<'_>) -> Result<Step, Note> {
        match *self.inner_job.get_or_insert_with(|| self.inner.report().next_job.is_some()) {
            _ if self.sweeper.is_restoring() => Ok(Step { progress: Progress::Done, tally: Tally::default() }),
            true => self.inner.step(permit),
            false if self.inner.is_pressed() => Ok(Step { progress: Progress::Done, tally: Tally::default() }),
            false => self.sweeper.step(permit),
        }
    }

    fn halt(&mut self, grace: Duration) {
        if self.inner_job.take() == Some(true) {
            self.sweeper.recount_trash();
        }
        self.inner.halt(grace);
    }

    fn notice(&mut self, shard: &CacheShard) {
        self.inner.notice(shard);
        self.sweeper.notice(shard);
    }

    fn hurry(&mut self) {
        self.inner.hurry();
    }

    fn explain(&mut self, tell: &(dyn Fn(directory::Explained<'_>) + Sync)) {
        self.inner.explain(tell);
    }
}

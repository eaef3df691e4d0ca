//! The `trim` driver: tells the SSD under a filesystem which blocks are free.
//!
//! One *pass* covers the whole filesystem, a *slice* at a time, and may take several jobs. The driver decides when a
//! pass is due and remembers how far it has got. `request` does the work on the filesystem, either in this process or
//! in the `helper`. `docs/trim.md` has the user's view.

mod ext4;
pub mod helper;
mod ioctl;
mod min_extent;
mod request;

use std::path::PathBuf;
use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, DriverStatus, JobSize, NextJob, TrimProgress};
use jiff::Timestamp;

use super::{Driver, DriverContext, Interval, Progress, Report, Step, StepLimits, WorkDone, estimate_next_job};
use crate::host::ShardDir;
use crate::host::space::{FreeCounters, HeldByOtherShard, TrimLock, Usage};
use request::{NextOffset, Request};

/// How long a pass is assumed to take for each GiB of the filesystem's capacity.
const PASS_TIME_PER_GIB: Duration = Duration::from_millis(50);
const BYTES_PER_GIB: f64 = (1u64 << 30) as f64;

/// Trims the filesystem under one shard.
pub struct TrimDriver {
    spec: shard::Trim,
    shard_dir: ShardDir,
    /// With no helper, this process makes the system calls itself.
    helper: Option<helper::Client>,
    /// This is `None` if the shard may change nothing. Such a shard must not keep another from trimming.
    trim_lock: Option<TrimLock>,
    /// The position of the current pass, and what has been freed since it began.
    /// Those blocks may lie behind the position, so they count towards the next pass.
    progress: TrimProgress,
    /// What had been freed when the current pass began. It is reported as reclaimed when the pass ends.
    bytes_in_pass: u64,
    /// Whether this driver has synced the filesystem for the current pass.
    has_synced: bool,
    /// The filesystem's counters when `progress` was last updated.
    last_counters: FreeCounters,
    since_last_pass: Interval,
}

impl TrimDriver {
    /// Builds the driver, and checks that the filesystem can be trimmed. A pass that was interrupted is resumed.
    pub fn new(
        spec: shard::Trim,
        context: &DriverContext<'_>,
        shard_dir: ShardDir,
        helper_socket: Option<PathBuf>,
    ) -> Result<Self, Problem> {
        shard_dir.refresh_usage()?;

        // If the shard's path has been edited, its old status may be about another filesystem.
        let previous_status =
            context.previous_status.filter(|status| status.held_path.as_deref() == shard_dir.root.path.to_str());
        let last_pass_time = previous_status.and_then(|status| status.last_completion_time.as_ref());
        let mut progress = previous_status.and_then(|status| status.details.trim).unwrap_or_default();

        // The status has one figure for the bytes freed before and during a pass. All of it goes to a resumed pass.
        let mut bytes_in_pass = 0;
        if progress.offset_bytes.is_some() {
            bytes_in_pass = Bytes::from_api(progress.freed_bytes).0;
            progress.freed_bytes = 0;
        }

        let mut driver = Self {
            spec,
            helper: helper_socket.map(helper::Client::new),
            trim_lock: context.allows_changes.then(|| TrimLock::new(shard_dir.filesystem.clone(), context.name)),
            progress,
            bytes_in_pass,
            has_synced: false,
            last_counters: shard_dir.filesystem.free_counters(),
            since_last_pass: Interval::after(last_pass_time, Timestamp::now()),
            shard_dir,
        };
        driver.perform(Request::Check)?;
        Ok(driver)
    }

    fn perform(&mut self, request: Request) -> Result<NextOffset, Problem> {
        match &mut self.helper {
            Some(helper) => helper.perform(&self.shard_dir.root.path, request, self.spec.min_extent),
            None => request.perform(&self.shard_dir.root, self.spec.min_extent),
        }
    }

    /// Reads the filesystem's usage, and adds what has been freed since the last call to `progress`.
    fn update_freed(&mut self) -> Result<(), Problem> {
        let usage = self.shard_dir.refresh_usage()?;
        let counters = self.shard_dir.filesystem.free_counters();
        let newly_freed = counters.freed_bytes - self.last_counters.freed_bytes;
        let has_evicted = counters.evicting_steps > self.last_counters.evicting_steps;
        self.last_counters = counters;

        // The same blocks can be freed again and again, but no more can be trimmed than is free.
        let freed = (self.freed_for_next_pass().0 + newly_freed).min(usage.available().bytes);
        self.progress.freed_bytes = Bytes(freed).to_api();
        self.progress.evicted |= has_evicted;
        Ok(())
    }

    fn freed_for_next_pass(&self) -> Bytes {
        Bytes::from_api(self.progress.freed_bytes)
    }

    fn is_in_pass(&self) -> bool {
        self.progress.offset_bytes.is_some()
    }

    fn is_new_pass_due(&self) -> bool {
        if self.since_last_pass.is_over(self.spec.max_interval.0) {
            return true;
        }
        let is_worthwhile = self.progress.evicted || self.freed_for_next_pass() >= self.spec.min_freed;
        is_worthwhile && self.since_last_pass.is_over(self.spec.min_interval.0)
    }

    /// Whether this shard has a pass to start or to finish. If so, this takes the trim lock.
    fn has_work(&self) -> bool {
        (self.is_new_pass_due() || self.is_in_pass()) && self.try_lock().is_ok()
    }

    /// Takes the filesystem's trim lock. A shard that may change nothing needs no lock, and always succeeds.
    fn try_lock(&self) -> Result<(), HeldByOtherShard> {
        match &self.trim_lock {
            Some(trim_lock) => trim_lock.try_acquire(),
            None => Ok(()),
        }
    }

    fn start_pass(&mut self) {
        self.bytes_in_pass = self.freed_for_next_pass().0;
        self.progress = TrimProgress { offset_bytes: Some(0), ..TrimProgress::default() };
        self.has_synced = false;
    }
}

impl Driver for TrimDriver {
    fn survey(&mut self, _limits: &StepLimits<'_>) -> Result<bool, Problem> {
        self.update_freed()?;
        Ok(true)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        // A whole survey is cheap enough to do here, so a separate one is never needed.
        self.update_freed()?;
        Ok(false)
    }

    fn report(&self) -> Report {
        let usage = self.shard_dir.filesystem.usage();
        let untrimmed = Bytes(self.bytes_in_pass + self.freed_for_next_pass().0);
        let progress = TrimProgress { freed_bytes: untrimmed.to_api(), ..self.progress };
        let mut report = Report {
            usage: Some(usage),
            details: DriverStatus { trim: Some(progress), ..DriverStatus::default() },
            ..Report::default()
        };

        if self.has_work() {
            report.reclaimable = untrimmed;
            report.next_job = Some(estimate_trim_job(untrimmed, usage));
        }
        if let Err(HeldByOtherShard { shard }) = self.try_lock() {
            let message = format!("{shard} already trims this filesystem, so this shard has nothing to do");
            report.warnings.push(Problem::new(Reason::TrimShared, message));
        }
        if self.helper.as_ref().is_some_and(|helper| helper.has_ignored_min_extent) {
            let message = "the trim helper is of an older release, and trims without trim.minExtent: upgrade it";
            report.warnings.push(Problem::new(Reason::TrimHelperOutdated, message));
        }
        report
    }

    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        self.update_freed()?;
        if !self.has_work() {
            return Ok(Step::idle(Progress::Done));
        }

        if !self.is_in_pass() {
            self.start_pass();
        }
        if !self.has_synced {
            self.perform(Request::Sync)?;
            self.has_synced = true;
        }

        while let Some(offset) = self.progress.offset_bytes {
            if !limits.allows_more() {
                return Ok(Step::idle(Progress::More));
            }
            let next_offset = self.perform(Request::Slice(Bytes::from_api(offset).0))?;
            self.progress.offset_bytes = next_offset.map(|offset| Bytes(offset).to_api());
        }

        self.since_last_pass.restart();
        let freed = std::mem::take(&mut self.bytes_in_pass);
        Ok(Step { progress: Progress::Done, done: WorkDone { freed, ..WorkDone::default() } })
    }

    fn request_run(&mut self) {
        self.since_last_pass.expire();
    }
}

fn estimate_trim_job(untrimmed: Bytes, usage: Usage) -> NextJob {
    let pass_time = PASS_TIME_PER_GIB.mul_f64(usage.capacity.bytes as f64 / BYTES_PER_GIB);
    let job = estimate_next_job(untrimmed.0, pass_time);
    // A trim is never heavy, since a second token would not make it any faster.
    NextJob { size: job.size.min(JobSize::Medium), ..job }
}

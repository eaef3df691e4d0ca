//! Drivers: the code that knows how to reclaim one kind of storage.
//!
//! A [`Driver`] does two things, each in short calls. It *surveys* its shard to find out what is there and what should
//! go, and it does that work in *steps*. A driver does not handle tokens, disk load, dry runs, metrics or the API
//! server. Its caller does: `run` in a cluster, and `sweep` or `serve` outside one.
//!
//! [`crate::factory::DriverFactory`] builds the driver that a shard's configuration names.
//! `CONTRIBUTING.md` lists the steps for adding a driver.

pub mod directory;
pub mod hook;
mod interval;
pub mod listing;
pub mod retain;
pub mod store;
pub mod trim;

use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{CacheShardStatus, DriverStatus, JobSize, NextJob, OverlappingPins, Pins, ShardConfig};
use gleaner_crds::{Bytes, CacheShard};

use crate::host::space::Usage;
use interval::Interval;
use listing::EntrySink;

/// How long one job may go on, if its work can be cut short.
pub const JOB_TIME: Duration = Duration::from_secs(10);

/// Reclaims space from one shard.
///
/// All calls come from one thread. After any call returns an error, the caller ends any job, drops the driver, and
/// later builds a new one.
pub trait Driver {
    /// Continues the survey, or starts one, and changes nothing. Returns true once the survey is complete.
    fn survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem>;

    /// Whether so much has changed that the next survey should be brought forward. The caller limits how often that
    /// happens, and until it does, jobs go on from the last survey.
    /// The caller asks every few seconds, so the answer must cost next to nothing.
    fn needs_survey(&mut self) -> Result<bool, Problem>;

    /// Describes the shard as the last survey found it, less what steps have done since.
    fn report(&self) -> Report;

    /// Does part of the job that [`Report::next_job`] describes. It is never called in a dry run.
    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem>;

    /// Ends the job, whether or not its work is done. Nothing of the job is running when this returns.
    /// An outside process gets `grace` to stop before it is killed.
    fn end_job(&mut self, _grace: Duration) {}

    /// Does part of some work that needs no token and that no job waits for, such as counting retain's orphans.
    /// Returns true if there is more of it.
    fn background_step(&mut self, _limits: &StepLimits<'_>) -> Result<bool, Problem> {
        Ok(false)
    }

    /// Whether a client's write has recently found the shard full, and no space has been freed for it since.
    /// A write that a tenant's quota refused does not count.
    fn has_blocked_writes(&self) -> bool {
        false
    }

    /// Passes on the latest CacheShard. Its annotations may have changed, but its spec has not.
    fn shard_updated(&mut self, _shard: &CacheShard) {}

    /// A user has asked for a run now, so the next survey ignores the driver's minimum interval.
    fn request_run(&mut self) {}

    /// Gives `sink` every entry with its verdict, for a dry run, and changes nothing.
    fn list_entries(&mut self, _sink: &EntrySink<'_>) {}
}

/// The shard that a driver is built for, and how the driver will be used.
pub struct DriverContext<'a> {
    /// The shard's name, which is unique on this node.
    pub name: &'a str,
    pub config: &'a ShardConfig,
    /// False if the shard is suspended, observed or in a dry run. [`Driver::step`] is then never called.
    pub allows_changes: bool,
    /// Whether [`Driver::list_entries`] will be called. The survey should then be exact, whatever that costs.
    pub lists_entries: bool,
    /// Whether an earlier agent process died in the middle of a job on this shard.
    pub died_during_job: bool,
    /// The shard's last status, for work that resumes after a restart.
    pub previous_status: Option<&'a CacheShardStatus>,
    /// The CacheShard itself. There is none outside a cluster.
    pub object: Option<&'a CacheShard>,
    /// The pins of the shards that have had to give way to this one.
    pub overlapping_pins: &'a [OverlappingPins],
}

impl DriverContext<'_> {
    /// Every pin that binds the shard. It fails if one of the shard's own is not a valid glob.
    pub fn compile_pins(&self) -> Result<Pins, Problem> {
        let eviction = self.config.eviction.clone().unwrap_or_default();
        let mut pins = eviction
            .compile_pins()
            .map_err(|error| Problem::new(Reason::InvalidPin, format!("eviction.pinned: {error}")))?;
        for other in self.overlapping_pins {
            pins.add_overlapping(other);
        }
        Ok(pins)
    }
}

/// The deadline, thread count and cancellation check for one call to a driver.
pub struct StepLimits<'a> {
    pub deadline: Instant,
    /// How many threads the driver may use. In a cluster a job gets one for each of its tokens.
    /// The store driver uses one thread, and multiplies its `maxRate` by this number instead.
    pub threads: usize,
    /// The job's time is up. The driver finishes what is under way, and starts nothing new.
    pub winding_down: bool,
    /// The driver calls this before each entry or slice, and stops at once if it returns false.
    /// In a cluster it turns false when the token is revoked or its Lease expires.
    pub may_continue: &'a (dyn Fn() -> bool + Sync),
}

impl StepLimits<'_> {
    /// Whether the driver may start another piece of work in this call.
    pub fn allows_more(&self) -> bool {
        Instant::now() < self.deadline && (self.may_continue)()
    }
}

/// What a driver knows about its shard. The shard's status and metrics are made from this.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// The allocated size of the shard.
    pub used: Bytes,
    /// The part of `used` that may not be removed, because it is young, pinned or in use.
    pub protected: Bytes,
    /// What the shard's limits ask to have removed now.
    pub reclaimable: Bytes,
    /// The part of `used` that does not fit the layout, and is left alone.
    pub unrecognized: Bytes,
    /// What the next job would free and cost. `None` if there is nothing to do.
    pub next_job: Option<NextJob>,
    /// The next job may run without a token. That is so when the filesystem or a store is above `emergencyPercent`,
    /// and when a store has refused a write for lack of space or of quota.
    pub emergency: bool,
    /// The last survey was partial or its plan fell short, so another survey should follow at once.
    pub unfinished: bool,
    /// How full the filesystem under the shard is.
    pub usage: Option<Usage>,
    /// Which signs of use the driver can see, in a sentence for the user.
    pub guarantee: Option<String>,
    /// The part of the status that only this driver fills in. It is written as it is.
    pub details: DriverStatus,
    /// Why the shard is not `Ready`, although it can run jobs.
    pub not_ready: Option<Problem>,
    /// Problems that do not stop the shard. Each becomes a condition.
    pub warnings: Vec<Problem>,
    /// How many files the survey under way, or else the last survey, has examined.
    pub files_seen: u64,
}

/// The result of one call to [`Driver::step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub progress: Progress,
    pub done: WorkDone,
}

impl Step {
    /// A step that removed nothing.
    pub fn idle(progress: Progress) -> Self {
        Self { progress, done: WorkDone::default() }
    }
}

/// Where a job stands after a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// More work is left, and the job may pause or end here.
    More,
    /// More work is left. The job may pause here, but ending it would waste what it has done.
    Midway,
    /// A process outside the agent is doing the work, and cannot be paused.
    Running,
    /// The job should end. A driver that still has work sets [`Report::unfinished`], and gets a new survey.
    Done,
    /// The program that owns the cache holds its lock, so nothing could be done.
    Locked,
}

/// What one step has done, or the sum of several steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkDone {
    /// Bytes given back.
    pub freed: u64,
    /// Entries removed.
    pub removed: u64,
    /// How many of the `removed` entries were moved to retain's trash, which frees nothing yet.
    pub trashed: u64,
    /// Entries that could not be removed.
    pub failed: u64,
    /// Entries that were found, after their removal, to have been protected. Anything but zero is a bug.
    pub evicted_while_protected: u64,
}

impl std::ops::AddAssign for WorkDone {
    fn add_assign(&mut self, other: Self) {
        self.freed += other.freed;
        self.removed += other.removed;
        self.trashed += other.trashed;
        self.failed += other.failed;
        self.evicted_while_protected += other.evicted_while_protected;
    }
}

/// Describes the first job of some work that would free `bytes` in `total_time`, and that can be cut at any point.
fn estimate_next_job(bytes: u64, total_time: Duration) -> NextJob {
    let share_in_first_job = JOB_TIME.div_duration_f64(total_time.max(JOB_TIME));
    let size = if total_time < JOB_TIME / 10 {
        JobSize::Light
    } else if total_time < JOB_TIME * 3 {
        JobSize::Medium
    } else {
        JobSize::Heavy
    };
    NextJob {
        free_bytes: Bytes((bytes as f64 * share_in_first_job) as u64).to_api(),
        work_milliseconds: total_time.min(JOB_TIME).as_millis() as i64,
        size,
        ..NextJob::default()
    }
}

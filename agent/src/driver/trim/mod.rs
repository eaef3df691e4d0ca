//! The `trim` driver: tells the SSD under a filesystem which blocks are free, a slice at a time.

pub mod helper;
mod slice;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, JobSize, NextJob, TrimProgress};
use jiff::Timestamp;

use super::{Driver, DriverContext, Interval, Progress, Report, Step, StepLimits, WorkDone, estimate_next_job};
use crate::host::ShardDir;
use slice::Request;

/// What a pass is taken to cost for each GiB of the filesystem.
const PER_GIB: Duration = Duration::from_millis(50);

pub struct TrimDriver {
    spec: shard::Trim,
    name: String,
    shard_dir: ShardDir,
    socket: Option<PathBuf>,
    /// While it lives, no other shard trims this filesystem. Absent if this one never will.
    seat: Option<Arc<()>>,
    progress: TrimProgress,
    /// What the pass under way was begun for. What is freed meanwhile may lie behind it, and waits for the next.
    in_pass: u64,
    synced: bool,
    /// The filesystem's running totals at the last look.
    seen: (u64, u64),
    last_pass: Interval,
}

impl TrimDriver {
    pub fn new(
        spec: shard::Trim,
        context: &DriverContext<'_>,
        shard_dir: ShardDir,
        socket: Option<PathBuf>,
    ) -> Result<Self, Problem> {
        shard_dir.observe()?;
        // Progress on another path's filesystem says nothing about this one.
        let previous =
            context.previous_status.filter(|status| status.held_path.as_deref() == shard_dir.root.path.to_str());
        let mut progress = previous.and_then(|status| status.details.trim).unwrap_or_default();
        let in_pass = if progress.offset_bytes.is_some() { std::mem::take(&mut progress.freed_bytes) } else { 0 };
        let trim = Self {
            name: context.name.into(),
            seat: context.allows_changes.then(Arc::default),
            in_pass: Bytes::from_api(in_pass).0,
            synced: false,
            seen: shard_dir.filesystem.freed_and_evicted(),
            last_pass: Interval::after(
                previous.and_then(|status| status.last_completion_time.as_ref()),
                Timestamp::now(),
            ),
            progress,
            spec,
            shard_dir,
            socket,
        };
        trim.perform(Request::Check)?;
        Ok(trim)
    }

    fn perform(&self, request: Request) -> Result<Option<u64>, Problem> {
        match &self.socket {
            Some(socket) => helper::call(socket, &self.shard_dir.root.path, request),
            None => slice::perform(&self.shard_dir.root, request),
        }
    }

    fn look(&mut self) -> Result<(), Problem> {
        let usage = self.shard_dir.observe()?;
        let (freed, evicted) = self.shard_dir.filesystem.freed_and_evicted();
        let (was_freed, was_evicted) = std::mem::replace(&mut self.seen, (freed, evicted));
        // The same blocks can be freed again and again, but no more can be trimmed than is free.
        let total = (Bytes::from_api(self.progress.freed_bytes).0 + (freed - was_freed)).min(usage.available().bytes);
        self.progress.freed_bytes = Bytes(total).to_api();
        self.progress.evicted |= evicted > was_evicted;
        Ok(())
    }

    /// The other shard that trims this filesystem, if one does.
    fn rival(&self) -> Option<String> {
        self.seat
            .as_ref()
            .map(|seat| self.shard_dir.filesystem.trimmer(&self.name, seat))
            .filter(|trimmer| *trimmer != self.name)
    }

    fn is_due(&self) -> bool {
        let worthwhile = self.progress.evicted || Bytes::from_api(self.progress.freed_bytes) >= self.spec.min_freed;
        let due = self.last_pass.is_over(self.spec.max_interval.0)
            || (worthwhile && self.last_pass.is_over(self.spec.min_interval.0));
        (due || self.progress.offset_bytes.is_some()) && self.rival().is_none()
    }
}

impl Driver for TrimDriver {
    fn survey(&mut self, _: &StepLimits<'_>) -> Result<bool, Problem> {
        self.look().map(|()| true)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        // A glance is all the survey that there is.
        self.look().map(|()| false)
    }

    fn report(&self) -> Report {
        let usage = self.shard_dir.filesystem.usage();
        let freed = Bytes(self.in_pass + Bytes::from_api(self.progress.freed_bytes).0);
        let reclaimable = if self.is_due() { freed } else { Bytes(0) };
        let work = PER_GIB.mul_f64(usage.capacity.bytes as f64 / f64::from(1 << 30));
        // Never heavy: a second token would not make it any faster.
        let job = estimate_next_job(reclaimable.0, work);
        let shared = |rival| {
            Problem::new(
                Reason::TrimShared,
                format!("{rival} already trims this filesystem, so this shard has nothing to do"),
            )
        };
        Report {
            reclaimable,
            next_job: self.is_due().then_some(NextJob { size: job.size.min(JobSize::Medium), ..job }),
            usage: Some(usage),
            details: gleaner_crds::shard::DriverStatus {
                trim: Some(TrimProgress { freed_bytes: freed.to_api(), ..self.progress }),
                ..Default::default()
            },
            warnings: Vec::from_iter(self.rival().map(shared)),
            ..Report::default()
        }
    }

    fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        self.look()?;
        if !self.is_due() {
            return Ok(Step { progress: Progress::Done, done: WorkDone::default() });
        }
        if self.progress.offset_bytes.is_none() {
            self.in_pass = Bytes::from_api(self.progress.freed_bytes).0;
            (self.progress, self.synced) = (TrimProgress { offset_bytes: Some(0), ..TrimProgress::default() }, false);
        }
        if !self.synced {
            self.perform(Request::Sync)?;
            self.synced = true;
        }
        while let Some(offset) = self.progress.offset_bytes.filter(|_| step_limits.allows_more()) {
            self.progress.offset_bytes =
                self.perform(Request::Slice(Bytes::from_api(offset).0))?.map(|next| Bytes(next).to_api());
        }
        if self.progress.offset_bytes.is_some() {
            return Ok(Step { progress: Progress::More, done: WorkDone::default() });
        }
        self.last_pass.restart();
        Ok(Step {
            progress: Progress::Done,
            done: WorkDone { freed: std::mem::take(&mut self.in_pass), ..WorkDone::default() },
        })
    }

    fn request_run(&mut self) {
        self.last_pass.expire();
    }
}

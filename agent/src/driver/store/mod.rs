//! The `store` driver: collects the garbage of the build cache that the agent itself serves.
//!
//! The store and its server live in [`crate::stores`], and keep running when this driver is rebuilt. A survey asks the
//! store what should be evicted and compacted, and asks the pool what should be copied to peers. The answers are
//! [`PendingTasks`], which jobs work through a step at a time.
//!
//! Those tasks are the store's *maintenance*: its own collection (eviction, compaction and the patrol), hinted handoff,
//! and rebalancing.
//!
//! A client's write that finds the store full is *blocked*: it waits for a few seconds, and wakes the worker's thread.
//! The driver then asks for a survey and reports an emergency, so that space is freed without waiting for a token. It
//! also tells blocked writes when no space is coming, so that they are refused at once.

mod rate;
mod report;
mod tasks;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gleaner_cache::{Access, RunningSurvey, SurveyResult};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, Eviction, Rebalance};
use gleaner_crds::{CacheShard, names};
use gleaner_store::Totals;
use kube::ResourceExt;

use super::{Driver, DriverContext, Progress, Report, Step, StepLimits, WorkDone};
use crate::host::space::{Amount, FilesystemShare};
use crate::host::{ShardDir, lock};
use crate::stores::{OpenStore, Stores};
use rate::RateLimiter;
use tasks::PendingTasks;

/// The shortest time between surveys for something that the last survey could not help, such as writes that stay blocked.
const MIN_RESURVEY_INTERVAL: Duration = Duration::from_secs(1);

/// Runs the maintenance of one store.
pub struct StoreDriver {
    store: Arc<OpenStore>,
    spec: shard::Store,
    eviction: Eviction,
    /// `None` for a store in a bucket.
    disk: Option<Disk>,
    /// The server's credentials, so that the status can warn when nobody may write.
    access: Option<Arc<Access>>,
    allows_changes: bool,
    /// Whether a full store is collected without waiting for a token.
    can_collect_without_token: bool,
    running_survey: Option<SurveyInProgress>,
    last_survey: Option<FinishedSurvey>,
    tasks: PendingTasks,
    /// The receipt that the last complete rebalancing left. It identifies the placement of keys at that time.
    rebalanced_for: Arc<Mutex<Option<String>>>,
    /// Another survey should follow at once, because a job has freed all that it planned to, a task has left work
    /// out, or writes have become blocked since the last survey. This is [`Report::unfinished`].
    unfinished: bool,
    rate_limiter: RateLimiter,
}

/// The directory of a store on disk, and its part in the limits of the filesystem that it shares with other shards.
struct Disk {
    dir: ShardDir,
    filesystem_share: FilesystemShare,
}

/// How things were when a survey began. A large change from this calls for a new survey.
#[derive(Clone, Copy)]
struct SurveyBaseline {
    /// The store's running total of bytes written.
    written_bytes: u64,
    /// How many bytes the filesystem's limit asked this store to give back.
    filesystem_demand: u64,
    had_blocked_writes: bool,
}

struct SurveyInProgress {
    survey: Box<dyn RunningSurvey>,
    baseline: SurveyBaseline,
}

struct FinishedSurvey {
    totals: Totals,
    baseline: SurveyBaseline,
    ended_at: Instant,
}

impl StoreDriver {
    /// Must be called on the thread that will drive it, because a blocked write wakes that thread.
    pub fn new(
        spec: &shard::Store,
        context: &DriverContext<'_>,
        shard_dir: Option<ShardDir>,
        store: Arc<OpenStore>,
        stores: &Stores,
    ) -> Self {
        let worker_thread = std::thread::current();
        store.blobs.space_waiter().set_wake_callback(move || worker_thread.unpark());

        let eviction = context.config.eviction.clone().unwrap_or_default();
        let disk = match shard_dir {
            Some(dir) if store.engine.is_some() => {
                Some(Disk { filesystem_share: dir.filesystem.join(&eviction, context.allows_changes), dir })
            }
            _ => None,
        };
        // Outside a cluster no job needs a token. In one, only an emergency job runs without.
        let is_in_cluster = stores.server_options.as_ref().is_some_and(|options| options.cluster.is_some());
        let allows_emergency_jobs = eviction.emergency_percent < 100;
        let previous_status = context.previous_status.and_then(|status| status.details.store.as_ref());

        let mut driver = Self {
            store,
            spec: spec.clone(),
            eviction,
            disk,
            access: stores.server_options.as_ref().map(|options| options.access.clone()),
            allows_changes: context.allows_changes,
            can_collect_without_token: context.allows_changes && (!is_in_cluster || allows_emergency_jobs),
            running_survey: None,
            last_survey: None,
            tasks: PendingTasks::default(),
            rebalanced_for: Arc::new(Mutex::new(previous_status.and_then(|status| status.rebalanced_for.clone()))),
            unfinished: false,
            rate_limiter: RateLimiter::new(spec.gc.max_rate),
        };
        if let Some(shard) = context.object {
            driver.shard_updated(shard);
        }
        driver.notify_blocked_writes();
        driver
    }

    /// Reads the filesystem's usage, and tells the engine how much more it may write.
    /// Returns how many bytes the filesystem's limit asks this store to give back.
    fn check_filesystem(&self) -> Result<u64, Problem> {
        let Some(disk) = &self.disk else { return Ok(0) };
        let Some(engine) = &self.store.engine else { return Ok(0) };
        let usage = disk.dir.refresh_usage()?;

        // Whatever its own limits, a store stops growing halfway between `emergencyPercent` and a full disk.
        let percent_above_emergency = (100 - self.eviction.emergency_percent.clamp(0, 100)) as u64;
        let kept_free = usage.capacity.bytes / 200 * percent_above_emergency;
        let may_write = if kept_free == 0 { u64::MAX } else { usage.available().bytes.saturating_sub(kept_free) };
        engine.set_filesystem_allowance(may_write);

        Ok(disk.filesystem_share.demand().share.bytes)
    }

    /// Whether a tenant's quota has refused a write.
    fn has_tenant_at_quota(&self) -> bool {
        self.store.blobs.usage().iter().any(|usage| usage.refused_write_bytes > 0)
    }

    /// Whether writes have become blocked since the last survey began, so that its plan does not allow for them.
    fn has_newly_blocked_writes(&self) -> bool {
        self.has_blocked_writes() && self.last_survey.as_ref().is_some_and(|last| !last.baseline.had_blocked_writes)
    }

    /// Has the blocked writes try again, and tells them whether it is worth waiting any longer.
    fn notify_blocked_writes(&self) {
        let survey_knew_of_them = self.last_survey.as_ref().is_some_and(|last| last.baseline.had_blocked_writes);
        let found_nothing_to_free = survey_knew_of_them && !self.tasks.will_free_space() && !self.unfinished;
        self.store.blobs.space_waiter().notify_writers(self.can_collect_without_token && !found_nothing_to_free);
    }

    fn needs_rebalancing(&self) -> bool {
        let Some(server) = self.store.server() else { return false };
        let last_receipt = lock(&self.rebalanced_for).clone();
        self.spec.rebalance == Rebalance::Active && server.pool.needs_rebalancing(last_receipt.as_deref())
    }

    /// Whether the pool has work that no pending task covers.
    fn has_new_pool_work(&self) -> bool {
        let can_hand_off = || self.store.server().is_some_and(|server| server.pool.can_hand_off());
        (self.tasks.handoff.is_none() && can_hand_off()) || (self.tasks.rebalance.is_none() && self.needs_rebalancing())
    }

    fn start_survey(&self) -> Result<SurveyInProgress, Problem> {
        let baseline = SurveyBaseline {
            filesystem_demand: self.check_filesystem()?,
            written_bytes: self.store.blobs.stats().written_bytes,
            had_blocked_writes: self.has_blocked_writes(),
        };
        Ok(SurveyInProgress { survey: self.store.blobs.clone().survey(baseline.filesystem_demand), baseline })
    }

    fn finish_survey(&mut self, result: SurveyResult, baseline: SurveyBaseline) {
        let SurveyResult { totals, task: collection } = result;
        if let Some(disk) = &self.disk {
            // The shards of one filesystem split its demand in proportion to what each could give back.
            disk.filesystem_share
                .set_evictable(Amount { bytes: totals.evictable + totals.expired + totals.garbage, inodes: 0 });
        }

        self.tasks.collection = if collection.is_done() { None } else { Some(collection) };
        if let Some(server) = self.store.server() {
            self.tasks.handoff = server.pool.handoff_task(&self.store.runtime);
            if self.tasks.rebalance.is_none() && self.needs_rebalancing() {
                let rebalanced_for = self.rebalanced_for.clone();
                let on_finish = move |receipt| *lock(&rebalanced_for) = Some(receipt);
                self.tasks.rebalance = server.pool.rebalance_task(&self.store.runtime, on_finish);
            }
        }

        self.last_survey = Some(FinishedSurvey { totals, baseline, ended_at: Instant::now() });
        self.unfinished = false;
        self.notify_blocked_writes();
    }

    /// Does one step of the first pending task, if the rate limit allows one within this call.
    fn advance_first_task(&mut self, limits: &StepLimits<'_>) -> Result<gleaner_store::WorkDone, Problem> {
        let Some(task) = self.tasks.first_mut() else { return Ok(Default::default()) };
        let Some(max_bytes) = self.rate_limiter.wait_for_step(limits) else { return Ok(Default::default()) };
        let result = self.rate_limiter.run_step(|| task.step(max_bytes));
        result.map_err(|error| Problem::new(Reason::CollectionFailed, error.to_string()))
    }

    /// Tells the other shards of the filesystem what a step has given back.
    fn record_freed(&self, bytes: u64) {
        if let Some(disk) = &self.disk {
            let freed = Amount { bytes, inodes: 0 };
            disk.dir.filesystem.record_evicted(freed);
            disk.filesystem_share.record_step(freed, bytes);
        }
        // The step has freed its space even if the path no longer leads here. The next call reports that error.
        let _ = self.check_filesystem();
    }
}

impl Driver for StoreDriver {
    fn survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let mut running = match self.running_survey.take() {
            Some(running) => running,
            None => self.start_survey()?,
        };
        loop {
            if let Some(result) = running.survey.advance() {
                self.finish_survey(result, running.baseline);
                return Ok(true);
            }
            if !limits.allows_more() {
                self.running_survey = Some(running);
                return Ok(false);
            }
        }
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        let demand = self.check_filesystem()?;
        let Some(last) = &self.last_survey else { return Ok(true) };

        let written_since = self.store.blobs.stats().written_bytes - last.baseline.written_bytes;
        let has_grown = written_since > self.store.blobs.limits().capacity / 100;
        let last_demand = last.baseline.filesystem_demand;
        let demand_has_changed = demand.abs_diff(last_demand) > demand.max(last_demand) / 10;
        if has_grown || demand_has_changed || self.has_newly_blocked_writes() {
            return Ok(true);
        }

        // A survey may do nothing to end the states below, so they call for one only at a bounded rate.
        if last.ended_at.elapsed() <= MIN_RESURVEY_INTERVAL {
            return Ok(false);
        }
        let has_writes_with_no_remedy =
            !self.tasks.will_free_space() && (self.has_blocked_writes() || self.has_tenant_at_quota());
        Ok(has_writes_with_no_remedy || self.has_new_pool_work())
    }

    fn report(&self) -> Report {
        match &self.last_survey {
            Some(last_survey) => self.build_report(last_survey),
            None => Report::default(),
        }
    }

    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        // What a survey has counted so far would be wrong after this step.
        self.running_survey = None;
        self.check_filesystem()?;

        // Work that frees no space gives way to a blocked write. The job ends, and a new survey plans for the write.
        let is_freeing_space = self.tasks.will_free_space();
        let has_newly_blocked_writes = self.has_newly_blocked_writes();
        if self.tasks.is_empty() || (has_newly_blocked_writes && !is_freeing_space) {
            self.unfinished = has_newly_blocked_writes;
            return Ok(Step::idle(Progress::Done));
        }

        let work = self.advance_first_task(limits)?;
        let left_work_out = self.tasks.take_first_if_done().is_some_and(|finished| finished.is_partial());
        self.record_freed(work.freed);

        // A job ends once it has freed its space, and does not go on to the patrol or to the pool's work.
        // It may be an emergency job, which has no token and is allowed only in order to make room.
        let has_freed_all = is_freeing_space && !self.tasks.will_free_space();
        let progress = if has_freed_all || self.tasks.is_empty() { Progress::Done } else { Progress::More };
        self.unfinished |= has_freed_all || left_work_out;

        self.store.blobs.space_waiter().notify_writers(true);
        let done = WorkDone {
            freed: work.freed,
            removed: work.evicted,
            trashed: 0,
            failed: 0,
            evicted_while_protected: work.evicted_while_protected,
        };
        Ok(Step { progress, done })
    }

    fn end_job(&mut self, _grace: Duration) {
        self.tasks.pause();
        self.notify_blocked_writes();
    }

    fn has_blocked_writes(&self) -> bool {
        self.store.blobs.refused_write_bytes() > 0
    }

    fn shard_updated(&mut self, shard: &CacheShard) {
        self.store.set_failure_domain(shard.annotations().get(names::FAILURE_DOMAIN));
    }
}

impl Drop for StoreDriver {
    fn drop(&mut self) {
        // With no driver, nothing will free space, so blocked writes should not wait.
        self.store.blobs.space_waiter().notify_writers(false);
    }
}

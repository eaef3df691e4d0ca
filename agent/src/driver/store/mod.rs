//! The `store` driver: collects the garbage of a cache that the agent itself serves.
//!
//! Its jobs do, in this order: eviction and compaction, the patrol, hinted handoff, and rebalancing.

mod pace;
mod report;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gleaner_cache::{Access, MaintenanceTask, RunningSurvey, SurveyResult};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, Eviction, Rebalance};
use gleaner_crds::{CacheShard, names};
use gleaner_store::Totals;
use kube::ResourceExt;

use super::{Driver, DriverContext, Progress, Report, Step, StepLimits, WorkDone};
use crate::host::space::{Amount, Membership};
use crate::host::{ShardDir, lock};
use crate::stores::{Service, Stores};
use pace::Pace;

/// While writes are refused and nothing can be done about it, a survey this often will do.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// The last survey.
struct Outlook {
    totals: Totals,
    /// How many bytes had been written to the store by then.
    written: u64,
    shed: u64,
    ended: Instant,
    /// Whether a write was waiting for room when it began.
    pressed: bool,
}

pub struct StoreDriver {
    service: Arc<Service>,
    spec: shard::Store,
    eviction: Eviction,
    /// For a store on disk.
    disk: Option<(ShardDir, Membership)>,
    access: Option<Arc<Access>>,
    allows_changes: bool,
    /// Whether a full store can be collected with no token.
    relieves_itself: bool,
    surveying: Option<(Box<dyn RunningSurvey>, Outlook)>,
    outlook: Option<Outlook>,
    /// The shard's own garbage, then hints, then rebalancing, which alone outlasts a survey.
    chores: [Option<Box<dyn MaintenanceTask>>; 3],
    rebalanced_for: Arc<Mutex<Option<String>>>,
    unfinished: bool,
    pace: Pace,
}

impl StoreDriver {
    pub fn new(
        spec: &shard::Store,
        context: &DriverContext<'_>,
        shard_dir: Option<ShardDir>,
        service: Arc<Service>,
        stores: &Stores,
    ) -> Self {
        let (eviction, worker) = (context.config.eviction.clone().unwrap_or_default(), std::thread::current());
        service.shard.space_waiter().set_wake_callback(move || worker.unpark());
        let needs_tokens = stores.hosting.as_ref().is_some_and(|hosting| hosting.cluster.is_some());
        let previous = context.previous_status.and_then(|status| status.details.store.as_ref()?.rebalanced_for.clone());
        let shard_dir = shard_dir.filter(|_| service.disk.is_some());
        let mut store = Self {
            disk: shard_dir
                .map(|shard_dir| (shard_dir.clone(), shard_dir.filesystem.join(&eviction, context.allows_changes))),
            access: stores.hosting.as_ref().map(|hosting| hosting.access.clone()),
            relieves_itself: context.allows_changes && (!needs_tokens || eviction.emergency_percent < 100),
            rebalanced_for: Arc::new(Mutex::new(previous)),
            pace: Pace::new(spec.gc.max_rate),
            spec: spec.clone(),
            allows_changes: context.allows_changes,
            surveying: None,
            outlook: None,
            chores: Default::default(),
            unfinished: false,
            service,
            eviction,
        };
        context.object.into_iter().for_each(|shard| store.shard_updated(shard));
        store.announce();
        store
    }

    /// Looks at the filesystem, and says how many bytes it needs back from this shard.
    fn observe(&self) -> Result<u64, Problem> {
        let (Some((shard_dir, membership)), Some(store)) = (&self.disk, &self.service.disk) else { return Ok(0) };
        let usage = shard_dir.observe()?;
        // Whatever its own limits, a store stops growing halfway from the emergency to a full disk.
        let kept_free = usage.capacity.bytes / 200 * (100 - self.eviction.emergency_percent.clamp(0, 100)) as u64;
        store.set_filesystem_room(if kept_free == 0 {
            u64::MAX
        } else {
            usage.available().bytes.saturating_sub(kept_free)
        });
        Ok(membership.demand().share.bytes)
    }

    fn reclaims(&self) -> bool {
        self.chores[0].as_ref().is_some_and(|task| task.reclaims())
    }

    /// Whether a quota has refused a write.
    fn is_at_quota(&self) -> bool {
        self.service.shard.usage().iter().any(|usage| usage.wanted > 0)
    }

    /// Tells the writes that are waiting for room whether any is coming.
    fn announce(&self) {
        let in_vain =
            self.outlook.as_ref().is_some_and(|outlook| outlook.pressed) && !self.reclaims() && !self.unfinished;
        self.service.shard.space_waiter().notify_writers(self.relieves_itself && !in_vain);
    }

    fn needs_rebalancing(&self) -> bool {
        let placement = self.service.serving().and_then(|serving| serving.pool.placement());
        self.spec.rebalance == Rebalance::Active && placement.is_some() && placement != *lock(&self.rebalanced_for)
    }

    fn conclude(&mut self, SurveyResult { totals, task }: SurveyResult, outlook: Outlook) {
        if let Some((_, membership)) = &self.disk {
            membership.offer(Amount { bytes: totals.evictable + totals.expired + totals.garbage, inodes: 0 });
        }
        self.chores[0] = Some(task).filter(|task| !task.is_done());
        if let Some(serving) = self.service.serving() {
            self.chores[1] = serving.pool.handoff(&self.service.runtime);
            if self.chores[2].is_none() && self.needs_rebalancing() {
                let rebalanced_for = self.rebalanced_for.clone();
                self.chores[2] =
                    serving.pool.rebalance(&self.service.runtime, move |done| *lock(&rebalanced_for) = Some(done));
            }
        }
        (self.outlook, self.unfinished) = (Some(Outlook { totals, ended: Instant::now(), ..outlook }), false);
        self.announce();
    }
}

impl Driver for StoreDriver {
    fn shard_updated(&mut self, shard: &CacheShard) {
        self.service.set_failure_domain(shard.annotations().get(names::FAILURE_DOMAIN));
    }

    fn survey(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let (mut surveying, outlook) = match self.surveying.take() {
            Some(begun) => begun,
            None => {
                let (shed, written, pressed) =
                    (self.observe()?, self.service.shard.stats().written_bytes, self.has_blocked_writes());
                let outlook = Outlook { totals: Totals::default(), written, shed, ended: Instant::now(), pressed };
                (self.service.shard.clone().survey(shed), outlook)
            }
        };
        loop {
            if let Some(findings) = surveying.advance() {
                self.conclude(findings, outlook);
                return Ok(true);
            }
            if !step_limits.allows_more() {
                self.surveying = Some((surveying, outlook));
                return Ok(false);
            }
        }
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        let (shed, shard) = (self.observe()?, &self.service.shard);
        let Some(outlook) = &self.outlook else { return Ok(true) };
        let (rested, idle) = (outlook.ended.elapsed() > LOOK_AGAIN, !self.reclaims());
        let grown = shard.stats().written_bytes - outlook.written > shard.limits().capacity / 100;
        let has_hints = || self.service.serving().is_some_and(|serving| serving.pool.can_hand_off());
        let pool_work =
            || (self.chores[1].is_none() && has_hints()) || (self.chores[2].is_none() && self.needs_rebalancing());
        Ok(grown
            || shed.abs_diff(outlook.shed) > shed.max(outlook.shed) / 10
            || (self.has_blocked_writes() && (!outlook.pressed || (idle && rested)))
            || (rested && ((idle && self.is_at_quota()) || pool_work())))
    }

    fn has_blocked_writes(&self) -> bool {
        self.service.shard.wanted() > 0
    }

    fn report(&self) -> Report {
        self.outlook.as_ref().map_or_else(Report::default, |outlook| self.describe(outlook))
    }

    fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        self.surveying = None;
        self.observe()?;
        let reclaimed = self.reclaims();
        let pressed = self.has_blocked_writes() && self.outlook.as_ref().is_some_and(|outlook| !outlook.pressed);
        let Some(slot) = self.chores.iter_mut().find(|slot| slot.is_some()).filter(|_| reclaimed || !pressed) else {
            // A write is waiting for room, so what makes none gives way to a survey.
            self.unfinished = pressed;
            return Ok(Step { progress: Progress::Done, done: WorkDone::default() });
        };
        let work = match slot.as_mut().zip(self.pace.budget(step_limits)) {
            Some((task, budget)) => self
                .pace
                .time(|| task.step(budget))
                .map_err(|error| Problem::new(Reason::CollectionFailed, error.to_string()))?,
            None => Default::default(),
        };
        if let Some(done) = slot.take_if(|task| task.is_done()) {
            self.unfinished |= done.is_partial() || reclaimed;
        }
        if let Some((shard_dir, membership)) = &self.disk {
            let freed = Amount { bytes: work.freed, inodes: 0 };
            shard_dir.filesystem.note_evicted(freed);
            membership.gave(freed, work.freed);
        }
        // The space is freed whether or not the path still leads here. The next call will say if it does not.
        let _ = self.observe();
        // The job may be an emergency's, which is for making room alone.
        let done = (reclaimed && !self.reclaims()) || self.chores.iter().all(Option::is_none);
        self.unfinished |= done && reclaimed;
        self.service.shard.space_waiter().notify_writers(true);
        let total = WorkDone {
            freed: work.freed,
            removed: work.evicted,
            failed: 0,
            evicted_while_protected: work.evicted_while_protected,
        };
        Ok(Step { progress: if done { Progress::Done } else { Progress::More }, done: total })
    }

    fn end_job(&mut self, _grace: Duration) {
        self.chores.iter_mut().flatten().for_each(|task| task.pause());
        self.announce();
    }
}

impl Drop for StoreDriver {
    fn drop(&mut self) {
        self.service.shard.space_waiter().notify_writers(false);
    }
}

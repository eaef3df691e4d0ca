//! The `store` driver: collects the garbage of a cache that the agent itself serves.
//!
//! Its jobs do, in this order: eviction and compaction, the patrol, hinted handoff, and rebalancing.

mod pace;
mod report;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gleaner_cache::{Access, Chore, Findings, Surveying};
use gleaner_crds::conditions::Note;
use gleaner_crds::shard::{self, Eviction, Rebalance};
use gleaner_crds::{CacheShard, names};
use gleaner_store::Totals;
use kube::ResourceExt;

use super::{Driver, Order, Permit, Progress, Report, Step, Tally};
use crate::host::space::{Amount, Membership};
use crate::host::{Site, lock};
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

pub struct Store {
    service: Arc<Service>,
    spec: shard::Store,
    eviction: Eviction,
    /// For a store on disk.
    disk: Option<(Site, Membership)>,
    access: Option<Arc<Access>>,
    acts: bool,
    /// Whether a full store can be collected with no token.
    relieves_itself: bool,
    surveying: Option<(Box<dyn Surveying>, Outlook)>,
    outlook: Option<Outlook>,
    /// The shard's own garbage, then hints, then rebalancing, which alone outlasts a survey.
    chores: [Option<Box<dyn Chore>>; 3],
    rebalanced_for: Arc<Mutex<Option<String>>>,
    unfinished: bool,
    pace: Pace,
}

impl Store {
    pub fn new(
        spec: &shard::Store,
        order: &Order<'_>,
        site: Option<Site>,
        service: Arc<Service>,
        stores: &Stores,
    ) -> Self {
        let (eviction, worker) = (order.care.eviction.clone().unwrap_or_default(), std::thread::current());
        service.shard.room().on_demand(move || worker.unpark());
        let needs_tokens = stores.hosting.as_ref().is_some_and(|hosting| hosting.cluster.is_some());
        let previous = order.previous.and_then(|status| status.store.as_ref()?.rebalanced_for.clone());
        let site = site.filter(|_| service.disk.is_some());
        let mut store = Self {
            disk: site.map(|site| (site.clone(), site.filesystem.join(&eviction, order.acts))),
            access: stores.hosting.as_ref().map(|hosting| hosting.access.clone()),
            relieves_itself: order.acts && (!needs_tokens || eviction.emergency_percent < 100),
            rebalanced_for: Arc::new(Mutex::new(previous)),
            pace: Pace::new(spec.gc.max_rate),
            spec: spec.clone(),
            acts: order.acts,
            surveying: None,
            outlook: None,
            chores: Default::default(),
            unfinished: false,
            service,
            eviction,
        };
        order.object.into_iter().for_each(|shard| store.notice(shard));
        store.announce();
        store
    }

    /// Looks at the filesystem, and says how many bytes it needs back from this shard.
    fn observe(&self) -> Result<u64, Note> {
        let (Some((site, membership)), Some(store)) = (&self.disk, &self.service.disk) else { return Ok(0) };
        let usage = site.observe()?;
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
        self.chores[0].as_ref().is_some_and(|chore| chore.reclaims())
    }

    /// Whether a quota has refused a write.
    fn is_at_quota(&self) -> bool {
        self.service.shard.usage().iter().any(|usage| usage.wanted > 0)
    }

    /// Tells the writes that are waiting for room whether any is coming.
    fn announce(&self) {
        let in_vain =
            self.outlook.as_ref().is_some_and(|outlook| outlook.pressed) && !self.reclaims() && !self.unfinished;
        self.service.shard.room().announce(self.relieves_itself && !in_vain);
    }

    fn needs_rebalancing(&self) -> bool {
        let placement = self.service.serving().and_then(|serving| serving.pool.placement());
        self.spec.rebalance == Rebalance::Active && placement.is_some() && placement != *lock(&self.rebalanced_for)
    }

    fn conclude(&mut self, Findings { totals, chore }: Findings, outlook: Outlook) {
        if let Some((_, membership)) = &self.disk {
            membership.offer(Amount { bytes: totals.evictable + totals.expired + totals.garbage, inodes: 0 });
        }
        self.chores[0] = Some(chore).filter(|chore| !chore.is_done());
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

impl Driver for Store {
    fn notice(&mut self, shard: &CacheShard) {
        self.service.set_failure_domain(shard.annotations().get(names::FAILURE_DOMAIN));
    }

    fn survey(&mut self, permit: &Permit<'_>) -> Result<bool, Note> {
        let (mut surveying, outlook) = match self.surveying.take() {
            Some(begun) => begun,
            None => {
                let (shed, written, pressed) =
                    (self.observe()?, self.service.shard.stats().written_bytes, self.is_pressed());
                let outlook = Outlook { totals: Totals::default(), written, shed, ended: Instant::now(), pressed };
                (self.service.shard.clone().survey(shed), outlook)
            }
        };
        loop {
            if let Some(findings) = surveying.advance() {
                self.conclude(findings, outlook);
                return Ok(true);
            }
            if !permit.lasts() {
                self.surveying = Some((surveying, outlook));
                return Ok(false);
            }
        }
    }

    fn outdated(&mut self) -> Result<bool, Note> {
        let (shed, shard) = (self.observe()?, &self.service.shard);
        let Some(outlook) = &self.outlook else { return Ok(true) };
        let (rested, idle) = (outlook.ended.elapsed() > LOOK_AGAIN, !self.reclaims());
        let grown = shard.stats().written_bytes - outlook.written > shard.limits().capacity / 100;
        let has_hints = || self.service.serving().is_some_and(|serving| serving.pool.can_hand_off());
        let pool_work =
            || (self.chores[1].is_none() && has_hints()) || (self.chores[2].is_none() && self.needs_rebalancing());
        Ok(grown
            || shed.abs_diff(outlook.shed) > shed.max(outlook.shed) / 10
            || (self.is_pressed() && (!outlook.pressed || (idle && rested)))
            || (rested && ((idle && self.is_at_quota()) || pool_work())))
    }

    fn is_pressed(&self) -> bool {
        self.service.shard.wanted() > 0
    }

    fn report(&self) -> Report {
        self.outlook.as_ref().map_or_else(Report::default, |outlook| self.describe(outlook))
    }

    fn step(&mut self, permit: &Permit<'_>) -> Result<Step, Note> {
        self.surveying = None;
        self.observe()?;
        let reclaimed = self.reclaims();
        let pressed = self.is_pressed() && self.outlook.as_ref().is_some_and(|outlook| !outlook.pressed);
        let Some(slot) = self.chores.iter_mut().find(|slot| slot.is_some()).filter(|_| reclaimed || !pressed) else {
            // A write is waiting for room, so what makes none gives way to a survey.
            self.unfinished = pressed;
            return Ok(Step { progress: Progress::Done, tally: Tally::default() });
        };
        let work = match slot.as_mut().zip(self.pace.budget(permit)) {
            Some((chore, budget)) => self
                .pace
                .time(|| chore.step(budget))
                .map_err(|error| Note::new("CollectionFailed", error.to_string()))?,
            None => Default::default(),
        };
        if let Some(done) = slot.take_if(|chore| chore.is_done()) {
            self.unfinished |= done.is_partial() || reclaimed;
        }
        if let Some((site, membership)) = &self.disk {
            let freed = Amount { bytes: work.freed, inodes: 0 };
            site.filesystem.note_evicted(freed);
            membership.gave(freed, work.freed);
        }
        // The space is freed whether or not the path still leads here. The next call will say if it does not.
        let _ = self.observe();
        // The job may be an emergency's, which is for making room alone.
        let done = (reclaimed && !self.reclaims()) || self.chores.iter().all(Option::is_none);
        self.unfinished |= done && reclaimed;
        self.service.shard.room().announce(true);
        let tally = Tally { freed: work.freed, removed: work.evicted, failed: 0, tripped: work.tripped };
        Ok(Step { progress: if done { Progress::Done } else { Progress::More }, tally })
    }

    fn halt(&mut self, _grace: Duration) {
        self.chores.iter_mut().flatten().for_each(|chore| chore.pause());
        self.announce();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.service.shard.room().announce(false);
    }
}

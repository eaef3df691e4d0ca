//! What a store may hold, and what it gives up first.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Micros, micros};

const DAY: Duration = Duration::from_secs(86_400);
/// A tenant's blobs are evicted from this share of its quota up, so that its writes seldom meet the quota itself.
const QUOTA_FILL_PERCENT: u8 = 90;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EvictionOrder {
    #[default]
    Lru,
    /// By uses, which count half for each day without one, and then as `Lru`.
    Lfu,
}

/// How the next segment to compact is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SegmentChoice {
    /// The one with the least that is live.
    Greedy,
    /// Also weighs age: the garbage in an old segment has stopped growing, so waiting gains nothing.
    #[default]
    CostBenefit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most that the store's files may take.
    pub capacity: u64,
    /// Eviction starts when live blobs take this share of the capacity. The rest is over-provisioning.
    /// With none, nothing is evicted for its size.
    pub fill_percent: Option<u8>,
    /// Compaction starts when the files take this share of the capacity.
    pub compact_percent: u8,
    /// How far below their triggers eviction and compaction stop.
    pub headroom_percent: u8,
    /// The length of a lease.
    pub min_age: Duration,
    pub max_age: Option<Duration>,
    pub order: EvictionOrder,
    pub segment_choice: SegmentChoice,
    pub memory: u64,
    pub largest_blob: u64,
    /// By tenant.
    pub quotas: BTreeMap<String, u64>,
    pub patrol_every: Duration,
    pub rotate_after: Duration,
    pub trash_for: Duration,
}

/// How much eviction should take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    pub bytes: u64,
    /// What is protected is over the limit by itself.
    pub unreachable: bool,
}

fn share(bytes: u64, percent: u8) -> u64 {
    (u128::from(bytes) * u128::from(percent) / 100) as u64
}

impl Limits {
    pub const SMALLEST_CAPACITY: u64 = 1 << 20;

    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            fill_percent: Some(75),
            compact_percent: 90,
            headroom_percent: 5,
            min_age: DAY / 8,
            max_age: None,
            order: EvictionOrder::default(),
            segment_choice: SegmentChoice::default(),
            memory: 0,
            largest_blob: u64::MAX,
            quotas: BTreeMap::new(),
            patrol_every: DAY * 7,
            rotate_after: DAY * 90,
            trash_for: DAY * 7,
        }
    }

    /// A thousandth of the capacity, so that the reserve and the open segments cost little of it.
    pub fn segment(&self) -> u64 {
        (self.capacity / 1024).clamp((self.capacity / 128).clamp(4096, 2 << 20), 256 << 20)
    }

    /// A larger blob is streamed, has a file to itself, and is never held in memory.
    pub fn largest_small(&self) -> usize {
        (self.segment() / 2).min(1 << 20) as usize
    }

    /// One write should not be able to turn out most of the cache.
    pub fn largest(&self) -> u64 {
        self.largest_blob.min(self.capacity / 2)
    }

    /// Writes stop here. The rest is the reserve, so that a full store can still compact.
    pub fn ceiling(&self) -> u64 {
        self.capacity.saturating_sub(2 * self.segment())
    }

    /// Where compaction starts, and where it stops.
    pub fn cleaning_levels(&self) -> (u64, u64) {
        let start = share(self.capacity, self.compact_percent).min(self.ceiling().saturating_sub(self.segment()));
        let stop = start.saturating_sub(share(self.capacity, self.headroom_percent).max(self.segment()));
        // Below the fill there may be no garbage to find, and looking for it would copy the whole store.
        (start, stop.max(self.fill().map_or(0, |fill| fill.midpoint(start).min(start.saturating_sub(self.segment())))))
    }

    pub fn fill(&self) -> Option<u64> {
        self.fill_percent.map(|percent| share(self.capacity, percent))
    }

    /// For `live` bytes, counting those of a write that is waiting, of which `evictable` may go.
    pub fn need(&self, live: u64, evictable: u64) -> Need {
        let Some(fill) = self.fill().filter(|fill| live > *fill) else { return Need::default() };
        let unreachable = live.saturating_sub(evictable) > fill;
        // A target that is out of reach is not worth the cache. Then only enough goes for writes to go on.
        let target = if unreachable { self.cleaning_levels().1 } else { self.below(fill) };
        Need { bytes: live.saturating_sub(target).min(evictable), unreachable }
    }

    /// Likewise for one tenant.
    pub fn tenant_need(&self, tenant: &str, live: u64) -> u64 {
        let fill = self.quotas.get(tenant).map(|quota| share(*quota, QUOTA_FILL_PERCENT));
        fill.filter(|fill| live > *fill).map_or(0, |fill| live - self.below(fill))
    }

    fn below(&self, level: u64) -> u64 {
        level - share(level, self.headroom_percent.min(100))
    }

    pub fn is_leased(&self, touched: Micros, now: Micros) -> bool {
        now.saturating_sub(touched) < micros(self.min_age)
    }

    pub fn keeps_trashed(&self, since: Micros, now: Micros) -> bool {
        now.saturating_sub(since) <= micros(self.trash_for)
    }

    pub fn is_expired(&self, touched: Micros, now: Micros) -> bool {
        self.max_age.is_some_and(|age| now.saturating_sub(touched) > micros(age))
    }

    /// The lowest goes first.
    pub fn rank(&self, touched: Micros, uses: u8, now: Micros) -> (u8, Micros) {
        let idle_days = (now.saturating_sub(touched) / micros(DAY)).min(8);
        (if self.order == EvictionOrder::Lfu { (u16::from(uses) >> idle_days) as u8 } else { 0 }, touched)
    }
}

//! A store's settings, and the arithmetic that turns them into thresholds: how much the store may hold, when it must
//! evict or compact, and which blobs go first. A store in a bucket uses the same rules.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Micros, micros};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// Eviction from a tenant starts at this share of its quota, so that its writes seldom meet the quota itself.
const QUOTA_FILL_PERCENT: u8 = 90;

const MAX_SEGMENT_BYTES: u64 = 256 << 20;
/// The smallest segment size, unless the store is too small to hold [`MIN_SEGMENT_COUNT`] such segments.
const USUAL_MIN_SEGMENT_BYTES: u64 = 2 << 20;
const MIN_SEGMENT_BYTES: u64 = 4096;
const TARGET_SEGMENT_COUNT: u64 = 1024;
const MIN_SEGMENT_COUNT: u64 = 128;
const MAX_SMALL_BLOB_BYTES: u64 = 1 << 20;

/// Which evictable blobs go first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EvictionOrder {
    /// The least recently used.
    #[default]
    Lru,
    /// The least often used. A blob's count of uses is halved for each day without one, and ties are broken as `Lru`.
    Lfu,
}

/// How the next segment to compact is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SegmentChoice {
    /// The segment with the smallest share of live bytes.
    Greedy,
    /// Also weighs age: the garbage in an old segment has stopped growing, so waiting gains nothing.
    #[default]
    CostBenefit,
}

/// A store's settings. They can be changed while the store is open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The most bytes that the store's files may take.
    pub capacity: u64,
    /// Eviction starts when live blobs take this share of the capacity. The rest is over-provisioning.
    /// If it is `None`, nothing is evicted because of the store's size.
    pub fill_percent: Option<u8>,
    /// Compaction starts when the files take this share of the capacity.
    pub compact_percent: u8,
    /// How far below the levels at which they start eviction and compaction stop.
    pub headroom_percent: u8,
    /// How long a blob is protected after each use.
    pub min_age: Duration,
    /// A blob that has not been used for this long is evicted, however much space there is.
    pub max_age: Option<Duration>,
    pub order: EvictionOrder,
    pub segment_choice: SegmentChoice,
    /// The size of the memory tier, in bytes.
    pub memory: u64,
    /// The configured limit on a blob's size, in bytes. [`Limits::max_blob_bytes`] is the limit that applies.
    pub max_blob_size: u64,
    /// The most bytes that each named tenant may hold.
    pub quotas: BTreeMap<String, u64>,
    /// The time from the end of one patrol to the start of the next.
    pub patrol_interval: Duration,
    /// A segment that has not been written for this long is *rotated*: its blobs are copied elsewhere.
    pub rotate_after: Duration,
}

/// How much must be evicted to bring a store within its fill level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EvictionGoal {
    pub bytes: u64,
    /// The blobs that may not be evicted are over the fill level by themselves.
    pub unreachable: bool,
}

/// The sizes of a store's files, in bytes, at which compaction starts and stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompactionLevels {
    pub start: u64,
    pub stop: u64,
}

/// A blob's place in the [`EvictionOrder`]. The blob with the lowest rank goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EvictionRank {
    /// The count of uses, halved for each idle day. It is always zero under [`EvictionOrder::Lru`].
    pub frequency: u8,
    pub last_used: Micros,
}

impl Limits {
    /// The smallest capacity, in bytes, that a store may be given.
    pub const MIN_CAPACITY: u64 = 1 << 20;

    /// The default settings for a store of `capacity` bytes.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            fill_percent: Some(75),
            compact_percent: 90,
            headroom_percent: 5,
            min_age: HOUR * 3,
            max_age: None,
            order: EvictionOrder::default(),
            segment_choice: SegmentChoice::default(),
            memory: 0,
            max_blob_size: u64::MAX,
            quotas: BTreeMap::new(),
            patrol_interval: DAY * 7,
            rotate_after: DAY * 90,
        }
    }

    /// The size at which a shared segment is full. It is about a thousandth of the capacity, so that the reserve and
    /// the open segments take little of the store.
    pub(crate) fn segment_bytes(&self) -> u64 {
        let lower_bound = (self.capacity / MIN_SEGMENT_COUNT).clamp(MIN_SEGMENT_BYTES, USUAL_MIN_SEGMENT_BYTES);
        (self.capacity / TARGET_SEGMENT_COUNT).clamp(lower_bound, MAX_SEGMENT_BYTES)
    }

    /// The size of the largest *small* blob. A larger one is streamed, has a dedicated segment, and is never held in
    /// the memory tier.
    pub(crate) fn max_small_blob_bytes(&self) -> usize {
        (self.segment_bytes() / 2).min(MAX_SMALL_BLOB_BYTES) as usize
    }

    /// The size of the largest blob that the store accepts. It is at most half of the capacity, so that one write
    /// cannot evict most of the cache.
    pub fn max_blob_bytes(&self) -> u64 {
        self.max_blob_size.min(self.capacity / 2)
    }

    /// The size of the files at which writes are refused. The capacity above it is kept back, so that a full store can
    /// still compact.
    pub(crate) fn write_ceiling(&self) -> u64 {
        self.capacity.saturating_sub(2 * self.segment_bytes())
    }

    /// Where compaction starts, and where it stops.
    pub fn compaction_levels(&self) -> CompactionLevels {
        let segment_bytes = self.segment_bytes();
        let latest_start = self.write_ceiling().saturating_sub(segment_bytes);
        let start = percent_of(self.capacity, self.compact_percent).min(latest_start);

        let headroom = percent_of(self.capacity, self.headroom_percent).max(segment_bytes);
        // Below the fill level there may be no garbage to find, and looking for it would copy the whole store.
        let lowest_stop = match self.fill_level() {
            Some(fill) => fill.midpoint(start).min(start.saturating_sub(segment_bytes)),
            None => 0,
        };
        CompactionLevels { start, stop: start.saturating_sub(headroom).max(lowest_stop) }
    }

    /// The *fill level*: the number of live bytes above which eviction starts.
    pub fn fill_level(&self) -> Option<u64> {
        self.fill_percent.map(|percent| percent_of(self.capacity, percent))
    }

    /// How much to evict from a store that holds `live_bytes`, of which `evictable_bytes` may go.
    /// `live_bytes` should include any write that is waiting for space.
    pub fn eviction_goal(&self, live_bytes: u64, evictable_bytes: u64) -> EvictionGoal {
        let fill = match self.fill_level() {
            Some(fill) if live_bytes > fill => fill,
            _ => return EvictionGoal::default(),
        };
        let unreachable = live_bytes.saturating_sub(evictable_bytes) > fill;
        // A target that is out of reach is not worth emptying the cache for. Then only enough goes for writes to go on.
        let target = if unreachable { self.compaction_levels().stop } else { self.less_headroom(fill) };
        EvictionGoal { bytes: live_bytes.saturating_sub(target).min(evictable_bytes), unreachable }
    }

    /// How many bytes to evict from a tenant that holds `live_bytes`, to keep it clear of its quota.
    /// `live_bytes` should include any write that is waiting for space.
    pub fn tenant_bytes_to_evict(&self, tenant: &str, live_bytes: u64) -> u64 {
        let Some(&quota) = self.quotas.get(tenant) else { return 0 };
        let fill = percent_of(quota, QUOTA_FILL_PERCENT);
        if live_bytes > fill { live_bytes - self.less_headroom(fill) } else { 0 }
    }

    /// Where eviction stops, if it starts at `level`.
    fn less_headroom(&self, level: u64) -> u64 {
        level - percent_of(level, self.headroom_percent.min(100))
    }

    /// Whether a blob is protected, because it was used within `min_age`.
    pub fn is_protected(&self, last_used: Micros, now: Micros) -> bool {
        now.saturating_sub(last_used) < micros(self.min_age)
    }

    /// Whether a blob has been unused for longer than `max_age`.
    pub fn is_expired(&self, last_used: Micros, now: Micros) -> bool {
        self.max_age.is_some_and(|max_age| now.saturating_sub(last_used) > micros(max_age))
    }

    /// Ranks a blob that has been used `uses` times.
    pub fn eviction_rank(&self, last_used: Micros, uses: u8, now: Micros) -> EvictionRank {
        let frequency = match self.order {
            EvictionOrder::Lru => 0,
            EvictionOrder::Lfu => {
                let idle_days = now.saturating_sub(last_used) / micros(DAY);
                if idle_days < u64::from(u8::BITS) { uses >> idle_days } else { 0 }
            }
        };
        EvictionRank { frequency, last_used }
    }
}

fn percent_of(bytes: u64, percent: u8) -> u64 {
    (u128::from(bytes) * u128::from(percent) / 100) as u64
}

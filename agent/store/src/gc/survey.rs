//! The survey, which works out what garbage collection should do, and changes nothing.
//!
//! It makes two passes over the index, one partition at a time. The first adds up the blobs by their state, and the
//! second lists the ones to evict. The second is skipped if nothing has to go.

use std::collections::HashMap;
use std::sync::Arc;

use super::Totals;
use super::choose::{self, Candidate, Goal};
use super::evict::Victim;
use super::plan::Plan;
use super::sample::{Rank, Sample};
use super::selector::VictimSelector;
use crate::index::{Entry, PARTITION_COUNT};
use crate::open_segments::Stream;
use crate::{EvictionGoal, Kind, Limits, Micros, Store, Usage, journal};

/// Bounds a plan's memory. If more blobs have to go, the plan says that it is partial.
const MAX_VICTIMS: usize = 200_000;

/// How many segments' worth of garbage compaction may leave: one in each placement, and one in each open segment.
const UNCOLLECTABLE_SEGMENTS: u64 = (Kind::ALL.len() + Kind::ALL.len() * Stream::COUNT) as u64;

/// Whether a blob may be evicted. Each state has its field in [`Totals`].
enum BlobState {
    Protected,
    Trashed,
    Expired,
    Evictable,
}

/// The space that the journal can grow to before a checkpoint. It matters when the blobs are tiny.
struct JournalSpace {
    max_bytes: u64,
    /// The part of `max_bytes` that over-provisioning has no space for. It counts towards the fill level.
    excess_bytes: u64,
}

impl JournalSpace {
    fn new(blob_count: u64, limits: &Limits) -> Self {
        let max_bytes = blob_count * journal::MAX_BYTES_PER_BLOB;
        let Some(fill) = limits.fill_level() else { return Self { max_bytes, excess_bytes: 0 } };
        // The journal may have a third of the space between the fill level and the start of compaction.
        let allowance = limits.compaction_levels().start.saturating_sub(fill) / 3;
        Self { max_bytes, excess_bytes: max_bytes.saturating_sub(allowance) }
    }
}

/// A survey that is under way. It holds no lock between calls, so the store goes on serving.
pub struct Survey {
    store: Arc<Store>,
    limits: Arc<Limits>,
    /// When the survey began. Every blob's age is measured at this time.
    now: Micros,
    /// The size of a write that is waiting for space, or zero.
    refused_write_bytes: u64,
    journal_space: JournalSpace,
    /// How many bytes the filesystem needs back, whatever the store's own limits.
    filesystem_shortfall: u64,
    /// Counts up through both passes.
    partitions_visited: usize,
    totals: Totals,
    /// It is `None` if nothing has to be evicted because of the store's size.
    store_selector: Option<VictimSelector>,
    /// By slot, for the tenants that are near their quotas.
    tenant_selectors: HashMap<u16, VictimSelector>,
    victims: Vec<Victim>,
    victim_bytes_by_segment: HashMap<u32, u64>,
}

impl Survey {
    /// Starts a survey. `filesystem_shortfall` is how many bytes the filesystem needs back, whatever the store's own
    /// limits.
    pub fn new(store: &Arc<Store>, filesystem_shortfall: u64) -> Self {
        let limits = store.limits();
        let now = store.now();
        let refused_write_bytes = store.refused_write_bytes();
        let tenants = store.tenants.usage();
        let live_bytes = store.tenants.live_bytes();
        let blob_count = tenants.iter().map(|usage| usage.blobs).sum();

        let journal_space = JournalSpace::new(blob_count, &limits);
        let is_over_fill = limits
            .fill_level()
            .is_some_and(|fill| live_bytes + journal_space.excess_bytes + refused_write_bytes > fill);
        // How much this selector must evict is known only after the first pass.
        let store_selector = (filesystem_shortfall > 0 || is_over_fill)
            .then(|| VictimSelector::new(Sample::new(live_bytes, blob_count, now), 0));
        let tenant_selectors = tenant_selectors(&tenants, &limits, now);
        let garbage = store.segments.total_bytes().saturating_sub(live_bytes);

        Self {
            store: store.clone(),
            limits,
            now,
            refused_write_bytes,
            journal_space,
            filesystem_shortfall,
            partitions_visited: 0,
            totals: Totals { garbage, ..Totals::default() },
            store_selector,
            tenant_selectors,
            victims: Vec::new(),
            victim_bytes_by_segment: HashMap::new(),
        }
    }

    /// Visits one more partition of the index. Returns the plan once the survey is complete.
    pub fn advance(&mut self) -> Option<Plan> {
        self.visit_next_partition();
        if self.partitions_visited == PARTITION_COUNT {
            let has_blobs_to_evict = self.finish_first_pass();
            if !has_blobs_to_evict {
                return Some(self.make_plan());
            }
        }
        if self.partitions_visited >= 2 * PARTITION_COUNT {
            return Some(self.make_plan());
        }
        None
    }

    /// Runs the rest of the survey in one call.
    pub fn finish(mut self) -> Plan {
        loop {
            if let Some(plan) = self.advance() {
                return plan;
            }
        }
    }

    fn visit_next_partition(&mut self) {
        let store = self.store.clone();
        let partition = store.index.lock_partition(self.partitions_visited % PARTITION_COUNT);
        let is_first_pass = self.partitions_visited < PARTITION_COUNT;
        for entry in partition.entries().iter() {
            if is_first_pass {
                self.count(entry);
            } else {
                self.consider_for_eviction(entry);
            }
        }
        self.partitions_visited += 1;
    }

    fn state_of(&self, entry: &Entry) -> BlobState {
        if entry.is_trashed() {
            return BlobState::Trashed;
        }
        let was_used_during_survey = entry.last_used > self.now;
        if was_used_during_survey || self.limits.is_protected(entry.last_used, self.now) {
            BlobState::Protected
        } else if self.limits.is_expired(entry.last_used, self.now) {
            BlobState::Expired
        } else {
            BlobState::Evictable
        }
    }

    /// The first pass: adds a blob to the totals, and shows it to the selectors that could take it.
    fn count(&mut self, entry: &Entry) {
        let bytes = entry.length();
        match self.state_of(entry) {
            BlobState::Protected => self.totals.protected += bytes,
            BlobState::Trashed => self.totals.trashed += bytes,
            BlobState::Expired => {
                self.totals.expired += bytes;
                // An expired blob goes anyway, so its tenant has that much less to lose for its quota.
                if let Some(selector) = self.tenant_selectors.get_mut(&entry.tenant_slot) {
                    selector.bytes_to_evict = selector.bytes_to_evict.saturating_sub(bytes);
                }
            }
            BlobState::Evictable => {
                self.totals.evictable += bytes;
                if let Some(selector) = &mut self.store_selector {
                    selector.observe(Rank::of(entry, &self.limits, self.now));
                }
                if let Some(selector) = self.tenant_selectors.get_mut(&entry.tenant_slot) {
                    selector.observe(Rank::of(entry, &self.limits, self.now));
                }
            }
        }
    }

    /// Works out from the totals how much must go, and prepares the selectors for the second pass.
    /// Returns true if anything is to be evicted.
    fn finish_first_pass(&mut self) -> bool {
        let Totals { protected, trashed, expired, evictable, garbage, .. } = self.totals;
        // A write that would not fit even with every evictable blob gone is no reason to evict anything.
        if protected + trashed + self.refused_write_bytes > self.limits.write_ceiling() {
            self.refused_write_bytes = 0;
        }
        let fill_goal = self.goal_for_fill_level();
        self.totals.unreachable = fill_goal.unreachable;

        let mut bytes_for_quotas = 0;
        for selector in self.tenant_selectors.values_mut() {
            selector.finish_sampling();
            bytes_for_quotas += selector.bytes_to_evict;
        }

        // Garbage and expired blobs go towards the filesystem's shortfall before any other blob does.
        let freed_anyway = garbage.saturating_sub(UNCOLLECTABLE_SEGMENTS * self.limits.segment_bytes()) + expired;
        let bytes_for_filesystem = self.filesystem_shortfall.saturating_sub(freed_anyway);
        let bytes_for_store = fill_goal.bytes.max(bytes_for_filesystem);
        if let Some(selector) = &mut self.store_selector {
            selector.bytes_to_evict = bytes_for_store;
            selector.finish_sampling();
        }

        let needs_space = bytes_for_store + bytes_for_quotas > 0;
        expired > 0 || (evictable > 0 && needs_space)
    }

    /// How many bytes of evictable blobs must go to bring the store within its fill level.
    fn goal_for_fill_level(&self) -> EvictionGoal {
        let Totals { protected, trashed, expired, evictable, .. } = self.totals;
        let unexpired = protected + trashed + evictable;
        // Where blobs are so small that the journal counts, each one that goes frees its share of the journal too.
        let freed_per_byte_evicted = if self.journal_space.excess_bytes > 0 {
            1.0 + self.journal_space.max_bytes as f64 / (unexpired + expired).max(1) as f64
        } else {
            1.0
        };

        let used = unexpired + self.journal_space.excess_bytes + self.refused_write_bytes;
        let freeable = (evictable as f64 * freed_per_byte_evicted) as u64;
        let goal = self.limits.eviction_goal(used, freeable);
        EvictionGoal { bytes: (goal.bytes as f64 / freed_per_byte_evicted).ceil() as u64, ..goal }
    }

    /// The second pass: adds a blob to the victims if it has expired, or if a selector takes it.
    fn consider_for_eviction(&mut self, entry: &Entry) {
        if self.victims.len() >= MAX_VICTIMS {
            return;
        }
        let is_victim = match self.state_of(entry) {
            BlobState::Protected | BlobState::Trashed => false,
            BlobState::Expired => true,
            BlobState::Evictable => self.select_for_space(entry),
        };
        if is_victim {
            self.victims.push(Victim { id: entry.id, last_used: entry.last_used });
            *self.victim_bytes_by_segment.entry(entry.segment_id).or_default() += entry.length();
        }
    }

    /// Offers an evictable blob to its tenant's selector and to the store's. Returns true if either takes it.
    fn select_for_space(&mut self, entry: &Entry) -> bool {
        let rank = Rank::of(entry, &self.limits, self.now);
        let tenant_selector = self.tenant_selectors.get_mut(&entry.tenant_slot);
        let goes_for_quota = tenant_selector.is_some_and(|selector| selector.select(rank));

        // A blob that goes for a quota counts towards the store's own goal too, however it ranks there.
        let rank_in_store = if goes_for_quota { rank.as_if_never_used() } else { rank };
        let goes_for_store = self.store_selector.as_mut().is_some_and(|selector| selector.select(rank_in_store));
        goes_for_quota || goes_for_store
    }

    /// Chooses the segments to compact, as they will be once the victims are gone, and builds the plan.
    fn make_plan(&mut self) -> Plan {
        let mut candidates = Vec::new();
        for segment in self.store.segments.list() {
            let victim_bytes = self.victim_bytes_by_segment.get(&segment.id).copied().unwrap_or(0);
            candidates.push(Candidate::new(segment, victim_bytes));
        }
        let goal =
            Goal { bytes_to_free: self.bytes_to_compact(&candidates), may_rotate: self.refused_write_bytes == 0 };
        let chosen = choose::segments_to_compact(candidates, goal, &self.limits, self.now);

        let is_partial = chosen.has_more_to_rotate || self.victims.len() == MAX_VICTIMS;
        let victims = std::mem::take(&mut self.victims);
        Plan::new(&self.store, self.totals, victims, chosen.segments, is_partial)
    }

    /// How many bytes compaction should free. There are four reasons to compact, and the largest demand wins.
    fn bytes_to_compact(&self, candidates: &[Candidate]) -> u64 {
        let refused_bytes = self.refused_write_bytes;
        let levels = self.limits.compaction_levels();
        let file_bytes = self.store.stats().disk_bytes + refused_bytes;
        let for_capacity = if file_bytes > levels.start { file_bytes - levels.stop } else { 0 };

        // Segments that are mostly garbage cost little to compact, so their space is given back however empty the
        // store is. That starts when they are twice the size of the live blobs, and stops at one and a half times.
        let live_bytes: u64 = candidates.iter().map(|candidate| candidate.live_bytes).sum();
        let segment_bytes = self.store.segments.total_bytes();
        let for_garbage = if segment_bytes > 2 * live_bytes { segment_bytes - live_bytes - live_bytes / 2 } else { 0 };

        let for_refused_write = if refused_bytes > 0 { refused_bytes + self.limits.segment_bytes() } else { 0 };
        for_capacity.max(for_garbage).max(for_refused_write).max(self.filesystem_shortfall)
    }
}

/// Makes a selector for each tenant that must lose something to keep clear of its quota.
fn tenant_selectors(tenants: &[Usage], limits: &Limits, now: Micros) -> HashMap<u16, VictimSelector> {
    let mut selectors = HashMap::new();
    for (slot, usage) in (0..=u16::MAX).zip(tenants) {
        let bytes_to_evict = limits.tenant_bytes_to_evict(&usage.tenant, usage.bytes + usage.refused_write_bytes);
        if bytes_to_evict > 0 {
            let sample = Sample::new(usage.bytes, usage.blobs, now);
            selectors.insert(slot, VictimSelector::new(sample, bytes_to_evict));
        }
    }
    selectors
}

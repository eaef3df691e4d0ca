//! Turns a survey's inventory into a plan: how far along the eviction order to go, and the tasks that get there.
//!
//! Three things ask for entries: being *due* (expired or abandoned), `maxSize`, and the filesystem's limits. Each
//! takes entries from the start of the same order, so the plan goes as far as the one that asks for most.

use std::cmp::Ordering;
use std::collections::{HashSet, VecDeque};
use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;

use gleaner_crds::shard::Eviction;

use super::entry::EvictionKey;
use super::inventory::{Candidate, CutoffEstimator, Inventory, SizedKey, Totals, find_cutoff};
use super::layouts::LayoutMatcher;
use super::rules::EvictionRules;
use super::walk::Task;
use crate::host::space::{Amount, Demand};

/// How many victims are made into tasks at a time.
const MAX_VICTIMS_PER_ROUND: usize = 16_384;
/// This is large enough that threads mostly work in different directories. A directory's lock in the kernel lets only
/// one of them unlink at a time.
const MAX_VICTIMS_PER_TASK: usize = 1024;

/// How many entries beyond the cutoff are remembered, to go in place of victims that turn out to be in use.
const MAX_RESERVE: usize = 16_384;

/// How much of the shard a survey has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    Whole,
    Partial,
}

/// What `maxSize` asks to have removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeExcess {
    /// How much must go to reach the target, which is `maxSize` less the headroom.
    pub bytes: u64,
    /// The shard is over its limit, and removing all that may go would not get it to its target.
    pub is_target_unreachable: bool,
}

impl SizeExcess {
    /// For a partial survey, the result asks for no more than the whole survey's would.
    /// `is_draining` says that an earlier plan set out for the target and has not got there.
    pub fn of(eviction: &Eviction, totals: &Totals, coverage: Coverage, is_draining: bool) -> Self {
        let Some(max_size) = eviction.max_size else { return Self::default() };
        let limit_bytes = max_size.0;
        let target_percent = 100 - eviction.headroom_percent.clamp(0, 100) as u128;
        let target_bytes = (u128::from(limit_bytes) * target_percent / 100) as u64;

        // Where what may not go fills the quota by itself, the quota is applied to the rest alone.
        // Counting everything would empty the cache for a target that is out of reach.
        let unevictable_bytes = totals.used_bytes - totals.evictable.bytes;
        let is_out_of_reach = unevictable_bytes > target_bytes;
        let counted_bytes =
            if is_out_of_reach || coverage == Coverage::Partial { totals.evictable.bytes } else { totals.used_bytes };

        let threshold_bytes = if is_draining { target_bytes } else { limit_bytes };
        Self {
            bytes: if counted_bytes > threshold_bytes { counted_bytes - target_bytes } else { 0 },
            is_target_unreachable: is_out_of_reach && totals.used_bytes > limit_bytes,
        }
    }
}

/// The entries that jobs should visit, and the rules that say which of them go.
#[derive(Debug)]
pub struct Plan {
    /// The survey's rules, with the cutoffs filled in.
    pub rules: EvictionRules,
    /// What the filesystem's limits asked of this shard when the plan was made.
    pub demand: Demand,
    pub size_excess: SizeExcess,
    /// What is still to go.
    pub remaining: Amount,
    /// Whether carrying out the plan meets every limit. A plan with an estimated cutoff only comes close.
    pub is_exact: bool,
    /// The shortlisted entries that are to go, in the order of their removal.
    victims: VecDeque<Candidate>,
    /// If there are more victims than the shortlist held, the rest are found by one walk for each of these tiers.
    tiers_to_walk: Range<u8>,
    /// The lowest tier whose work has not all been made into tasks.
    current_tier: u8,
    tier_of_last_round: u8,
    tier_count: u8,
    has_parts: bool,
    reserve: Reserve,
}

/// The entries that come next after the victims, and the amounts that say how many of them are needed.
#[derive(Debug)]
struct Reserve {
    /// In eviction order.
    candidates: VecDeque<Candidate>,
    /// What the survey found evictable, less what jobs have skipped.
    evictable: Amount,
    evicted: Amount,
    /// What jobs have skipped since the reserve was last drawn on.
    skipped: Amount,
}

impl Plan {
    pub fn new(
        inventory: Inventory,
        mut rules: EvictionRules,
        size_excess: SizeExcess,
        demand: Demand,
        layout: &LayoutMatcher,
    ) -> Self {
        let tier_count = layout.tier_count();
        let Inventory { totals, shortlist, estimator, .. } = inventory;
        let has_overflowed = shortlist.has_overflowed();
        let mut victims = shortlist.into_sorted();
        let finder = CutoffFinder {
            candidates: &victims,
            candidates_size: total_size(&victims),
            has_overflowed,
            due: totals.due,
            estimator: &estimator,
        };

        let size_need = Amount { bytes: size_excess.bytes, inodes: 0 };
        rules.max_size_cutoff = finder.cutoff_for(size_need);
        rules.filesystem_cutoff = finder.cutoff_for(demand.share);
        let is_exact = !finder.must_estimate(size_need) && !finder.must_estimate(demand.share);
        let total_need = totals.due.max(size_need).max(demand.share);
        let needs_walk = finder.exceeds_shortlist(total_need);

        // Empty files have no bytes, so it is the count of inodes in `due` that takes in every due entry.
        let due_cutoff = finder.exact_cutoff(totals.due);
        let certain_cutoff = due_cutoff.max(rules.max_size_cutoff);
        let last_cutoff = certain_cutoff.max(rules.filesystem_cutoff);
        let victim_count = count_up_to(&victims, last_cutoff);
        let reserve = Reserve {
            candidates: victims.drain(victim_count..).take(MAX_RESERVE).collect(),
            evictable: totals.evictable,
            evicted: Amount::ZERO,
            skipped: Amount::ZERO,
        };
        victims.shrink_to_fit();
        sort_for_removal(&mut victims, certain_cutoff, tier_count);

        let remaining = if needs_walk {
            estimate_removal(total_need, demand.share, totals.evictable)
        } else {
            total_size(&victims)
        };
        Self {
            rules,
            demand,
            size_excess,
            remaining,
            is_exact,
            victims: victims.into(),
            tiers_to_walk: if needs_walk { 0..tier_count } else { 0..0 },
            current_tier: 0,
            tier_of_last_round: 0,
            tier_count,
            has_parts: layout.spec.parts.is_some(),
            reserve,
        }
    }

    /// Has jobs walk the whole shard as well, for a survey that saw only part of it.
    pub fn extend_to_whole_shard(&mut self) {
        self.tiers_to_walk = 0..self.tier_count;
        self.is_exact = false;
        self.reserve.candidates.clear();
    }

    pub fn record_step(&mut self, evicted: Amount, skipped: Amount) {
        self.remaining = self.remaining - evicted;
        self.reserve.evicted += evicted;
        self.reserve.skipped += skipped;
        self.reserve.evictable = self.reserve.evictable - skipped;
    }

    /// Moves the cutoffs of an exhausted plan on, past as much as was skipped and is still needed. Without this, each
    /// run of open files would cost another survey. Returns true if there are new victims.
    pub fn make_up_for_skipped(&mut self) -> bool {
        let skipped = std::mem::take(&mut self.reserve.skipped);
        let size_need = if self.size_excess.is_target_unreachable { 0 } else { self.size_excess.bytes };
        let max_size_cutoff = self.reserve.cutoff_for(Amount { bytes: size_need, inodes: 0 }, skipped);
        let filesystem_cutoff = self.reserve.cutoff_for(self.demand.share, skipped);

        let reserve = &mut self.reserve.candidates;
        let count = count_up_to(reserve.make_contiguous(), max_size_cutoff.max(filesystem_cutoff));
        if count == 0 {
            return false;
        }
        let mut victims: Vec<Candidate> = reserve.drain(..count).collect();
        sort_for_removal(&mut victims, max_size_cutoff, self.tier_count);
        self.rules.max_size_cutoff = self.rules.max_size_cutoff.max(max_size_cutoff);
        self.rules.filesystem_cutoff = self.rules.filesystem_cutoff.max(filesystem_cutoff);
        self.remaining = total_size(&victims);
        self.victims = victims.into();
        self.current_tier = 0;
        self.tier_of_last_round = 0;
        true
    }

    /// The tier of the tasks that [`Self::next_round`] last returned.
    pub fn tier_of_last_round(&self) -> u8 {
        self.tier_of_last_round
    }

    /// Whether all of the plan has been made into tasks.
    pub fn is_exhausted(&self) -> bool {
        self.victims.is_empty() && self.tiers_to_walk.is_empty()
    }

    /// Returns the next tasks, which are all of one tier. They are meant for a stack: the last is to be done first.
    /// A tier's listed victims come first, and then its walk, if it needs one.
    pub fn next_round(&mut self) -> Vec<Task> {
        while !self.is_exhausted() {
            self.tier_of_last_round = self.current_tier;
            let next_victims = self.victims.iter().take(MAX_VICTIMS_PER_ROUND);
            let count = next_victims.take_while(|victim| victim.key.tier == self.current_tier).count();
            if count > 0 {
                let mut round: Vec<Candidate> = self.victims.drain(..count).collect();
                if self.has_parts {
                    drop_repeated_trees(&mut round);
                }
                return tasks_for(&round);
            }
            self.current_tier += 1;
            if let Some(tier) = self.tiers_to_walk.next() {
                return vec![Task::whole_tier(tier)];
            }
        }
        Vec::new()
    }
}

impl Reserve {
    /// The cutoff at which the reserve makes up for `skipped`, as far as `need` has not been met.
    fn cutoff_for(&self, need: Amount, skipped: Amount) -> Option<EvictionKey> {
        // If the limit has turned out to be beyond reach, the next survey decides what to do about it.
        if !self.evictable.covers(need) {
            return None;
        }
        let unmet = need - self.evicted;
        let shortfall = Amount { bytes: unmet.bytes.min(skipped.bytes), inodes: unmet.inodes.min(skipped.inodes) };
        find_cutoff(
            self.candidates.iter().map(|candidate| SizedKey { key: candidate.key, size: candidate.size }),
            shortfall,
        )
    }
}

/// Finds the cutoff for an amount that must go: from the shortlist if that reaches far enough, and else by estimate.
struct CutoffFinder<'a> {
    /// The whole shortlist, in eviction order.
    candidates: &'a [Candidate],
    candidates_size: Amount,
    /// Whether some entries did not fit in the shortlist.
    has_overflowed: bool,
    due: Amount,
    estimator: &'a CutoffEstimator,
}

impl CutoffFinder<'_> {
    /// Returns `None` if the due entries, which go in any case, are enough to meet `need`.
    fn cutoff_for(&self, need: Amount) -> Option<EvictionKey> {
        if self.due.covers(need) {
            None
        } else if self.exceeds_shortlist(need) {
            // The estimate errs low, and the whole shortlist is known to be needed.
            let last_listed = self.candidates.last().map(|candidate| candidate.key);
            self.estimator.estimate_cutoff(need).max(last_listed)
        } else {
            self.exact_cutoff(need)
        }
    }

    fn exact_cutoff(&self, need: Amount) -> Option<EvictionKey> {
        let items = self.candidates.iter().map(|candidate| SizedKey { key: candidate.key, size: candidate.size });
        find_cutoff(items, need)
    }

    /// Whether meeting `need` takes entries that did not fit in the shortlist.
    fn exceeds_shortlist(&self, need: Amount) -> bool {
        self.has_overflowed && !self.candidates_size.covers(need)
    }

    fn must_estimate(&self, need: Amount) -> bool {
        !self.due.covers(need) && self.exceeds_shortlist(need)
    }
}

fn total_size(candidates: &[Candidate]) -> Amount {
    candidates.iter().map(|candidate| candidate.size).sum()
}

/// Counts the candidates, which are in eviction order, up to and including `cutoff`. With no cutoff there are none.
fn count_up_to(candidates: &[Candidate], cutoff: Option<EvictionKey>) -> usize {
    candidates.partition_point(|candidate| Some(candidate.key) <= cutoff)
}

/// Rearranges victims from the eviction order into the order in which jobs will remove them.
///
/// Going directory by directory touches each block of metadata once, and is twice as fast as going oldest first.
/// The victims up to `certain_cutoff` all go, so their order is free. The rest go for the filesystem's sake, which
/// may stop early, so they are rearranged only within each round.
fn sort_for_removal(victims: &mut [Candidate], certain_cutoff: Option<EvictionKey>, tier_count: u8) {
    let (certain, uncertain) = victims.split_at_mut(count_up_to(victims, certain_cutoff));
    certain.sort_unstable_by(compare_by_dir_and_inode);
    for round in uncertain.chunks_mut(MAX_VICTIMS_PER_ROUND) {
        round.sort_unstable_by(compare_by_dir_and_inode);
    }
    if tier_count > 1 {
        // This sort is stable, so each tier keeps the order above.
        victims.sort_by_key(|victim| victim.key.tier);
    }
}

fn compare_by_dir_and_inode(a: &Candidate, b: &Candidate) -> Ordering {
    // Victims from one directory share its path, which saves comparing it.
    let by_dir = if Arc::ptr_eq(&a.dir, &b.dir) { Ordering::Equal } else { a.dir.as_os_str().cmp(b.dir.as_os_str()) };
    by_dir.then(a.key.inode.cmp(&b.key.inode))
}

/// Estimates what will go when not all victims are listed. A limit asks for bytes or for inodes, and the average
/// size of an evictable file gives the other of the two.
fn estimate_removal(total_need: Amount, filesystem_need: Amount, evictable: Amount) -> Amount {
    let bytes_per_inode = (evictable.bytes / evictable.inodes.max(1)).max(1);
    let implied = Amount {
        bytes: total_need.inodes.min(filesystem_need.inodes) * bytes_per_inode,
        inodes: total_need.bytes / bytes_per_inode,
    };
    total_need.max(implied)
}

/// The parts of a tree are all listed under the tree's name, and one visit removes them all.
fn drop_repeated_trees(victims: &mut Vec<Candidate>) {
    let mut seen = HashSet::new();
    victims.retain(|victim| seen.insert(victim.dir.join(victim.names().next().unwrap_or_default())));
}

/// Makes a task for each batch of victims in one directory. The first victims end up in the last task.
fn tasks_for(victims: &[Candidate]) -> Vec<Task> {
    let mut tasks = Vec::new();
    for in_one_dir in victims.chunk_by(|a, b| Arc::ptr_eq(&a.dir, &b.dir)) {
        for batch in in_one_dir.chunks(MAX_VICTIMS_PER_TASK) {
            let names: Vec<OsString> = batch.iter().flat_map(Candidate::names).map(OsString::from).collect();
            if !names.is_empty() {
                tasks.push(Task::visit_entries(batch[0].dir.clone(), names));
            }
        }
    }
    tasks.reverse();
    tasks
}

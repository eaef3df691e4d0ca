//! Turns a survey's inventory into a plan: how far along the eviction order to go, and the tasks that get there.
//!
//! Three things ask for entries: being *due* (expired or abandoned), `maxSize`, and the filesystem's limits. Each
//! takes entries from the start of the same order, so the plan goes as far as the one that asks for most.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;

use gleaner_crds::shard::Eviction;

use super::entry::EvictionKey;
use super::inventory::{Candidate, CutoffEstimator, Inventory, SizedKey, Totals, find_cutoff};
use super::rules::EvictionRules;
use super::walk::Task;
use crate::host::space::{Amount, Demand};

/// How many victims are made into tasks at a time.
const MAX_VICTIMS_PER_ROUND: usize = 16_384;
/// This is large enough that threads mostly work in different directories. A directory's lock in the kernel lets only
/// one of them unlink at a time.
const MAX_VICTIMS_PER_TASK: usize = 1024;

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
}

impl Plan {
    pub fn new(
        inventory: Inventory,
        mut rules: EvictionRules,
        size_excess: SizeExcess,
        demand: Demand,
        tier_count: u8,
    ) -> Self {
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
        victims.truncate(count_up_to(&victims, last_cutoff));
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
        }
    }

    /// Has jobs walk the whole shard as well, for a survey that saw only part of it.
    pub fn extend_to_whole_shard(&mut self, tier_count: u8) {
        self.tiers_to_walk = 0..tier_count;
        self.is_exact = false;
    }

    /// Whether all of the plan has been made into tasks.
    pub fn is_exhausted(&self) -> bool {
        self.victims.is_empty() && self.tiers_to_walk.is_empty()
    }

    /// Returns the next tasks, which are all of one tier. They are meant for a stack: the last is to be done first.
    /// A tier's listed victims come first, and then its walk, if it needs one.
    pub fn next_round(&mut self) -> Vec<Task> {
        while !self.is_exhausted() {
            let next_victims = self.victims.iter().take(MAX_VICTIMS_PER_ROUND);
            let count = next_victims.take_while(|victim| victim.key.tier == self.current_tier).count();
            if count > 0 {
                let round: Vec<Candidate> = self.victims.drain(..count).collect();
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

/// Makes a task for each batch of victims in one directory. The first victims end up in the last task.
fn tasks_for(victims: &[Candidate]) -> Vec<Task> {
    let mut tasks = Vec::new();
    for in_one_dir in victims.chunk_by(|a, b| Arc::ptr_eq(&a.dir, &b.dir)) {
        for batch in in_one_dir.chunks(MAX_VICTIMS_PER_TASK) {
            let names = batch.iter().flat_map(Candidate::names).map(OsString::from).collect();
            tasks.push(Task::visit_entries(batch[0].dir.clone(), names));
        }
    }
    tasks.reverse();
    tasks
}

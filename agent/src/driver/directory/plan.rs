//! From a survey to a plan: how far along the order of eviction to go, and how to get there.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use gleaner_crds::shard::Eviction;

use super::entry::Key;
use super::judge::Judge;
use super::survey::{Candidate, Survey, Totals};
use super::walk::Task;
use crate::host::space::{Amount, Demand};

/// Victims are taken this many at a time, oldest first, and within that by directory, which is much faster.
const ROUND: usize = 16_384;
const BATCH: usize = 256;

/// What `maxSize` asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeNeed {
    pub bytes: u64,
    /// The shard is over its limit, and removing all that may go would not get it to its target.
    pub unreachable: bool,
}

impl SizeNeed {
    /// For a survey that is not `whole`, it asks for no more than the whole one would.
    /// `draining` says that an earlier plan set out for the target and has not got there.
    pub fn of(eviction: &Eviction, totals: &Totals, whole: bool, draining: bool) -> Self {
        let Some(limit) = eviction.max_size.map(|size| size.0) else { return Self::default() };
        let target = (u128::from(limit) * (100 - eviction.headroom_percent.clamp(0, 100) as u128) / 100) as u64;
        // Where what may not go fills the quota by itself, the quota is applied to the rest alone.
        // Counting it would empty the cache for a target that is out of reach.
        let out_of_reach = totals.used - totals.evictable.bytes > target;
        let counted = if out_of_reach || !whole { totals.evictable.bytes } else { totals.used };
        let over = counted > if draining { target } else { limit };
        Self { bytes: if over { counted - target } else { 0 }, unreachable: out_of_reach && totals.used > limit }
    }
}

#[derive(Debug)]
pub struct Plan {
    pub judge: Judge,
    pub demand: Demand,
    pub size: SizeNeed,
    /// What is still to go.
    pub left: Amount,
    /// Whether carrying it out meets every limit, or only comes close.
    pub exact: bool,
    /// By tier, and within a tier in the order of eviction.
    victims: VecDeque<Candidate>,
    /// When there are more victims than the shortlist held, the tiers to find the rest of by walking.
    walks: std::ops::Range<u8>,
    /// The lowest tier whose work has not all been handed out.
    tier: u8,
}

impl Plan {
    pub fn new(survey: Survey, mut judge: Judge, size: SizeNeed, demand: Demand, tiers: u8) -> Self {
        let overflowed = survey.shortlist.overflow.is_some();
        let mut victims = survey.shortlist.into_sorted();
        let listed: Amount = victims.iter().map(|victim| victim.weight).sum();
        let needs = [Amount { bytes: size.bytes, inodes: 0 }, demand.share];
        let beyond_list = |need: Amount| overflowed && !listed.covers(need);
        let beyond_due = |need: Amount| !survey.totals.due.covers(need);

        [judge.size_cut, judge.space_cut] = needs.map(|need| match () {
            () if !beyond_due(need) => None,
            () if beyond_list(need) => survey.sketch.cut(need).max(victims.last().map(|last| last.key)),
            () => cut(&victims, need),
        });
        let last = cut(&victims, survey.totals.due).max(judge.size_cut).max(judge.space_cut);
        // Empty files weigh no bytes, so inodes are what shows that every due entry is in.
        victims.truncate(victims.partition_point(|victim| Some(victim.key) <= last));
        victims.shrink_to_fit();
        victims.sort_by_key(|victim| victim.key.tier);

        let wanted = needs.into_iter().fold(survey.totals.due, Amount::max);
        let walk = beyond_list(wanted);
        let mut left: Amount = victims.iter().map(|victim| victim.weight).sum();
        if walk {
            let average = (survey.totals.evictable.bytes / survey.totals.evictable.inodes.max(1)).max(1);
            left = wanted.max(Amount {
                bytes: wanted.inodes.min(demand.share.inodes) * average,
                inodes: wanted.bytes / average,
            });
        }
        let exact = !needs.into_iter().any(|need| beyond_due(need) && beyond_list(need));
        Self {
            judge,
            demand,
            size,
            left,
            exact,
            victims: victims.into(),
            walks: 0..if walk { tiers } else { 0 },
            tier: 0,
        }
    }

    /// Has the whole tree walked, as the survey saw only part of it.
    pub fn widen(&mut self, tiers: u8) {
        (self.walks, self.exact) = (0..tiers, false);
    }

    pub fn is_spent(&self) -> bool {
        self.victims.is_empty() && self.walks.is_empty()
    }

    /// The next tasks, all of one tier. The last is to be done first.
    pub fn next_round(&mut self) -> Vec<Task> {
        while !self.is_spent() {
            let listed = self.victims.iter().take(ROUND).take_while(|victim| victim.key.tier == self.tier).count();
            if listed > 0 {
                return batches(self.victims.drain(..listed).collect());
            }
            self.tier += 1;
            if let Some(tier) = self.walks.next() {
                return vec![Task::whole_tree(Some(tier))];
            }
        }
        Vec::new()
    }
}

/// The key of the victim at which `need` is met.
fn cut(victims: &[Candidate], need: Amount) -> Option<Key> {
    let mut taken = Amount::ZERO;
    let needed = victims.iter().take_while(|victim| {
        let short = !taken.covers(need);
        taken += victim.weight;
        short
    });
    needed.last().map(|victim| victim.key)
}

fn batches(mut victims: Vec<Candidate>) -> Vec<Task> {
    victims.sort_unstable_by(|a, b| (a.dir.as_os_str(), a.key.inode).cmp(&(b.dir.as_os_str(), b.key.inode)));
    let by_dir =
        victims.chunk_by(|a, b| Arc::ptr_eq(&a.dir, &b.dir) || a.dir == b.dir).flat_map(|same| same.chunks(BATCH));
    let mut tasks: Vec<(Option<Key>, Task)> = by_dir
        .map(|batch| {
            let names = batch.iter().flat_map(|victim| victim.names.split(|byte| *byte == b'/'));
            let task = Task::names(batch[0].dir.clone(), names.map(|name| OsStr::from_bytes(name).into()).collect());
            (batch.iter().map(|victim| victim.key).min(), task)
        })
        .collect();
    tasks.sort_by_key(|(oldest, _)| std::cmp::Reverse(*oldest));
    tasks.into_iter().map(|(_, task)| task).collect()
}

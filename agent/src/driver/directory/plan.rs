//! From a survey to a plan: how far along the order of eviction to go, and how to get there.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use gleaner_crds::shard::Eviction;

use super::entry::Key;
use super::rules::Judge;
use super::survey::{Candidate, Survey, Totals};
use super::walk::Task;
use crate::host::space::{Amount, Demand};

/// How many victims are made into tasks at a time.
const ROUND: usize = 16_384;
/// Enough that threads mostly work in different directories, since a directory's lock lets only one unlink at a time.
const BATCH: usize = 1024;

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
    /// In the order that they are to go.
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
        // Empty files weigh no bytes, so inodes are what shows that every due entry is in.
        let due_cut = cut(&victims, survey.totals.due);
        let last = due_cut.max(judge.size_cut).max(judge.space_cut);
        victims.truncate(victims.partition_point(|victim| Some(victim.key) <= last));
        victims.shrink_to_fit();
        // Going directory by directory touches each block of metadata once, and is twice as fast as oldest first.
        // Only eviction for the filesystem's sake may stop early, so only that part keeps roughly to its order.
        let certain = victims.partition_point(|victim| Some(victim.key) <= due_cut.max(judge.size_cut));
        let (certain, uncertain) = victims.split_at_mut(certain);
        for run in [certain].into_iter().chain(uncertain.chunks_mut(ROUND)) {
            run.sort_unstable_by(|a, b| match Arc::ptr_eq(&a.dir, &b.dir) {
                true => a.key.inode.cmp(&b.key.inode),
                false => a.dir.as_os_str().cmp(b.dir.as_os_str()).then(a.key.inode.cmp(&b.key.inode)),
            });
        }
        if tiers > 1 {
            victims.sort_by_key(|victim| victim.key.tier);
        }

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
                return batches(&self.victims.drain(..listed).collect::<Vec<_>>());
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

fn batches(victims: &[Candidate]) -> Vec<Task> {
    let by_dir = victims.chunk_by(|a, b| Arc::ptr_eq(&a.dir, &b.dir)).flat_map(|same| same.chunks(BATCH));
    let task = |batch: &[Candidate]| {
        let names = batch.iter().flat_map(|victim| victim.names.split(|byte| *byte == b'/'));
        Task::names(batch[0].dir.clone(), names.map(|name| OsStr::from_bytes(name).into()).collect())
    };
    let mut tasks: Vec<Task> = by_dir.map(task).collect();
    tasks.reverse();
    tasks
}

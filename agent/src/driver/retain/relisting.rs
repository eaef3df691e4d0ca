//! Remembers which items in the trash one filter after another has had.
//!
//! One filter cannot tell a file that is listed again from a false positive, so such a file is only held. But each filter
//! has a new seed. A file that several in a row have is almost surely listed, and is restored.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use gleaner_crds::retain::Filter;

use super::contents::Item;

/// An item is restored once false positives explain its run of filters with at most this chance. That takes three
/// filters at the default rate. An orphan that comes back by mistake is only swept again.
const MAX_CHANCE: f64 = 0.002;
/// Items beyond this many are held, but not remembered.
const MAX_ITEMS: usize = 100_000;

/// The history is kept in memory. A restart loses it, which only delays a restore.
#[derive(Default)]
pub struct RelistingHistory {
    /// By the hash of the item's path in the trash.
    runs: HashMap<u64, Run>,
    hasher: RandomState,
}

struct Run {
    /// The seed of the last filter that had the item.
    last_seed: u64,
    /// The chance that every filter of the run had the item by a false positive.
    chance: f64,
}

impl RelistingHistory {
    /// Records that `filter` has the item. A second call with the same filter changes nothing.
    pub fn record(&mut self, item: &Item, filter: &Filter, false_positive_rate: f64) {
        let seed = filter.header.seed;
        let id = self.hasher.hash_one(&item.path);
        if let Some(run) = self.runs.get_mut(&id) {
            if run.last_seed != seed {
                *run = Run { last_seed: seed, chance: run.chance * false_positive_rate };
            }
        } else if self.runs.len() < MAX_ITEMS {
            self.runs.insert(id, Run { last_seed: seed, chance: false_positive_rate });
        }
    }

    /// Forgets the items that `filter` does not have. Call it once the whole trash has been counted against that filter.
    pub fn forget_unlisted(&mut self, filter: &Filter) {
        self.runs.retain(|_, run| run.last_seed == filter.header.seed);
    }

    pub fn is_surely_listed(&self, item: &Item) -> bool {
        self.runs.get(&self.hasher.hash_one(&item.path)).is_some_and(|run| run.chance <= MAX_CHANCE)
    }
}

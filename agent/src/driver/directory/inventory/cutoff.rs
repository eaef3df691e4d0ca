//! Finds the cutoff: the key in the eviction order up to which entries must go to free a given amount.
//!
//! [`find_cutoff`] does so exactly, from a sorted list. [`CutoffEstimator`] does so for millions of entries that no
//! list could hold. It merges runs of neighbouring keys into buckets that remember only their lowest key and their
//! total size. A histogram over fixed ages would do as well, until a million files share one timestamp.

use crate::driver::directory::entry::EvictionKey;
use crate::host::space::Amount;

/// A level of the estimator that reaches this many buckets is merged into the next level.
const MAX_BUCKETS_PER_LEVEL: usize = 1 << 15;
/// How many neighbouring buckets become one bucket of the next level.
const BUCKETS_PER_MERGE: usize = 64;

/// One entry's key and size, or the lowest key and the total size of a bucket of entries.
#[derive(Clone, Copy, Debug)]
pub struct SizedKey {
    pub key: EvictionKey,
    pub size: Amount,
}

/// Returns the key of the item at which the sizes first add up to `need`, or the last key if they never do.
/// The items must be in eviction order. The result is `None` if there are none, or if nothing is needed.
pub fn find_cutoff(items: impl IntoIterator<Item = SizedKey>, need: Amount) -> Option<EvictionKey> {
    let mut total = Amount::ZERO;
    let mut cutoff = None;
    for item in items {
        if total.covers(need) {
            break;
        }
        total += item.size;
        cutoff = Some(item.key);
    }
    cutoff
}

/// A summary of any number of entries, in almost constant memory, from which a safe cutoff can be read.
#[derive(Debug, Default)]
pub struct CutoffEstimator {
    /// The first level holds single entries. Each further level holds buckets [`BUCKETS_PER_MERGE`] times as coarse.
    levels: Vec<Vec<SizedKey>>,
}

impl CutoffEstimator {
    pub fn add(&mut self, entry: SizedKey) {
        self.add_to_level(0, entry);
    }

    fn add_to_level(&mut self, level: usize, bucket: SizedKey) {
        if self.levels.len() == level {
            self.levels.push(Vec::new());
        }
        self.levels[level].push(bucket);

        if self.levels[level].len() == MAX_BUCKETS_PER_LEVEL {
            let mut buckets = std::mem::take(&mut self.levels[level]);
            buckets.sort_unstable_by_key(|bucket| bucket.key);
            for neighbours in buckets.chunks(BUCKETS_PER_MERGE) {
                let size = neighbours.iter().map(|bucket| bucket.size).sum();
                self.add_to_level(level + 1, SizedKey { key: neighbours[0].key, size });
            }
        }
    }

    /// Returns the highest key such that the entries below it surely fall short of `need`. Exact LRU would remove
    /// all of those, and the entry with that key too. The estimate stops short by about a thousandth of the entries.
    pub fn estimate_cutoff(&self, need: Amount) -> Option<EvictionKey> {
        let mut buckets: Vec<&SizedKey> = self.levels.iter().flatten().collect();
        buckets.sort_unstable_by_key(|bucket| bucket.key);
        find_cutoff(buckets.into_iter().copied(), need)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;

    #[test]
    fn the_cutoff_is_never_past_exact_lru_and_always_close() {
        let mut random = fastrand::Rng::with_seed(7);
        for distinct_times in [1, 1000, i64::MAX] {
            let mut entries = Vec::new();
            let mut estimator = CutoffEstimator::default();
            for inode in 0..150_000 {
                let bytes = 4096 << random.u32(0..12);
                let last_use = random.i64(0..distinct_times);
                let key = EvictionKey { last_use, tier: 0, bytes: Reverse(bytes), inode };
                let entry = SizedKey { key, size: Amount { bytes, inodes: 1 } };
                entries.push(entry);
                estimator.add(entry);
            }
            entries.sort_by_key(|entry| entry.key);

            for exact in [1, 75_000, 149_000] {
                let need = Amount { bytes: entries[..exact].iter().map(|entry| entry.size.bytes).sum(), inodes: 0 };
                let cutoff = estimator.estimate_cutoff(need).unwrap();
                let removed = entries.partition_point(|entry| entry.key <= cutoff);
                assert!(removed <= exact && exact - removed < 300, "{removed} of {exact}");
            }
        }
    }
}

//! A summary of millions of entries, in flat memory, from which a safe cut-off can be read.
//!
//! Runs of neighbouring keys are merged into buckets that remember only their
//! lowest key and their total weight. A histogram over fixed ages would do as
//! well, until a million files share one timestamp.

use super::entry::Key;
use crate::host::space::Amount;

const RUN: usize = 1 << 15;
const PER_BUCKET: usize = 64;

#[derive(Debug, Default)]
pub struct Sketch {
    /// Each level holds buckets `PER_BUCKET` times as coarse as the one before.
    levels: Vec<Vec<(Key, Amount)>>,
}

impl Sketch {
    pub fn add(&mut self, key: Key, weight: Amount) {
        self.add_at(0, key, weight);
    }

    fn add_at(&mut self, level: usize, key: Key, weight: Amount) {
        if self.levels.len() == level {
            self.levels.push(Vec::new());
        }
        self.levels[level].push((key, weight));
        if self.levels[level].len() == RUN {
            let mut full = std::mem::take(&mut self.levels[level]);
            full.sort_unstable_by_key(|(key, _)| *key);
            for run in full.chunks(PER_BUCKET) {
                self.add_at(level + 1, run[0].0, run.iter().map(|(_, weight)| *weight).sum());
            }
        }
    }

    /// The highest key such that the entries below it surely fall short of `need`, so that exact
    /// LRU would remove them all, and it too. What it leaves is about a thousandth of the entries.
    pub fn cut(&self, need: Amount) -> Option<Key> {
        let mut buckets: Vec<&(Key, Amount)> = self.levels.iter().flatten().collect();
        buckets.sort_unstable_by_key(|(key, _)| *key);
        let mut below = Amount::ZERO;
        let short = buckets.into_iter().take_while(|(_, weight)| {
            let short = !below.covers(need);
            below += *weight;
            short
        });
        short.last().map(|(key, _)| *key)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;

    #[test]
    fn the_cut_is_never_past_exact_lru_and_always_close() {
        let mut random = fastrand::Rng::with_seed(7);
        for distinct_times in [1, 1000, i64::MAX] {
            let mut entries: Vec<(Key, Amount)> = (0..150_000)
                .map(|inode| {
                    let bytes = 4096 << random.u32(0..12);
                    let key = Key { last_use: random.i64(0..distinct_times), tier: 0, bytes: Reverse(bytes), inode };
                    (key, Amount { bytes, inodes: 1 })
                })
                .collect();
            let mut sketch = Sketch::default();
            entries.iter().for_each(|(key, weight)| sketch.add(*key, *weight));
            entries.sort_by_key(|(key, _)| *key);
            for exact in [1, 75_000, 149_000] {
                let need = Amount { bytes: entries[..exact].iter().map(|(_, weight)| weight.bytes).sum(), inodes: 0 };
                let cut = sketch.cut(need).unwrap();
                let removed = entries.partition_point(|(key, _)| *key <= cut);
                assert!(removed <= exact && exact - removed < 300, "{removed} of {exact}");
            }
        }
    }
}

//! Tells keys apart from the items that have them, in bounded memory. Several files can have one key, such as an image
//! and its thumbnail, but a filter answers the same for all of them.

use std::collections::{HashMap, HashSet};

use gleaner_crds::retain::hash_key;

use super::chance::Trials;

const MAX_SAMPLED_KEYS: usize = 16_384;
const MAX_SEEN_KEYS: usize = 100_000;

/// Counts the different keys among the items that were looked up in a filter.
///
/// It counts the items exactly, and finds the number of items for each key from a sample of the keys.
#[derive(Default)]
pub struct DistinctTrials {
    items: Trials,
    /// The keys whose hashes end in at least `zero_bits` zeros.
    sample: HashMap<u64, SampledKey>,
    zero_bits: u32,
    sampled_items: Trials,
    sampled_keys: Trials,
}

struct SampledKey {
    is_hit: bool,
    items: u64,
}

impl DistinctTrials {
    pub fn add(&mut self, key: &str, is_hit: bool) {
        self.items.add(is_hit);
        let hash = hash_key(key.as_bytes(), 0);
        if hash.trailing_zeros() < self.zero_bits {
            return;
        }
        let sampled = self.sample.entry(hash).or_insert(SampledKey { is_hit, items: 0 });
        if sampled.items == 0 {
            self.sampled_keys.add(is_hit);
        }
        sampled.items += 1;
        self.sampled_items.add(is_hit);

        if self.sample.len() > MAX_SAMPLED_KEYS {
            self.halve_sample();
        }
    }

    fn halve_sample(&mut self) {
        self.zero_bits += 1;
        self.sample.retain(|hash, _| hash.trailing_zeros() >= self.zero_bits);
        self.sampled_items = Trials::default();
        self.sampled_keys = Trials::default();
        for key in self.sample.values() {
            self.sampled_keys.add(key.is_hit);
            self.sampled_items.lookups += key.items;
            self.sampled_items.hits += if key.is_hit { key.items } else { 0 };
        }
    }

    /// The trials, with one for each key.
    pub fn by_key(&self) -> Trials {
        let to_keys = |count: fn(Trials) -> u64| match count(self.sampled_items) {
            0 => count(self.items),
            sampled_items => count(self.items) * count(self.sampled_keys) / sampled_items,
        };
        let hits = to_keys(|trials| trials.hits);
        let misses = to_keys(|trials| trials.lookups - trials.hits);
        Trials { lookups: hits + misses, hits }
    }
}

/// The keys that have been tried, so that one false positive is not counted once for each of its files.
#[derive(Default)]
pub struct SeenKeys(HashSet<u64>);

impl SeenKeys {
    /// Returns whether the key is new. Once the set is full, any key that is not in it counts as new.
    pub fn insert(&mut self, key: &str) -> bool {
        let hash = hash_key(key.as_bytes(), 0);
        if self.0.len() < MAX_SEEN_KEYS { self.0.insert(hash) } else { !self.0.contains(&hash) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_counted_once_beyond_the_size_of_the_sample() {
        let mut trials = DistinctTrials::default();
        for copy in 0..3 {
            for number in 0..50_000 {
                let is_hit = number % 5 != 0;
                if is_hit || copy == 0 {
                    trials.add(&number.to_string(), is_hit);
                }
            }
        }
        let Trials { lookups, hits } = trials.by_key();
        assert_eq!((lookups, hits), (50_000, 40_000));
    }
}

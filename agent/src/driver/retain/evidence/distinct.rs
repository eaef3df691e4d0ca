//! Tells keys apart from the items that have them, in bounded memory. Several files can have one key, such as an image
//! and its thumbnail, but a filter answers the same for all of them.

use std::collections::HashSet;

use gleaner_crds::retain::hash_key;

const MAX_SAMPLED_KEYS: usize = 16_384;
const MAX_SEEN_KEYS: usize = 100_000;
/// An exact count of items is used as the count of keys while the estimate is within this many standard deviations of it.
const DEVIATIONS: f64 = 4.0;

/// Counts the different keys among some items. The count is exact for a few thousand keys, and an estimate beyond that.
#[derive(Default)]
pub struct DistinctKeys {
    items: u64,
    /// The keys' hashes that end in at least `zero_bits` zeros.
    sample: HashSet<u64>,
    zero_bits: u32,
}

impl DistinctKeys {
    pub fn add(&mut self, key: &str) {
        self.items += 1;
        let hash = hash_key(key.as_bytes(), 0);
        if hash.trailing_zeros() >= self.zero_bits {
            self.sample.insert(hash);
        }
        if self.sample.len() > MAX_SAMPLED_KEYS {
            self.zero_bits += 1;
            self.sample.retain(|hash| hash.trailing_zeros() >= self.zero_bits);
        }
    }

    pub fn count(&self) -> u64 {
        if self.has_one_item_per_key() { self.items } else { self.estimate() }
    }

    /// The variance of [`Self::count`].
    pub fn variance(&self) -> f64 {
        if self.has_one_item_per_key() { 0.0 } else { self.variance_of_estimate() }
    }

    fn has_one_item_per_key(&self) -> bool {
        self.items.abs_diff(self.estimate()) as f64 <= DEVIATIONS * self.variance_of_estimate().sqrt()
    }

    fn estimate(&self) -> u64 {
        (self.sample.len() as u64) << self.zero_bits
    }

    fn variance_of_estimate(&self) -> f64 {
        self.estimate() as f64 * ((1u64 << self.zero_bits) - 1) as f64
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
        let mut keys = DistinctKeys::default();
        for number in 0..50_000 {
            keys.add(&number.to_string());
        }
        assert_eq!((keys.count(), keys.variance()), (50_000, 0.0));

        for _ in 0..50_000 {
            keys.add("index.json");
        }
        assert!(keys.count().abs_diff(50_001) as f64 <= 3.0 * keys.variance().sqrt(), "{}", keys.count());
        assert!(keys.variance().sqrt() < 500.0);
    }
}

//! An even sample of one node's keys: those with the smallest hashes.
//!
//! The hash has a new seed in each cycle, so each cycle draws other keys. The order of the listing has no effect, and
//! neither has a row that is repeated.

use gleaner_crds::retain::ListingSample;

/// Longer keys are not shown as examples, which bounds the size of a publication.
const MAX_EXAMPLE_BYTES: usize = 128;

/// The `LIMIT` items with the smallest hashes so far, in ascending order.
#[derive(Debug, Default)]
struct Smallest<T, const LIMIT: usize>(Vec<(u64, T)>);

impl<T, const LIMIT: usize> Smallest<T, LIMIT> {
    fn offer(&mut self, hash: u64, make_item: impl FnOnce() -> T) {
        if hash > self.largest_wanted() {
            return;
        }
        let Err(position) = self.0.binary_search_by_key(&hash, |(hash, _)| *hash) else { return };
        self.0.truncate(LIMIT - 1);
        self.0.insert(position, (hash, make_item()));
    }

    fn largest_wanted(&self) -> u64 {
        self.0.get(LIMIT - 1).map_or(u64::MAX, |(hash, _)| *hash)
    }
}

/// Tells with one comparison whether a key could enter a [`KeySample`]. It is small, so that it fits in the router's
/// record of the node, and the sample itself is seldom touched.
#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    /// The high half of the largest hash that is wanted of a key that can be an example.
    short_keys: u32,
    long_keys: u32,
}

impl Threshold {
    /// The threshold of an empty sample.
    pub const OPEN: Self = Self { short_keys: u32::MAX, long_keys: u32::MAX };

    #[inline]
    pub fn admits(self, key_hash: u64, key: &str) -> bool {
        high_half(key_hash) <= if key.len() <= MAX_EXAMPLE_BYTES { self.short_keys } else { self.long_keys }
    }
}

fn high_half(hash: u64) -> u32 {
    (hash >> 32) as u32
}

/// Some keys of a node or a pool as text, and some as hashes.
#[derive(Debug, Default)]
pub struct KeySample {
    examples: Smallest<Box<str>, { ListingSample::MAX_KEYS }>,
    hashes: Smallest<(), { ListingSample::MAX_HASHES_PER_NODE }>,
}

impl KeySample {
    /// Offers a key, and returns the threshold for the next.
    pub fn add(&mut self, key_hash: u64, key: &str) -> Threshold {
        self.add_hash(key_hash);
        if key.len() <= MAX_EXAMPLE_BYTES {
            self.examples.offer(key_hash, || key.into());
        }
        let for_hashes = high_half(self.hashes.largest_wanted());
        let for_examples = high_half(self.examples.largest_wanted());
        Threshold { short_keys: for_examples.max(for_hashes), long_keys: for_hashes }
    }

    /// Offers a key of a node that gets no filter, and so needs no examples.
    pub fn add_hash(&mut self, key_hash: u64) {
        self.hashes.offer(key_hash, || ());
    }

    pub fn is_empty(&self) -> bool {
        self.hashes.0.is_empty()
    }

    pub fn examples(&self) -> Vec<String> {
        self.examples.0.iter().map(|(_, key)| key.to_string()).collect()
    }

    pub fn short_hashes(&self) -> Vec<u32> {
        self.hashes.0.iter().map(|(hash, ())| ListingSample::short_hash(*hash)).collect()
    }
}

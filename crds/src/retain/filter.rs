//! The Bloom filter of one shard's live keys. docs/retain.md has the layout.
//!
//! If a worker and an agent ever hashed differently, live data would be deleted. So the
//! arithmetic is all here, under a version, and pinned by fixed vectors.

use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const MAGIC: &[u8; 8] = b"\x01GLNRFLT";
const HEADER: usize = 8 + 4 * 8 + 16 + 1;
/// A filter that would be larger is not made at all. One cut down to size would keep everything.
pub const LARGEST_FILTER: u64 = 1 << 30;

/// A hash of the shard or pool that a filter is for, and of its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Audience(pub [u8; 16]);

impl Audience {
    pub fn of(whom: &str, source: &str) -> Self {
        let digest = Sha256::digest(format!("{source}\n{whom}"));
        Self(std::array::from_fn(|place| digest[place]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heading {
    pub audience: Audience,
    /// Rises from one of a shard's filters to the next.
    pub sequence: u64,
    /// In microseconds since 1970. The listing had every key that was live at this time.
    pub snapshot: u64,
    /// New in each cycle, so that the orphans which one filter misses are not those of the next.
    pub seed: u64,
    pub keys: u64,
}

pub fn hash(key: &[u8], seed: u64) -> u64 {
    xxh3_64_with_seed(key, seed)
}

pub struct Filter {
    pub heading: Heading,
    probes: u8,
    /// The header, and then the bits.
    bytes: Vec<u8>,
}

impl Filter {
    /// An empty filter with room for `heading.keys`, unless that is too many.
    pub fn new(heading: Heading, false_positive_percent: u32) -> Option<Self> {
        let rate = f64::from(false_positive_percent.clamp(1, 50)) / 100.0;
        let probes = (-rate.log2()).round();
        let bits_per_key = -probes / (1.0 - rate.powf(1.0 / probes)).ln();
        let length = ((heading.keys as f64 * bits_per_key / 8.0).ceil() as u64).max(1);
        let Heading { audience, sequence, snapshot, seed, keys } =
            Some(heading).filter(|_| length <= LARGEST_FILTER)?;
        let words = [sequence, snapshot, seed, keys].map(u64::to_le_bytes);
        let mut bytes = vec![0; HEADER + length as usize];
        bytes[..HEADER].copy_from_slice(&[MAGIC, words.as_flattened(), &audience.0, &[probes as u8]].concat());
        Some(Self { heading, probes: probes as u8, bytes })
    }

    /// The caller has checked the digest.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, &'static str> {
        let (header, _) =
            bytes.split_first_chunk::<HEADER>().filter(|(_, bits)| !bits.is_empty()).ok_or("it is cut short")?;
        if !header.starts_with(MAGIC) {
            return Err("it is of a version that this agent does not know: upgrade the agent");
        }
        let [sequence, snapshot, seed, keys] =
            std::array::from_fn(|word| u64::from_le_bytes(header.as_chunks().0[1 + word]));
        let audience = Audience(std::array::from_fn(|place| header[40 + place]));
        Ok(Self { heading: Heading { audience, sequence, snapshot, seed, keys }, probes: header[HEADER - 1], bytes })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub fn digest(bytes: &[u8]) -> String {
        hex::encode(Sha256::digest(bytes))
    }

    /// Each probe's byte and bit. The probes step through 64 bits, and each is scaled down to the filter's size.
    fn places(&self, hash: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
        let bits = (self.bytes.len() - HEADER) as u128 * 8;
        let stride = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (0..u64::from(self.probes)).map(move |probe| {
            let bit = ((u128::from(hash.wrapping_add(probe.wrapping_mul(stride))) * bits) >> 64) as usize;
            (HEADER + bit / 8, 1 << (bit % 8))
        })
    }

    /// Takes the key's [`hash`] under this filter's seed.
    pub fn insert(&mut self, hash: u64) {
        self.places(hash).for_each(|(byte, bit)| self.bytes[byte] |= bit);
    }

    /// Never false for a key that was inserted.
    pub fn may_contain(&self, key: &str) -> bool {
        self.places(hash(key.as_bytes(), self.heading.seed)).all(|(byte, bit)| self.bytes[byte] & bit != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter(seed: u64, percent: u32, keys: u64) -> Filter {
        let heading = Heading { audience: Audience::of("shard", "catalog"), sequence: 1, snapshot: 2, seed, keys };
        let mut filter = Filter::new(heading, percent).unwrap();
        (0..keys).for_each(|key| filter.insert(hash(format!("live-{key}").as_bytes(), seed)));
        filter
    }

    #[test]
    fn version_1_never_changes() {
        let stored = include_bytes!("../../../tests/fixtures/filter-v1.bin");
        assert_eq!(filter(7, 10, 100).as_bytes(), stored);
        let read = Filter::from_bytes(stored.to_vec()).unwrap();
        assert_eq!(read.heading, filter(7, 10, 100).heading);
        assert!((0..100).all(|key| read.may_contain(&format!("live-{key}"))));
        // From XXH3's own test vectors.
        assert_eq!([hash(b"", 0), hash(b"", 0x9e37_79b1_85eb_ca8d)], [0x2d06_8005_38d3_94c2, 0xa8a6_b918_b2f0_364a]);
        assert!(
            Filter::from_bytes([&[2], &stored[1..]].concat()).is_err()
                && Filter::from_bytes(stored[..HEADER].into()).is_err()
        );
    }

    #[test]
    fn one_cycle_finds_nine_in_ten_orphans_and_three_nearly_all_at_under_five_bits_a_key() {
        let mut orphans: Vec<String> = (0..200_000).map(|key| format!("orphan-{key}")).collect();
        let mut left = Vec::new();
        for seed in 1..=3 {
            let filter = filter(seed, 10, 20_000);
            assert!(filter.as_bytes().len() * 8 <= 98_000);
            orphans.retain(|key| filter.may_contain(key));
            left.push(orphans.len());
        }
        assert!((19_000..21_000).contains(&left[0]) && left[2] < 400, "{left:?}");
    }

    #[test]
    fn the_rate_is_the_one_chosen_and_an_empty_filter_holds_nothing() {
        for (percent, keys, expected) in [(1, 20_000, 400..600), (50, 20_000, 24_000..26_000), (10, 0, 0..1)] {
            let filter = filter(1, percent, keys);
            let found = (0..50_000).filter(|key| filter.may_contain(&format!("orphan-{key}"))).count();
            assert!(expected.contains(&found), "{found} at {percent}%");
        }
        assert!(Filter::new(Heading { keys: u64::MAX, ..filter(1, 10, 0).heading }, 10).is_none());
    }
}

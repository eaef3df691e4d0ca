//! The Bloom filter of one shard's live keys. A retain worker builds it, and the shard's agent looks keys up in it.
//! docs/retain.md describes its bytes.
//!
//! If a worker and an agent ever hashed differently, live data would be deleted. So all of the arithmetic is in this
//! file, belongs to a version of the format, and is pinned by fixed test vectors.

use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The first byte is the version of the format.
const MAGIC: &[u8; 8] = b"\x01GLNRFLT";

// Where each field of the header starts.
const SEQUENCE_OFFSET: usize = MAGIC.len();
const SNAPSHOT_OFFSET: usize = SEQUENCE_OFFSET + 8;
const SEED_OFFSET: usize = SNAPSHOT_OFFSET + 8;
const KEY_COUNT_OFFSET: usize = SEED_OFFSET + 8;
const AUDIENCE_OFFSET: usize = KEY_COUNT_OFFSET + 8;
const PROBES_OFFSET: usize = AUDIENCE_OFFSET + 16;
const HEADER_BYTES: usize = PROBES_OFFSET + 1;

/// 2^64 divided by the golden ratio. Multiplying by it mixes a hash into the distance between its probes.
const STRIDE_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The most bytes that a filter may have after its header.
///
/// A filter that would be larger is not made at all, because one that was cut down to size would keep everything.
pub const MAX_FILTER_BYTES: u64 = 1 << 30;

/// Identifies whom a filter is for. It is a hash of the filter's source and of its shard or pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Audience(pub [u8; 16]);

impl Audience {
    /// `recipient` is the UID of a shard, or the name that the shards of a pool share.
    pub fn of(recipient: &str, source: &str) -> Self {
        let digest = Sha256::digest(format!("{source}\n{recipient}"));
        Self(std::array::from_fn(|index| digest[index]))
    }
}

/// What a filter's header says about the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FilterHeader {
    pub audience: Audience,
    /// This number rises from each of a shard's filters to the next.
    pub sequence: u64,
    /// The listing had every key that was live at this time, which is counted from 1970.
    pub snapshot_micros: u64,
    /// The seed of the keys' hashes. Each cycle has a new one, so the next filter misses different orphans.
    pub seed: u64,
    /// How many keys the filter was sized for.
    pub key_count: u64,
}

/// Hashes a key for a filter that has this seed.
pub fn hash_key(key: &[u8], seed: u64) -> u64 {
    xxh3_64_with_seed(key, seed)
}

/// Why some bytes cannot be read as a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("it is cut short")]
    Truncated,
    #[error("it is of a version that this agent does not know: upgrade the agent")]
    UnknownVersion,
}

/// A Bloom filter, held in the form in which it is sent and stored.
pub struct Filter {
    pub header: FilterHeader,
    /// How many bits each key sets.
    probes: u8,
    /// The encoded header, and then the bits.
    bytes: Vec<u8>,
}

/// What the share of a filter's bits that are set says about it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FilterStatistics {
    /// The chance that a key which was never inserted is found.
    pub false_positive_rate: f64,
    /// How many different keys were inserted. It is an estimate if the listing had repeated rows.
    pub distinct_keys: f64,
    /// The standard deviation of that estimate, or zero.
    pub distinct_keys_deviation: f64,
}

/// One bit of a filter.
struct BitPosition {
    /// The index in [`Filter::bytes`].
    byte: usize,
    mask: u8,
}

impl Filter {
    /// Makes an empty filter with room for `header.key_count` keys. Returns `None` if it would be too large.
    pub fn new(header: FilterHeader, false_positive_percent: u32) -> Option<Self> {
        // The best whole number of probes for this rate, and then the size at which that number gives the rate.
        let rate = f64::from(false_positive_percent.clamp(1, 50)) / 100.0;
        let probes = (-rate.log2()).round();
        let bits_per_key = -probes / (1.0 - rate.powf(1.0 / probes)).ln();
        let body_bytes = ((header.key_count as f64 * bits_per_key / 8.0).ceil() as u64).max(1);
        if body_bytes > MAX_FILTER_BYTES {
            return None;
        }

        let probes = probes as u8;
        let mut bytes = vec![0; HEADER_BYTES + body_bytes as usize];
        let mut write = |offset: usize, field: &[u8]| bytes[offset..offset + field.len()].copy_from_slice(field);
        write(0, MAGIC);
        write(SEQUENCE_OFFSET, &header.sequence.to_le_bytes());
        write(SNAPSHOT_OFFSET, &header.snapshot_micros.to_le_bytes());
        write(SEED_OFFSET, &header.seed.to_le_bytes());
        write(KEY_COUNT_OFFSET, &header.key_count.to_le_bytes());
        write(AUDIENCE_OFFSET, &header.audience.0);
        write(PROBES_OFFSET, &[probes]);
        Some(Self { header, probes, bytes })
    }

    /// Reads a filter. This does not detect damage, so the caller must have checked the digest.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, FilterError> {
        if bytes.len() <= HEADER_BYTES {
            return Err(FilterError::Truncated);
        }
        if !bytes.starts_with(MAGIC) {
            return Err(FilterError::UnknownVersion);
        }
        let header = FilterHeader {
            audience: Audience(array_at(&bytes, AUDIENCE_OFFSET)),
            sequence: u64::from_le_bytes(array_at(&bytes, SEQUENCE_OFFSET)),
            snapshot_micros: u64::from_le_bytes(array_at(&bytes, SNAPSHOT_OFFSET)),
            seed: u64::from_le_bytes(array_at(&bytes, SEED_OFFSET)),
            key_count: u64::from_le_bytes(array_at(&bytes, KEY_COUNT_OFFSET)),
        };
        Ok(Self { header, probes: bytes[PROBES_OFFSET], bytes })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// A short hash that two filters share only if they have the same seed and give the same answers.
    pub fn fingerprint(&self) -> String {
        format!("{:016x}", hash_key(&self.bytes[HEADER_BYTES..], self.header.seed))
    }

    /// The SHA-256 of `bytes` in hexadecimal, which is how a publication names its filter.
    pub fn digest(bytes: &[u8]) -> String {
        hex::encode(Sha256::digest(bytes))
    }

    /// Adds a key, given its [`hash_key`] under this filter's seed.
    pub fn insert(&mut self, key_hash: u64) {
        for bit in self.bit_positions(key_hash) {
            self.bytes[bit.byte] |= bit.mask;
        }
    }

    /// Whether the key may have been inserted. The answer is never false for a key that was.
    pub fn may_contain(&self, key: &str) -> bool {
        let key_hash = hash_key(key.as_bytes(), self.header.seed);
        self.bit_positions(key_hash).all(|bit| self.bytes[bit.byte] & bit.mask != 0)
    }

    /// This reads the whole filter.
    pub fn statistics(&self) -> FilterStatistics {
        let bits = &self.bytes[HEADER_BYTES..];
        let bit_count = bits.len() as f64 * 8.0;
        let set_share = bits.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>() as f64 / bit_count;
        let probes = f64::from(self.probes);
        let false_positive_rate = set_share.powf(probes);

        // Each probe of each distinct key sets a random bit, so a bit stays clear with the chance e^-load.
        let load = -(1.0 - set_share).ln();
        let estimate = load * bit_count / probes;
        let deviation = (bit_count * (load.exp() - load - 1.0)).sqrt() / probes;
        let key_count = self.header.key_count as f64;
        if key_count > estimate + 3.0 * deviation {
            FilterStatistics { false_positive_rate, distinct_keys: estimate, distinct_keys_deviation: deviation }
        } else {
            FilterStatistics { false_positive_rate, distinct_keys: key_count, distinct_keys_deviation: 0.0 }
        }
    }

    /// The bit of each of a key's probes. The probes step through the range of a `u64`, and each is then scaled down
    /// to the filter's size.
    fn bit_positions(&self, key_hash: u64) -> impl Iterator<Item = BitPosition> + use<> {
        let bit_count = (self.bytes.len() - HEADER_BYTES) as u128 * 8;
        let stride = (key_hash ^ (key_hash >> 32)).wrapping_mul(STRIDE_MULTIPLIER);
        (0..u64::from(self.probes)).map(move |probe| {
            let unscaled = key_hash.wrapping_add(probe.wrapping_mul(stride));
            let bit = ((u128::from(unscaled) * bit_count) >> 64) as usize;
            BitPosition { byte: HEADER_BYTES + bit / 8, mask: 1 << (bit % 8) }
        })
    }
}

fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[offset + index])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filter(seed: u64, percent: u32, key_count: u64) -> Filter {
        let audience = Audience::of("shard", "catalog");
        let header = FilterHeader { audience, sequence: 1, snapshot_micros: 2, seed, key_count };
        let mut filter = Filter::new(header, percent).unwrap();
        for key in 0..key_count {
            filter.insert(hash_key(format!("live-{key}").as_bytes(), seed));
        }
        filter
    }

    #[test]
    fn version_1_never_changes() {
        let stored = include_bytes!("../../../tests/fixtures/filter-v1.bin");
        assert_eq!(filter(7, 10, 100).as_bytes(), stored);
        let read = Filter::from_bytes(stored.to_vec()).unwrap();
        assert_eq!(read.header, filter(7, 10, 100).header);
        assert!((0..100).all(|key| read.may_contain(&format!("live-{key}"))));
        // From XXH3's own test vectors.
        assert_eq!(
            [hash_key(b"", 0), hash_key(b"", 0x9e37_79b1_85eb_ca8d)],
            [0x2d06_8005_38d3_94c2, 0xa8a6_b918_b2f0_364a]
        );

        let later_version = [&[2], &stored[1..]].concat();
        assert!(Filter::from_bytes(later_version).is_err());
        assert!(Filter::from_bytes(stored[..HEADER_BYTES].into()).is_err());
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
        assert!(Filter::new(FilterHeader { key_count: u64::MAX, ..filter(1, 10, 0).header }, 10).is_none());
    }
}

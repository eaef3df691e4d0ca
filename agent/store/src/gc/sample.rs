//! Estimates, in bounded memory, how far along the order of eviction a survey must go to free a number of bytes.
//! Sorting every evictable blob would give the exact answer, but would need a copy of most of the index.

use std::cmp::Reverse;

use crate::index::Entry;
use crate::{EvictionRank, Id, Limits, Micros};

/// A sample holds about this many blobs. With no more blobs than this it holds them all, and is exact.
const TARGET_SAMPLE_SIZE: u64 = 65_536;

/// A blob's place in the order of eviction. The lowest goes first, and the fields are compared from top to bottom.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The rank by the store's eviction order.
    by_use: EvictionRank,
    /// Of two blobs that rank the same by use, the larger goes first.
    bytes: Reverse<u64>,
    /// The id breaks any remaining tie.
    id: Id,
}

impl Rank {
    /// No blob ranks above this.
    const MAX: Self = Self {
        by_use: EvictionRank { frequency: u8::MAX, last_used: Micros::MAX },
        bytes: Reverse(0),
        id: Id([u64::MAX; 2]),
    };

    pub fn of(entry: &Entry, limits: &Limits, now: Micros) -> Self {
        let by_use = limits.eviction_rank(entry.last_used, entry.uses, now);
        Self { by_use, bytes: Reverse(entry.length()), id: entry.id }
    }

    /// The rank that the same blob would have if it had never been used, which puts it ahead of the others.
    pub fn as_if_never_used(self) -> Self {
        Self { by_use: EvictionRank { frequency: 0, last_used: 0 }, ..self }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.0
    }
}

/// A sample of blobs, weighted by size.
///
/// A blob of `unit_bytes` or more is always drawn. A smaller one is drawn with a probability in proportion to its
/// size, and then counts as a whole unit. One huge blob therefore cannot throw the estimate off.
pub struct Sample {
    unit_bytes: u64,
    /// Makes each survey draw different blobs.
    salt: u64,
    drawn: Vec<Rank>,
}

impl Sample {
    /// Starts a sample of at most `blob_count` blobs, which have `total_bytes` between them.
    pub fn new(total_bytes: u64, blob_count: u64, salt: u64) -> Self {
        let unit_bytes = if blob_count <= TARGET_SAMPLE_SIZE { 1 } else { (total_bytes / TARGET_SAMPLE_SIZE).max(1) };
        Self { unit_bytes, salt, drawn: Vec::new() }
    }

    /// Gives one blob its chance of being drawn.
    pub fn offer(&mut self, rank: Rank) {
        // An id is a hash, so it serves as the random number. Its lowest byte, which picks the partition, is left out.
        let random = (rank.id.0[0] >> 8) ^ self.salt;
        if random % self.unit_bytes < rank.bytes() {
            self.drawn.push(rank);
        }
    }

    /// The highest rank that must be evicted to free `bytes`. If the blobs do not add up to that, it covers them all.
    pub fn cutoff(&mut self, bytes: u64) -> Rank {
        self.drawn.sort_unstable();
        let mut bytes_so_far = 0;
        for rank in &self.drawn {
            bytes_so_far += self.unit_bytes.max(rank.bytes());
            if bytes_so_far >= bytes {
                return *rank;
            }
        }
        Rank::MAX
    }
}

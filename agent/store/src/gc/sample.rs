//! Finds the rank below which a given number of bytes lie, in bounded memory.

use std::cmp::Reverse;

use crate::index::Entry;
use crate::{Id, Limits, Micros};

const ABOUT: u64 = 65_536;

/// The order of eviction: by the policy, and then the larger first. The id makes it total.
pub type Rank = ((u8, Micros), Reverse<u64>, Id);

pub fn rank(entry: &Entry, limits: &Limits, now: Micros) -> Rank {
    (limits.rank(entry.touched, entry.uses, now), Reverse(entry.length()), entry.id)
}

/// A blob of `unit` bytes or more is always in the sample. A smaller one is in it in proportion to its size,
/// and then stands for a whole unit, so that one huge blob cannot throw the estimate.
pub struct Sample {
    unit: u64,
    salt: u64,
    drawn: Vec<Rank>,
}

impl Sample {
    pub fn new(bytes: u64, blobs: u64, salt: u64) -> Self {
        Self { unit: if blobs <= ABOUT { 1 } else { (bytes / ABOUT).max(1) }, salt, drawn: Vec::new() }
    }

    pub fn add(&mut self, rank: Rank) {
        let (_, Reverse(bytes), id) = rank;
        if (id.0[0] >> 8 ^ self.salt) % self.unit < bytes {
            self.drawn.push(rank);
        }
    }

    /// The last rank that has to go for `bytes` to be freed.
    pub fn cut(mut self, bytes: u64) -> Rank {
        self.drawn.sort_unstable();
        let mut sum = 0;
        let enough = |(_, Reverse(size), _): &Rank| {
            sum += self.unit.max(*size);
            sum >= bytes
        };
        self.drawn.iter().copied().find(enough).unwrap_or(((u8::MAX, Micros::MAX), Reverse(0), Id([u64::MAX; 2])))
    }
}

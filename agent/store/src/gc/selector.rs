//! Selects the blobs to evict because of a limit on size. A survey has one selector for the whole store if that is
//! over its limit, and one for each tenant that is near its quota.

use super::sample::{Rank, Sample};

/// Selects the lowest-ranked blobs, up to a number of bytes, in two passes over the index.
pub struct VictimSelector {
    /// How many bytes are still to be selected. The survey may adjust it until the first pass has ended.
    pub bytes_to_evict: u64,
    phase: Phase,
}

enum Phase {
    /// The first pass samples the evictable blobs.
    Sampling(Sample),
    /// The second pass selects the blobs that rank no higher than the cutoff.
    Selecting { cutoff: Rank },
}

impl VictimSelector {
    pub fn new(sample: Sample, bytes_to_evict: u64) -> Self {
        Self { bytes_to_evict, phase: Phase::Sampling(sample) }
    }

    /// Shows the selector an evictable blob in the first pass.
    pub fn observe(&mut self, rank: Rank) {
        if let Phase::Sampling(sample) = &mut self.phase {
            sample.offer(rank);
        }
    }

    /// Ends the first pass, and turns the sample into a cutoff.
    pub fn finish_sampling(&mut self) {
        if let Phase::Sampling(sample) = &mut self.phase {
            let cutoff = sample.cutoff(self.bytes_to_evict);
            self.phase = Phase::Selecting { cutoff };
        }
    }

    /// Shows the selector an evictable blob in the second pass. Returns true, and counts its bytes, if it is to go.
    pub fn select(&mut self, rank: Rank) -> bool {
        let Phase::Selecting { cutoff } = self.phase else { return false };
        if self.bytes_to_evict == 0 || rank > cutoff {
            return false;
        }
        self.bytes_to_evict = self.bytes_to_evict.saturating_sub(rank.bytes());
        true
    }
}

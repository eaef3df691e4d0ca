//! The memory tier: which small blobs are admitted to memory, and which are evicted from it.
//!
//! Every blob is written to disk before it enters the tier, so evicting one from memory costs no I/O. The records
//! themselves are kept in the index, under the same lock as their entries.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::clock::MINUTE;
use crate::index::Index;
use crate::resident::{Resident, memory_cost};
use crate::{Id, Micros};

/// An eviction cycle starts when more than this share of the tier is in use.
const HIGH_WATERMARK: f64 = 0.95;
/// A cycle aims to evict this share of the tier, on top of what is above the watermark.
const EVICTION_RATIO: f64 = 0.05;

/// A blob counts as reused once it has this many uses. A read then promotes it from disk to memory.
pub const MIN_USES_TO_PROMOTE: u8 = 2;
/// A reused blob is *hot* until it has been idle for this long. Hot blobs are the last to leave memory.
const HOT_FOR: Micros = 30 * MINUTE;

/// What one cycle of eviction from the memory tier found and did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryEviction {
    /// The bytes that were in memory before the cycle.
    pub resident: u64,
    /// The bytes that the cycle evicted.
    pub evicted: u64,
}

/// A blob in memory. The order of the fields is the order of eviction.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    is_hot: bool,
    last_used: Micros,
    id: Id,
}

/// Counts the bytes in the memory tier, and keeps them within the limit that each call is given.
#[derive(Default)]
pub struct MemoryTier {
    resident_bytes: Arc<AtomicU64>,
}

impl MemoryTier {
    pub fn resident_bytes(&self) -> u64 {
        self.resident_bytes.load(Relaxed)
    }

    /// Counts a record into the tier, if there is space for it. The caller puts the result in the index.
    pub fn admit(&self, record: Bytes, limit: u64) -> Option<Resident> {
        // One blob should not take more than a cycle frees.
        if memory_cost(&record) as f64 > limit as f64 * EVICTION_RATIO {
            return None;
        }
        Resident::try_new(record, &self.resident_bytes, limit)
    }

    pub fn is_above_watermark(&self, limit: u64) -> bool {
        self.resident_bytes() as f64 > limit as f64 * HIGH_WATERMARK
    }

    /// Runs one cycle of eviction. Returns `None` if the tier is not above its watermark.
    ///
    /// The amount to evict depends only on the bytes in memory. Blobs that are only on disk have no part in it.
    pub fn evict(&self, index: &Index, limit: u64, now: Micros) -> Option<MemoryEviction> {
        let resident = self.resident_bytes();
        if !self.is_above_watermark(limit) {
            return None;
        }
        let excess = resident as f64 - limit as f64 * HIGH_WATERMARK;
        let full_target = excess + limit as f64 * EVICTION_RATIO;
        // Hot blobs go only after all the others, and only until this smaller target is met.
        let minimum_target = excess.max(full_target / 2.0);

        let mut evicted = 0;
        for candidate in candidates_in_eviction_order(index, now) {
            let target = if candidate.is_hot { minimum_target } else { full_target };
            if evicted as f64 >= target {
                break;
            }
            let mut partition = index.lock_for(candidate.id);
            if let Some(removed) = partition.residents.remove(&candidate.id) {
                evicted += memory_cost(&removed.record);
            }
        }
        Some(MemoryEviction { resident, evicted })
    }
}

fn candidates_in_eviction_order(index: &Index, now: Micros) -> Vec<Candidate> {
    let mut candidates = Vec::new();
    for partition in index.lock_each() {
        for entry in partition.residents.keys().filter_map(|id| partition.get(*id)) {
            let is_hot = entry.uses >= MIN_USES_TO_PROMOTE && now.saturating_sub(entry.last_used) < HOT_FOR;
            candidates.push(Candidate { is_hot, last_used: entry.last_used, id: entry.id });
        }
    }
    candidates.sort_unstable();
    candidates
}

//! The memory tier. Every blob is offloaded to disk as it is written, so to evict one from here is only to forget it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use crate::index::Index;
use crate::{Id, Micros};

/// A cycle starts when this share of the tier is in use, and aims to evict the other share.
const WATERMARK: f64 = 0.95;
const RATIO: f64 = 0.05;
/// What the allocator and the table take for each resident.
const OVERHEAD: u64 = 128;
/// A blob is promoted by this read, and from then on is soft-pinned until it has been idle for `PINNED_FOR`.
pub const REUSED: u8 = 2;
const PINNED_FOR: Micros = 1_800_000_000;

pub type Residents = HashMap<Id, Resident>;

/// A record in memory. It counts itself in when made and out when dropped, so no path can leave the count wrong.
pub struct Resident {
    pub record: Bytes,
    total: Arc<AtomicU64>,
}

fn cost(record: &Bytes) -> u64 {
    record.len() as u64 + OVERHEAD
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.total.fetch_sub(cost(&self.record), Relaxed);
    }
}

/// What one cycle of eviction found and did, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub resident: u64,
    pub evicted: u64,
}

#[derive(Default)]
pub struct Memory(Arc<AtomicU64>);

impl Memory {
    pub fn resident(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn admit(&self, record: Bytes, limit: u64) -> Option<Resident> {
        let fits = |total: u64| Some(total + cost(&record)).filter(|total| *total <= limit);
        // One blob should not take more than a cycle frees.
        (cost(&record) as f64 <= limit as f64 * RATIO && self.0.fetch_update(Relaxed, Relaxed, fits).is_ok())
            .then(|| Resident { record, total: self.0.clone() })
    }

    pub fn is_pressed(&self, limit: u64) -> bool {
        self.resident() as f64 > limit as f64 * WATERMARK
    }

    /// The quota is a share of the bytes that are resident. What is only on disk has no part in it.
    pub fn cycle(&self, index: &Index, limit: u64, now: Micros) -> Option<Cycle> {
        let resident = Some(self.resident()).filter(|_| self.is_pressed(limit))?;
        let excess = resident as f64 - limit as f64 * WATERMARK;
        let quota = excess + limit as f64 * RATIO;
        let lower_bound = excess.max(quota / 2.0);

        let mut candidates = Vec::new();
        for part in index.parts() {
            let entries = part.residents.keys().filter_map(|id| part.get(*id));
            candidates.extend(entries.map(|entry| {
                (entry.uses >= REUSED && now.saturating_sub(entry.touched) < PINNED_FOR, entry.touched, entry.id)
            }));
        }
        candidates.sort_unstable();
        let mut evicted = 0;
        for (pinned, _, id) in candidates {
            // The first pass spares what is soft-pinned. The second takes it too, but only to the lower bound.
            if evicted as f64 >= if pinned { lower_bound } else { quota } {
                break;
            }
            evicted += index.of(id).residents.remove(&id).map_or(0, |gone| cost(&gone.record));
        }
        Some(Cycle { resident, evicted })
    }
}

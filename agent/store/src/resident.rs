//! A blob's record while it is held in the memory tier. The index owns these, and `memory` decides which to keep.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

/// What the allocator and the hash table take for each resident, on top of its record.
const OVERHEAD_BYTES: u64 = 128;

/// A record in the memory tier.
///
/// It adds its cost to the tier's total when it is created, and subtracts it when it is dropped. No way of removing
/// one can therefore leave the total wrong.
pub struct Resident {
    pub record: Bytes,
    tier_bytes: Arc<AtomicU64>,
}

impl Resident {
    /// Adds the record's cost to `tier_bytes`. Returns `None` instead if that would take the total over `limit`.
    pub fn try_new(record: Bytes, tier_bytes: &Arc<AtomicU64>, limit: u64) -> Option<Self> {
        let cost = memory_cost(&record);
        let add_if_it_fits = |total: u64| (total + cost <= limit).then_some(total + cost);
        tier_bytes.fetch_update(Relaxed, Relaxed, add_if_it_fits).ok()?;
        Some(Self { record, tier_bytes: tier_bytes.clone() })
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.tier_bytes.fetch_sub(memory_cost(&self.record), Relaxed);
    }
}

/// How many bytes a record counts for in the memory tier.
pub fn memory_cost(record: &Bytes) -> u64 {
    record.len() as u64 + OVERHEAD_BYTES
}

//! The figures that a store reports, for the shard's status and metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;

/// The running totals behind the fields of [`Stats`] that have the same names.
#[derive(Default)]
pub(crate) struct Counters {
    pub memory_hits: AtomicU64,
    pub disk_hits: AtomicU64,
    pub written_bytes: AtomicU64,
    pub copied_bytes: AtomicU64,
    pub damaged_blobs: AtomicU64,
    pub memory_evicted_bytes: AtomicU64,
}

/// A store's present sizes, and its totals since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The size of all the store's files except the reserve.
    pub disk_bytes: u64,
    /// The journal's part of `disk_bytes`.
    pub journal_bytes: u64,
    pub reserve_bytes: u64,
    /// The size of the blobs that the store holds, with their keys and checksums.
    pub live_bytes: u64,
    /// The size of what is in the memory tier.
    pub memory_bytes: u64,
    /// How many reads have found their blob in the memory tier.
    pub memory_hits: u64,
    /// How many reads have found their blob only on disk.
    pub disk_hits: u64,
    /// The total size of the new blobs that have been stored.
    pub written_bytes: u64,
    /// The total that compaction has copied.
    pub copied_bytes: u64,
    /// How many blobs have been dropped because they were damaged.
    pub damaged_blobs: u64,
    /// The total that has been evicted from the memory tier.
    pub memory_evicted_bytes: u64,
}

impl Store {
    pub fn stats(&self) -> Stats {
        let counters = &self.counters;
        Stats {
            disk_bytes: self.segments.total_bytes() + self.journal.total_bytes(),
            journal_bytes: self.journal.total_bytes(),
            reserve_bytes: self.reserve.bytes(),
            live_bytes: self.tenants.live_bytes(),
            memory_bytes: self.memory.resident_bytes(),
            memory_hits: counters.memory_hits.load(Relaxed),
            disk_hits: counters.disk_hits.load(Relaxed),
            written_bytes: counters.written_bytes.load(Relaxed),
            copied_bytes: counters.copied_bytes.load(Relaxed),
            damaged_blobs: counters.damaged_blobs.load(Relaxed),
            memory_evicted_bytes: counters.memory_evicted_bytes.load(Relaxed),
        }
    }
}

//! The [`Store`] itself: its state, how it is opened, and the bookkeeping that its operations share.
//!
//! The operations are in the child modules:
//!
//! - `read` finds blobs, `reader` reads them, and `verify` deals with the damage that a read meets.
//! - `write` stores and deletes blobs, `upload` streams a large one in, and `append` finds space in the segments.
//! - `inventory` lists the blobs, and moves them into and out of the trash.
//! - `durability` syncs, takes checkpoints and closes the store.

mod append;
mod durability;
mod inventory;
mod read;
mod reader;
mod stats;
mod upload;
mod verify;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, RwLock};

use crate::clock::MINUTE;
use crate::dir::Dir;
use crate::index::{Entry, Index, Partition};
use crate::journal::{Journal, JournalRecord, PatrolProgress};
use crate::memory::{MemoryEviction, MemoryTier};
use crate::open_segments::OpenSegments;
use crate::recover::recover;
use crate::reserve::ReserveFile;
use crate::segment::Segments;
use crate::{Clock, Error, Id, Limits, Micros, Tenants, Usage};
use durability::SyncState;
pub use inventory::{Cursor, ListedBlob, TrashAction};
pub use reader::{Reader, Stat};
use stats::Counters;
pub use stats::Stats;
pub use upload::Upload;

/// Garbage collection makes space for a refused write within this time, or not at all.
const REFUSED_WRITE_LIFETIME: Micros = MINUTE;

/// The largest write that has lately been refused for lack of space.
#[derive(Clone, Copy, Default)]
struct RefusedWrite {
    bytes: u64,
    last_refused: Micros,
}

/// An open blob store. Any number of threads may use it at once.
pub struct Store {
    pub(crate) dir: Dir,
    pub(crate) index: Index,
    pub(crate) segments: Segments,
    pub(crate) open_segments: OpenSegments,
    pub(crate) journal: Journal,
    memory: MemoryTier,
    pub(crate) reserve: ReserveFile,
    pub(crate) tenants: Arc<Tenants>,
    pub(crate) counters: Counters,
    pub(crate) patrol: Mutex<PatrolProgress>,
    /// The total size of the segments at which the filesystem has no more space to give the store.
    filesystem_ceiling: AtomicU64,
    opened_at: Micros,
    /// The journal has missed a use or an eviction, which only a checkpoint can make up for.
    is_journal_behind: AtomicBool,
    refused_write: Mutex<RefusedWrite>,
    /// Notified when the memory tier is above its watermark.
    memory_pressure: Condvar,
    /// Guards nothing. A wait on `memory_pressure` needs a lock.
    memory_pressure_lock: Mutex<()>,
    limits: RwLock<Arc<Limits>>,
    /// This lock is held for the whole of a sync or a checkpoint.
    sync_state: Mutex<SyncState>,
    clock: Clock,
    /// How far the journal's latest time was ahead of the clock when the store was opened.
    clock_offset: Micros,
}

impl Store {
    /// Opens the store in `dir`, which may be empty.
    ///
    /// Opening writes nothing. The store never touches a file in `dir` whose name is not one of its own.
    pub fn open(dir: Dir, limits: Limits, clock: Clock) -> Result<Arc<Self>, Error> {
        let recovered = recover(&dir, clock())?;
        let clock_offset = recovered.latest_time.saturating_sub(clock());
        let journal = Journal::new(recovered.journal_files);
        let sync_state = SyncState::new(journal.total_bytes(), recovered.had_unclean_stop);
        Ok(Arc::new(Self {
            dir,
            index: Index::new(recovered.partitions),
            segments: Segments::new(recovered.segments, recovered.next_segment_id),
            open_segments: OpenSegments::default(),
            journal,
            memory: MemoryTier::default(),
            reserve: ReserveFile::new(recovered.reserve_bytes),
            tenants: Arc::new(Tenants::restore(recovered.tenants)),
            counters: Counters::default(),
            patrol: Mutex::new(recovered.patrol),
            filesystem_ceiling: AtomicU64::new(u64::MAX),
            opened_at: clock() + clock_offset,
            is_journal_behind: AtomicBool::new(false),
            refused_write: Mutex::default(),
            memory_pressure: Condvar::new(),
            memory_pressure_lock: Mutex::new(()),
            limits: RwLock::new(Arc::new(limits)),
            sync_state: Mutex::new(sync_state),
            clock,
            clock_offset,
        }))
    }

    /// The store's time. It follows the clock, but is never before a time that the journal held at opening.
    pub fn now(&self) -> Micros {
        (self.clock)().saturating_add(self.clock_offset)
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.limits.read().clone()
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.write() = Arc::new(limits);
    }

    /// Refuses writes once the segments have grown by `bytes` from their present size, whatever the capacity.
    pub fn set_filesystem_allowance(&self, bytes: u64) {
        let ceiling = self.segments.total_bytes().saturating_add(bytes);
        self.filesystem_ceiling.store(ceiling, SeqCst);
    }

    /// The usage of each tenant that holds a blob, or that has a write waiting for space.
    pub fn usage(&self) -> Vec<Usage> {
        self.tenants.usage().into_iter().filter(|usage| !usage.is_vacant()).collect()
    }

    /// The size of the largest write that was lately refused and is waiting for space, or zero if there is none.
    pub fn refused_write_bytes(&self) -> u64 {
        let refused = *self.refused_write.lock();
        let is_recent = self.now().saturating_sub(refused.last_refused) < REFUSED_WRITE_LIFETIME;
        if is_recent { refused.bytes } else { 0 }
    }

    /// Runs `write`. If that fails for lack of space, remembers that a write of `bytes` is waiting.
    fn track_refusal<T>(&self, bytes: u64, write: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let result = write();
        if matches!(result, Err(Error::Full | Error::DiskFull)) {
            let largest = self.refused_write_bytes().max(bytes);
            let refused = RefusedWrite { bytes: largest, last_refused: self.now() };
            *self.refused_write.lock() = refused;
        }
        result
    }

    /// Forgets the writes that were refused, once garbage collection has done what it can for them.
    pub(crate) fn forget_refused_writes(&self) {
        *self.refused_write.lock() = RefusedWrite::default();
        self.tenants.forget_refused_writes();
    }

    /// Takes an entry out of the index, and releases what it held. The caller must journal the removal.
    pub(crate) fn remove_entry(&self, partition: &mut Partition, id: Id) {
        if let Some(removed) = partition.remove(id) {
            self.release_entry(partition, &removed);
        }
    }

    /// Releases what a removed or replaced entry held in the memory tier, in its segment and in its tenant's usage.
    fn release_entry(&self, partition: &mut Partition, old: &Entry) {
        partition.residents.remove(&old.id);
        self.segments.get(old.segment_id).live_bytes.fetch_sub(old.length(), SeqCst);
        self.tenants.release(old.tenant_slot, old.length());
    }

    /// Journals a change that goes ahead even if the append fails, because a full disk must stop neither reads nor
    /// eviction. The next checkpoint makes up for a failure.
    pub(crate) fn journal_best_effort(&self, records: impl IntoIterator<Item = JournalRecord>) {
        if self.journal.append(&self.dir, records).is_err() {
            self.is_journal_behind.store(true, SeqCst);
        }
    }

    /// Puts a small blob's record in the memory tier, if there is space for it.
    fn promote_to_memory(&self, partition: &mut Partition, id: Id, record: Bytes, memory_limit: u64) {
        if let Some(resident) = self.memory.admit(record, memory_limit) {
            partition.residents.insert(id, resident);
        }
        if self.memory.is_above_watermark(memory_limit) {
            self.memory_pressure.notify_one();
        }
    }

    /// Blocks until a read or a write finds the memory tier above its watermark, or until `timeout` has passed.
    /// The caller should then call [`Store::evict_memory`].
    pub fn wait_for_memory_pressure(&self, timeout: Duration) {
        let mut guard = self.memory_pressure_lock.lock();
        self.memory_pressure.wait_for(&mut guard, timeout);
    }

    /// Runs one cycle of eviction from the memory tier. Returns `None` if the tier is not above its watermark.
    pub fn evict_memory(&self) -> Option<MemoryEviction> {
        let eviction = self.memory.evict(&self.index, self.limits().memory, self.now())?;
        self.counters.memory_evicted_bytes.fetch_add(eviction.evicted, Relaxed);
        Some(eviction)
    }
}

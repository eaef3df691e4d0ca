//! The store itself: opening, chores and closing.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, RwLock};

use crate::dir::Dir;
use crate::index::{Entry, Index, PARTS, Part};
use crate::journal::{Journal, LINE, Line, MOST_PER_BLOB, Mark, Patrol};
use crate::log::Heads;
use crate::memory::{Cycle, Memory};
use crate::recover::recover;
use crate::reserve::Reserve;
use crate::segment::Segments;
use crate::{Clock, Error, Id, Limits, Micros, Tenants, Usage};

const SYNC_EVERY: Micros = 5_000_000;
/// A write that was refused is made room for within this time, or not at all.
const WANTED_FOR: Micros = 60_000_000;
const MOST_JOURNALS: usize = 4;

/// Running totals since the store was opened.
#[derive(Default)]
pub(crate) struct Counters {
    pub memory_hits: AtomicU64,
    pub disk_hits: AtomicU64,
    pub written: AtomicU64,
    pub copied: AtomicU64,
    pub damaged: AtomicU64,
    pub memory_evicted: AtomicU64,
}

/// Levels, and totals since the store was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// All of the store's files but the reserve.
    pub disk_bytes: u64,
    pub journal_bytes: u64,
    pub reserve_bytes: u64,
    pub live_bytes: u64,
    pub memory_bytes: u64,
    pub memory_hits: u64,
    pub disk_hits: u64,
    pub written_bytes: u64,
    pub copied_bytes: u64,
    pub damaged_blobs: u64,
    pub memory_evicted_bytes: u64,
}

/// Held while syncing or taking a checkpoint.
#[derive(Default)]
struct Durable {
    synced: Micros,
    /// The journal's size if nothing has been written since the last sync began.
    journal_bytes: u64,
    /// The journal has the end of a process that was killed.
    unclean: bool,
    /// Where a checkpoint that failed has got to.
    next_part: Option<usize>,
    closed: bool,
}

pub struct Store {
    pub(crate) dir: Dir,
    pub(crate) index: Index,
    pub(crate) segments: Segments,
    pub(crate) heads: Heads,
    pub(crate) journal: Journal,
    pub(crate) memory: Memory,
    pub(crate) reserve: Reserve,
    pub(crate) tenants: Arc<Tenants>,
    pub(crate) counters: Counters,
    pub(crate) patrol: Mutex<Patrol>,
    pub(crate) filesystem_ceiling: AtomicU64,
    pub(crate) opened: Micros,
    /// The journal has missed a use or an eviction, which only a checkpoint can make up for.
    pub(crate) journal_behind: AtomicBool,
    /// The largest write that has lately been refused for lack of room, and when.
    pub(crate) wanted: Mutex<(u64, Micros)>,
    pub(crate) chores: (Mutex<()>, Condvar),
    limits: RwLock<Arc<Limits>>,
    durable: Mutex<Durable>,
    clock: Clock,
    /// How far the journal's time was ahead of the clock.
    lead: Micros,
}

impl Store {
    /// Writes nothing, and touches no file in `dir` whose name is not one of its own.
    pub fn open(dir: Dir, limits: Limits, clock: Clock) -> Result<Arc<Self>, Error> {
        let found = recover(&dir, clock())?;
        let lead = found.latest.saturating_sub(clock());
        let journal = Journal::new(found.journals);
        let durable = Durable { journal_bytes: journal.bytes(), unclean: found.unclean, ..Durable::default() };
        Ok(Arc::new(Self {
            index: Index::new(found.parts),
            segments: Segments::new(found.segments, found.next_segment),
            heads: Heads::default(),
            memory: Memory::default(),
            reserve: Reserve::new(found.reserve),
            tenants: Arc::new(Tenants::restore(found.tenants)),
            counters: Counters::default(),
            patrol: Mutex::new(found.patrol),
            filesystem_ceiling: u64::MAX.into(),
            opened: clock() + lead,
            journal_behind: false.into(),
            wanted: Mutex::default(),
            chores: Default::default(),
            limits: RwLock::new(Arc::new(limits)),
            durable: Mutex::new(durable),
            dir,
            journal,
            clock,
            lead,
        }))
    }

    pub fn now(&self) -> Micros {
        (self.clock)().saturating_add(self.lead)
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.limits.read().clone()
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.write() = Arc::new(limits);
    }

    /// Refuses writes once the files have grown by this much, whatever the capacity.
    pub fn set_filesystem_room(&self, bytes: u64) {
        self.filesystem_ceiling.store(self.segments.bytes().saturating_add(bytes), SeqCst);
    }

    /// The size of a write that is waiting for room, or zero.
    pub fn wanted(&self) -> u64 {
        let (bytes, when) = *self.wanted.lock();
        if self.now().saturating_sub(when) < WANTED_FOR { bytes } else { 0 }
    }

    /// The tenants that hold something.
    pub fn usage(&self) -> Vec<Usage> {
        self.tenants.usage().into_iter().filter(|usage| usage.blobs > 0 || usage.wanted > 0).collect()
    }

    pub fn stats(&self) -> Stats {
        let counters = &self.counters;
        Stats {
            disk_bytes: self.segments.bytes() + self.journal.bytes(),
            journal_bytes: self.journal.bytes(),
            reserve_bytes: self.reserve.bytes(),
            live_bytes: self.tenants.live(),
            memory_bytes: self.memory.resident(),
            memory_hits: counters.memory_hits.load(Relaxed),
            disk_hits: counters.disk_hits.load(Relaxed),
            written_bytes: counters.written.load(Relaxed),
            copied_bytes: counters.copied.load(Relaxed),
            damaged_blobs: counters.damaged.load(Relaxed),
            memory_evicted_bytes: counters.memory_evicted.load(Relaxed),
        }
    }

    /// Takes an entry out of the index and of every count. The journal is the caller's business.
    pub(crate) fn forget(&self, part: &mut Part, id: Id) {
        if let Some(old) = part.remove(id) {
            self.release(part, &old);
        }
    }

    pub(crate) fn release(&self, part: &mut Part, old: &Entry) {
        part.residents.remove(&old.id);
        self.segments.get(old.segment).live.fetch_sub(old.length(), SeqCst);
        self.tenants.release(old.tenant, old.length());
    }

    /// For a change that may go ahead without its line: a full disk must stop neither reads nor eviction.
    pub(crate) fn note(&self, lines: impl IntoIterator<Item = Line>) {
        if self.journal.append(&self.dir, lines).is_err() {
            self.journal_behind.store(true, SeqCst);
        }
    }

    /// Returns when the memory tier needs a cycle, or after `longest`.
    pub fn wait_for_chores(&self, longest: Duration) {
        self.chores.1.wait_for(&mut self.chores.0.lock(), longest);
    }

    /// One cycle of the memory tier's eviction, if it is above its watermark.
    pub fn evict_memory(&self) -> Option<Cycle> {
        let cycle = self.memory.cycle(&self.index, self.limits().memory, self.now())?;
        self.counters.memory_evicted.fetch_add(cycle.evicted, Relaxed);
        Some(cycle)
    }

    /// Syncs and takes a checkpoint, if either is due. Call it about once a second.
    pub fn housekeep(&self) -> Result<(), Error> {
        let mut durable = self.durable.lock();
        let blobs: u64 = self.tenants.usage().iter().map(|usage| usage.blobs).sum();
        let slack = (self.limits().capacity / 256).min(1 << 20);
        let most = if self.wanted() > 0 { blobs * LINE as u64 * 3 / 2 } else { blobs * MOST_PER_BLOB };
        let due = self.now().saturating_sub(durable.synced) >= SYNC_EVERY;
        let needs_checkpoint = self.journal.bytes() > most + slack
            || self.journal.older_files() > MOST_JOURNALS
            || durable.unclean
            || (due && (durable.next_part.is_some() || self.journal_behind.load(SeqCst)));
        match () {
            () if durable.closed => Ok(()),
            // It must not take the room that compaction needs.
            () if needs_checkpoint && self.reserve.ensure(&self.dir, self.limits().segment()).is_ok() => {
                self.checkpoint(&mut durable, false)
            }
            () if due && self.journal.bytes() != durable.journal_bytes => self.sync_with(&mut durable, false),
            () => Ok(()),
        }
    }

    /// Makes every write so far outlast a power cut.
    pub fn sync(&self) -> Result<(), Error> {
        self.sync_with(&mut self.durable.lock(), false)
    }

    fn sync_with(&self, durable: &mut Durable, closed: bool) -> Result<(), Error> {
        let (synced, bytes, tip) = (self.now(), self.journal.bytes(), self.journal.tip());
        durable.synced = synced;
        self.segments.sync(&self.dir)?;
        self.dir.sync()?;
        tip.iter().try_for_each(|(file, _)| file.sync())?;
        let (lines, patrol) = (tip.map_or(0, |(_, lines)| lines), *self.patrol.lock());
        self.note([Line::Mark(Mark { synced, lines, patrol, closed })]);
        durable.journal_bytes = bytes + LINE as u64;
        Ok(())
    }

    /// After a failure it goes on where it stopped, or each try on a full disk would take more of it.
    fn checkpoint(&self, durable: &mut Durable, closing: bool) -> Result<(), Error> {
        if durable.next_part.is_none() {
            self.sync_with(durable, false)?;
            self.journal.turn_over()?;
        }
        if durable.next_part.is_none() || closing {
            self.journal_behind.store(false, SeqCst);
            durable.next_part = Some(0);
        }
        while let Some(number) = durable.next_part.filter(|number| *number < PARTS) {
            self.journal.append(&self.dir, self.index.part(number).entries().iter().copied().map(Line::Set))?;
            durable.next_part = Some(number + 1);
        }
        self.sync_with(durable, closing)?;
        self.journal.remove_older(&self.dir)?;
        (durable.unclean, durable.next_part) = (false, None);
        Ok(())
    }

    /// Writes down the exact order of use, refuses further changes, and lets another process have the directory.
    pub fn close(&self) -> Result<(), Error> {
        let mut durable = self.durable.lock();
        let result = match self.journal.tip() {
            Some(_) if !durable.closed => self.checkpoint(&mut durable, true),
            _ => Ok(()),
        };
        durable.closed = true;
        self.journal.close();
        self.dir.unlock();
        result
    }
}

//! The compaction of one segment: copying its live records elsewhere, so that the file can be removed.
//!
//! No lock on the index is held during a copy. A record is copied and synced first, and the index is pointed at the
//! copy only if the blob has not changed meanwhile.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::verifier::Verifier;
use crate::dir::{File, WriteLifetime};
use crate::index::Entry;
use crate::journal::JournalRecord;
use crate::open_segments::Stream;
use crate::segment::{Reservation, Segment};
use crate::{Error, Kind, Limits, Store};

/// Adjacent records are copied in one call, up to about this many bytes.
const MAX_RUN_BYTES: u64 = 1 << 20;
/// A run is also kept to an eighth of a segment, since it must fit whole into the segment that it is copied to.
const MIN_RUNS_PER_SEGMENT: u64 = 8;

/// The work of emptying one segment.
pub struct Compaction {
    pub source: Arc<Segment>,
    /// The records that were live when the work began, and that have not been moved yet. The next to move is last.
    remaining: Vec<Entry>,
    /// If the source is marked as damaged, each of its records is verified before any is moved.
    verifier: Option<Verifier>,
    /// The copy of a large blob, if it takes more than one step.
    large_copy: Option<LargeBlobCopy>,
    pub copied_bytes: u64,
}

/// A large blob's new dedicated segment, while it is being filled.
struct LargeBlobCopy {
    destination: Reservation,
    copied_bytes: u64,
}

impl Drop for LargeBlobCopy {
    /// Seals the segment, so that it is collected if it was left half filled.
    fn drop(&mut self) {
        self.destination.segment.seal();
    }
}

/// Live records that are adjacent in the source, in the order of their offsets. There is at least one.
struct Run {
    entries: Vec<Entry>,
}

impl Run {
    fn offset(&self) -> u64 {
        self.entries[0].offset()
    }

    fn length(&self) -> u64 {
        self.entries.iter().map(Entry::length).sum()
    }

    /// Whether `next` starts where the run ends, and the run is still shorter than `max_bytes`.
    fn can_take(&self, next: &Entry, max_bytes: u64) -> bool {
        let last = &self.entries[self.entries.len() - 1];
        let is_adjacent = last.offset() + last.length() == next.offset();
        is_adjacent && next.offset() - self.offset() < max_bytes
    }
}

/// The small blobs that one step moves.
#[derive(Default)]
struct Batch {
    runs: Vec<Run>,
    bytes: u64,
    /// How many of the remaining entries the batch deals with, including those that are no longer live.
    entries_covered: usize,
}

impl Compaction {
    /// Seals the source if it is open, and finds its live records.
    pub fn new(store: &Store, source: Arc<Segment>) -> Self {
        store.open_segments.seal(&source);
        let remaining =
            if source.has_live_bytes() { store.index.entries_in_segments(|id| id == source.id) } else { Vec::new() };
        let verifier = source.is_damaged.load(SeqCst).then(|| Verifier::for_damaged_segment(remaining.clone()));
        Self { source, remaining, verifier, large_copy: None, copied_bytes: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Verifies or copies about `budget` bytes, and returns how many.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> Result<u64, Error> {
        if let Some(verifier) = &mut self.verifier
            && !verifier.is_done()
        {
            return Ok(verifier.step(store, budget));
        }

        let result = match self.source.placement {
            Some(kind) => self.move_small_blobs(store, kind, budget),
            None => self.move_large_blob(store, budget),
        };
        match result {
            Ok(copied_bytes) => {
                self.copied_bytes += copied_bytes;
                Ok(copied_bytes)
            }
            Err(Error::Io(error)) => {
                // The source may be to blame. Marking it makes the next attempt verify it record by record.
                let was_marked = self.source.is_damaged.swap(true, SeqCst);
                let is_data_missing = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof);
                if is_data_missing && !was_marked {
                    // Verifying drops the records that are gone, so the next attempt need not wait for another plan.
                    self.restart(store);
                    return Ok(0);
                }
                Err(Error::Io(error))
            }
            Err(error) => Err(error),
        }
    }

    fn restart(&mut self, store: &Store) {
        let copied_bytes = self.copied_bytes;
        *self = Self::new(store, self.source.clone());
        self.copied_bytes = copied_bytes;
    }

    /// Moves about `budget` bytes of records to the open segment for survivors. Returns the number of bytes copied.
    fn move_small_blobs(&mut self, store: &Store, kind: Kind, budget: u64) -> Result<u64, Error> {
        let limits = store.limits();
        let batch = self.next_batch(store, &limits, budget);

        let mut destinations: Vec<Reservation> = Vec::new();
        for run in &batch.runs {
            let source_file = self.source.file(&store.dir)?;
            let length = run.length();
            let copy_run = |file: &File, offset| file.copy_from(&source_file, run.offset(), offset, length);
            destinations.push(store.append(kind, Stream::Survivors, length, &limits, copy_run)?);
        }

        // The copies must be on the disk before the journal points to them, or a power cut could lose both the copies
        // and the way back to the originals.
        for same_segment in destinations.chunk_by(|a, b| a.segment.id == b.segment.id) {
            same_segment[0].file.sync()?;
        }

        for (run, destination) in batch.runs.iter().zip(&mut destinations) {
            for entry in &run.entries {
                let new_offset = destination.offset + entry.offset() - run.offset();
                self.point_index_at_copy(store, entry, destination, new_offset)?;
            }
        }
        self.remaining.truncate(self.remaining.len() - batch.entries_covered);
        store.counters.copied_bytes.fetch_add(batch.bytes, Relaxed);
        Ok(batch.bytes)
    }

    /// Groups about `budget` bytes of the remaining records into runs, and skips those that are no longer live.
    fn next_batch(&self, store: &Store, limits: &Limits, budget: u64) -> Batch {
        let max_run_bytes = MAX_RUN_BYTES.min(limits.segment_bytes() / MIN_RUNS_PER_SEGMENT).min(budget);
        let mut batch = Batch::default();
        for entry in self.remaining.iter().rev() {
            if batch.bytes >= budget {
                break;
            }
            batch.entries_covered += 1;
            if !is_still_live(store, entry) {
                continue;
            }

            batch.bytes += entry.length();
            match batch.runs.last_mut() {
                Some(run) if run.can_take(entry, max_run_bytes) => run.entries.push(*entry),
                _ => batch.runs.push(Run { entries: vec![*entry] }),
            }
        }
        batch
    }

    /// Copies up to `budget` bytes of a large blob to a new dedicated segment. Returns the number of bytes copied.
    fn move_large_blob(&mut self, store: &Store, budget: u64) -> Result<u64, Error> {
        let entry = match self.remaining.last() {
            Some(entry) if is_still_live(store, entry) => *entry,
            _ => {
                self.remaining.clear();
                return Ok(0);
            }
        };
        let mut copy = match self.large_copy.take() {
            Some(copy) => copy,
            None => match self.start_large_copy(store, &entry)? {
                Some(copy) => copy,
                None => return Ok(0),
            },
        };

        let length = budget.min(entry.length() - copy.copied_bytes);
        let source_offset = entry.offset() + copy.copied_bytes;
        let destination_offset = copy.destination.offset + copy.copied_bytes;
        let file = &copy.destination.file;
        file.copy_from(self.source.file(&store.dir)?.as_ref(), source_offset, destination_offset, length)?;
        file.sync()?;
        store.counters.copied_bytes.fetch_add(length, Relaxed);
        copy.copied_bytes += length;

        if copy.copied_bytes < entry.length() {
            self.large_copy = Some(copy);
        } else {
            let new_offset = copy.destination.offset;
            self.point_index_at_copy(store, &entry, &mut copy.destination, new_offset)?;
            self.remaining.clear();
        }
        Ok(length)
    }

    /// Creates the segment that a large blob is copied to. If there is no space for the blob, ends the compaction and
    /// returns `None`.
    fn start_large_copy(&mut self, store: &Store, entry: &Entry) -> Result<Option<LargeBlobCopy>, Error> {
        let destination = store.segments.create(&store.dir, None, store.now())?;
        let mut copy = LargeBlobCopy { destination, copied_bytes: 0 };
        copy.destination.file.hint_lifetime(WriteLifetime::Long);

        // The space that is kept back for survivors is too small for a large blob, so this one must fit as a new blob.
        if store.extend_reservation(&mut copy.destination, entry.length(), Stream::NewBlobs, &store.limits()).is_err() {
            // The blob stays where it is for now. Both reasons for moving it are cleared, or every plan would retry.
            self.source.last_written.store(store.now(), SeqCst);
            self.source.is_damaged.store(false, SeqCst);
            self.remaining.clear();
            return Ok(None);
        }
        Ok(Some(copy))
    }

    /// Points the index at the copy of a record. If the blob has been overwritten or removed meanwhile, that change
    /// wins, and the copy becomes garbage.
    fn point_index_at_copy(
        &self,
        store: &Store,
        original: &Entry,
        destination: &mut Reservation,
        new_offset: u64,
    ) -> Result<(), Error> {
        let mut partition = store.index.lock_for(original.id);
        let Some(entry) = partition.get_mut_if_current(original) else { return Ok(()) };
        let moved = entry.with_location(destination.segment.id, new_offset, original.length());
        store.journal.append(&store.dir, [JournalRecord::Set(moved)])?;

        *entry = moved;
        destination.commit(original.length());
        self.source.live_bytes.fetch_sub(original.length(), SeqCst);
        Ok(())
    }
}

fn is_still_live(store: &Store, entry: &Entry) -> bool {
    store.index.lock_for(entry.id).is_current(entry)
}

//! Making the store's state last: syncs, checkpoints of the journal, and the clean close.

use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::clock::SECOND;
use crate::index::PARTITION_COUNT;
use crate::journal::{self, JournalRecord, RECORD_LENGTH, SyncPoint};
use crate::{Error, Micros};

const SYNC_INTERVAL: Micros = 5 * SECOND;

/// Each run of the store that writes leaves a journal file. A checkpoint is taken when there are more than this many.
const MAX_OLD_JOURNAL_FILES: usize = 4;
/// While a write is waiting for space, the journal may have only one and a half records for each blob.
const MAX_JOURNAL_BYTES_PER_BLOB_WHEN_FULL: u64 = RECORD_LENGTH as u64 * 3 / 2;
/// On top of its allowance for each blob, the journal may take 1/256 of the capacity, up to 1 MiB. A store with few
/// blobs would otherwise take one checkpoint after another.
const JOURNAL_SLACK_DIVISOR: u64 = 256;
const MAX_JOURNAL_SLACK_BYTES: u64 = 1 << 20;

/// What syncs and checkpoints remember from one call to the next.
#[derive(Default)]
pub(super) struct SyncState {
    /// When the last sync began, whether or not it succeeded.
    last_sync_started: Micros,
    /// The size that the journal has if nothing has been written since the last sync began.
    journal_bytes_if_idle: u64,
    /// The journal still has a file from a process that was killed. A checkpoint replaces that file.
    has_unclean_journal: bool,
    /// The next partition of the index that a checkpoint will write. Between calls, it is set only if one has failed.
    next_checkpoint_partition: Option<usize>,
    is_closed: bool,
}

impl SyncState {
    pub fn new(journal_bytes: u64, has_unclean_journal: bool) -> Self {
        Self { journal_bytes_if_idle: journal_bytes, has_unclean_journal, ..Self::default() }
    }
}

/// Whether the store goes on after a sync or a checkpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    Routine,
    Closing,
}

impl Store {
    /// Takes a checkpoint or syncs, if either is due. Call it about once a second.
    pub fn housekeep(&self) -> Result<(), Error> {
        let mut state = self.sync_state.lock();
        let max_journal_bytes = self.max_journal_bytes();
        let is_sync_due = self.now().saturating_sub(state.last_sync_started) >= SYNC_INTERVAL;
        let needs_checkpoint = self.needs_checkpoint(&state, max_journal_bytes, is_sync_due);
        if state.is_closed {
            return Ok(());
        }

        // A checkpoint waits until the reserve is whole, so that it cannot take the space that compaction needs.
        if needs_checkpoint && self.reserve.ensure(&self.dir, self.limits().segment_bytes()).is_ok() {
            return self.checkpoint(&mut state, Occasion::Routine);
        }
        if is_sync_due && self.journal.total_bytes() != state.journal_bytes_if_idle {
            return self.sync_locked(&mut state, Occasion::Routine);
        }
        Ok(())
    }

    /// The size of the journal above which a checkpoint is due.
    fn max_journal_bytes(&self) -> u64 {
        let blob_count: u64 = self.tenants.usage().iter().map(|usage| usage.blobs).sum();
        let slack = (self.limits().capacity / JOURNAL_SLACK_DIVISOR).min(MAX_JOURNAL_SLACK_BYTES);
        let bytes_per_blob = if self.refused_write_bytes() > 0 {
            MAX_JOURNAL_BYTES_PER_BLOB_WHEN_FULL
        } else {
            journal::MAX_BYTES_PER_BLOB
        };
        blob_count * bytes_per_blob + slack
    }

    fn needs_checkpoint(&self, state: &SyncState, max_journal_bytes: u64, is_sync_due: bool) -> bool {
        let is_journal_too_long =
            self.journal.total_bytes() > max_journal_bytes || self.journal.old_file_count() > MAX_OLD_JOURNAL_FILES;
        if is_journal_too_long || state.has_unclean_journal {
            return true;
        }
        // A checkpoint that makes up for a failed write is tried no more often than a sync.
        let has_unfinished_checkpoint = state.next_checkpoint_partition.is_some();
        is_sync_due && (has_unfinished_checkpoint || self.is_journal_behind.load(SeqCst))
    }

    /// Makes every write so far outlast a power cut.
    pub fn sync(&self) -> Result<(), Error> {
        let mut state = self.sync_state.lock();
        self.sync_locked(&mut state, Occasion::Routine)
    }

    /// Syncs the segments, the directory and the journal, in that order, and then journals a sync point.
    fn sync_locked(&self, state: &mut SyncState, occasion: Occasion) -> Result<(), Error> {
        // The sync point covers only what was written before the syncs began.
        let started = self.now();
        let journal_bytes = self.journal.total_bytes();
        let tail = self.journal.tail();
        state.last_sync_started = started;

        self.segments.sync(&self.dir)?;
        self.dir.sync()?;
        if let Some(tail) = &tail {
            tail.file.sync()?;
        }

        let sync_point = SyncPoint {
            synced_until: started,
            synced_records: tail.map_or(0, |tail| tail.record_count),
            patrol: *self.patrol.lock(),
            is_clean_close: occasion == Occasion::Closing,
        };
        self.journal_best_effort([JournalRecord::SyncPoint(sync_point)]);
        state.journal_bytes_if_idle = journal_bytes + RECORD_LENGTH as u64;
        Ok(())
    }

    /// Writes the whole index into a new journal file, and removes the older files.
    ///
    /// After a failure, the next call goes on where this one stopped. If it started again, each attempt on a full disk
    /// would take more of that disk. Only a closing store goes back to the first partition, to record every last use.
    fn checkpoint(&self, state: &mut SyncState, occasion: Occasion) -> Result<(), Error> {
        let is_first_attempt = state.next_checkpoint_partition.is_none();
        if is_first_attempt {
            self.sync_locked(state, Occasion::Routine)?;
            self.journal.start_new_file()?;
        }
        if is_first_attempt || occasion == Occasion::Closing {
            self.is_journal_behind.store(false, SeqCst);
            state.next_checkpoint_partition = Some(0);
        }

        while let Some(number) = state.next_checkpoint_partition
            && number < PARTITION_COUNT
        {
            self.journal_partition(number)?;
            state.next_checkpoint_partition = Some(number + 1);
        }

        self.sync_locked(state, occasion)?;
        self.journal.remove_old_files(&self.dir)?;
        state.has_unclean_journal = false;
        state.next_checkpoint_partition = None;
        Ok(())
    }

    /// Journals every entry of one partition. Its lock is held throughout, so that no later change is journalled first.
    fn journal_partition(&self, number: usize) -> Result<(), Error> {
        let partition = self.index.lock_partition(number);
        self.journal.append(&self.dir, partition.entries().iter().copied().map(JournalRecord::Set))
    }

    /// Records every blob's exact last use, refuses further changes, and lets another process have the directory.
    /// The store is closed even if this returns an error.
    pub fn close(&self) -> Result<(), Error> {
        let mut state = self.sync_state.lock();
        // If this process has journalled nothing, it has nothing to record.
        let result = match self.journal.tail() {
            Some(_) if !state.is_closed => self.checkpoint(&mut state, Occasion::Closing),
            _ => Ok(()),
        };
        state.is_closed = true;
        self.journal.close();
        self.dir.unlock();
        result
    }
}

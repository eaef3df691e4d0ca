//! The journal: a log of every change to the index, in records of one size.
//!
//! This module appends to the journal's files, `format` encodes the records, and `replay` reads them back when the
//! store is opened.
//!
//! A *checkpoint* keeps the journal short. It starts a new file, writes the whole index into that file among the
//! changes that keep coming, and then removes the older files.

mod format;
mod replay;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::Error;
use crate::dir::{Dir, File, FileInfo};
use crate::index::Entry;
use format::FORMAT_VERSION;
pub use format::{JournalRecord, PatrolProgress, RECORD_LENGTH, SyncPoint};
pub use replay::Replay;

/// A checkpoint is taken when the journal has grown to three records for each blob.
pub const MAX_BYTES_PER_BLOB: u64 = 3 * RECORD_LENGTH as u64;

/// A file of the journal that is no longer written to. These sort from the oldest to the newest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct OldFile {
    number: u32,
    length: u64,
}

impl OldFile {
    /// Describes a file that was found on disk. Returns `None` unless its name is exactly one that the journal gives.
    pub fn from_file(file: &FileInfo) -> Option<Self> {
        let number = u32::from_str_radix(file.name.strip_prefix("journal-")?, 16).ok()?;
        (file_name(number) == file.name).then_some(Self { number, length: file.length })
    }
}

fn file_name(number: u32) -> String {
    format!("journal-{number:08x}")
}

/// The file that records are appended to.
struct ActiveFile {
    file: Arc<File>,
    length: u64,
    /// A failed write may have left records past `length`. They must be truncated before anything more is appended,
    /// or they could be replayed after records that were written later.
    has_torn_tail: bool,
}

/// The end of the journal at one moment, for a sync.
pub struct Tail {
    pub file: Arc<File>,
    /// How many records the file had.
    pub record_count: u64,
}

#[derive(Default)]
struct Files {
    /// The oldest is first.
    old: Vec<OldFile>,
    active_number: u32,
    /// The first append creates this file, so that opening a store writes nothing.
    active: Option<ActiveFile>,
    is_closed: bool,
}

/// The writer of the journal's files.
pub struct Journal {
    files: Mutex<Files>,
    /// The size of all the files, which can be read without the lock.
    total_bytes: AtomicU64,
}

impl Journal {
    /// Continues the journal in `old_files`, which must be sorted. New records go to a new file.
    pub fn new(old_files: Vec<OldFile>) -> Self {
        let total_bytes = old_files.iter().map(|file| file.length).sum();
        let active_number = old_files.last().map_or(0, |newest| newest.number.saturating_add(1));
        Self {
            files: Mutex::new(Files { old: old_files, active_number, ..Files::default() }),
            total_bytes: AtomicU64::new(total_bytes),
        }
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    pub fn old_file_count(&self) -> usize {
        self.files.lock().old.len()
    }

    /// Appends records in one write, without syncing them.
    pub fn append(&self, dir: &Dir, records: impl IntoIterator<Item = JournalRecord>) -> Result<(), Error> {
        let mut encoded: Vec<[u8; RECORD_LENGTH]> = records.into_iter().map(|record| record.encode()).collect();
        let files = &mut *self.files.lock();
        if files.is_closed {
            return Err(Error::Closed);
        }
        if let Some(active) = &mut files.active
            && active.has_torn_tail
        {
            active.file.truncate(active.length)?;
            active.has_torn_tail = false;
        }
        if encoded.is_empty() {
            return Ok(());
        }

        let active = match &mut files.active {
            Some(active) => active,
            None => {
                let file = Arc::new(dir.create(&file_name(files.active_number))?);
                files.active.insert(ActiveFile { file, length: 0, has_torn_tail: false })
            }
        };
        if active.length == 0 {
            encoded.insert(0, JournalRecord::Header { version: FORMAT_VERSION }.encode());
        }

        let bytes = encoded.as_flattened();
        if let Err(error) = active.file.write(active.length, bytes) {
            active.has_torn_tail = active.file.truncate(active.length).is_err();
            return Err(error.into());
        }
        active.length += bytes.len() as u64;
        self.total_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }

    /// Appends the record for a blob that has just been written.
    ///
    /// An overwritable key's record is appended twice. If a flipped bit destroyed the only copy, the key's old value
    /// would come back.
    pub fn append_new_value(&self, dir: &Dir, entry: Entry) -> Result<(), Error> {
        let copies = if entry.is_overwritable() { 2 } else { 1 };
        self.append(dir, std::iter::repeat_n(JournalRecord::Set(entry), copies))
    }

    /// Returns `None` if nothing has been appended since the journal was opened or a new file was started.
    pub fn tail(&self) -> Option<Tail> {
        let files = self.files.lock();
        let active = files.active.as_ref()?;
        Some(Tail { file: active.file.clone(), record_count: active.length / RECORD_LENGTH as u64 })
    }

    /// Makes the active file an old one, so that the next append creates a new file.
    pub fn start_new_file(&self) -> io::Result<()> {
        let files = &mut *self.files.lock();
        let Some(active) = &files.active else { return Ok(()) };
        if active.has_torn_tail {
            active.file.truncate(active.length)?;
        }
        files.old.push(OldFile { number: files.active_number, length: active.length });
        files.active_number += 1;
        files.active = None;
        Ok(())
    }

    /// Removes the old files, at the end of a checkpoint.
    ///
    /// The oldest goes first, and each removal is synced. Otherwise a crash could leave the record that added a blob
    /// without the later one that removed it.
    pub fn remove_old_files(&self, dir: &Dir) -> io::Result<()> {
        let old_files = self.files.lock().old.clone();
        for old_file in old_files {
            dir.remove(&file_name(old_file.number))?;
            self.files.lock().old.remove(0);
            self.total_bytes.fetch_sub(old_file.length, Relaxed);
            dir.sync()?;
        }
        Ok(())
    }

    /// Makes every later append fail with [`Error::Closed`].
    pub fn close(&self) {
        self.files.lock().is_closed = true;
    }
}

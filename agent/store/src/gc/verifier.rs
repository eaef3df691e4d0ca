//! Reads blobs back from the disk to verify their checksums, for the patrol and for the compaction of a damaged
//! segment. The read itself drops a blob whose bytes are wrong, and marks its segment for maintenance.

use std::sync::Arc;

use crate::index::Entry;
use crate::{Error, Reader, Store};

/// The least effort that one read counts for, so that a step over tiny or vanished blobs still ends.
const MIN_EFFORT_PER_READ: u64 = 512;

/// Verifies a list of records, a bounded amount at a time.
pub struct Verifier {
    /// The next to verify is last.
    remaining: Vec<Entry>,
    /// Set if the last of `remaining` is a large blob that has been partly read.
    partial_read: Option<PartialRead>,
    /// Whether a record that the disk cannot read is given up too. It is if its segment has failed before.
    drops_unreadable_records: bool,
}

struct PartialRead {
    reader: Reader,
    next_frame: u64,
}

impl Verifier {
    /// A verifier that keeps a blob which the disk cannot read, since the error may be temporary.
    pub fn for_patrol(entries: Vec<Entry>) -> Self {
        Self { remaining: entries, partial_read: None, drops_unreadable_records: false }
    }

    /// A verifier that drops a blob which the disk cannot read, so that the rest of its segment can be moved.
    pub fn for_damaged_segment(entries: Vec<Entry>) -> Self {
        Self { remaining: entries, partial_read: None, drops_unreadable_records: true }
    }

    pub fn is_done(&self) -> bool {
        self.remaining.is_empty()
    }

    /// The length of the records that are left. A blob that has been partly read counts in full.
    pub fn bytes_left(&self) -> u64 {
        self.remaining.iter().map(Entry::length).sum()
    }

    /// Reads about `budget` bytes, and returns the effort that it spent.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> u64 {
        let mut effort = 0;
        while effort < budget
            && let Some(&entry) = self.remaining.last()
        {
            let mut result = self.read_next_frame(store, &entry);
            if result.is_err() {
                // One error is no reason to lose a blob, so it is tried once more, from its first frame.
                result = self.read_next_frame(store, &entry);
            }
            if self.drops_unreadable_records && result.as_ref().is_err_and(is_media_error) {
                let mut partition = store.index.lock_for(entry.id);
                store.drop_damaged(&mut partition, &entry);
            }

            effort += result.unwrap_or(0).max(MIN_EFFORT_PER_READ);
            if self.partial_read.is_none() {
                self.remaining.pop();
            }
        }
        effort
    }

    /// Reads the next frame of a blob, and returns the size of its data. That is zero if the blob is gone.
    fn read_next_frame(&mut self, store: &Arc<Store>, entry: &Entry) -> Result<u64, Error> {
        let mut progress = match self.partial_read.take() {
            Some(progress) => progress,
            None => match Reader::from_disk(store, entry)? {
                Some(reader) => PartialRead { reader, next_frame: 0 },
                None => return Ok(0),
            },
        };
        let bytes_read = progress.reader.read(progress.next_frame)?.len() as u64;
        progress.next_frame += 1;
        if progress.next_frame < progress.reader.frames() {
            self.partial_read = Some(progress);
        }
        Ok(bytes_read)
    }
}

/// Whether the device or the filesystem says that the data itself is bad.
fn is_media_error(error: &Error) -> bool {
    let Error::Io(io_error) = error else { return false };
    matches!(io_error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG))
}

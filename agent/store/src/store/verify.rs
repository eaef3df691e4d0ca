//! Opening records on the disk, and dealing with the damage that a read meets.
//!
//! A blob whose bytes are wrong or missing is dropped. An I/O error may be temporary, so it does not cost the blob.
//! A read that fails in either way marks the segment for maintenance.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use crate::dir::File;
use crate::index::{Entry, Partition};
use crate::journal::JournalRecord;
use crate::{Error, Key, record};

/// A record on the disk whose header has been read and is intact.
pub(super) struct OpenRecord {
    pub key: Key,
    /// The segment that holds the record.
    pub file: Arc<File>,
}

impl Store {
    /// Returns the file of an entry's segment. If someone has removed the file, drops the blob and returns `None`.
    pub(super) fn open_segment_file(
        &self,
        partition: &mut Partition,
        entry: &Entry,
    ) -> Result<Option<Arc<File>>, Error> {
        match self.segments.get(entry.segment_id).file(&self.dir) {
            Ok(file) => Ok(Some(file)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.drop_damaged(partition, entry);
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Reads the header of an entry's record.
    /// Returns `None` if the index no longer points to the record, or if the record is damaged and has been dropped.
    pub(super) fn open_record(&self, entry: &Entry) -> Result<Option<OpenRecord>, Error> {
        let mut partition = self.index.lock_for(entry.id);
        if !partition.is_current(entry) {
            return Ok(None);
        }
        let Some(file) = self.open_segment_file(&mut partition, entry)? else { return Ok(None) };
        drop(partition);

        let read_result = file.read(entry.offset(), record::header_read_length(entry.length()));
        match self.verify_read(entry, read_result, |header| record::decode_key(&header, entry.id)) {
            Ok(key) => Ok(Some(OpenRecord { key, file })),
            Err(Error::Damaged) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Passes the bytes that were read from an entry's record to `decode`, which returns `None` if they are wrong.
    /// If they are, or if the read has failed, this deals with the damage.
    pub(super) fn verify_read<T>(
        &self,
        entry: &Entry,
        read_result: io::Result<Vec<u8>>,
        decode: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<T, Error> {
        let error = match read_result.map(decode) {
            Ok(Some(decoded)) => return Ok(decoded),
            Ok(None) => Error::Damaged,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Error::Damaged,
            Err(error) => Error::from(error),
        };

        let mut partition = self.index.lock_for(entry.id);
        if partition.is_current(entry) {
            self.segments.get(entry.segment_id).is_damaged.store(true, Relaxed);
        }
        if matches!(error, Error::Damaged) {
            self.drop_damaged(&mut partition, entry);
        }
        Err(error)
    }

    /// Removes a blob whose record is damaged, unless the index has since been pointed at another record.
    pub(crate) fn drop_damaged(&self, partition: &mut Partition, entry: &Entry) {
        if partition.is_current(entry) {
            self.counters.damaged_blobs.fetch_add(1, Relaxed);
            self.journal_best_effort([JournalRecord::Remove(entry.id)]);
            self.remove_entry(partition, entry.id);
        }
    }
}

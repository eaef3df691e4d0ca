//! Reading a blob that has been found, one frame at a time. Every frame is verified before it is returned, whether it
//! comes from the disk or from the memory tier.

use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use crate::dir::File;
use crate::index::Entry;
use crate::{Error, Key, frame, record};

/// A blob's size and version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// The size of the data alone, in bytes.
    pub size: u64,
    pub version: u64,
}

impl Stat {
    pub(super) fn of(key: &Key, entry: &Entry) -> Self {
        Self::from_header_length(entry, record::header_length(key) as u64)
    }

    /// The index has only the length of the whole record, so the size is worked out from that.
    fn from_header_length(entry: &Entry, header_length: u64) -> Self {
        let framed_length = entry.length().saturating_sub(header_length);
        let size = if entry.is_large() {
            frame::blob_size(framed_length)
        } else {
            framed_length.saturating_sub(frame::CHECKSUM as u64)
        };
        Self { size, version: entry.version }
    }
}

/// Where a reader gets its bytes.
pub(super) enum Source {
    /// A small blob's whole record, from the memory tier.
    Memory(Bytes),
    /// The segment that holds the record.
    Disk(Arc<File>),
}

/// A range of bytes in a segment.
struct FileRange {
    offset: u64,
    length: usize,
}

/// Reads one blob as it was when it was found. Overwriting, evicting or moving the blob does not disturb the reader.
pub struct Reader {
    store: Arc<Store>,
    entry: Entry,
    header_length: u64,
    source: Source,
    /// Whether a small blob that is read from the disk should be put in the memory tier.
    should_promote: bool,
}

impl Reader {
    pub(super) fn new(store: Arc<Store>, key: &Key, entry: Entry, source: Source, should_promote: bool) -> Self {
        Self { store, entry, header_length: record::header_length(key) as u64, source, should_promote }
    }

    /// Opens a reader that bypasses the memory tier, to verify what is on the disk.
    /// Returns `None` if the index no longer points to the record, or if the record's header is damaged.
    pub(crate) fn from_disk(store: &Arc<Store>, entry: &Entry) -> Result<Option<Self>, Error> {
        let Some(record) = store.open_record(entry)? else { return Ok(None) };
        let should_promote = false;
        Ok(Some(Self::new(store.clone(), &record.key, *entry, Source::Disk(record.file), should_promote)))
    }

    pub fn stat(&self) -> Stat {
        Stat::from_header_length(&self.entry, self.header_length)
    }

    /// How many frames the blob has. A small blob has one, and a large blob has one for each [`frame::SIZE`] bytes.
    pub fn frames(&self) -> u64 {
        if self.entry.is_large() { frame::count(self.stat().size) } else { 1 }
    }

    /// Returns one frame's data if it is intact and can be had without waiting for the disk.
    /// Otherwise the caller should use [`Reader::read`], which waits, and which reports errors.
    pub fn read_if_cached(&self, frame_number: u64) -> Option<Bytes> {
        let range = self.range_to_read(frame_number);
        match &self.source {
            Source::Memory(record) => self.extract_data(frame_number, record),
            Source::Disk(file) => {
                let bytes = file.read_if_cached(range.offset, range.length)?;
                self.extract_and_promote(frame_number, bytes)
            }
        }
    }

    /// Returns one frame's data. If the frame is damaged, the blob is dropped and the error is [`Error::Damaged`].
    pub fn read(&self, frame_number: u64) -> Result<Bytes, Error> {
        let range = self.range_to_read(frame_number);
        let file = match &self.source {
            Source::Disk(file) => file.clone(),
            Source::Memory(record) => match self.extract_data(frame_number, record) {
                Some(data) => return Ok(data),
                None => self.fall_back_to_disk()?,
            },
        };
        let read_result = file.read(range.offset, range.length);
        self.store.verify_read(&self.entry, read_result, |bytes| self.extract_and_promote(frame_number, bytes))
    }

    /// Discards a copy in memory that has failed its checksum, and opens the blob's segment.
    /// A bit can flip in memory too, and the disk still has the blob.
    fn fall_back_to_disk(&self) -> Result<Arc<File>, Error> {
        self.store.index.lock_for(self.entry.id).residents.remove(&self.entry.id);
        let record = self.store.open_record(&self.entry)?.ok_or(Error::Damaged)?;
        Ok(record.file)
    }

    /// For a large blob, this is the one frame. For a small blob, it is the whole record.
    fn range_to_read(&self, frame_number: u64) -> FileRange {
        if !self.entry.is_large() {
            return FileRange { offset: self.entry.offset(), length: self.entry.length() as usize };
        }
        let first_frame_offset = self.entry.offset() + self.header_length;
        FileRange {
            offset: first_frame_offset + frame::offset(frame_number),
            length: frame::length(self.stat().size, frame_number),
        }
    }

    /// Verifies the bytes of [`Reader::range_to_read`], and returns the data in them without copying it.
    fn extract_data(&self, frame_number: u64, bytes: &Bytes) -> Option<Bytes> {
        let Entry { id, version, .. } = self.entry;
        if self.entry.is_large() {
            let data = frame::check(id, version, frame_number, bytes)?;
            Some(bytes.slice(..data.len()))
        } else {
            let range = record::data_range(bytes, id, version)?;
            Some(bytes.slice(range))
        }
    }

    /// Extracts the data from bytes that came from the disk, and puts a reused small blob in the memory tier.
    fn extract_and_promote(&self, frame_number: u64, bytes: Vec<u8>) -> Option<Bytes> {
        let bytes = Bytes::from(bytes);
        let data = self.extract_data(frame_number, &bytes)?;
        if self.should_promote && !self.entry.is_large() {
            let mut partition = self.store.index.lock_for(self.entry.id);
            if partition.is_current(&self.entry) {
                self.store.promote_to_memory(&mut partition, self.entry.id, bytes, self.store.limits().memory);
            }
        }
        Some(data)
    }
}

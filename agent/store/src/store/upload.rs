//! Streaming a large blob into a dedicated segment.
//!
//! The frames are written as they fill. The record's header holds the blob's size, so it is written last.

use std::io;
use std::sync::Arc;

use super::Store;
use super::write::SizeClass;
use crate::open_segments::Stream;
use crate::segment::Reservation;
use crate::{Error, Key, Limits, Put, TenantCharge, frame, record};

/// A large blob that is being written. Dropping it before [`Upload::finish`] leaves nothing behind.
pub struct Upload {
    store: Arc<Store>,
    key: Key,
    version: u64,
    limits: Arc<Limits>,
    reservation: Reservation,
    /// It is `None` only once [`Upload::finish`] has taken it.
    charge: Option<TenantCharge>,
    /// The data of the frame that is being filled.
    frame_buffer: Vec<u8>,
    /// How many bytes of data have been received, including those in the buffer.
    size: u64,
    frames_written: u64,
}

impl Store {
    /// Starts to write a large blob.
    ///
    /// If its size is given, all of its space is reserved at once. It is then refused for lack of space either now or
    /// not at all.
    pub fn upload(self: &Arc<Self>, key: &Key, version: u64, size: Option<u64>) -> Result<Upload, Error> {
        let limits = self.limits();
        let known_size = size.unwrap_or(0);
        if known_size > limits.max_blob_bytes() {
            return Err(Error::TooLarge(limits.max_blob_bytes()));
        }
        // A refused write of zero bytes would look like no refused write at all.
        self.track_refusal(known_size.max(1), || Upload::start(self, key, version, known_size, limits))
    }
}

impl Upload {
    fn start(store: &Arc<Store>, key: &Key, version: u64, known_size: u64, limits: Arc<Limits>) -> Result<Self, Error> {
        let charge = store.admit_write(key, &limits)?;
        let reservation = store.segments.create(&store.dir, None, store.now())?;
        let mut upload = Self {
            store: store.clone(),
            key: key.clone(),
            version,
            limits,
            reservation,
            charge: Some(charge),
            frame_buffer: Vec::new(),
            size: 0,
            frames_written: 0,
        };
        upload.reserve(known_size)?;

        // The filesystem must know of the reservation too, or its free space would be promised again.
        let reservation = &upload.reservation;
        reservation.file.allocate(reservation.offset + reservation.bytes)?;
        Ok(upload)
    }

    /// Makes sure that space is reserved for `bytes` more data. After a refusal it may be called again.
    pub fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        let new_size = self.size + bytes;
        if new_size > self.limits.max_blob_bytes() {
            return Err(Error::TooLarge(self.limits.max_blob_bytes()));
        }
        let record_length = self.record_length(new_size);
        let missing_bytes = record_length.saturating_sub(self.reservation.bytes);
        if missing_bytes == 0 {
            return Ok(());
        }

        let Some(charge) = &mut self.charge else { return Ok(()) };
        // The tenant may have been charged already, by an earlier call for which the store then had no space.
        charge.grow(record_length.saturating_sub(charge.bytes()), &self.limits)?;
        self.store.track_refusal(new_size, || {
            self.store.extend_reservation(&mut self.reservation, missing_bytes, Stream::NewBlobs, &self.limits)
        })
    }

    /// Appends data to the blob, and reserves space for it if that has not been done.
    pub fn write(&mut self, mut data: &[u8]) -> Result<(), Error> {
        self.reserve(data.len() as u64)?;
        self.size += data.len() as u64;
        while !data.is_empty() {
            // A full frame is written only when more data follows, so that `finish` always has the last one to write.
            if self.frame_buffer.len() == frame::SIZE {
                let store = self.store.clone();
                store.track_refusal(self.size, || self.write_frame())?;
            }
            let space_in_frame = frame::SIZE - self.frame_buffer.len();
            let (for_this_frame, rest) = data.split_at(data.len().min(space_in_frame));
            self.frame_buffer.extend_from_slice(for_this_frame);
            data = rest;
        }
        Ok(())
    }

    /// Completes the blob, and makes it visible. Fails if less was written than was reserved.
    pub fn finish(mut self) -> Result<Put, Error> {
        let store = self.store.clone();
        store.track_refusal(self.size, || self.complete_record())
    }

    fn complete_record(&mut self) -> Result<Put, Error> {
        let record_length = self.record_length(self.size);
        let charge = match self.charge.take() {
            Some(charge) if charge.bytes() == record_length && self.reservation.bytes == record_length => charge,
            _ => return Err(Error::Io(io::ErrorKind::UnexpectedEof.into())),
        };

        self.write_frame()?;
        let header = record::encode_header(&self.key, self.version, self.size);
        self.reservation.file.write(self.reservation.offset, &header)?;
        self.store.segments.mark_dirty(&self.reservation.segment, self.store.now());
        self.store.commit(&self.key, self.version, &mut self.reservation, charge, SizeClass::Large)
    }

    /// The length that the record has if the blob has `size` bytes of data.
    fn record_length(&self, size: u64) -> u64 {
        record::header_length(&self.key) as u64 + frame::framed_length(size)
    }

    /// Writes the buffer as the next frame, and empties it.
    fn write_frame(&mut self) -> Result<(), Error> {
        let checksum = frame::checksum(self.key.id(), self.version, self.frames_written, &self.frame_buffer);
        // Left to itself, a full buffer would double its capacity for these few bytes.
        self.frame_buffer.reserve_exact(frame::CHECKSUM);
        self.frame_buffer.extend(checksum);

        let first_frame_offset = self.reservation.offset + record::header_length(&self.key) as u64;
        self.reservation.file.write(first_frame_offset + frame::offset(self.frames_written), &self.frame_buffer)?;
        self.frame_buffer.clear();
        self.frames_written += 1;
        Ok(())
    }
}

impl Drop for Upload {
    /// Seals the segment, and removes it unless the blob was committed.
    fn drop(&mut self) {
        self.reservation.abandon();
        let segment = &self.reservation.segment;
        segment.seal();
        // If the removal fails, the segment is garbage like any other, and is collected later.
        let _ = self.store.segments.remove_if_dead(&self.store.dir, segment);
    }
}

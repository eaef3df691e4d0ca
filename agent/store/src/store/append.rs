//! Finding space in the segments, for clients' writes and for compaction's copies.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::dir::File;
use crate::open_segments::Stream;
use crate::segment::{self, Reservation, Segment};
use crate::{Error, Kind, Limits};

impl Store {
    /// Reserves `length` bytes at the end of an open shared segment, and calls `write` with the file and the offset
    /// at which to write them. A new segment is started if the open one is full.
    pub(crate) fn append(
        &self,
        kind: Kind,
        stream: Stream,
        length: u64,
        limits: &Limits,
        write: impl FnOnce(&File, u64) -> io::Result<()>,
    ) -> Result<Reservation, Error> {
        let mut open_segment = self.open_segments.lock(kind, stream);
        if let Some(full_segment) = open_segment.take_if(|segment| is_too_full(segment, length, limits)) {
            full_segment.seal();
        }

        let mut reservation = match open_segment.clone() {
            Some(segment) => Reservation::at_end_of(segment, &self.dir)?,
            None => {
                let reservation = self.segments.create(&self.dir, Some(kind), self.now())?;
                reservation.file.hint_lifetime(stream.expected_lifetime());
                *open_segment = Some(reservation.segment.clone());
                reservation
            }
        };
        self.extend_reservation(&mut reservation, length, stream, limits)?;

        if let Err(error) = write(&reservation.file, reservation.offset) {
            // Space that was never filled must not pass for garbage, or collection would count on getting it back.
            if reservation.file.truncate(reservation.offset).is_ok() {
                self.segments.roll_back(&mut reservation);
            }
            // The segment stays open only if the disk was merely full, and the failed write has left nothing behind.
            let can_stay_open = error.kind() == io::ErrorKind::StorageFull && reservation.bytes == 0;
            if !can_stay_open {
                *open_segment = None;
                reservation.segment.seal();
            }
            return Err(error.into());
        }
        self.segments.mark_dirty(&reservation.segment, self.now());
        Ok(reservation)
    }

    /// Adds `bytes` to a reservation, unless the store or its filesystem has no space for them.
    pub(crate) fn extend_reservation(
        &self,
        reservation: &mut Reservation,
        bytes: u64,
        stream: Stream,
        limits: &Limits,
    ) -> Result<(), Error> {
        let store_ceiling = limits.write_ceiling().saturating_sub(self.journal.total_bytes());
        let filesystem_ceiling = self.filesystem_ceiling.load(SeqCst);
        let ceiling = match stream {
            Stream::NewBlobs => store_ceiling.min(filesystem_ceiling),
            // Survivors may use the space that is kept back, since the segment they come from is about to be freed.
            Stream::Survivors => u64::MAX,
        };
        if !self.segments.try_take_space(bytes, ceiling) {
            return Err(if filesystem_ceiling < store_ceiling { Error::DiskFull } else { Error::Full });
        }
        reservation.extend(bytes);
        Ok(())
    }
}

/// Whether a write of `length` bytes should go to a new segment instead. An empty segment takes a write of any length.
fn is_too_full(segment: &Segment, length: u64, limits: &Limits) -> bool {
    let used = segment.length.load(SeqCst);
    used > segment::HEADER_LENGTH && used + length > limits.segment_bytes()
}

//! The open segments. Each placement has two: one for new blobs, and one for the survivors of compaction,
//! which have shown that they live longer and should not be copied again along with the short-lived.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::dir::File;
use crate::segment::{Claim, HEADER, Segment};
use crate::{Error, Kind, Limits, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Fresh,
    Survivors,
}

#[derive(Default)]
pub struct Heads([[Mutex<Option<Arc<Segment>>>; 2]; Kind::ALL.len()]);

impl Heads {
    /// Ends the appends to a shared segment.
    pub fn seal(&self, segment: &Segment) {
        for head in segment.placement.into_iter().flat_map(|kind| &self.0[kind as usize]) {
            if head.lock().take_if(|open| open.id == segment.id).is_some() {
                segment.sealed.store(true, SeqCst);
            }
        }
    }
}

impl Store {
    /// Claims `length` bytes at the end of the open segment, and has `fill` write them at the offset that it is given.
    pub(crate) fn append(
        &self,
        (kind, stream): (Kind, Stream),
        length: u64,
        limits: &Limits,
        fill: impl FnOnce(&File, u64) -> io::Result<()>,
    ) -> Result<Claim, Error> {
        let mut head = self.heads.0[kind as usize][stream as usize].lock();
        let is_full = |open: &Segment| {
            let used = open.length.load(SeqCst);
            used > HEADER && used + length > limits.segment()
        };
        head.take_if(|open| is_full(open)).into_iter().for_each(|full| full.sealed.store(true, SeqCst));
        let mut claim = match head.clone() {
            Some(segment) => {
                Claim { file: segment.file(&self.dir)?, offset: segment.length.load(SeqCst), bytes: 0, segment }
            }
            None => {
                let claim = self.segments.create(&self.dir, Some(kind), self.now())?;
                claim.file.hint_lifetime(stream == Stream::Survivors);
                *head = Some(claim.segment.clone());
                claim
            }
        };
        self.grow(&mut claim, length, stream, limits)?;
        if let Err(error) = fill(&claim.file, claim.offset) {
            // Room that was never filled must not pass for garbage, or collection would count on getting it back.
            if claim.file.truncate(claim.offset).is_ok() {
                self.segments.retract(&mut claim);
            }
            if error.kind() != io::ErrorKind::StorageFull || claim.bytes > 0 {
                *head = None;
                claim.segment.sealed.store(true, SeqCst);
            }
            return Err(error.into());
        }
        self.segments.note_written(&claim.segment, self.now());
        Ok(claim)
    }

    /// Survivors may use the reserve, since what they come from is about to be freed.
    pub(crate) fn grow(&self, claim: &mut Claim, bytes: u64, stream: Stream, limits: &Limits) -> Result<(), Error> {
        let own = limits.ceiling().saturating_sub(self.journal.bytes());
        let shared = self.filesystem_ceiling.load(SeqCst);
        let ceiling = if stream == Stream::Fresh { own.min(shared) } else { u64::MAX };
        if !self.segments.take_room(bytes, ceiling) {
            return Err(if shared < own { Error::DiskFull } else { Error::Full });
        }
        claim.extend(bytes);
        Ok(())
    }
}

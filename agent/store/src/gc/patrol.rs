//! Reading blobs back to check them. One that is wrong is dropped, and its segment is marked for maintenance.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::index::Entry;
use crate::journal::Patrol;
use crate::{Error, Reader, Store, micros};

/// Checks some records, a bounded amount at a time.
pub struct Check {
    /// The next to check last.
    left: Vec<Entry>,
    /// A large blob, and its next frame.
    reading: Option<(Reader, u64)>,
    /// The segment has failed before, so a record that cannot be read is given up.
    last_chance: bool,
}

impl Check {
    pub fn last_chance(left: Vec<Entry>) -> Self {
        Self { left, reading: None, last_chance: true }
    }

    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Says how many bytes it read.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> u64 {
        let mut read = 0;
        while let Some(entry) = self.left.last().copied().filter(|_| read < budget) {
            // One error is no reason to lose a blob.
            let result = self.next_frame(store, &entry).or_else(|_| self.next_frame(store, &entry));
            let is_media_error = |error: &Error| matches!(error, Error::Io(io) if matches!(io.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)));
            if self.last_chance && result.as_ref().is_err_and(is_media_error) {
                store.drop_damaged(&mut store.index.of(entry.id), &entry);
            }
            read += result.unwrap_or(0).max(512);
            if self.reading.is_none() {
                self.left.pop();
            }
        }
        read
    }

    fn next_frame(&mut self, store: &Arc<Store>, entry: &Entry) -> Result<u64, Error> {
        let opened = || Ok::<_, Error>(store.reader_of(entry)?.map(|reader| (reader, 0)));
        let Some((reader, number)) = self.reading.take().map_or_else(opened, |begun| Ok(Some(begun)))? else {
            return Ok(0);
        };
        let read = reader.read(number)?.len() as u64;
        self.reading = (number + 1 < reader.frames()).then_some((reader, number + 1));
        Ok(read)
    }
}

/// What is left of one pass over the store. It resumes, after a restart too, at the segment that it had reached.
pub struct Pass {
    /// Ids and live bytes, the next to check last.
    segments: Vec<(u32, u64)>,
    check: Check,
}

impl Pass {
    pub fn if_due(store: &Store) -> Option<Self> {
        let Patrol { next, ended } = *store.patrol.lock();
        if next == 0 && store.now().saturating_sub(ended) < micros(store.limits().patrol_every) {
            return None;
        }
        let all = store.segments.list().into_iter().rev().map(|segment| (segment.id, segment.live.load(SeqCst)));
        let segments: Vec<(u32, u64)> = all.filter(|(id, live)| *id >= next && *live > 0).collect();
        if segments.is_empty() {
            *store.patrol.lock() = Patrol { next: 0, ended: store.now() };
            return None;
        }
        Some(Self { segments, check: Check { left: Vec::new(), reading: None, last_chance: false } })
    }

    pub fn bytes_left(&self) -> u64 {
        self.segments.iter().map(|(_, live)| *live).chain(self.check.left.iter().map(Entry::length)).sum()
    }

    pub fn is_done(&self) -> bool {
        self.segments.is_empty() && self.check.is_done()
    }

    pub fn is_midway(&self) -> bool {
        !self.check.is_done()
    }

    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> u64 {
        if let Some(&(first, _)) = self.segments.last().filter(|_| self.check.is_done()) {
            // Finding the entries takes a scan of the index, so one scan serves a segment's worth of small files.
            let (mut last, mut bytes, enough) = (first, 0, store.limits().segment());
            while let Some((id, live)) = self.segments.pop_if(|_| bytes < enough) {
                (last, bytes) = (id, bytes + live);
            }
            self.check.left = store.index.gather(|id| (first..=last).contains(&id));
        }
        let read = self.check.step(store, budget);
        match self.segments.last() {
            _ if !self.check.is_done() => {}
            Some((next, _)) => store.patrol.lock().next = *next,
            None => *store.patrol.lock() = Patrol { next: 0, ended: store.now() },
        }
        read
    }
}

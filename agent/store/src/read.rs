//! Finding a blob, which leases it, and reading it, which checks it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::clock::end_of_epoch;
use crate::dir::File;
use crate::index::{Entry, LONE, Part, TRASHED, UNSURE};
use crate::journal::Line;
use crate::memory::REUSED;
use crate::{Error, Key, Store, frame, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub size: u64,
    pub version: u64,
}

impl Stat {
    fn of(entry: &Entry, head: u64) -> Self {
        let frames = entry.length().saturating_sub(head);
        let size = if entry.is(LONE) { frame::unframed(frames) } else { frames.saturating_sub(frame::CHECKSUM as u64) };
        Self { size, version: entry.version }
    }
}

enum Source {
    Memory(Bytes),
    Disk(Arc<File>),
}

/// One blob as it was when found. Overwriting, evicting or moving it does not disturb the reader.
pub struct Reader {
    store: Arc<Store>,
    entry: Entry,
    head: u64,
    source: Source,
    promotes: bool,
}

impl Store {
    /// Finds a blob. With `renew` that counts as a use, and starts its lease again.
    pub fn find(self: &Arc<Self>, key: &Key, renew: bool) -> Result<Option<Reader>, Error> {
        let mut part = self.index.of(key.id());
        let Some(entry) = self.look_up(&mut part, key, renew) else { return Ok(None) };
        let source = match part.residents.get(&entry.id) {
            Some(resident) => Source::Memory(resident.record.clone()),
            None => match self.file_of(&mut part, &entry)? {
                Some(file) => Source::Disk(file),
                None => return Ok(None),
            },
        };
        let counters = &self.counters;
        let hits = if matches!(source, Source::Memory(_)) { &counters.memory_hits } else { &counters.disk_hits };
        hits.fetch_add(renew.into(), Relaxed);
        let (head, promotes) = (record::head_length(key) as u64, renew && entry.uses >= REUSED);
        Ok(Some(Reader { store: self.clone(), entry, head, source, promotes }))
    }

    /// Likewise, but from the index alone, unless the blob has not been checked since an unclean stop.
    pub fn stat(self: &Arc<Self>, key: &Key, renew: bool) -> Result<Option<Stat>, Error> {
        let Some(entry) = self.look_up(&mut self.index.of(key.id()), key, renew) else { return Ok(None) };
        if entry.is(UNSURE) {
            let Some(reader) = self.reader_of(&entry)? else { return Ok(None) };
            match (0..reader.frames()).try_for_each(|number| reader.read(number).map(drop)) {
                Err(Error::Damaged) => return Ok(None),
                result => result?,
            }
            let mut part = self.index.of(entry.id);
            part.get_mut(entry.id)
                .filter(|now| now.same_record(&entry))
                .into_iter()
                .for_each(|now| now.flags &= !UNSURE);
        }
        Ok(Some(Stat::of(&entry, record::head_length(key) as u64)))
    }

    /// Whether `stat` would have to read the disk.
    pub fn is_unsure(&self, key: &Key) -> bool {
        self.index.of(key.id()).get(key.id()).is_some_and(|entry| entry.is(UNSURE))
    }

    fn look_up(&self, part: &mut Part, key: &Key, renew: bool) -> Option<Entry> {
        let entry = part.get_mut(key.id()).filter(|entry| !entry.is(TRASHED))?;
        if renew {
            let (before, now) = (entry.touched, self.now());
            (entry.touched, entry.uses) = (now.max(before), entry.uses.saturating_add(1));
            if now > end_of_epoch(before) || before <= self.opened {
                self.note([Line::Set(*entry)]);
            }
        }
        Some(*entry)
    }

    /// `None` if someone has removed the file, in which case the entry goes too.
    fn file_of(&self, part: &mut Part, entry: &Entry) -> Result<Option<Arc<File>>, Error> {
        match self.segments.get(entry.segment).file(&self.dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.drop_damaged(part, entry);
                Ok(None)
            }
            result => Ok(Some(result?)),
        }
    }

    /// The key in a record's head, and its file, if the index still points to the record.
    pub(crate) fn open_record(&self, entry: &Entry) -> Result<Option<(Key, Arc<File>)>, Error> {
        let mut part = self.index.of(entry.id);
        let current = part.get(entry.id).is_some_and(|now| now.same_record(entry));
        let Some(file) = (if current { self.file_of(&mut part, entry)? } else { None }) else { return Ok(None) };
        drop(part);
        let head = file.read(entry.offset(), entry.length().min(record::LONGEST_HEAD as u64) as usize);
        match self.judge(entry, head, |head| record::key(&head, entry.id)) {
            Err(Error::Damaged) => Ok(None),
            result => Ok(Some((result?, file))),
        }
    }

    /// A reader of what is on disk for an entry, for checking it.
    pub(crate) fn reader_of(self: &Arc<Self>, entry: &Entry) -> Result<Option<Reader>, Error> {
        Ok(self.open_record(entry)?.map(|(key, file)| Reader {
            store: self.clone(),
            entry: *entry,
            head: record::head_length(&key) as u64,
            source: Source::Disk(file),
            promotes: false,
        }))
    }

    /// Wrong bytes cost the blob. An error may pass, so it only marks the segment for maintenance.
    fn judge<T>(
        &self,
        entry: &Entry,
        read: io::Result<Vec<u8>>,
        check: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<T, Error> {
        let error = match read.map(check) {
            Ok(Some(sound)) => return Ok(sound),
            Ok(None) => None,
            Err(error) => Some(error).filter(|error| error.kind() != io::ErrorKind::UnexpectedEof),
        };
        let mut part = self.index.of(entry.id);
        if part.get(entry.id).is_some_and(|now| now.same_record(entry)) {
            self.segments.get(entry.segment).damaged.store(true, Relaxed);
        }
        Err(error.map_or_else(
            || {
                self.drop_damaged(&mut part, entry);
                Error::Damaged
            },
            Error::from,
        ))
    }

    pub(crate) fn drop_damaged(&self, part: &mut Part, entry: &Entry) {
        if part.get(entry.id).is_some_and(|now| now.same_record(entry)) {
            self.counters.damaged.fetch_add(1, Relaxed);
            self.note([Line::Remove(entry.id)]);
            self.forget(part, entry.id);
        }
    }

    /// Puts a record in memory, if there is room.
    pub(crate) fn promote(&self, part: &mut Part, entry: &Entry, record: Bytes, limit: u64) {
        part.residents.extend(self.memory.admit(record, limit).map(|resident| (entry.id, resident)));
        if self.memory.is_pressed(limit) {
            self.chores.1.notify_one();
        }
    }
}

impl Reader {
    pub fn stat(&self) -> Stat {
        Stat::of(&self.entry, self.head)
    }

    /// A small blob has one. A large one has one for each [`frame::SIZE`].
    pub fn frames(&self) -> u64 {
        if self.entry.is(LONE) { frame::count(self.stat().size) } else { 1 }
    }

    /// One frame's data, if it is sound and no disk has to be waited for. Otherwise `read` will say more.
    pub fn read_at_once(&self, number: u64) -> Option<Bytes> {
        let (offset, length) = self.span(number);
        match &self.source {
            Source::Memory(record) => self.unwrap(number, record),
            Source::Disk(file) => self.accept(number, file.read_if_cached(offset, length)?),
        }
    }

    pub fn read(&self, number: u64) -> Result<Bytes, Error> {
        let (offset, length) = self.span(number);
        let file = match &self.source {
            Source::Disk(file) => file.clone(),
            Source::Memory(record) => match self.unwrap(number, record) {
                Some(data) => return Ok(data),
                // Memory can flip a bit too, and the disk still has the blob.
                None => {
                    self.store.index.of(self.entry.id).residents.remove(&self.entry.id);
                    self.store.open_record(&self.entry)?.ok_or(Error::Damaged)?.1
                }
            },
        };
        self.store.judge(&self.entry, file.read(offset, length), |bytes| self.accept(number, bytes))
    }

    fn span(&self, number: u64) -> (u64, usize) {
        if !self.entry.is(LONE) {
            return (self.entry.offset(), self.entry.length() as usize);
        }
        let (offset, length) = frame::span(self.stat().size, number);
        (self.entry.offset() + self.head + offset, length)
    }

    fn unwrap(&self, number: u64, bytes: &Bytes) -> Option<Bytes> {
        let Entry { id, version, .. } = self.entry;
        match self.entry.is(LONE) {
            true => frame::check(id, version, number, bytes).map(|data| bytes.slice(..data.len())),
            false => record::data(bytes, id, version).map(|range| bytes.slice(range)),
        }
    }

    fn accept(&self, number: u64, bytes: Vec<u8>) -> Option<Bytes> {
        let bytes = Bytes::from(bytes);
        let data = self.unwrap(number, &bytes)?;
        if self.promotes && !self.entry.is(LONE) {
            let mut part = self.store.index.of(self.entry.id);
            if part.get(self.entry.id).is_some_and(|now| now.same_record(&self.entry)) {
                self.store.promote(&mut part, &self.entry, bytes, self.store.limits().memory);
            }
        }
        Some(data)
    }
}

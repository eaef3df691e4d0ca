//! Looking a blob up by its key. A lookup may count as a use, which protects the blob for `min_age` from then on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::reader::{Reader, Source, Stat};
use crate::clock::end_of_epoch;
use crate::index::{Entry, Partition, flag};
use crate::journal::JournalRecord;
use crate::memory::MIN_USES_TO_PROMOTE;
use crate::{Error, Key};

impl Store {
    /// Finds a blob, and returns a reader for it.
    pub fn find(self: &Arc<Self>, key: &Key, counts_as_use: bool) -> Result<Option<Reader>, Error> {
        let mut partition = self.index.lock_for(key.id());
        let Some(entry) = self.look_up(&mut partition, key, counts_as_use) else { return Ok(None) };
        let source = match partition.residents.get(&entry.id) {
            Some(resident) => Source::Memory(resident.record.clone()),
            None => match self.open_segment_file(&mut partition, &entry)? {
                Some(file) => Source::Disk(file),
                None => return Ok(None),
            },
        };

        if counts_as_use {
            let hits = match source {
                Source::Memory(_) => &self.counters.memory_hits,
                Source::Disk(_) => &self.counters.disk_hits,
            };
            hits.fetch_add(1, Relaxed);
        }
        let should_promote = counts_as_use && entry.uses >= MIN_USES_TO_PROMOTE;
        Ok(Some(Reader::new(self.clone(), key, entry, source, should_promote)))
    }

    /// Returns a blob's size and version.
    ///
    /// The answer comes from the index alone, unless the blob has not been verified since an unclean stop. Then the
    /// whole blob is read first.
    pub fn stat(self: &Arc<Self>, key: &Key, counts_as_use: bool) -> Result<Option<Stat>, Error> {
        let found = self.look_up(&mut self.index.lock_for(key.id()), key, counts_as_use);
        let Some(entry) = found else { return Ok(None) };
        if entry.is_unverified() && !self.verify_blob(&entry)? {
            return Ok(None);
        }
        Ok(Some(Stat::of(key, &entry)))
    }

    /// Whether the blob has not been verified since an unclean stop, so that [`Store::stat`] would read the disk.
    pub fn is_unverified(&self, key: &Key) -> bool {
        self.index.lock_for(key.id()).get(key.id()).is_some_and(Entry::is_unverified)
    }

    /// Returns a copy of the key's entry, unless there is none or the blob is in the trash.
    fn look_up(&self, partition: &mut Partition, key: &Key, counts_as_use: bool) -> Option<Entry> {
        let entry = partition.get_mut(key.id())?;
        if entry.is_trashed() {
            return None;
        }
        if counts_as_use {
            self.record_use(entry);
        }
        Some(*entry)
    }

    /// Counts a use of a blob. The journal is told only of its first use in each epoch, and of its first use since
    /// the store was opened.
    fn record_use(&self, entry: &mut Entry) {
        let previous_use = entry.last_used;
        let now = self.now();
        entry.last_used = now.max(previous_use);
        entry.uses = entry.uses.saturating_add(1);

        let is_first_in_epoch = now > end_of_epoch(previous_use);
        let is_first_since_opening = previous_use <= self.opened_at;
        if is_first_in_epoch || is_first_since_opening {
            self.journal_best_effort([JournalRecord::Set(*entry)]);
        }
    }

    /// Reads an unverified blob through, and clears its flag. Returns false if the blob is damaged or gone.
    fn verify_blob(self: &Arc<Self>, entry: &Entry) -> Result<bool, Error> {
        let Some(reader) = Reader::from_disk(self, entry)? else { return Ok(false) };
        for frame_number in 0..reader.frames() {
            match reader.read(frame_number) {
                Ok(_) => {}
                Err(Error::Damaged) => return Ok(false),
                Err(error) => return Err(error),
            }
        }

        let mut partition = self.index.lock_for(entry.id);
        if let Some(current) = partition.get_mut_if_current(entry) {
            current.flags &= !flag::UNVERIFIED;
        }
        Ok(true)
    }
}

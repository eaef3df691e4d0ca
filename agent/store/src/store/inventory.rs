//! Listing a store's blobs by key, and trashing, restoring or evicting the ones that were listed.
//!
//! This is for callers that know more than the store does about which blobs belong in it, such as retain and a pool's
//! rebalancing.

use super::Store;
use crate::index::{Entry, PARTITION_COUNT, flag};
use crate::journal::JournalRecord;
use crate::{Error, Id, Key, Micros};

const MAX_BLOBS_PER_PAGE: usize = 256;

/// The position of a listing. The default is the start.
///
/// A listing misses no blob that is in the store throughout, but it may return one twice.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    partition: usize,
    /// The partition's entries from this position up have been listed. Each partition is listed from its end, because
    /// removing an entry moves the last one.
    listed_from: Option<usize>,
    /// The rest of a page in which one blob could not be read. The next page starts with these.
    to_retry: Vec<Id>,
}

/// A blob as it was when it was listed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedBlob {
    pub key: Key,
    /// The size of the blob, with its key and checksums.
    pub bytes: u64,
    pub version: u64,
    /// When the blob was last used. For a blob in the trash, this is when it was put there.
    pub last_used: Micros,
    /// Whether the blob is in the trash.
    pub trashed: bool,
}

/// What to do with a listed blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrashAction {
    /// Hides the blob from readers, and keeps it from eviction until it is restored or deleted.
    Trash,
    /// Takes the blob out of the trash.
    Restore,
    /// Removes a blob that is in the trash for good.
    Delete,
    /// Removes the blob at once, without putting it in the trash.
    Evict,
}

impl Store {
    /// Returns the next page of blobs, or `None` at the end. Each blob costs a read, because the index holds no keys.
    ///
    /// An error concerns one blob, and the listing can go on after it.
    pub fn list(&self, cursor: &mut Cursor) -> Result<Option<Vec<ListedBlob>>, Error> {
        let page = self.next_page_of_entries(cursor);
        if page.is_empty() {
            return Ok(None);
        }

        let mut blobs = Vec::new();
        for entry in &page {
            match self.open_record(entry) {
                Ok(Some(record)) => blobs.push(ListedBlob {
                    key: record.key,
                    bytes: entry.length(),
                    version: entry.version,
                    last_used: entry.last_used,
                    trashed: entry.is_trashed(),
                }),
                Ok(None) => {}
                Err(error) => {
                    cursor.to_retry = page.iter().map(|other| other.id).filter(|id| *id != entry.id).collect();
                    return Err(error);
                }
            }
        }
        Ok(Some(blobs))
    }

    /// Copies the next entries out of the index, and moves the cursor past them.
    fn next_page_of_entries(&self, cursor: &mut Cursor) -> Vec<Entry> {
        let current_entry = |id| self.index.lock_for(id).get(id).copied();
        let mut page: Vec<Entry> = cursor.to_retry.drain(..).filter_map(current_entry).collect();

        while page.len() < MAX_BLOBS_PER_PAGE && cursor.partition < PARTITION_COUNT {
            let partition = self.index.lock_partition(cursor.partition);
            let entries = partition.entries();
            let end = entries.len().min(cursor.listed_from.unwrap_or(usize::MAX));
            let start = end.saturating_sub(MAX_BLOBS_PER_PAGE - page.len());
            page.extend((start..end).map(|position| entries[position]));

            if start == 0 {
                cursor.partition += 1;
                cursor.listed_from = None;
            } else {
                cursor.listed_from = Some(start);
            }
        }
        page
    }

    /// Trashes, restores, deletes or evicts a listed blob, and returns true if it did.
    ///
    /// It does nothing if the blob has been used or overwritten since it was listed. It neither trashes nor evicts a
    /// blob that is protected, or that is in the trash already.
    pub fn apply_trash_action(&self, blob: &ListedBlob, action: TrashAction) -> Result<bool, Error> {
        let mut partition = self.index.lock_for(blob.key.id());
        let now = self.now();
        let Some(entry) = partition.get(blob.key.id()).copied() else { return Ok(false) };
        let is_unchanged = entry.last_used == blob.last_used && entry.version == blob.version;
        if !is_unchanged || !self.allows_action(action, &entry, now) {
            return Ok(false);
        }

        match action {
            TrashAction::Evict | TrashAction::Delete => {
                self.journal_best_effort([JournalRecord::Remove(entry.id)]);
                self.remove_entry(&mut partition, entry.id);
            }
            TrashAction::Trash | TrashAction::Restore => {
                let toggled = Entry { last_used: now, flags: entry.flags ^ flag::TRASHED, ..entry };
                // The change is journalled twice. If a restore were lost, emptying the trash would delete the blob.
                self.journal.append(&self.dir, [JournalRecord::Set(toggled); 2])?;
                partition.residents.remove(&entry.id);
                partition.insert(toggled);
            }
        }
        Ok(true)
    }

    fn allows_action(&self, action: TrashAction, entry: &Entry, now: Micros) -> bool {
        match action {
            TrashAction::Restore | TrashAction::Delete => entry.is_trashed(),
            TrashAction::Trash | TrashAction::Evict => {
                !entry.is_trashed() && !self.limits().is_protected(entry.last_used, now)
            }
        }
    }
}

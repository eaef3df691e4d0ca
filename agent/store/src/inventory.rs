//! Going through a store by key, for callers that know more than it does about which blobs belong in it.

use crate::index::{Entry, PARTS, TRASHED};
use crate::journal::Line;
use crate::{Error, Id, Key, Micros, Store};

const PAGE: usize = 256;

/// Where a listing stands. It misses no blob that is there throughout, and may give one twice.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    part: usize,
    /// The entries of that part from here up have been given.
    given_from: Option<usize>,
    /// The rest of a page that had a blob which could not be read.
    owed: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedBlob {
    pub key: Key,
    /// With the key and checksums.
    pub bytes: u64,
    pub version: u64,
    /// For a blob in the trash, when it was put there.
    pub touched: Micros,
    pub trashed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrashAction {
    /// Hides it from readers, and keeps it for `trash_for`.
    Trash,
    Restore,
    Evict,
}

impl Store {
    /// The next few blobs, or `None` at the end. Each costs a read, as the index holds no names.
    /// An error stands for one blob, and the listing can go on after it.
    pub fn list(&self, cursor: &mut Cursor) -> Result<Option<Vec<ListedBlob>>, Error> {
        let mut page: Vec<Entry> = cursor.owed.drain(..).filter_map(|id| self.index.of(id).get(id).copied()).collect();
        while page.len() < PAGE && cursor.part < PARTS {
            let part = self.index.part(cursor.part);
            let end = part.entries().len().min(cursor.given_from.unwrap_or(usize::MAX));
            let start = end.saturating_sub(PAGE - page.len());
            page.extend((start..end).map(|place| part.entries()[place]));
            (cursor.part, cursor.given_from) =
                if start == 0 { (cursor.part + 1, None) } else { (cursor.part, Some(start)) };
        }
        let mut listed = Vec::new();
        for entry in &page {
            let Entry { version, touched, .. } = *entry;
            let (bytes, trashed) = (entry.length(), entry.is(TRASHED));
            let others = page.iter().map(|other| other.id).filter(|id| *id != entry.id);
            let record = self.open_record(entry).inspect_err(|_| cursor.owed = others.collect())?;
            listed.extend(record.map(|(key, _)| ListedBlob { key, bytes, version, touched, trashed }));
        }
        Ok((!page.is_empty()).then_some(listed))
    }

    /// Says whether it did. It does not if the blob has been used since it was listed, or is leased.
    pub fn apply_trash_action(&self, blob: &ListedBlob, how: TrashAction) -> Result<bool, Error> {
        let (mut part, now) = (self.index.of(blob.key.id()), self.now());
        let allowed = |entry: &Entry| {
            (entry.touched, entry.version) == (blob.touched, blob.version)
                && entry.is(TRASHED) == (how == TrashAction::Restore)
                && (how == TrashAction::Restore || !self.limits().is_leased(entry.touched, now))
        };
        let Some(entry) = part.get(blob.key.id()).copied().filter(allowed) else { return Ok(false) };
        if how == TrashAction::Evict {
            self.note([Line::Remove(entry.id)]);
            self.forget(&mut part, entry.id);
        } else {
            let entry = Entry { touched: now, flags: entry.flags ^ TRASHED, ..entry };
            // Twice, as a lost restore would let the trash be emptied of it.
            self.journal.append(&self.dir, [Line::Set(entry); 2])?;
            part.residents.remove(&entry.id);
            part.insert(entry);
        }
        Ok(true)
    }
}

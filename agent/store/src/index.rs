//! The in-memory index, which says where each blob is and when it was last used.
//!
//! A blob costs 48 bytes for its entry, and 6 to 12 more in the hash table that finds the entry.

use std::cmp::Reverse;
use std::collections::HashMap;

use hashbrown::HashTable;
use parking_lot::{Mutex, MutexGuard};

use crate::block_vec::BlockVec;
use crate::resident::Resident;
use crate::{Id, Micros, segment};

/// Each partition has its own lock, so a scan of the index holds up few reads, and only briefly.
pub const PARTITION_COUNT: usize = 256;

/// The bits of [`Entry::flags`]. They are written to the journal.
pub mod flag {
    /// The blob's key can be given another value.
    pub const OVERWRITABLE: u8 = 1;
    /// The blob has a dedicated segment.
    pub const LARGE: u8 = 2;
    /// The blob is in the trash, and is hidden from readers.
    pub const TRASHED: u8 = 4;
    /// The record may not have reached the disk before a power cut. It is read through before the store says that the
    /// blob exists.
    pub const UNVERIFIED: u8 = 8;
}

/// What the index knows about one blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: Id,
    /// For a blob in the trash, this is when it was put there.
    pub last_used: Micros,
    pub version: u64,
    /// Where the record lies in its segment. A small blob has the offset in the high 32 bits and the length in the
    /// low 32. A large blob's offset is fixed, so all 64 bits are its length.
    pub extent: u64,
    pub segment_id: u32,
    /// The tenant's row in [`crate::Tenants`].
    pub tenant_slot: u16,
    /// How often the blob has been used, up to 255.
    pub uses: u8,
    pub flags: u8,
}

const _: () = assert!(size_of::<Entry>() == 48);

impl Entry {
    pub fn is_overwritable(&self) -> bool {
        self.flags & flag::OVERWRITABLE != 0
    }

    pub fn is_large(&self) -> bool {
        self.flags & flag::LARGE != 0
    }

    pub fn is_trashed(&self) -> bool {
        self.flags & flag::TRASHED != 0
    }

    pub fn is_unverified(&self) -> bool {
        self.flags & flag::UNVERIFIED != 0
    }

    /// Where the record starts in its segment.
    pub fn offset(&self) -> u64 {
        if self.is_large() { segment::HEADER_LENGTH } else { self.extent >> 32 }
    }

    /// The length of the record, with its header and checksums.
    pub fn length(&self) -> u64 {
        if self.is_large() { self.extent } else { self.extent & u64::from(u32::MAX) }
    }

    /// Returns a copy of the entry that points to another record.
    pub fn with_location(self, segment_id: u32, offset: u64, length: u64) -> Self {
        let extent = if self.is_large() { length } else { (offset << 32) | length };
        Self { segment_id, extent, ..self }
    }

    fn has_same_location(&self, other: &Self) -> bool {
        self.segment_id == other.segment_id && self.extent == other.extent
    }
}

/// The part of the index that one lock covers.
#[derive(Default)]
pub struct Partition {
    /// The entries are kept densely, apart from the hash table, so that the table's empty slots cost 5 bytes each and
    /// not 49.
    entries: BlockVec<Entry>,
    /// Finds an entry's position in `entries` from its id.
    positions: HashTable<u32>,
    /// The records of this partition's blobs that are in the memory tier.
    pub residents: HashMap<Id, Resident>,
}

impl Partition {
    pub fn entries(&self) -> &BlockVec<Entry> {
        &self.entries
    }

    pub fn get(&self, id: Id) -> Option<&Entry> {
        self.position_of(id).map(|position| &self.entries[position])
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Entry> {
        self.position_of(id).map(|position| &mut self.entries[position])
    }

    /// Whether the index still points to the record that `copy` points to. It does not if the blob has been
    /// overwritten, moved or removed since the copy was taken.
    pub fn is_current(&self, copy: &Entry) -> bool {
        self.get(copy.id).is_some_and(|entry| entry.has_same_location(copy))
    }

    /// Returns the entry that `copy` was taken from, if [`Partition::is_current`] holds for it.
    pub fn get_mut_if_current(&mut self, copy: &Entry) -> Option<&mut Entry> {
        self.get_mut(copy.id).filter(|entry| entry.has_same_location(copy))
    }

    fn position_of(&self, id: Id) -> Option<usize> {
        let position = self.positions.find(table_hash(id), |position| self.entries[*position as usize].id == id)?;
        Some(*position as usize)
    }

    /// Adds an entry, and returns the one with the same id that it replaces.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        if let Some(old) = self.get_mut(entry.id) {
            return Some(std::mem::replace(old, entry));
        }
        let hash_of_entry_at = |position: &u32| table_hash(self.entries[*position as usize].id);
        self.positions.insert_unique(table_hash(entry.id), self.entries.len() as u32, hash_of_entry_at);
        self.entries.push(entry);
        None
    }

    /// Removes an entry. The last entry takes its position, so a scan that runs from the end to the start misses none.
    pub fn remove(&mut self, id: Id) -> Option<Entry> {
        let has_id = |position: &u32| self.entries[*position as usize].id == id;
        let (position, _) = self.positions.find_entry(table_hash(id), has_id).ok()?.remove();
        let removed = self.entries.swap_remove(position as usize)?;

        let former_last_position = self.entries.len();
        if (position as usize) < former_last_position {
            let moved_id = self.entries[position as usize].id;
            let slot =
                self.positions.find_mut(table_hash(moved_id), |other| *other as usize == former_last_position)?;
            *slot = position;
        }
        Some(removed)
    }

    /// Calls `keep` with each entry, which it may change, and removes those for which it returns false.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut Entry) -> bool) {
        for position in (0..self.entries.len()).rev() {
            if !keep(&mut self.entries[position]) {
                self.remove(self.entries[position].id);
            }
        }
    }
}

/// The number of the partition that holds an id. An id is already a hash, so its first word can be used as it is.
pub fn partition_of(id: Id) -> usize {
    id.0[0] as usize % PARTITION_COUNT
}

/// An id's hash within its partition. It is the second word, which has no part in choosing the partition.
fn table_hash(id: Id) -> u64 {
    id.0[1]
}

/// The whole index: [`PARTITION_COUNT`] partitions, each behind its own lock.
pub struct Index {
    partitions: Vec<Mutex<Partition>>,
}

impl Index {
    pub fn new(partitions: Vec<Partition>) -> Self {
        Self { partitions: partitions.into_iter().map(Mutex::new).collect() }
    }

    /// Locks the partition that holds `id`.
    pub fn lock_for(&self, id: Id) -> MutexGuard<'_, Partition> {
        self.lock_partition(partition_of(id))
    }

    pub fn lock_partition(&self, number: usize) -> MutexGuard<'_, Partition> {
        self.partitions[number].lock()
    }

    /// Locks each partition in turn, as the iterator reaches it.
    pub fn lock_each(&self) -> impl Iterator<Item = MutexGuard<'_, Partition>> {
        self.partitions.iter().map(Mutex::lock)
    }

    /// Scans the whole index for the entries in the segments whose ids `is_wanted` accepts.
    /// They are sorted from the last on disk to the first, so popping them reads the disk forwards.
    pub fn entries_in_segments(&self, is_wanted: impl Fn(u32) -> bool) -> Vec<Entry> {
        let mut entries: Vec<Entry> = Vec::new();
        for partition in self.lock_each() {
            entries.extend(partition.entries.iter().filter(|entry| is_wanted(entry.segment_id)));
        }
        entries.sort_unstable_by_key(|entry| Reverse((entry.segment_id, entry.offset())));
        entries
    }
}

//! Where each blob is and when it was last used: 48 bytes a blob, and 6 to 12 more to find them by.

use hashbrown::HashTable;
use parking_lot::{Mutex, MutexGuard};

use crate::memory::Residents;
use crate::slab::Slab;
use crate::{Id, Micros, segment};

/// Each has its own lock, so a scan holds up few reads, and briefly.
pub const PARTS: usize = 256;

/// Its key can be given another value.
pub const OVERWRITABLE: u8 = 1;
/// It has a segment to itself.
pub const LONE: u8 = 2;
pub const TRASHED: u8 = 4;
/// It may not have reached the disk before a power cut, so it is checked before it is vouched for.
pub const UNSURE: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: Id,
    pub touched: Micros,
    pub version: u64,
    /// The length, under the offset unless it is [`LONE`].
    pub extent: u64,
    pub segment: u32,
    pub tenant: u16,
    pub uses: u8,
    pub flags: u8,
}

const _: () = assert!(size_of::<Entry>() == 48);

impl Entry {
    pub fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn offset(&self) -> u64 {
        if self.is(LONE) { segment::HEADER } else { self.extent >> 32 }
    }

    pub fn length(&self) -> u64 {
        if self.is(LONE) { self.extent } else { self.extent & u64::from(u32::MAX) }
    }

    pub fn placed(self, segment: u32, offset: u64, length: u64) -> Self {
        Self { segment, extent: if self.is(LONE) { length } else { offset << 32 | length }, ..self }
    }

    /// Whether both mean the same bytes on disk.
    pub fn same_record(&self, other: &Self) -> bool {
        (self.segment, self.extent) == (other.segment, other.extent)
    }
}

#[derive(Default)]
pub struct Part {
    /// Dense, so that the table's empty slots cost 5 bytes and not 49.
    entries: Slab<Entry>,
    places: HashTable<u32>,
    pub residents: Residents,
}

impl Part {
    pub fn entries(&self) -> &Slab<Entry> {
        &self.entries
    }

    pub fn get(&self, id: Id) -> Option<&Entry> {
        self.place(id).map(|place| &self.entries[place])
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Entry> {
        self.place(id).map(|place| &mut self.entries[place])
    }

    fn place(&self, id: Id) -> Option<usize> {
        self.places.find(id.0[1], |place| self.entries[*place as usize].id == id).map(|place| *place as usize)
    }

    /// Returns what it replaces.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        if let Some(old) = self.get_mut(entry.id) {
            return Some(std::mem::replace(old, entry));
        }
        let Self { entries, places, .. } = self;
        places.insert_unique(entry.id.0[1], entries.len() as u32, |place| entries[*place as usize].id.0[1]);
        entries.push(entry);
        None
    }

    /// The last entry takes the place of the one removed, so a scan from the end misses none.
    pub fn remove(&mut self, id: Id) -> Option<Entry> {
        let Self { entries, places, .. } = self;
        let (place, _) = places.find_entry(id.0[1], |place| entries[*place as usize].id == id).ok()?.remove();
        let removed = entries.swap_remove(place as usize)?;
        if (place as usize) < entries.len() {
            *places.find_mut(entries[place as usize].id.0[1], |other| *other as usize == entries.len())? = place;
        }
        Some(removed)
    }

    /// Lets `keep` change each entry, and removes those that it turns down.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut Entry) -> bool) {
        for place in (0..self.entries.len()).rev() {
            if !keep(&mut self.entries[place]) {
                self.remove(self.entries[place].id);
            }
        }
    }
}

pub struct Index(Vec<Mutex<Part>>);

pub fn part_of(id: Id) -> usize {
    id.0[0] as usize % PARTS
}

impl Index {
    pub fn new(parts: Vec<Part>) -> Self {
        Self(parts.into_iter().map(Mutex::new).collect())
    }

    pub fn of(&self, id: Id) -> MutexGuard<'_, Part> {
        self.part(part_of(id))
    }

    pub fn part(&self, number: usize) -> MutexGuard<'_, Part> {
        self.0[number].lock()
    }

    /// Each part in turn, locked.
    pub fn parts(&self) -> impl Iterator<Item = MutexGuard<'_, Part>> {
        self.0.iter().map(Mutex::lock)
    }

    /// The entries of some segments, from the last on disk to the first.
    pub fn gather(&self, wanted: impl Fn(u32) -> bool) -> Vec<Entry> {
        let mut found: Vec<Entry> = Vec::new();
        self.parts().for_each(|part| found.extend(part.entries.iter().filter(|entry| wanted(entry.segment))));
        found.sort_unstable_by_key(|entry| std::cmp::Reverse((entry.segment, entry.offset())));
        found
    }
}

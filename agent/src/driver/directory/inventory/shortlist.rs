//! The list of entries that a survey remembers by name, so that a job can go straight to them without another walk.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::SizedKey;
use crate::driver::directory::entry::EvictionKey;
use crate::host::space::Amount;

/// The allocator is assumed to round each allocation up to a multiple of this, and to add as much for its own use.
const ALLOCATION_UNIT_BYTES: usize = 16;

/// An entry that may have to go, and where to find it again. Candidates are compared by their keys alone.
#[derive(Debug)]
pub struct Candidate {
    pub key: EvictionKey,
    /// What the entry adds to the shard's size.
    pub size: Amount,
    pub dir: Arc<PathBuf>,
    /// The entry's names in `dir`, joined by `/` so that they take one allocation.
    joined_names: Box<[u8]>,
}

impl Candidate {
    /// The entry's names in its directory. A directory that goes with the entries in it has none.
    pub fn names(&self) -> impl Iterator<Item = &OsStr> {
        self.joined_names.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).map(OsStr::from_bytes)
    }

    fn memory_bytes(&self) -> usize {
        let names_bytes = self.joined_names.len().next_multiple_of(ALLOCATION_UNIT_BYTES) + ALLOCATION_UNIT_BYTES;
        // The directory's path is shared, but there is no telling by how many candidates, so each counts it in full.
        size_of::<Self>() + names_bytes + self.dir.as_os_str().len()
    }
}

impl Ord for Candidate {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }
}

impl PartialOrd for Candidate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Candidate {}

/// The first entries in the eviction order, as many as fit in a set amount of memory.
#[derive(Debug)]
pub struct Shortlist {
    /// The candidate that would be evicted last is on top, and is the one to drop when the list is full.
    candidates: BinaryHeap<Candidate>,
    max_bytes: usize,
    used_bytes: usize,
    /// The lowest key that did not fit. The list is complete below it.
    lowest_dropped: Option<EvictionKey>,
}

impl Shortlist {
    pub fn new(max_bytes: usize) -> Self {
        Self { candidates: BinaryHeap::new(), max_bytes, used_bytes: 0, lowest_dropped: None }
    }

    /// Adds the entry that has these `names` in `dir`, and drops the last candidates until the list fits again.
    pub fn add(&mut self, entry: SizedKey, dir: &Arc<PathBuf>, names: &[OsString]) {
        let SizedKey { key, size } = entry;
        if self.lowest_dropped.is_some_and(|dropped| key >= dropped) {
            return;
        }

        let joined_names = names.join(OsStr::new("/")).into_encoded_bytes().into();
        let candidate = Candidate { key, size, dir: dir.clone(), joined_names };
        self.used_bytes += candidate.memory_bytes();
        self.candidates.push(candidate);

        while self.used_bytes > self.max_bytes {
            let Some(dropped) = self.candidates.pop() else { break };
            self.used_bytes -= dropped.memory_bytes();
            self.lowest_dropped = Some(dropped.key);
        }
    }

    /// Whether some entries did not fit.
    pub fn has_overflowed(&self) -> bool {
        self.lowest_dropped.is_some()
    }

    /// Returns the candidates in eviction order.
    pub fn into_sorted(self) -> Vec<Candidate> {
        let mut candidates = self.candidates.into_vec();
        // The names of one file have the same key, and one of them may have fitted while the next did not.
        candidates.retain(|candidate| self.lowest_dropped.is_none_or(|dropped| candidate.key < dropped));
        candidates.sort_unstable();
        candidates
    }
}

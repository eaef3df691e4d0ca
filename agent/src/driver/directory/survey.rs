//! What a survey has counted so far.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;

use super::entry::{Entry, Key};
use super::sketch::Sketch;
use crate::driver::listing::Verdict;
use crate::host::space::Amount;
use crate::host::stat::Stat;

const MAX_LINKED: usize = 200_000;
/// By size, the list's entries keep being replaced, and the holes that they leave cost the allocator as much again twice over.
const MAX_LIST_BY_SIZE: usize = 8 << 20;

/// An entry that may have to go, and where to find it again.
#[derive(Debug)]
pub struct Candidate {
    pub key: Key,
    pub weight: Amount,
    pub dir: Arc<PathBuf>,
    /// Its names in `dir`, joined by `/`.
    pub names: Box<[u8]>,
}

impl Candidate {
    fn cost(&self) -> usize {
        // A directory's path is shared, but there is no telling by how many.
        size_of::<Self>() + self.names.len().next_multiple_of(16) + 16 + self.dir.as_os_str().len()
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

/// The first entries in the order of eviction, as many as fit in a set amount of memory.
#[derive(Debug, Default)]
pub struct Shortlist {
    heap: BinaryHeap<Candidate>,
    room: usize,
    cost: usize,
    /// The lowest key that did not fit. The list is complete below it.
    pub overflow: Option<Key>,
}

impl Shortlist {
    fn add(&mut self, entry: &Entry, dir: &Arc<PathBuf>, names: &[OsString]) {
        if self.overflow.is_some_and(|overflow| entry.key() >= overflow) {
            return;
        }
        let names = names.join(OsStr::new("/")).into_encoded_bytes().into();
        let candidate = Candidate { key: entry.key(), weight: entry.weight, dir: dir.clone(), names };
        self.cost += candidate.cost();
        self.heap.push(candidate);
        while let Some(last) = (self.cost > self.room).then(|| self.heap.pop()).flatten() {
            self.cost -= last.cost();
            self.overflow = Some(last.key);
        }
    }

    pub fn into_sorted(self) -> Vec<Candidate> {
        let mut candidates = self.heap.into_vec();
        // One name of a file may have fitted and the next not.
        candidates.retain(|candidate| self.overflow.is_none_or(|overflow| candidate.key < overflow));
        candidates.sort_unstable();
        candidates
    }
}

/// Counts a file that has several names once, at the first of them.
#[derive(Debug, Default)]
pub struct Links {
    /// By inode: the names not yet seen, and the size.
    pending: HashMap<u64, (u32, u64)>,
    overflowed: bool,
}

impl Links {
    pub fn weigh(&mut self, stat: &Stat) -> Amount {
        let whole = Amount { bytes: stat.bytes, inodes: 1 };
        if !Self::concern(stat) {
            return whole;
        }
        if let Some((unseen, bytes)) = self.pending.remove(&stat.id.inode) {
            self.pending.extend((unseen > 1).then_some((stat.id.inode, (unseen - 1, bytes))));
            return Amount::ZERO;
        }
        // Past the table's limit each name counts its share, which can only make the shard look smaller.
        self.overflowed |= self.pending.len() >= MAX_LINKED;
        if self.overflowed {
            return Amount { bytes: stat.bytes / u64::from(stat.links), inodes: 0 };
        }
        self.pending.insert(stat.id.inode, (stat.links - 1, stat.bytes));
        whole
    }

    pub fn concern(stat: &Stat) -> bool {
        stat.links > 1 && stat.kind != FileType::Directory
    }

    /// What also has a name outside the shard, and so cannot be freed from within it.
    pub fn held_outside(&self) -> Amount {
        self.pending.values().map(|(_, bytes)| Amount { bytes: *bytes, inodes: 1 }).sum()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub used: u64,
    /// Young or in use. It will be evictable one day.
    pub active: u64,
    pub pinned: u64,
    pub unrecognized: u64,
    pub evictable: Amount,
    /// The part of `evictable` that goes whatever the size: expired or abandoned.
    pub due: Amount,
    pub unreadable: u64,
    pub obstructed: u64,
    /// Whether any entry was found open.
    pub met_open: bool,
    /// The first path of each kind, for messages.
    pub unrecognized_example: Option<PathBuf>,
    pub unreadable_example: Option<PathBuf>,
    pub obstructed_example: Option<PathBuf>,
}

#[derive(Debug, Default)]
pub struct Survey {
    pub totals: Totals,
    pub shortlist: Shortlist,
    pub sketch: Sketch,
    /// Whether a limit on size or space could ask for entries that are not due.
    by_size: bool,
}

impl Survey {
    pub fn new(shortlist_bytes: usize, by_size: bool) -> Self {
        let room = if by_size { shortlist_bytes.min(MAX_LIST_BY_SIZE) } else { shortlist_bytes };
        Self { shortlist: Shortlist { room, ..Shortlist::default() }, by_size, ..Self::default() }
    }

    pub fn count_entry(&mut self, entry: &Entry, verdict: Verdict, dir: &Arc<PathBuf>, names: &[OsString]) {
        let totals = &mut self.totals;
        totals.used += entry.weight.bytes;
        totals.met_open |= verdict == Verdict::InUse;
        match verdict {
            Verdict::Young | Verdict::InUse => totals.active += entry.weight.bytes,
            Verdict::Pinned => totals.pinned += entry.weight.bytes,
            Verdict::Obstructed => {
                totals.obstructed += 1;
                totals.obstructed_example.get_or_insert_with(|| dir.join(&names[0]));
            }
            _ => {
                totals.evictable += entry.weight;
                if verdict.removes() {
                    totals.due += entry.weight;
                }
                if verdict.removes() || self.by_size {
                    self.shortlist.add(entry, dir, names);
                }
                if self.by_size {
                    self.sketch.add(entry.key(), entry.weight);
                }
            }
        }
    }

    pub fn count_other(&mut self, path: &Path, bytes: u64, why: Verdict) {
        let totals = &mut self.totals;
        totals.used += bytes;
        match why {
            Verdict::Pinned => totals.pinned += bytes,
            Verdict::Unrecognized => {
                totals.unrecognized += bytes;
                totals.unrecognized_example.get_or_insert_with(|| path.into());
            }
            Verdict::Unreadable => {
                totals.unreadable += 1;
                totals.unreadable_example.get_or_insert_with(|| path.into());
            }
            _ => {}
        }
    }
}

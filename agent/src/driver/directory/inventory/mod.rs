//! What a survey has counted so far, in memory that does not grow with the shard. The plan is made from this.
//!
//! Besides the totals, an inventory keeps the first entries in the eviction order in a [`Shortlist`]. In case more
//! must go than that holds, a [`CutoffEstimator`] summarises all the evictable entries.

mod cutoff;
mod shortlist;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use cutoff::{CutoffEstimator, SizedKey, find_cutoff};
pub use shortlist::{Candidate, Shortlist};

use super::entry::Entry;
use super::recognition::Recognized;
use super::scan::ScannedDir;
use crate::driver::listing::Verdict;
use crate::host::space::Amount;

/// The most memory for the shortlist of a shard with a size limit. That list's entries keep being replaced by older
/// ones, and the holes that they leave cost the allocator twice as much again.
const MAX_SHORTLIST_BYTES_WITH_SIZE_LIMIT: usize = 8 << 20;

/// How much of each sort of thing a survey has found.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Everything in the shard, whether or not it is an entry.
    pub used_bytes: u64,
    /// Entries that are protected for now, and will be evictable one day.
    pub young_or_in_use_bytes: u64,
    pub pinned_bytes: u64,
    /// Files that do not fit the layout.
    pub unrecognized_bytes: u64,
    /// What is in the trees of well-known tools that the layout would break.
    pub known_tree_bytes: u64,
    pub known_tree_count: u64,
    /// The entries that nothing protects.
    pub evictable: Amount,
    /// The part of `evictable` that goes whatever the shard's size, because it is expired or abandoned.
    pub due: Amount,
    pub unreadable_count: u64,
    /// How many entries cannot be removed whole.
    pub obstructed_count: u64,
    /// How many entries are kept because the kernel refuses to say whether they are open.
    pub unchecked_count: u64,
    // The first path of each sort, for the warnings.
    pub unrecognized_example: Option<PathBuf>,
    pub unreadable_example: Option<PathBuf>,
    pub obstructed_example: Option<PathBuf>,
    pub unchecked_example: Option<PathBuf>,
    pub known_tree_example: Option<(PathBuf, Recognized)>,
}

impl Totals {
    pub fn protected_bytes(&self) -> u64 {
        self.young_or_in_use_bytes + self.pinned_bytes
    }
}

/// Everything that one survey remembers of the shard.
#[derive(Debug)]
pub struct Inventory {
    pub totals: Totals,
    pub shortlist: Shortlist,
    pub estimator: CutoffEstimator,
    /// Whether a limit on the shard's size, or on the filesystem's usage, could ask for entries that are not due.
    has_size_limit: bool,
}

impl Inventory {
    pub fn new(shortlist_bytes: usize, has_size_limit: bool) -> Self {
        let max_bytes =
            if has_size_limit { shortlist_bytes.min(MAX_SHORTLIST_BYTES_WITH_SIZE_LIMIT) } else { shortlist_bytes };
        Self {
            totals: Totals::default(),
            shortlist: Shortlist::new(max_bytes),
            estimator: CutoffEstimator::default(),
            has_size_limit,
        }
    }

    /// Counts the entry that has these `names` in `dir`. A survey has no cutoffs yet, so a `verdict` that removes the
    /// entry means that it is due.
    pub fn count_entry(&mut self, entry: &Entry, verdict: Verdict, dir: &Arc<PathBuf>, names: &[OsString]) {
        let totals = &mut self.totals;
        let size = entry.counted_size;
        totals.used_bytes += size.bytes;
        match verdict {
            Verdict::Young | Verdict::InUse => totals.young_or_in_use_bytes += size.bytes,
            Verdict::Pinned => totals.pinned_bytes += size.bytes,
            Verdict::Obstructed => {
                totals.obstructed_count += 1;
                totals.obstructed_example.get_or_insert_with(|| dir.join(&names[0]));
            }
            Verdict::Unchecked => {
                totals.unchecked_count += 1;
                totals.unchecked_example.get_or_insert_with(|| dir.join(&names[0]));
            }
            Verdict::KnownTree => totals.known_tree_bytes += size.bytes,
            _ => self.count_evictable(SizedKey { key: entry.eviction_key(), size }, verdict.removes(), dir, names),
        }
    }

    /// Counts a directory that goes with the last entry in it. A job need not visit it, so it is listed with no name.
    pub fn count_removable_dir(&mut self, dir: &ScannedDir<'_>) {
        self.totals.used_bytes += dir.size.bytes;
        if let Some(key) = dir.emptied_at {
            self.count_evictable(SizedKey { key, size: dir.size }, dir.is_emptied, dir.path, &[]);
        }
    }

    fn count_evictable(&mut self, entry: SizedKey, is_due: bool, dir: &Arc<PathBuf>, names: &[OsString]) {
        self.totals.evictable += entry.size;
        if is_due {
            self.totals.due += entry.size;
        }
        if is_due || self.has_size_limit {
            self.shortlist.add(entry, dir, names);
        }
        if self.has_size_limit {
            self.estimator.add(entry);
        }
    }

    /// Counts a well-known tool's tree. The one with the shortest path is the example, since it says most.
    pub fn count_known_tree(&mut self, dir: &Path, recognized: Recognized) {
        self.totals.known_tree_count += 1;
        let rank = |dir: &Path| (dir.iter().count(), dir.to_path_buf());
        if self.totals.known_tree_example.as_ref().is_none_or(|(example, _)| rank(dir) < rank(example)) {
            self.totals.known_tree_example = Some((dir.into(), recognized));
        }
    }

    /// Counts something that is not an entry, and so is never removed.
    pub fn count_non_entry(&mut self, path: &Path, bytes: u64, verdict: Verdict) {
        let totals = &mut self.totals;
        totals.used_bytes += bytes;
        match verdict {
            Verdict::Pinned => totals.pinned_bytes += bytes,
            Verdict::KnownTree => totals.known_tree_bytes += bytes,
            Verdict::Unrecognized => {
                totals.unrecognized_bytes += bytes;
                totals.unrecognized_example.get_or_insert_with(|| path.into());
            }
            Verdict::Unreadable => {
                totals.unreadable_count += 1;
                totals.unreadable_example.get_or_insert_with(|| path.into());
            }
            _ => {}
        }
    }
}

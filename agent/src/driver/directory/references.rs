//! Keeps an entry for as long as an index file names it, for an owner that fails when it follows such a name in vain.
//!
//! Index files are entries of tier 0, and what they name has a later tier. A survey first reads the whole index, and
//! makes each named entry at least as recent as its index files, so that those are chosen first. A job reads the index
//! again when it has finished tier 0, and keeps whatever is still named.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};

use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::cache_dir::CacheDir;
use super::entry::{Entry, EntryKind, KeepReason};
use super::rules::EvictionRules;
use super::scan::{Scan, ScannedEntry, Visitor};
use super::small_files::read_text_without_trace;
use super::walk::{Location, Task, Walk};
use crate::driver::StepLimits;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;

/// The most named entries that are remembered, which takes about 18 MiB.
const MAX_NAMED_ENTRIES: usize = 450_000;

/// Where a layout's index files are, and how to read them.
#[derive(Clone, Copy, Debug)]
pub struct IndexSpec {
    pub dir: &'static str,
    /// Returns the paths that the text of one index file names.
    pub named_paths: fn(&str) -> Vec<PathBuf>,
}

/// What the whole index names.
#[derive(Debug, Default)]
pub struct References {
    /// Paths are remembered by their hashes. A collision can only keep an entry longer.
    by_path_hash: HashMap<u64, Referrers>,
    /// Part of the index could not be read or remembered, so any entry may be named.
    is_incomplete: bool,
}

/// The latest signs of use among the index files that name one entry.
#[derive(Clone, Copy, Debug)]
struct Referrers {
    last_use: Nanos,
    last_activity: Nanos,
    keep_reason: Option<KeepReason>,
}

impl References {
    /// Makes the entry at `path`, which is of a tier that can be named, as recent and as protected as its index files.
    pub fn add_use_of_referrers(&self, path: &Path, entry: &mut Entry) {
        if self.is_incomplete {
            entry.keep(KeepReason::Obstructed);
        }
        if let Some(referrers) = self.by_path_hash.get(&hash_of(path)) {
            entry.recorded_use = entry.recorded_use.max(Some(referrers.last_use));
            entry.last_activity = entry.last_activity.max(referrers.last_activity);
            entry.keep_reason = entry.keep_reason.max(referrers.keep_reason);
        }
    }

    pub fn may_name(&self, path: &Path) -> bool {
        self.is_incomplete || self.by_path_hash.contains_key(&hash_of(path))
    }

    fn add(&mut self, named: &Path, index_file: &Entry) {
        if self.by_path_hash.len() >= MAX_NAMED_ENTRIES {
            self.is_incomplete = true;
            return;
        }
        let none = Referrers { last_use: Nanos::MIN, last_activity: Nanos::MIN, keep_reason: None };
        let referrers = self.by_path_hash.entry(hash_of(named)).or_insert(none);
        referrers.last_use = referrers.last_use.max(index_file.last_use());
        referrers.last_activity = referrers.last_activity.max(index_file.last_activity);
        referrers.keep_reason = referrers.keep_reason.max(index_file.keep_reason);
    }
}

fn hash_of(path: &Path) -> u64 {
    xxh3_64(path.as_os_str().as_bytes())
}

/// One reading of a layout's index, which can be spread over many calls. With no index, it is complete at once.
#[derive(Debug)]
pub struct IndexReading {
    walk: Walk,
    references: Mutex<References>,
}

impl IndexReading {
    pub fn start(cache: &CacheDir) -> Self {
        let walk = Walk::default();
        if let Some(index) = cache.layout.spec.index {
            walk.push(Task::list_dir(index.dir.into(), Location::outside_entries(None)));
        }
        Self { walk, references: Mutex::default() }
    }

    pub fn is_done(&self) -> bool {
        self.walk.is_done()
    }

    /// Reads for as long as `limits` allow. Returns the result once the whole index has been read.
    pub fn advance(&mut self, cache: &CacheDir, rules: EvictionRules, limits: &StepLimits<'_>) -> Option<&References> {
        if let Some(index) = cache.layout.spec.index
            && !self.walk.is_done()
        {
            let visitor = IndexVisitor { cache, index, references: &self.references };
            Scan::new(cache, &self.walk, rules, &AtomicU64::new(0), visitor).run(limits);
        }
        self.walk.is_done().then(|| &*self.references.get_mut().unwrap_or_else(PoisonError::into_inner))
    }
}

struct IndexVisitor<'a> {
    cache: &'a CacheDir,
    index: IndexSpec,
    references: &'a Mutex<References>,
}

impl IndexVisitor<'_> {
    fn read(&self, path: &Path, index_file: &Entry) {
        let text = match read_text_without_trace(&self.cache.root, path) {
            Ok(text) => text,
            // The file has gone, or the entry is an empty directory.
            Err(Errno::NOENT | Errno::INVAL) => return,
            Err(_) => return lock(self.references).is_incomplete = true,
        };
        for named in (self.index.named_paths)(&text) {
            lock(self.references).add(&named, index_file);
        }
    }
}

impl Visitor for IndexVisitor<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        self.read(&scanned.path(), &scanned.entry);
    }

    fn visit_non_entry(&self, path: &Path, _bytes: u64, verdict: Verdict) {
        match verdict {
            Verdict::Unreadable | Verdict::OtherMount => lock(self.references).is_incomplete = true,
            // This index file never goes, so neither may what it names.
            Verdict::LowerLayer => {
                let mut index_file = Entry::new(EntryKind::Files, 0, self.cache.root.stat.id);
                index_file.keep(KeepReason::Obstructed);
                self.read(path, &index_file);
            }
            _ => {}
        }
    }
}

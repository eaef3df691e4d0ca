//! A dry run's listing: one more scan of the whole directory, which reports each verdict and changes nothing.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use super::cache_dir::CacheDir;
use super::references::IndexReading;
use super::rules::EvictionRules;
use super::scan::{Scan, ScannedDir, ScannedEntry, Visitor};
use super::walk::{Task, Walk};
use crate::driver::listing::{EntrySink, ListedEntry, Verdict};
use crate::driver::{JOB_TIME, StepLimits};
use crate::host::clock::to_timestamp;

/// Gives `sink` everything in the directory, with the verdict that `rules` give it. Returns when all is listed.
pub fn list_entries(cache: &CacheDir, rules: EvictionRules, files_seen: &AtomicU64, sink: &EntrySink<'_>) {
    let walk = Walk::default();
    walk.push(Task::whole_shard());
    let hard_links = Mutex::default();
    let mut index_reading = IndexReading::start(cache);

    while !walk.is_done() {
        let deadline = Instant::now() + JOB_TIME;
        let limits = StepLimits { deadline, threads: 1, winding_down: false, may_continue: &|| true };
        let Some(references) = index_reading.advance(cache, rules, &limits) else { continue };
        Scan::new(cache, &walk, rules, files_seen, ListingVisitor { rules, sink })
            .counting_hard_links_once(&hard_links)
            .following_references(Some(references))
            .predicting_open_checks(true)
            .run(&limits);
    }
}

/// Turns everything that a scan finds into a line of the listing.
struct ListingVisitor<'a> {
    rules: EvictionRules,
    sink: &'a EntrySink<'a>,
}

impl Visitor for ListingVisitor<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        let entry = &scanned.entry;
        let last_use = to_timestamp(entry.last_use());
        (self.sink)(ListedEntry {
            path: &scanned.path(),
            bytes: entry.counted_size.bytes,
            last_use,
            verdict: self.rules.verdict(entry),
        });
    }

    fn visit_removable_dir(&self, dir: ScannedDir<'_>) {
        self.visit_non_entry(dir.path, dir.size.bytes, if dir.is_emptied { Verdict::Emptied } else { Verdict::Layout });
    }

    fn visit_non_entry(&self, path: &Path, bytes: u64, verdict: Verdict) {
        (self.sink)(ListedEntry { path, bytes, last_use: None, verdict });
    }
}

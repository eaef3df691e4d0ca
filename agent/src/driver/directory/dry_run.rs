//! A dry run's listing: one more scan of the whole directory, which reports each verdict and changes nothing.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use jiff::Timestamp;

use super::cache_dir::CacheDir;
use super::rules::EvictionRules;
use super::scan::{OpenFileCheck, Scan, ScannedEntry, Visitor};
use super::walk::{Task, Walk};
use crate::driver::listing::{EntrySink, ListedEntry, Verdict};
use crate::driver::{JOB_TIME, StepLimits};
use crate::host::clock::Nanos;

const NANOS_PER_SECOND: Nanos = 1_000_000_000;

/// Gives `sink` everything in the directory, with the verdict that `rules` give it. Returns when all is listed.
pub fn list_entries(cache: &CacheDir, rules: EvictionRules, files_seen: &AtomicU64, sink: &EntrySink<'_>) {
    let walk = Walk::default();
    walk.push(Task::whole_shard());
    let hard_links = Mutex::default();
    let scan = Scan::new(cache, &walk, rules, files_seen, ListingVisitor { rules, sink })
        .counting_hard_links_once(&hard_links)
        .checking_open_files(OpenFileCheck::AllFiles);

    while !walk.is_done() {
        let deadline = Instant::now() + JOB_TIME;
        scan.run(&StepLimits { deadline, threads: 1, winding_down: false, may_continue: &|| true });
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
        let last_use = Timestamp::from_second(entry.last_use().div_euclid(NANOS_PER_SECOND)).ok();
        (self.sink)(ListedEntry {
            path: &scanned.path(),
            bytes: entry.counted_size.bytes,
            last_use,
            verdict: self.rules.verdict(entry),
        });
    }

    fn visit_non_entry(&self, path: &Path, bytes: u64, verdict: Verdict) {
        (self.sink)(ListedEntry { path, bytes, last_use: None, verdict });
    }
}

//! Measures a directory as a layout would see it, for a command that has no shard and must change nothing.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use gleaner_crds::shard::{Directory, Eviction, Layout, Pins};

use super::cache_dir::CacheDir;
use super::layouts::LayoutMatcher;
use super::open_files::OpenFileProbe;
use super::references::IndexReading;
use super::rules::EvictionRules;
use super::scan::{Scan, ScannedDir, ScannedEntry, Visitor};
use super::shared_use::SharersSurvey;
use super::walk::{Task, Walk};
use crate::driver::listing::Verdict;
use crate::driver::{JOB_TIME, StepLimits};
use crate::host::clock::{ClockReading, Nanos};
use crate::host::root::Root;
use crate::host::{ShardDir, lock};

const NANOS_PER_DAY: Nanos = 86_400_000_000_000;
const THREADS: usize = 4;

/// How large a directory is, and how much of it is idle.
#[derive(Clone, Copy, Debug, Default)]
pub struct Inspection {
    pub bytes: u64,
    pub entries: u64,
    /// The size of the entries that have not been used for 7 days.
    pub idle_week_bytes: u64,
    /// The size of the entries that have not been used for 30 days.
    pub idle_month_bytes: u64,
    /// The latest use of any entry.
    pub last_use: Option<Nanos>,
    /// How many files and directories could not be read.
    pub unreadable: u64,
}

impl Inspection {
    pub fn merge(&mut self, other: &Self) {
        self.bytes += other.bytes;
        self.entries += other.entries;
        self.idle_week_bytes += other.idle_week_bytes;
        self.idle_month_bytes += other.idle_month_bytes;
        self.last_use = self.last_use.max(other.last_use);
        self.unreadable += other.unreadable;
    }
}

/// Whether `dir` has one of the layout's markers, if it has any.
pub fn fits(layout: Layout, dir: &Root) -> bool {
    LayoutMatcher::new(&Directory { layout, ..Directory::default() }).look_for_markers(dir)
}

/// Measures `dir`, less what is below the relative paths in `left_out`. It adds the number of names that it examines to
/// `files_seen` as it goes. Returns `None` if the directory has none of the layout's markers.
pub fn inspect(
    spec: &Directory,
    dir: &ShardDir,
    left_out: &[PathBuf],
    now: &ClockReading,
    files_seen: &AtomicU64,
) -> Option<Inspection> {
    let mut cache = CacheDir::new(spec, dir, Pins::default(), OpenFileProbe::without_trial(dir));
    if !cache.fits_layout {
        return None;
    }
    let rules = EvictionRules::new(&Eviction::default(), now);
    let (inspection, sharers) = scan_once(&cache, rules, left_out, files_seen);
    if !sharers.has_wrong_answers() {
        return Some(inspection);
    }
    cache.sharers = sharers.into_sharers(rules.now);
    Some(scan_once(&cache, rules, left_out, files_seen).0)
}

fn scan_once(
    cache: &CacheDir,
    rules: EvictionRules,
    left_out: &[PathBuf],
    files_seen: &AtomicU64,
) -> (Inspection, SharersSurvey) {
    let walk = Walk::default();
    walk.push(Task::whole_shard());
    let totals = Mutex::default();
    let hard_links = Mutex::default();
    let sharers = Mutex::default();
    let mut index_reading = IndexReading::start(cache);
    while !walk.is_done() {
        let deadline = Instant::now() + JOB_TIME;
        let limits = StepLimits { deadline, threads: THREADS, winding_down: false, may_continue: &|| true };
        let Some(references) = index_reading.advance(cache, rules, &limits) else { continue };
        Scan::new(cache, &walk, rules, files_seen, Inspector { totals: &totals, left_out, now: rules.now })
            .counting_hard_links_once(&hard_links)
            .recording_sharers(&sharers)
            .following_references(Some(references))
            .run(&limits);
    }
    (*lock(&totals), sharers.into_inner().unwrap_or_else(PoisonError::into_inner))
}

struct Inspector<'a> {
    totals: &'a Mutex<Inspection>,
    left_out: &'a [PathBuf],
    now: Nanos,
}

impl Inspector<'_> {
    fn is_left_out(&self, path: &Path) -> bool {
        self.left_out.iter().any(|dir| path.starts_with(dir))
    }
}

impl Visitor for Inspector<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        if self.is_left_out(scanned.dir) {
            return;
        }
        let bytes = scanned.entry.counted_size.bytes;
        let last_use = scanned.entry.last_use().min(self.now);
        let idle_days = self.now.saturating_sub(last_use) / NANOS_PER_DAY;
        lock(self.totals).merge(&Inspection {
            bytes,
            entries: 1,
            idle_week_bytes: if idle_days >= 7 { bytes } else { 0 },
            idle_month_bytes: if idle_days >= 30 { bytes } else { 0 },
            last_use: scanned.entry.recorded_use.map(|time| time.min(self.now)),
            unreadable: 0,
        });
    }

    fn visit_non_entry(&self, path: &Path, bytes: u64, verdict: Verdict) {
        if self.is_left_out(path) {
            return;
        }
        let mut totals = lock(self.totals);
        totals.bytes += bytes;
        totals.unreadable += u64::from(verdict == Verdict::Unreadable);
    }

    fn visit_removable_dir(&self, dir: ScannedDir<'_>) {
        lock(self.totals).bytes += dir.size.bytes;
    }
}

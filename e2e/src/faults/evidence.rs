//! Measures the work that has really been done, from the disks, the kernel and the writer's record.
//!
//! A run in which nothing was removed would lose nothing either, and so would prove nothing.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::file_writer::{EXPIRED_PREFIX, ORPHAN_PREFIX};
use super::record::{Cache, SharedRecord};
use super::workload::Work;
use crate::disk::Disk;
use crate::files;

/// The position of the number of discard requests among the fields of `/sys/block/DEVICE/stat`.
const DISCARDS_FIELD: usize = 11;

/// Lower bounds on the work of a whole fleet.
#[derive(Clone, Copy, Debug, Default)]
pub struct WorkDone {
    pub evicted_files: usize,
    /// The discard requests that the disks have served. They are mounted with `nodiscard`, so only a trim sends any.
    pub discards: usize,
    /// The segments of the local stores that were seen once and are now gone.
    pub compacted_segments: usize,
    pub compacted_pool_segments: usize,
    pub acknowledged_writes: usize,
    pub acknowledged_pool_writes: usize,
    pub swept_orphans: usize,
    /// The swept orphans that are no longer in the trash either.
    pub destroyed_orphans: usize,
}

impl WorkDone {
    /// Each figure, with the words for it.
    pub fn figures(&self) -> [(&'static str, usize); 8] {
        [
            ("files evicted", self.evicted_files),
            ("discards sent by trims", self.discards),
            ("segments compacted in local stores", self.compacted_segments),
            ("segments compacted in the pool", self.compacted_pool_segments),
            ("writes acknowledged by local stores", self.acknowledged_writes),
            ("writes acknowledged by the pool", self.acknowledged_pool_writes),
            ("orphans swept", self.swept_orphans),
            ("orphans emptied from the trash", self.destroyed_orphans),
        ]
    }
}

/// What has to be remembered between two measurements.
pub struct Evidence {
    /// The kernel's files with the disks' statistics.
    stat_files: Vec<PathBuf>,
    /// A loop device keeps its counts from one user to the next.
    discards_at_start: usize,
    seen_segments: BTreeSet<PathBuf>,
}

impl Evidence {
    pub fn new(disks: &[Disk]) -> Self {
        let stat_files: Vec<PathBuf> =
            disks.iter().map(|disk| format!("/sys/block/{}/stat", disk.device()).into()).collect();
        Self { discards_at_start: count_discards(&stat_files), stat_files, seen_segments: BTreeSet::new() }
    }

    pub fn measure(&mut self, disks: &[Disk], record: &SharedRecord) -> WorkDone {
        let mut done =
            WorkDone { discards: count_discards(&self.stat_files) - self.discards_at_start, ..WorkDone::default() };

        // The record is read before the disks, so a file that is written in between can only lower a figure.
        let record = record.lock();
        done.evicted_files = record.expired_files;
        done.swept_orphans = record.orphans;
        for ((cache, _), history) in &record.blobs {
            let acknowledged = history.writes.values().filter(|is_acknowledged| **is_acknowledged).count();
            match cache {
                Cache::Local(_) => done.acknowledged_writes += acknowledged,
                Cache::Pool => done.acknowledged_pool_writes += acknowledged,
            }
        }
        drop(record);

        let mut trashed_orphans = 0;
        for disk in disks {
            let expired_files = count_files(&disk.path().join("files"), |path| path.starts_with(EXPIRED_PREFIX));
            done.evicted_files = done.evicted_files.saturating_sub(expired_files);

            // An orphan that is swept between these two counts is in both, and never in neither.
            let pieces = disk.path().join("pieces");
            let unswept_orphans = count_files(&pieces, |path| path.starts_with(ORPHAN_PREFIX));
            done.swept_orphans = done.swept_orphans.saturating_sub(unswept_orphans);
            trashed_orphans += count_files(&pieces, |path| path.contains(&format!("/{ORPHAN_PREFIX}")));
        }
        done.destroyed_orphans = done.swept_orphans.saturating_sub(trashed_orphans);

        done.compacted_segments = self.count_vanished_segments(disks, Work::Compaction.template());
        done.compacted_pool_segments = self.count_vanished_segments(disks, Work::Pool.template());
        done
    }

    fn count_vanished_segments(&mut self, disks: &[Disk], store: &str) -> usize {
        let mut vanished = 0;
        for disk in disks {
            let dir = disk.path().join(store);
            let names = files::list(&dir).into_iter().filter(|name| name.starts_with("segment"));
            self.seen_segments.extend(names.map(|name| dir.join(name)));
            vanished += self.seen_segments.iter().filter(|path| path.starts_with(&dir) && !path.exists()).count();
        }
        vanished
    }
}

fn count_files(dir: &Path, is_match: impl Fn(&str) -> bool) -> usize {
    files::list(dir).iter().filter(|path| is_match(path)).count()
}

fn count_discards(stat_files: &[PathBuf]) -> usize {
    let mut discards = 0;
    for file in stat_files {
        let stat = fs::read_to_string(file).expect("a block device");
        let field = stat.split_whitespace().nth(DISCARDS_FIELD).expect("a count of discards");
        discards += field.parse::<usize>().expect("a number");
    }
    discards
}

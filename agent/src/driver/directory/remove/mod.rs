//! A job's visitor, which is the only code in this driver that removes or renames anything.
//!
//! This file decides whether an entry goes, and keeps the step's counts. [`files`] and [`trees`] make the last checks
//! and remove the entry. The parent module lists the guards that come before.

mod files;
#[cfg(test)]
mod tests;
mod trees;

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::cache_dir::CacheDir;
use super::entry::{Entry, EntryKind, FileTimes, KeepReason};
use super::rules::EvictionRules;
use super::scan::{ScannedEntry, ScannedFile, Visitor};
use super::skipped::SkippedEntries;
use super::walk::{TrashedTree, Walk};
use crate::driver::WorkDone;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::{Amount, Demand, Filesystem};
use crate::host::stat::Stat;

/// What one step has removed, and what it could not.
#[derive(Debug, Default)]
pub struct StepOutcome {
    pub done: WorkDone,
    /// What has left the shard, whether or not another name keeps it on the disk.
    pub evicted: Amount,
    /// Whether any of `evicted` had another name.
    pub has_evicted_linked_files: bool,
    pub skipped: SkippedEntries,
    /// The path and error of the first removal that failed.
    pub first_failure: Option<String>,
}

/// Removes each scanned entry whose verdict is to go.
pub struct Remover<'a> {
    pub cache: &'a CacheDir,
    /// The job's walk, which gets the tasks that empty a renamed tree.
    pub walk: &'a Walk,
    pub rules: EvictionRules,
    pub filesystem: &'a Filesystem,
    /// What the filesystem's limits asked for when the plan was made.
    pub demand: Demand,
    /// Returns false once the job must stop.
    pub may_continue: &'a (dyn Fn() -> bool + Sync),
    pub outcome: &'a Mutex<StepOutcome>,
}

/// Why an entry was not removed although its verdict was to go.
enum NotRemoved {
    /// The entry is gone, or was replaced or used in the moment since it was measured.
    Changed,
    /// Another process has one of the entry's files open, or holds its lock.
    InUse,
    Failed(Errno),
}

impl From<Errno> for NotRemoved {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOENT => Self::Changed,
            Errno::AGAIN => Self::InUse,
            _ => Self::Failed(errno),
        }
    }
}

impl Visitor for Remover<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        let entry = &scanned.entry;
        let should_remove = match self.rules.verdict(entry) {
            Verdict::InUse => return self.record_skip(entry.inode, KeepReason::InUse),
            Verdict::Obstructed => return self.record_skip(entry.inode, KeepReason::Obstructed),
            // This job, another shard or another program may have met the filesystem's target since the survey.
            Verdict::FilesystemFull => self.filesystem.is_above_goal(&self.demand),
            verdict => verdict.removes(),
        };
        if !should_remove {
            return;
        }

        let result = match entry.kind {
            EntryKind::Files | EntryKind::PartialDownload => self.remove_files(&scanned),
            EntryKind::UnreferencedBlob => self.remove_unreferenced_blob(&scanned),
            EntryKind::Tree | EntryKind::TrashedTree => self.start_removing_tree(&scanned),
        };
        match result {
            Ok(()) => self.record_eviction(entry),
            Err(NotRemoved::Changed) => {}
            Err(NotRemoved::InUse) => self.record_skip(entry.inode, KeepReason::InUse),
            Err(NotRemoved::Failed(errno)) => self.record_failure(entry.inode, &scanned.path(), errno),
        }
    }

    fn visit_trashed_file(&self, file: &ScannedFile<'_>, tree: TrashedTree) {
        // A directory is removed after the last task within it.
        if !file.is_dir() {
            self.remove_trashed_file(file, tree);
        }
    }

    fn leave_trashed_dir(&self, dir: &Path, tree: TrashedTree) {
        self.remove_empty_dirs(dir, tree);
    }
}

impl Remover<'_> {
    /// Unlinks one file of an entry. This checks nothing: every guard comes before it.
    fn unlink_file(&self, dir: BorrowedFd<'_>, name: &OsStr, stat: &Stat) -> Result<(), Errno> {
        unlinkat(dir, name, AtFlags::empty())?;
        let was_last_name = stat.links == 1;
        if was_last_name {
            self.record_freed(stat);
        }
        Ok(())
    }

    /// Whether `stat` shows a read, a write or an arrival that came after `entry` was measured.
    fn was_used_since_measured(&self, stat: &Stat, entry: &Entry) -> bool {
        FileTimes::of(stat, self.rules.now).last_activity() > entry.last_activity
    }

    /// Whether a file is within `minAge`. This reads the file's own latest timestamps,
    /// and owes nothing to the verdict, so that it can catch a wrong one.
    fn was_young(&self, removed: &Stat) -> bool {
        // Unlinking one name moves the ctime of the file's other names, so here the ctime cannot serve as the arrival.
        let stat = Stat { created: Some(removed.created.unwrap_or(Nanos::MIN)), ..*removed };
        self.rules.is_young(FileTimes::of(&stat, self.rules.now).last_activity())
    }

    fn record_eviction(&self, entry: &Entry) {
        let mut outcome = lock(self.outcome);
        // A trashed tree was counted by the job that renamed it.
        if entry.kind != EntryKind::TrashedTree {
            outcome.done.removed += 1;
        }
        outcome.evicted += entry.counted_size;
        outcome.has_evicted_linked_files |= entry.has_linked_files;
    }

    fn record_freed(&self, stat: &Stat) {
        self.filesystem.record_evicted(Amount { bytes: stat.bytes, inodes: 1 });
        lock(self.outcome).done.freed += stat.bytes;
    }

    fn record_evicted_while_protected(&self) {
        lock(self.outcome).done.evicted_while_protected += 1;
    }

    fn record_skip(&self, entry_inode: u64, reason: KeepReason) {
        lock(self.outcome).skipped.insert(entry_inode, reason);
    }

    fn record_failure(&self, entry_inode: u64, path: &Path, errno: Errno) {
        self.record_skip(entry_inode, KeepReason::Obstructed);
        let mut outcome = lock(self.outcome);
        outcome.done.failed += 1;
        outcome.first_failure.get_or_insert_with(|| format!("{}: {errno}", path.display()));
    }
}

//! A job's visitor, which is the only code in this driver that removes or renames anything.
//!
//! This file decides whether an entry goes, and keeps the step's counts. The files beside it make the last
//! checks and remove each kind of entry. The parent module lists the guards that come before.

mod dirs;
mod files;
mod parts;
#[cfg(test)]
mod tests;
mod trees;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::cache_dir::CacheDir;
use super::entry::{Entry, EntryKind, FileTimes, KeepReason};
use super::open_files::MayBeInUse;
use super::references::References;
use super::rules::EvictionRules;
use super::scan::{ScannedEntry, ScannedFile, Visitor};
use super::skipped::SkippedEntries;
use super::walk::{TrashedTree, Walk};
use crate::driver::WorkDone;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::{Amount, Demand, Filesystem};
use crate::host::stat::{FileId, Stat};

/// What one step has removed, and what it could not.
#[derive(Debug, Default)]
pub struct StepOutcome {
    pub done: WorkDone,
    /// What has left the shard, whether or not another name keeps it on the disk.
    pub evicted: Amount,
    /// Whether any of `evicted` had another name.
    pub has_evicted_linked_files: bool,
    pub skipped: SkippedEntries,
    /// The size of the entries in `skipped`.
    pub skipped_size: Amount,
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
    /// What the layout's index still names. It is `None` until the job has finished tier 0.
    pub references: Option<&'a References>,
    pub outcome: &'a Mutex<StepOutcome>,
    /// The directories that running tasks have removed entries from, each with the last use among those entries.
    pub dirs_with_removals: Mutex<HashMap<PathBuf, Nanos>>,
}

/// Why an entry was not removed although its verdict was to go.
#[derive(Clone, Copy)]
enum NotRemoved {
    /// The entry is gone, or was replaced or used in the moment since it was measured.
    Changed,
    /// Another process has one of the entry's files open, or holds its lock.
    InUse,
    /// The kernel refused to say whether one of the entry's files is open.
    Unchecked,
    Failed(Errno),
}

impl From<MayBeInUse> for NotRemoved {
    fn from(reason: MayBeInUse) -> Self {
        match reason {
            MayBeInUse::Seen => Self::InUse,
            MayBeInUse::Unchecked => Self::Unchecked,
        }
    }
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
        if !self.decide(entry) {
            return;
        }
        let result = match entry.kind {
            _ if self.may_be_named_by_index(&scanned) => Err(NotRemoved::InUse),
            EntryKind::Files | EntryKind::PartialDownload => self.remove_files(&scanned),
            EntryKind::UnreferencedBlob => self.remove_unreferenced_blob(&scanned),
            EntryKind::Tree | EntryKind::TrashedTree => self.start_removing_tree(&scanned),
            EntryKind::EmptyDir => self.remove_empty_dir(&scanned),
        };
        match result {
            Ok(()) => self.record_eviction(entry),
            Err(reason) => self.record_not_removed(entry, &scanned.path(), reason),
        }
    }

    fn visit_parts(&self, tree: &Path, parts: Vec<ScannedEntry<'_>>) {
        self.remove_parts(tree, &parts);
    }

    fn is_about_to_remove(&self, entry: &Entry) -> bool {
        self.should_remove(self.rules.verdict(entry))
    }

    fn leave_dir(&self, dir: &Path) {
        self.remove_if_emptied(dir);
    }

    fn visit_trashed_file(&self, file: &ScannedFile<'_>, tree: TrashedTree) {
        if file.is_dir() {
            // A directory is removed after the last task within it.
            trees::open_up(file.dir_fd, file.name, file.stat);
        } else {
            self.remove_trashed_file(file, tree);
        }
    }

    fn leave_trashed_dir(&self, dir: &Path, tree: TrashedTree) {
        self.remove_trashed_dirs(dir, tree);
    }
}

impl Remover<'_> {
    /// Returns whether the entry is to go now. If it stays for a reason that a survey cannot see, that is recorded.
    fn decide(&self, entry: &Entry) -> bool {
        let verdict = self.rules.verdict(entry);
        match verdict {
            Verdict::InUse => self.record_skipped_entry(entry, KeepReason::InUse),
            Verdict::Unchecked => self.record_skipped_entry(entry, KeepReason::Unchecked),
            Verdict::Obstructed => self.record_skipped_entry(entry, KeepReason::Obstructed),
            _ => {}
        }
        self.should_remove(verdict)
    }

    fn should_remove(&self, verdict: Verdict) -> bool {
        match verdict {
            // This job, another shard or another program may have met the filesystem's target since the survey.
            Verdict::FilesystemFull => self.filesystem.is_above_goal(&self.demand),
            verdict => verdict.removes(),
        }
    }

    fn may_be_named_by_index(&self, scanned: &ScannedEntry<'_>) -> bool {
        let can_be_named = self.cache.layout.spec.index.is_some() && scanned.entry.tier > 0;
        can_be_named && self.references.is_none_or(|references| references.may_name(&scanned.path()))
    }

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
        // A trashed tree was counted by the job that renamed it, and an empty directory held nothing of the cache's.
        if !matches!(entry.kind, EntryKind::TrashedTree | EntryKind::EmptyDir) {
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

    fn record_not_removed(&self, entry: &Entry, path: &Path, reason: NotRemoved) {
        match reason {
            NotRemoved::Changed => {}
            NotRemoved::InUse => self.record_skipped_entry(entry, KeepReason::InUse),
            NotRemoved::Unchecked => self.record_skipped_entry(entry, KeepReason::Unchecked),
            NotRemoved::Failed(errno) => {
                self.record_skipped_entry(entry, KeepReason::Obstructed);
                self.record_failure(entry.id, path, errno);
            }
        }
    }

    fn record_skipped_entry(&self, entry: &Entry, reason: KeepReason) {
        self.record_skip(entry.id, reason);
        lock(self.outcome).skipped_size += entry.counted_size;
    }

    fn record_skip(&self, entry: FileId, reason: KeepReason) {
        lock(self.outcome).skipped.insert(entry, reason);
    }

    fn record_failure(&self, entry: FileId, path: &Path, errno: Errno) {
        self.record_skip(entry, KeepReason::Obstructed);
        let mut outcome = lock(self.outcome);
        outcome.done.failed += 1;
        outcome.first_failure.get_or_insert_with(|| format!("{}: {errno}", path.display()));
    }
}

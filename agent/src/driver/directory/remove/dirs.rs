//! Removes empty directories, where the layout or the settings ask for that.
//!
//! The kernel refuses to remove a directory that has a file in it, so no data can be lost here. The danger is to a
//! writer that has made sure of a directory and has yet to create its file. So a directory stays for a minute after
//! any sign of a writer: its own mtime if it was found empty, or else the last use of what the job took out of it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, unlinkat};
use rustix::io::Errno;

use super::{NotRemoved, Remover};
use crate::driver::directory::entry::Entry;
use crate::driver::directory::scan::ScannedEntry;
use crate::driver::directory::walk::read_names;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::Amount;
use crate::host::stat::Stat;

impl Remover<'_> {
    /// Removes a directory that the scan found empty, and then each parent that this empties.
    pub(super) fn remove_empty_dir(&self, scanned: &ScannedEntry<'_>) -> Result<(), NotRemoved> {
        let stat = Stat::at(scanned.dir_fd, &scanned.names[0])?;
        if stat.id != scanned.entry.id || self.was_used_since_measured(&stat, &scanned.entry) {
            return Err(NotRemoved::Changed);
        }
        self.remove_unused_dir(scanned.dir_fd, &scanned.path(), &stat)?;
        self.remove_emptied_dirs(scanned.dir, Nanos::MIN);
        Ok(())
    }

    /// Notes that an entry has left `dir`, which [`Self::remove_if_emptied`] then tries to remove.
    pub(super) fn note_removal_from(&self, dir: &Path, removed: &Entry) {
        if !self.cache.layout.has_removable_dirs() {
            return;
        }
        let mut dirs = lock(&self.dirs_with_removals);
        match dirs.get_mut(dir) {
            Some(last_use) => *last_use = removed.last_use().max(*last_use),
            None => drop(dirs.insert(dir.into(), removed.last_use())),
        }
    }

    pub(super) fn remove_if_emptied(&self, dir: &Path) {
        let last_use = lock(&self.dirs_with_removals).remove(dir);
        if let Some(last_use) = last_use {
            self.remove_emptied_dirs(dir, last_use);
        }
    }

    /// Removes `start` and its parents, for as long as each is removable and empty. `last_use` is that of the entries
    /// that were in it.
    pub(super) fn remove_emptied_dirs(&self, start: &Path, last_use: Nanos) {
        if self.rules.may_have_writer(last_use) {
            return;
        }
        for dir in start.ancestors().take_while(|dir| self.cache.is_removable_dir(dir)) {
            let Ok((parent_fd, name)) = self.cache.root.open_parent(dir) else { return };
            let Ok(stat) = Stat::at(&parent_fd, name) else { return };
            if self.cache.is_in_lower_layer(parent_fd.as_fd(), name)
                || self.remove_unused_dir(parent_fd.as_fd(), dir, &stat).is_err()
            {
                return;
            }
            lock(self.outcome).evicted += Amount { bytes: stat.bytes, inodes: 1 };
        }
    }

    fn remove_unused_dir(&self, parent: BorrowedFd<'_>, dir: &Path, stat: &Stat) -> Result<(), NotRemoved> {
        let Some(name) = dir.file_name() else { return Err(NotRemoved::Changed) };
        if stat.kind != FileType::Directory || !self.cache.root.open_dir(dir).is_ok_and(|fd| is_empty(&fd)) {
            return Err(NotRemoved::Changed);
        }
        self.cache.probe.check(parent, name, stat, true)?;
        match unlinkat(parent, name, AtFlags::REMOVEDIR) {
            Err(Errno::NOTEMPTY | Errno::EXIST) => return Err(NotRemoved::Changed),
            result => result?,
        }
        self.record_freed(stat);
        Ok(())
    }
}

/// The check for use takes a lock on the directory, so it is made only on one that is about to go.
fn is_empty(dir: &OwnedFd) -> bool {
    read_names(dir, 1).is_ok_and(|batch| batch.names.is_empty())
}

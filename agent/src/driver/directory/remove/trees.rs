//! Removes an entry that is a tree.
//!
//! One rename first takes the tree out of its owner's view, so that a kill never leaves half a tree where the owner
//! would use it. Tasks of the job's walk then empty it. If the job ends before they do, a later scan finds the tree
//! by its name, and the removal goes on.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Mode, RenameFlags, fchmod, renameat_with, unlinkat};
use rustix::io::Errno;

use super::{NotRemoved, Remover};
use crate::driver::directory::access::{self, WidenedMode};
use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::hard_links;
use crate::driver::directory::layouts::TRASH_PREFIX;
use crate::driver::directory::scan::{ScannedEntry, ScannedFile};
use crate::driver::directory::walk::{self, Location, Task, TrashedTree};
use crate::host::stat::{FileId, Stat};

impl Remover<'_> {
    pub(super) fn start_removing_tree(&self, scanned: &ScannedEntry<'_>) -> Result<(), NotRemoved> {
        let trash_path = self.move_to_trash(scanned)?;
        self.start_emptying(trash_path, &scanned.entry);
        Ok(())
    }

    /// Renames a tree, unless an earlier job has done so. Returns its new path.
    pub(super) fn move_to_trash(&self, scanned: &ScannedEntry<'_>) -> Result<PathBuf, NotRemoved> {
        let entry = &scanned.entry;
        let top = Stat::at(scanned.dir_fd, &scanned.names[0])?;
        if !entry.is_checked_for_use || top.id != entry.id || self.was_used_since_measured(&top, entry) {
            return Err(NotRemoved::Changed);
        }

        let mut name = scanned.names[0].clone();
        if entry.kind != EntryKind::TrashedTree {
            name = trash_name(top.id);
            self.rename_to_trash(scanned, &name)?;
        }
        open_up(scanned.dir_fd, &name, &top);
        Ok(scanned.dir.join(name))
    }

    /// Queues the task that starts emptying a renamed tree.
    pub(super) fn start_emptying(&self, trash_path: PathBuf, entry: &Entry) {
        let top_path_len = trash_path.as_os_str().len();
        let tree = TrashedTree { top_path_len, id: entry.id, last_use: entry.last_use() };
        self.walk.push(Task::list_dir(trash_path, Location::InTrashedTree(tree)));
    }

    /// On a disk with no block left even a rename can fail. Only then are files removed from a tree that is still in
    /// its owner's view, one at a time until the rename succeeds.
    fn rename_to_trash(&self, scanned: &ScannedEntry<'_>, trash_name: &OsStr) -> Result<(), Errno> {
        while let Err(errno) = rename_within(scanned.dir_fd, &scanned.names[0], trash_name) {
            let is_disk_full = matches!(errno, Errno::NOSPC | Errno::DQUOT);
            if !is_disk_full || !(self.may_continue)() {
                return Err(errno);
            }
            let has_removed_file = self.remove_any_one_file(&scanned.path());
            if !has_removed_file {
                return Err(errno);
            }
        }
        Ok(())
    }

    /// Unlinks the first file in `tree` that can be unlinked. Returns false if it finds none.
    fn remove_any_one_file(&self, tree: &Path) -> bool {
        let mut pending_dirs = vec![tree.to_path_buf()];
        while let Some(dir) = pending_dirs.pop() {
            let Ok(dir_fd) = self.cache.root.open_dir(&dir) else { continue };
            let Ok(walk::NameBatch { names, .. }) = walk::read_names(&dir_fd, 1) else { continue };
            for name in names {
                let Ok(stat) = Stat::at(&dir_fd, &name) else { continue };
                if stat.kind == FileType::Directory {
                    pending_dirs.push(dir.join(name));
                } else if self.unlink_file(dir_fd.as_fd(), &name, &stat).is_ok() {
                    return true;
                }
            }
        }
        false
    }

    /// Unlinks one file of a renamed tree. The verdict was on the whole tree, so the file gets none of its own.
    /// But a process that was working in the tree can still write to it, and what it writes stays for `minAge`.
    pub(super) fn remove_trashed_file(&self, file: &ScannedFile<'_>, tree: TrashedTree) {
        // A file with another name may be in use through that one, and loses nothing here.
        if self.was_young(file.stat) && !hard_links::has_other_names(file.stat) {
            // The file's data is safe, but it is no longer where its owner expects it.
            self.record_evicted_while_protected();
            return self.record_skip(tree.id, KeepReason::InUse);
        }
        match retry_with_write_access(file.dir_fd, || self.unlink_file(file.dir_fd, file.name, file.stat)) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(errno) => self.record_failure(tree.id, Path::new(file.name), errno),
        }
    }

    /// Removes `start` if it is empty, and then each parent that this empties, up to the tree's top directory.
    /// Every task tries this, and whichever finishes last in a directory succeeds.
    pub(super) fn remove_trashed_dirs(&self, start: &Path, tree: TrashedTree) {
        let dirs_in_tree = start.ancestors().take_while(|dir| dir.as_os_str().len() >= tree.top_path_len);
        for dir in dirs_in_tree {
            let Some(parent) = dir.parent() else { return };
            let Ok(parent_fd) = self.cache.root.open_dir(parent) else { return };
            let Some(name) = dir.file_name() else { return };
            let Ok(stat) = Stat::at(&parent_fd, name) else { continue };

            let remove_dir = || unlinkat(&parent_fd, name, AtFlags::REMOVEDIR);
            // The top directory's parent is not part of the tree, so its mode must stay as it is.
            let is_top = dir.as_os_str().len() == tree.top_path_len;
            let result = if is_top { remove_dir() } else { retry_with_write_access(parent_fd.as_fd(), remove_dir) };
            match result {
                Ok(()) if is_top => {
                    self.record_freed(&stat);
                    self.remove_emptied_dirs(parent, tree.last_use);
                }
                Ok(()) => self.record_freed(&stat),
                Err(Errno::NOTEMPTY | Errno::NOENT) => return,
                Err(errno) => return self.record_failure(tree.id, dir, errno),
            }
        }
    }
}

fn trash_name(top: FileId) -> OsString {
    format!("{TRASH_PREFIX}{:x}-{:x}-{:x}", top.inode, top.device_major, top.device_minor).into()
}

/// Lets the agent into a directory of a renamed tree, if the agent owns it and its mode shuts the agent out.
pub(super) fn open_up(parent: BorrowedFd<'_>, name: &OsStr, stat: &Stat) {
    if access::is_closed_to_owner(parent, name, stat)
        && let Ok(widened) = WidenedMode::new(parent, name)
    {
        widened.make_permanent();
    }
}

/// Renames within one directory, without replacing anything where the filesystem can promise that.
fn rename_within(dir: BorrowedFd<'_>, name: &OsStr, trash_name: &OsStr) -> Result<(), Errno> {
    match renameat_with(dir, name, dir, trash_name, RenameFlags::NOREPLACE) {
        // NFS and some others know no flags. Only Gleaner uses such a name, so little is lost without the flag.
        Err(Errno::INVAL) => renameat_with(dir, name, dir, trash_name, RenameFlags::empty()),
        result => result,
    }
}

/// Runs `change`, and if that is denied, makes `dir` writable and runs it once more. Go's module cache and Nix make
/// their directories read-only. `dir` must be within a renamed tree, since no other directory's mode may be changed.
fn retry_with_write_access(dir: BorrowedFd<'_>, change: impl Fn() -> Result<(), Errno>) -> Result<(), Errno> {
    let result = change();
    if result == Err(Errno::ACCESS) && fchmod(dir, Mode::RWXU).is_ok() {
        return change();
    }
    result
}

//! What a scan finds, and the trait through which it hands that on.

use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;

use crate::driver::directory::entry::{Entry, EvictionKey};
use crate::driver::directory::recognition::Recognized;
use crate::driver::directory::walk::TrashedTree;
use crate::driver::listing::Verdict;
use crate::host::space::Amount;
use crate::host::stat::Stat;

/// Receives what a scan finds. It is called from all of the scan's threads.
pub trait Visitor: Sync {
    /// Receives an entry once all of it has been measured.
    fn visit_entry(&self, scanned: ScannedEntry<'_>);

    /// Receives the parts of the tree at `tree` that can go by themselves, before the rest of the tree.
    fn visit_parts(&self, _tree: &Path, parts: Vec<ScannedEntry<'_>>) {
        for part in parts {
            self.visit_entry(part);
        }
    }

    /// Whether the visitor would remove this entry now. Only then does a scan check whether a tree is in use.
    fn is_about_to_remove(&self, _entry: &Entry) -> bool {
        false
    }

    /// Receives something that is not an entry, or that could not be examined. `verdict` says which.
    fn visit_non_entry(&self, _path: &Path, _bytes: u64, _verdict: Verdict) {}

    /// Receives a directory that is left alone because it is a well-known tool's.
    fn visit_known_tree(&self, _dir: &Path, _recognized: Recognized) {}

    /// Receives a directory that would be removed if it were empty, after everything in it.
    fn visit_removable_dir(&self, _dir: ScannedDir<'_>) {}

    /// Is called after each task that may have given the visitor entries in `dir`.
    fn leave_dir(&self, _dir: &Path) {}

    /// Receives one name within a tree that is being removed.
    fn visit_trashed_file(&self, _file: &ScannedFile<'_>, _tree: TrashedTree) {}

    /// Is called after each task in a tree that is being removed, since the task's directory may now be empty.
    fn leave_trashed_dir(&self, _dir: &Path, _tree: TrashedTree) {}
}

/// A measured entry, and where it is.
pub struct ScannedEntry<'a> {
    pub entry: Entry,
    /// The directory that the entry is in, relative to the shard.
    pub dir: &'a Arc<PathBuf>,
    pub dir_fd: BorrowedFd<'a>,
    /// The entry's names in `dir`. There is exactly one, unless the layout groups files by stem.
    pub names: &'a [OsString],
}

impl ScannedEntry<'_> {
    /// The path of the entry's first name, relative to the shard.
    pub fn path(&self) -> PathBuf {
        self.dir.join(&self.names[0])
    }
}

/// A directory that is not empty, and that goes with the last entry in it.
pub struct ScannedDir<'a> {
    pub path: &'a Arc<PathBuf>,
    /// The size of the directory itself.
    pub size: Amount,
    /// The point in the eviction order at which it becomes empty. It is `None` if something in it must stay.
    pub emptied_at: Option<EvictionKey>,
    /// Whether the scan's rules remove everything in it.
    pub is_emptied: bool,
}

/// One name in a directory, which may be a file of any type, with the result of its `statx` call.
pub struct ScannedFile<'a> {
    /// The directory that the file is in, relative to the shard.
    pub(super) dir: &'a Arc<PathBuf>,
    pub dir_fd: BorrowedFd<'a>,
    pub name: &'a OsStr,
    /// `dir` and `name` joined.
    pub path: &'a Path,
    pub stat: &'a Stat,
}

impl ScannedFile<'_> {
    pub fn is_dir(&self) -> bool {
        self.stat.kind == FileType::Directory
    }

    pub(super) fn is_regular(&self) -> bool {
        self.stat.kind == FileType::RegularFile
    }
}

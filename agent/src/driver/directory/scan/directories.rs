//! Follows the directories that go once they are empty, to tell the visitor when each of them will be.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::{Scan, ScannedDir, ScannedEntry, ScannedFile, Visitor};
use crate::driver::directory::entry::{Entry, EntryKind, EvictionKey};
use crate::driver::listing::Verdict;
use crate::host::lock;

/// A removable directory whose contents are still being scanned. Every task below it holds a reference to it.
#[derive(Debug)]
pub struct PendingDir {
    path: Arc<PathBuf>,
    /// The directory as an entry, which it is if it turns out to be empty.
    itself: Entry,
    parent: Option<Arc<PendingDir>>,
    contents: Mutex<Contents>,
}

/// What has been seen of the names in one directory.
#[derive(Debug, Default)]
struct Contents {
    names: usize,
    /// The names that nothing protects.
    evictable_names: usize,
    /// The names that the scan's rules remove.
    removed_names: usize,
    /// The latest place in the eviction order among the evictable names.
    last_key: Option<EvictionKey>,
}

impl PendingDir {
    /// Counts names that have been listed. Each must stay, until [`Self::add_verdict`] says otherwise.
    pub(super) fn add_names(&self, count: usize) {
        lock(&self.contents).names += count;
    }

    /// Notes that the directory must stay, whatever is found in it.
    pub(super) fn keep(&self) {
        self.add_names(1);
    }

    /// Notes the verdict on an entry that has `name_count` names in this directory.
    pub(super) fn add_verdict(&self, name_count: usize, key: EvictionKey, verdict: Verdict) {
        if !verdict.removes() && verdict != Verdict::WithinLimits {
            return;
        }
        let mut contents = lock(&self.contents);
        contents.evictable_names += name_count;
        contents.last_key = contents.last_key.max(Some(key));
        if verdict.removes() {
            contents.removed_names += name_count;
        }
    }
}

impl<V: Visitor> Scan<'_, V> {
    /// Starts to follow `dir`, if it is one that goes once it is empty.
    pub(super) fn follow_dir(
        &self,
        dir: &ScannedFile<'_>,
        parent: Option<&Arc<PendingDir>>,
    ) -> Option<Arc<PendingDir>> {
        if !self.cache.is_removable_dir(dir.path) || self.cache.is_in_lower_layer(dir.dir_fd, dir.name) {
            return None;
        }
        Some(Arc::new(PendingDir {
            path: Arc::new(dir.path.into()),
            itself: self.measure(dir, EntryKind::EmptyDir, 0),
            parent: parent.cloned(),
            contents: Mutex::default(),
        }))
    }

    /// Gives up one reference to a directory. If it was the last, the visitor gets the directory, and then each parent
    /// that was waiting only for it.
    pub(super) fn release_dir(&self, dir: Option<Arc<PendingDir>>) {
        let mut next = dir;
        while let Some(dir) = next.and_then(Arc::into_inner) {
            let contents = dir.contents.into_inner().unwrap_or_else(PoisonError::into_inner);
            if contents.names == 0 && !self.cache.layout.spec.keeps_dirs_found_empty {
                self.deliver_empty_dir(&dir.path, dir.itself, dir.parent.as_ref());
            } else {
                self.deliver_filled_dir(&dir.path, &dir.itself, &contents, dir.parent.as_ref());
            }
            next = dir.parent;
        }
    }

    fn deliver_empty_dir(&self, path: &Arc<PathBuf>, entry: Entry, parent: Option<&Arc<PendingDir>>) {
        let Some((parent_path, name)) = path.parent().zip(path.file_name()) else { return };
        let Ok(dir_fd) = self.cache.root.open_dir(parent_path) else { return };
        let dir = Arc::new(parent_path.to_path_buf());
        self.deliver(ScannedEntry { entry, dir: &dir, dir_fd: dir_fd.as_fd(), names: &[name.into()] }, parent);
    }

    fn deliver_filled_dir(
        &self,
        path: &Arc<PathBuf>,
        itself: &Entry,
        contents: &Contents,
        parent: Option<&Arc<PendingDir>>,
    ) {
        let can_be_emptied =
            contents.names > 0 && itself.keep_reason.is_none() && contents.evictable_names == contents.names;
        let emptied_at = if can_be_emptied { contents.last_key } else { None };
        let is_emptied = can_be_emptied && contents.removed_names == contents.names;
        if let Some((parent, key)) = parent.zip(emptied_at) {
            parent.add_verdict(1, key, if is_emptied { Verdict::Emptied } else { Verdict::WithinLimits });
        }
        self.visitor.visit_removable_dir(ScannedDir { path, size: itself.counted_size, emptied_at, is_emptied });
    }
}

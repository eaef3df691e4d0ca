//! Measures one file of an entry: its size, its timestamps, and whether it is pinned, obstructed or open.

use std::path::Path;

use rustix::fs::{Access, AtFlags, FileType, accessat};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::{Scan, ScannedFile, Visitor};
use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::walk::PendingTree;
use crate::driver::directory::{hard_links, shared_blobs};
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::Amount;
use crate::host::stat::Stat;

impl<V: Visitor> Scan<'_, V> {
    /// Measures `file` as an entry by itself. The caller merges that into the whole entry, if there is more of it.
    pub(super) fn measure(&self, file: &ScannedFile<'_>, kind: EntryKind, tier: u8, should_check_open: bool) -> Entry {
        let layout = &self.cache.layout;
        let shows_use = file.is_regular() && layout.shows_use(file.path);
        let use_rule = shows_use.then_some(layout.spec.last_use_rule);

        let mut entry = Entry::new(kind, tier, file.stat.id.inode);
        entry.add_file(file.stat, self.count_size(file.stat), use_rule, self.rules.now);
        entry.has_linked_files = hard_links::has_other_names(file.stat);
        if let Some(proxy) = self.stat_use_proxy(file.path) {
            let timestamps_only = Stat { bytes: 0, ..proxy };
            entry.add_file(&timestamps_only, Amount::ZERO, use_rule, self.rules.now);
        }

        // A young file is kept anyway, so the calls to find out whether it is open are saved.
        let needs_open_check = should_check_open && file.is_regular() && !self.rules.is_young(entry.last_activity);
        if self.cache.pins.matches(file.path) {
            entry.keep(KeepReason::Pinned);
        } else if file.stat.is_immutable || (file.is_dir() && cannot_be_emptied(file)) {
            entry.keep(KeepReason::Obstructed);
        } else if needs_open_check && self.cache.probe.is_in_use(file.dir_fd, file.name, entry.is_reachable_twice()) {
            entry.keep(KeepReason::InUse);
        }
        entry
    }

    /// Adds a file to the tree that it is in. An abandoned download is returned instead, as an entry of its own.
    pub(super) fn add_to_tree(&self, tree: &PendingTree, file: &ScannedFile<'_>) -> Option<Entry> {
        let layout = &self.cache.layout;
        let is_download = file.is_regular() && layout.is_partial_download(file.path);
        let kind = if is_download { EntryKind::PartialDownload } else { EntryKind::Tree };
        let should_check_open = self.open_file_check.covers_files_in_trees();

        // Removing an abandoned download changes its directory's mtime, and that must not make the tree seem used.
        let mut stat = *file.stat;
        if file.is_dir() && !layout.spec.partial_downloads.is_empty() {
            stat.modified = Nanos::MIN;
        }
        let mut part = self.measure(&ScannedFile { stat: &stat, ..*file }, kind, 0, should_check_open);

        if is_download && self.rules.verdict(&part) == Verdict::Abandoned {
            return Some(part);
        }
        if is_download && self.rules.is_growing(part.last_modified) {
            part.keep(KeepReason::InUse);
        }
        if stat.kind == FileType::Symlink && layout.spec.shared_blobs.is_some() {
            let now = self.rules.now;
            shared_blobs::add_linked_blob(self.cache, file.dir_fd, file.name, &mut part, now, should_check_open);
        }
        lock(&tree.entry).merge(&part);
        None
    }

    /// Returns what this name adds to the shard's size. Call it once for each name, since hard links are tracked here.
    pub(super) fn count_size(&self, stat: &Stat) -> Amount {
        match self.hard_links {
            Some(tracked) if hard_links::has_other_names(stat) => lock(tracked).count_name(stat),
            _ => Amount { bytes: stat.bytes, inodes: 1 },
        }
    }

    /// Examines the other file whose use counts as the use of `path`, if the layout names one and it exists.
    fn stat_use_proxy(&self, path: &Path) -> Option<Stat> {
        let proxy_of = self.cache.layout.spec.use_proxy?;
        let proxy = proxy_of(path)?;
        let proxy_dir = self.cache.root.open_dir(proxy.parent()?).ok()?;
        Stat::at(proxy_dir, proxy.file_name()?).ok()
    }
}

/// Whether the agent lacks the right to remove what is in this directory. Renaming its tree away would then lose the
/// entry and free nothing. A directory that the agent owns does not count, because the agent can make it writable.
fn cannot_be_emptied(dir: &ScannedFile<'_>) -> bool {
    if dir.stat.owner == geteuid().as_raw() {
        return false;
    }
    let needed = Access::WRITE_OK | Access::EXEC_OK;
    accessat(dir.dir_fd, dir.name, needed, AtFlags::EACCESS | AtFlags::SYMLINK_NOFOLLOW) == Err(Errno::ACCESS)
}

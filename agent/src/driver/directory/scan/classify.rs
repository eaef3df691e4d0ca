//! Decides what one scanned name is, from where it lies and what the layout says, and acts on that: it measures an
//! entry's file, queues a directory, or reports something that is not an entry.

use std::sync::{Arc, Mutex};

use rustix::fs::FileType;

use super::{Scan, ScannedFile, Visitor};
use crate::driver::directory::entry::{Entry, EntryKind};
use crate::driver::directory::layout_matcher::PathRole;
use crate::driver::directory::layout_specs::Shape;
use crate::driver::directory::shared_blobs;
use crate::driver::directory::walk::{Location, PendingTree, Task};
use crate::driver::listing::Verdict;

impl<V: Visitor> Scan<'_, V> {
    /// Returns the file's measurement if it is an entry, or one of a group of files that are. A tree is not returned:
    /// the visitor gets it from the last task within it.
    pub(super) fn scan_file(&self, file: &ScannedFile<'_>, location: &Location) -> Option<Entry> {
        match location {
            Location::OutsideEntries { only_tier } => self.scan_by_role(file, *only_tier),
            Location::InKeptDir => {
                self.scan_kept(file);
                None
            }
            Location::InTree(tree) => {
                let abandoned_download = self.add_to_tree(tree, file);
                if file.is_dir() {
                    self.queue_dir(file, location.clone());
                }
                abandoned_download
            }
            Location::InTrashedTree(tree) => {
                self.visitor.visit_trashed_file(file, *tree);
                if file.is_dir() {
                    self.queue_dir(file, location.clone());
                }
                None
            }
        }
    }

    fn scan_by_role(&self, file: &ScannedFile<'_>, only_tier: Option<u8>) -> Option<Entry> {
        let role = match file.stat.kind {
            FileType::Directory => self.cache.layout.role(file.path, Shape::Tree),
            FileType::RegularFile => self.cache.layout.role(file.path, Shape::File),
            // Symlinks, sockets, pipes and devices are never entries.
            _ => PathRole::Kept,
        };
        let start_entry = |kind, tier| self.start_entry(file, kind, tier, only_tier);
        match role {
            PathRole::Entry { tier } if file.is_dir() => return start_entry(EntryKind::Tree, tier),
            PathRole::Entry { tier } => return start_entry(EntryKind::Files, tier),
            PathRole::PartialDownload => return start_entry(EntryKind::PartialDownload, 0),
            PathRole::TrashedTree => return start_entry(EntryKind::TrashedTree, 0),
            PathRole::SharedBlob => match shared_blobs::count_links(&self.cache.root, file.path) {
                Some(0) => return start_entry(EntryKind::UnreferencedBlob, 0),
                // The blob is counted with the trees that link to it.
                Some(_) => {}
                None => self.report_non_entry(file, Verdict::Layout),
            },
            PathRole::Kept => self.scan_kept(file),
            PathRole::Unmatched if file.is_dir() => self.queue_dir(file, Location::OutsideEntries { only_tier }),
            PathRole::Unmatched => self.report_non_entry(file, Verdict::Unrecognized),
        }
        None
    }

    /// Measures a file and returns it. For a directory, it queues the measuring of the tree instead.
    fn start_entry(&self, file: &ScannedFile<'_>, kind: EntryKind, tier: u8, only_tier: Option<u8>) -> Option<Entry> {
        if only_tier.is_some_and(|only_tier| only_tier != tier) {
            return None;
        }
        let entry = self.measure(file, kind, tier, self.open_file_check.covers_files_outside_trees());
        if !file.is_dir() {
            return Some(entry);
        }
        let tree = PendingTree { parent_dir: file.dir.clone(), name: file.name.into(), entry: Mutex::new(entry) };
        self.queue_dir(file, Location::InTree(Arc::new(tree)));
        None
    }

    /// What the layout keeps still counts towards the shard's size, so a kept directory is walked too.
    fn scan_kept(&self, file: &ScannedFile<'_>) {
        if file.is_dir() {
            self.queue_dir(file, Location::InKeptDir);
        } else {
            self.report_non_entry(file, Verdict::Layout);
        }
    }

    fn queue_dir(&self, dir: &ScannedFile<'_>, location: Location) {
        self.walk.push(Task::list_dir(dir.path.into(), location));
    }

    fn report_non_entry(&self, file: &ScannedFile<'_>, verdict: Verdict) {
        let verdict = if self.cache.pins.matches(file.path) { Verdict::Pinned } else { verdict };
        self.visitor.visit_non_entry(file.path, self.count_size(file.stat).bytes, verdict);
    }
}

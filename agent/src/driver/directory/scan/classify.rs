//! Decides what one scanned name is, from where it lies and what the layout says, and acts on that: it measures an
//! entry's file, queues a directory, or reports something that is not an entry.

use std::path::Path;
use std::sync::Arc;

use rustix::fs::FileType;

use super::{PendingDir, Scan, ScannedFile, Visitor};
use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::layouts::{PathRole, Shape};
use crate::driver::directory::recognition::{self, Recognized, Top, Treatment};
use crate::driver::directory::shared_blobs;
use crate::driver::directory::small_files::stat_path;
use crate::driver::directory::walk::{Location, NameBatch, Task};
use crate::driver::listing::Verdict;
use crate::host::lock;

impl<V: Visitor> Scan<'_, V> {
    /// Looks for a well-known tool's tree at `dir`, given the first names in it. Returns the location that the names
    /// are to be scanned in.
    pub(super) fn locate_contents(&self, dir: &Path, location: &Location, first_batch: &NameBatch) -> Location {
        if dir.as_os_str().is_empty() && !self.cache.fits_layout {
            return Location::InKeptDir(Verdict::Unrecognized);
        }
        let spec = &self.cache.layout.spec;
        if !spec.keeps_known_trees && spec.credentials.is_empty() {
            return location.clone();
        }
        match location {
            Location::OutsideEntries { .. } => {
                if let Some(recognized) = self.recognize_outside_entries(dir, first_batch) {
                    self.report_known_tree(dir, recognized);
                    if let Some(pending_dir) = location.pending_dir() {
                        pending_dir.keep();
                    }
                    return Location::InKeptDir(Verdict::KnownTree);
                }
            }
            Location::InTree { tree, goes_whole: false } if !lock(&tree.pieces).is_kept_for(KeepReason::KnownTree) => {
                match self.recognize_in_tree(dir, first_batch, tree.is_top(dir)) {
                    Some(recognized) if recognized.tree.treatment == Treatment::Keep => {
                        self.report_known_tree(dir, recognized);
                        lock(&tree.pieces).keep_all(KeepReason::KnownTree);
                    }
                    Some(_) => return Location::InTree { tree: tree.clone(), goes_whole: true },
                    None => {}
                }
            }
            Location::InTree { .. } | Location::InKeptDir(_) | Location::InTrashedTree(_) => {}
        }
        location.clone()
    }

    /// A tree with credentials at its top is taken for a tool's home directory, unless it is known to be something else.
    fn recognize_in_tree(&self, dir: &Path, first_batch: &NameBatch, is_top: bool) -> Option<Recognized> {
        self.recognize_unless_harmless(dir, first_batch)
            .or_else(|| (is_top && self.holds_credential(dir, first_batch)).then_some(recognition::HOME_OF_CREDENTIALS))
    }

    /// In a directory with more names than one batch, each credential is looked up by its name.
    fn holds_credential(&self, dir: &Path, first_batch: &NameBatch) -> bool {
        let layout = &self.cache.layout;
        let mut names = layout.spec.credentials.iter().filter_map(|glob| glob.strip_prefix("**/"));
        first_batch.names.iter().any(|name| layout.is_credential(&dir.join(name)))
            || (first_batch.has_more && names.any(|name| stat_path(&self.cache.root, &dir.join(name)).is_ok()))
    }

    fn recognize_unless_harmless(&self, dir: &Path, first_batch: &NameBatch) -> Option<Recognized> {
        if !self.cache.layout.spec.keeps_known_trees {
            return None;
        }
        let recognized = recognition::recognize(&self.cache.root, dir, first_batch);
        recognized.filter(|recognized| recognized.tree.treatment != Treatment::Evict)
    }

    /// Entries lie below `dir`, so any known tree here would be cut up, unless its files can go one by one.
    fn recognize_outside_entries(&self, dir: &Path, first_batch: &NameBatch) -> Option<Recognized> {
        let here = self.recognize_unless_harmless(dir, first_batch);
        let is_shard_root = dir.as_os_str().is_empty();
        if here.is_none() && is_shard_root {
            return self.cache.enclosing_tree.map(|tree| Recognized { tree, top: Top::Unknown });
        }
        here
    }

    /// A pin says that the user knows of the tree and wants it kept, so there is nothing to warn of.
    fn report_known_tree(&self, dir: &Path, recognized: Recognized) {
        if !self.cache.pins.matches(dir) {
            self.visitor.visit_known_tree(dir, recognized);
        }
    }

    /// Returns the file's measurement if it is an entry, or one of a group of files that are. A tree is not returned:
    /// the visitor gets it from the last task within it.
    pub(super) fn scan_file(&self, file: &ScannedFile<'_>, location: &Location) -> Option<Entry> {
        match location {
            Location::OutsideEntries { only_tier, pending_dir } => {
                return self.scan_by_role(file, *only_tier, pending_dir.as_ref());
            }
            Location::InTree { tree, goes_whole } => return self.add_to_tree(tree, file, *goes_whole),
            Location::InKeptDir(verdict) => self.scan_kept(file, *verdict),
            Location::InTrashedTree(tree) => {
                self.visitor.visit_trashed_file(file, *tree);
                if file.is_dir() {
                    self.queue_dir(file, location.clone());
                }
            }
        }
        None
    }

    fn scan_by_role(
        &self,
        file: &ScannedFile<'_>,
        only_tier: Option<u8>,
        pending_dir: Option<&Arc<PendingDir>>,
    ) -> Option<Entry> {
        let root = &self.cache.root;
        let role = match file.stat.kind {
            FileType::Directory => self.cache.layout.role(root, file.path, Shape::Tree),
            FileType::RegularFile => self.cache.layout.role(root, file.path, Shape::File),
            // Symlinks, sockets, pipes and devices are never entries.
            _ => PathRole::Kept,
        };
        let start_entry = |kind, tier| {
            let is_other_tier = only_tier.is_some_and(|only_tier| only_tier != tier);
            if is_other_tier { None } else { self.start_entry(file, kind, tier, pending_dir) }
        };
        match role {
            PathRole::Entry { tier } if file.is_dir() => return start_entry(EntryKind::Tree, tier),
            PathRole::Entry { tier } => return start_entry(EntryKind::Files, tier),
            PathRole::PartialDownload => return start_entry(EntryKind::PartialDownload, 0),
            PathRole::TrashedTree => return start_entry(EntryKind::TrashedTree, 0),
            PathRole::SharedBlob => match shared_blobs::count_links(root, file.path) {
                Some(0) => return start_entry(EntryKind::UnreferencedBlob, 0),
                // The blob is counted with the trees that link to it.
                Some(_) => {}
                None => self.report_non_entry(file, Verdict::Layout),
            },
            PathRole::Kept => self.scan_kept(file, Verdict::Layout),
            PathRole::Unmatched if file.is_dir() => {
                let pending_dir = self.follow_dir(file, pending_dir);
                self.queue_dir(file, Location::OutsideEntries { only_tier, pending_dir });
            }
            PathRole::Unmatched => self.report_non_entry(file, Verdict::Unrecognized),
        }
        None
    }

    /// Measures a file and returns it. For a directory, it queues the measuring of the tree instead.
    fn start_entry(
        &self,
        file: &ScannedFile<'_>,
        kind: EntryKind,
        tier: u8,
        pending_dir: Option<&Arc<PendingDir>>,
    ) -> Option<Entry> {
        if self.cache.is_in_lower_layer(file.dir_fd, file.name) {
            self.scan_kept(file, Verdict::LowerLayer);
            return None;
        }
        if file.is_dir() {
            self.start_tree(file, kind, tier, pending_dir);
            return None;
        }
        let mut entry = self.measure(file, kind, tier);
        self.add_use_of_proxies(file.path, &mut entry);
        Some(entry)
    }

    /// What is kept still counts towards the shard's size, so a kept directory is walked too.
    fn scan_kept(&self, file: &ScannedFile<'_>, verdict: Verdict) {
        if file.is_dir() {
            self.queue_dir(file, Location::InKeptDir(verdict));
        } else {
            self.report_non_entry(file, verdict);
        }
    }

    fn queue_dir(&self, dir: &ScannedFile<'_>, location: Location) {
        self.walk.push(Task::list_dir(dir.path.into(), location));
    }

    fn report_non_entry(&self, file: &ScannedFile<'_>, verdict: Verdict) {
        let verdict = if self.cache.pins.matches(file.path) { Verdict::Pinned } else { verdict };
        // What has been written into a lower layer's directory takes space in the upper layer.
        let takes_space = !self.cache.is_in_lower_layer(file.dir_fd, file.name);
        let bytes = if takes_space { self.count_size(file.stat).bytes } else { 0 };
        self.visitor.visit_non_entry(file.path, bytes, verdict);
    }
}

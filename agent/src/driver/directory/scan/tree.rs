//! Measures an entry that is a tree, over as many tasks as that takes.
//!
//! The first pass reads only metadata. If the visitor is about to remove what that pass found, a second pass measures
//! the tree again, and also checks whether each thing in it is in use.

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustix::fs::FileType;

use super::directories::PendingDir;
use super::pieces::{MeasuredPiece, Piece, Pieces, Sharing};
use super::{Scan, ScannedEntry, ScannedFile, Visitor};
use crate::driver::directory::access::{self, WidenedMode};
use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::layouts::{PathRole, Shape, has_trash_name};
use crate::driver::directory::parts::Parts;
use crate::driver::directory::shared_blobs;
use crate::driver::directory::small_files::stat_path;
use crate::driver::directory::walk::{Location, Task};
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::Amount;
use crate::host::stat::Stat;

/// A tree that tasks are still adding files to. Each of those tasks holds a reference to it.
#[derive(Debug)]
pub struct PendingTree {
    place: Place,
    /// The kind of the tree as a whole.
    kind: EntryKind,
    parts: Parts,
    /// The index of the piece that has whatever no part has.
    rest_index: usize,
    is_second_pass: bool,
    pub(super) pieces: Mutex<Pieces>,
    /// The directories that the second pass had to open up. They get their modes back when it ends.
    widened_dirs: Mutex<Vec<WidenedMode>>,
}

/// Where a tree's top directory is.
#[derive(Debug)]
struct Place {
    dir: Arc<PathBuf>,
    name: OsString,
    pending_dir: Option<Arc<PendingDir>>,
}

impl PendingTree {
    fn new(place: Place, kind: EntryKind, parts: Parts, pieces: Vec<Piece>, is_second_pass: bool) -> Arc<Self> {
        Arc::new(Self {
            place,
            kind,
            rest_index: parts.dirs.len(),
            parts,
            is_second_pass,
            pieces: Mutex::new(Pieces::new(pieces)),
            widened_dirs: Mutex::default(),
        })
    }

    pub(super) fn is_top(&self, dir: &Path) -> bool {
        dir.parent() == Some(&self.place.dir)
    }

    /// The indexes of the pieces that `path` belongs to. There is at least one.
    fn owners_of(&self, path: &Path) -> &[usize] {
        match self.parts.owners_of(path) {
            [] => std::slice::from_ref(&self.rest_index),
            owners => owners,
        }
    }
}

impl<V: Visitor> Scan<'_, V> {
    /// Starts the first pass over the tree whose top directory is `top`.
    pub(super) fn start_tree(
        &self,
        top: &ScannedFile<'_>,
        kind: EntryKind,
        tier: u8,
        pending_dir: Option<&Arc<PendingDir>>,
    ) {
        let (parts, mut pieces) = self.find_parts(top.path, kind).unwrap_or_default();
        pieces.push(Piece::new(Entry::new(kind, tier, top.stat.id)));
        let place = Place { dir: top.dir.clone(), name: top.name.into(), pending_dir: pending_dir.cloned() };
        self.start_pass(PendingTree::new(place, kind, parts, pieces, false), top);
    }

    /// The tree's parts, and an empty piece for each.
    fn find_parts(&self, tree: &Path, kind: EntryKind) -> Option<(Parts, Vec<Piece>)> {
        if kind != EntryKind::Tree {
            return None;
        }
        let parts = (self.cache.layout.spec.parts?.find)(&self.cache.root, tree)?;
        let mut pieces = Vec::new();
        for dir in &parts.dirs {
            let kind = if has_trash_name(dir) { EntryKind::TrashedTree } else { EntryKind::Tree };
            pieces.push(Piece::new(Entry::new(kind, 0, stat_path(&self.cache.root, dir).ok()?.id)));
        }
        Some((parts, pieces))
    }

    fn start_pass(&self, tree: Arc<PendingTree>, top: &ScannedFile<'_>) {
        let mut measured = self.measure(top, tree.kind, 0);
        self.add_use_of_proxies(top.path, &mut measured);
        self.check_open_proxies(top.path, &mut measured, tree.is_second_pass);
        self.add_measured(&tree, tree.owners_of(top.path), top, measured, Sharing::None);
        self.enter(&tree, top, tree.kind == EntryKind::TrashedTree);
        self.release_tree(tree);
    }

    /// Adds a file to the tree that it is in. An abandoned download is returned instead, as an entry of its own.
    pub(super) fn add_to_tree(
        &self,
        tree: &Arc<PendingTree>,
        file: &ScannedFile<'_>,
        goes_whole: bool,
    ) -> Option<Entry> {
        let layout = &self.cache.layout;
        let owners = tree.owners_of(file.path);
        let is_download = file.is_regular() && layout.is_partial_download(file.path);
        let kind = if is_download { EntryKind::PartialDownload } else { EntryKind::Tree };

        // Removing a download or a part changes its directory's mtime, and that must not make the tree seem used.
        let mut stat = *file.stat;
        if file.is_dir() && !layout.spec.partial_downloads.is_empty() && owners == [tree.rest_index] {
            stat.modified = Nanos::MIN;
        }
        let mut measured = self.measure(&ScannedFile { stat: &stat, ..*file }, kind, 0);

        if is_download && self.rules.verdict(&measured) == Verdict::Abandoned {
            return Some(measured);
        }
        if is_download && self.rules.is_growing(measured.last_modified) {
            lock(&tree.pieces).keep_all(KeepReason::InUse);
        }
        if self.cache.is_in_lower_layer(file.dir_fd, file.name) {
            measured.keep(KeepReason::Obstructed);
        }
        self.add_measured(tree, owners, file, measured, Sharing::new(measured.has_linked_files, owners));

        match stat.kind {
            FileType::Directory => self.enter(tree, file, goes_whole),
            FileType::Symlink if layout.spec.shared_blobs.is_some() => self.add_linked_blob(tree, owners, file),
            _ => {}
        }
        None
    }

    /// Gives a tree the timestamps of the shared blob that `link` leads to, and an equal share of its size.
    fn add_linked_blob(&self, tree: &PendingTree, owners: &[usize], link: &ScannedFile<'_>) {
        let root = &self.cache.root;
        let Ok(Some(blob)) = shared_blobs::read_link_target(link.dir_fd, link.name) else { return };
        if self.cache.layout.role(root, &blob, Shape::File) != PathRole::SharedBlob {
            return;
        }
        let Ok((dir_fd, name)) = root.open_parent(&blob) else { return };
        let Ok(stat) = Stat::at(&dir_fd, name) else { return };

        let links = shared_blobs::count_links(root, &blob);
        let share = Amount { bytes: links.and_then(|links| stat.bytes.checked_div(links)).unwrap_or(0), inodes: 0 };
        // The blob's size is left out of the eviction key, which must not move when another sharer is removed.
        let timestamps_only = Stat { bytes: 0, ..stat };
        let mut measured = Entry::new(EntryKind::Tree, 0, stat.id);
        measured.add_file(&timestamps_only, share, Some(self.cache.layout.use_rule), self.rules.now);
        measured.has_linked_files = true;
        self.predict_open_check(&stat, &mut measured);

        let file = ScannedFile { dir: link.dir, dir_fd: dir_fd.as_fd(), name, path: &blob, stat: &stat };
        self.add_measured(tree, owners, &file, measured, Sharing::new(links != Some(1), owners));
    }

    /// Adds a measured file to its pieces. In the second pass, it first checks whether the file is in use.
    fn add_measured(
        &self,
        tree: &PendingTree,
        owners: &[usize],
        file: &ScannedFile<'_>,
        mut measured: Entry,
        sharing: Sharing,
    ) {
        let is_shared = sharing != Sharing::None;
        let needs_check = tree.is_second_pass
            && measured.keep_reason.is_none()
            && !self.rules.is_young(measured.last_activity)
            && lock(&tree.pieces).depends_on_check(owners, is_shared.then_some(measured.id), &self.cache.sharers);
        if needs_check
            && let Err(reason) =
                self.cache.probe.check(file.dir_fd, file.name, file.stat, measured.is_reachable_twice())
        {
            measured.keep(reason.into());
        }
        lock(&tree.pieces).add_file(owners, &measured, sharing);
    }

    /// Queues the listing of one of a tree's directories. If its mode shuts out its owner, the agent, then the mode is
    /// changed, but only once the tree is about to go. Until then its contents are not counted.
    fn enter(&self, tree: &Arc<PendingTree>, dir: &ScannedFile<'_>, goes_whole: bool) {
        if access::is_closed_to_owner(dir.dir_fd, dir.name, dir.stat) {
            if !lock(&tree.pieces).depends_on_check(tree.owners_of(dir.path), None, &self.cache.sharers) {
                return;
            }
            // If this fails, so does the listing, and that keeps the tree.
            lock(&tree.widened_dirs).extend(WidenedMode::new(dir.dir_fd, dir.name));
        }
        self.walk.push(Task::list_dir(dir.path.into(), Location::InTree { tree: tree.clone(), goes_whole }));
    }

    /// Gives up one reference to a tree. If it was the last, the pass is complete.
    pub(super) fn release_tree(&self, tree: Arc<PendingTree>) {
        let Some(tree) = Arc::into_inner(tree) else { return };
        let PendingTree { place, kind, parts, is_second_pass, pieces, widened_dirs, .. } = tree;
        let had_closed_dirs = !widened_dirs.into_inner().unwrap_or_else(PoisonError::into_inner).is_empty();
        let pieces = pieces.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut pieces = pieces.finish(&self.cache.sharers, self.sharers_survey);
        let Ok(dir_fd) = self.cache.root.open_dir(&place.dir) else { return self.release_dir(place.pending_dir) };

        let is_about_to_go = |piece: &MeasuredPiece| self.visitor.is_about_to_remove(&piece.entry);
        if !is_second_pass && pieces.iter().any(is_about_to_go) {
            let pieces = pieces.iter().map(|piece| Piece::again(piece, is_about_to_go(piece))).collect();
            return self.start_second_pass(PendingTree::new(place, kind, parts, pieces, true), &dir_fd);
        }
        if had_closed_dirs {
            // No survey can see what has kept such a piece, so the job has to remember it.
            for piece in pieces.iter_mut().filter(|piece| piece.entry.is_checked_for_use && !is_about_to_go(piece)) {
                piece.entry.keep(KeepReason::InUse);
            }
        }
        self.deliver_tree(&place, &dir_fd, &parts, &pieces);
        self.release_dir(place.pending_dir);
    }

    /// If another directory has taken the tree's name, the remover will find that it is not the one that was measured.
    fn start_second_pass(&self, tree: Arc<PendingTree>, dir_fd: &OwnedFd) {
        let dir = tree.place.dir.clone();
        let name = tree.place.name.clone();
        let Ok(stat) = self.stat_on_shard_mount(dir_fd.as_fd(), &name) else { return };
        let path = dir.join(&name);
        self.start_pass(
            tree,
            &ScannedFile { dir: &dir, dir_fd: dir_fd.as_fd(), name: &name, path: &path, stat: &stat },
        );
    }

    fn deliver_tree(&self, place: &Place, dir_fd: &OwnedFd, parts: &Parts, pieces: &[MeasuredPiece]) {
        let Some((rest, part_pieces)) = pieces.split_last() else { return };
        let mut entry = rest.entry;
        if entry.is_checked_for_use && self.visitor.is_about_to_remove(&entry) {
            // The tree takes its parts along.
            for part in part_pieces {
                entry.add_size_of(&part.entry);
            }
        } else if !part_pieces.is_empty() {
            self.deliver_parts(&place.dir.join(&place.name), parts, part_pieces);
        }
        let names = std::slice::from_ref(&place.name);
        self.deliver(
            ScannedEntry { entry, dir: &place.dir, dir_fd: dir_fd.as_fd(), names },
            place.pending_dir.as_ref(),
        );
    }

    fn deliver_parts(&self, tree: &Path, parts: &Parts, pieces: &[MeasuredPiece]) {
        let Some(dir) = parts.dirs[0].parent() else { return };
        let Ok(dir_fd) = self.cache.root.open_dir(dir) else { return };
        let dir = Arc::new(dir.to_path_buf());
        let names: Vec<OsString> = parts.dirs.iter().map(|part| part.file_name().unwrap_or_default().into()).collect();
        let scanned = pieces.iter().zip(names.chunks(1));
        let scanned =
            scanned.map(|(piece, names)| ScannedEntry { entry: piece.entry, dir: &dir, dir_fd: dir_fd.as_fd(), names });
        self.visitor.visit_parts(tree, scanned.collect());
    }
}

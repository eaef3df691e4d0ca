//! Removes some of a tree's [parts](crate::driver::directory::parts), and leaves the rest of the tree working.
//!
//! Each part's directory is first renamed, like any tree. The files that only those parts needed go next, and the
//! renamed directories last. After a kill, a renamed directory therefore still shows which files are left to remove.

use std::collections::HashSet;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::{NotRemoved, Remover};
use crate::driver::directory::entry::Entry;
use crate::driver::directory::layouts::LockKind;
use crate::driver::directory::locks;
use crate::driver::directory::parts::{Parts, PartsSpec};
use crate::driver::directory::scan::ScannedEntry;
use crate::host::stat::Stat;

/// How many of the owner's locks are held at once.
const MAX_HELD_LOCKS: usize = 256;

/// A part whose directory has been renamed.
struct TrashedPart {
    dir: PathBuf,
    entry: Entry,
}

impl Remover<'_> {
    pub(super) fn remove_parts(&self, tree: &Path, scanned_parts: &[ScannedEntry<'_>]) {
        let Some(spec) = self.cache.layout.spec.parts else { return };
        let going: Vec<&ScannedEntry<'_>> = scanned_parts.iter().filter(|part| self.decide(&part.entry)).collect();
        if going.is_empty() {
            return;
        }

        // Since the scan began, the owner may have made one of them part of the rest again.
        let Some(current) = (spec.find)(&self.cache.root, tree) else { return };
        let mut trashed = Vec::new();
        for part in going.into_iter().filter(|part| current.has_dir(&part.path())) {
            match self.move_to_trash(part) {
                Ok(dir) => trashed.push(TrashedPart { dir, entry: part.entry }),
                Err(reason) => self.record_not_removed(&part.entry, &part.path(), reason),
            }
        }
        if trashed.is_empty() {
            return;
        }

        let result = self.remove_files_of(&trashed, tree, spec);
        for part in trashed {
            match result {
                Ok(()) => {
                    self.record_eviction(&part.entry);
                    self.start_emptying(part.dir, &part.entry);
                }
                Err(reason) => self.record_not_removed(&part.entry, &part.dir, reason),
            }
        }
    }

    /// Removes the files outside the parts' directories that nothing else needs.
    fn remove_files_of(&self, trashed: &[TrashedPart], tree: &Path, spec: PartsSpec) -> Result<(), NotRemoved> {
        let root = &self.cache.root;
        let trashed_dirs: HashSet<&Path> = trashed.iter().map(|part| part.dir.as_path()).collect();
        let is_released = |parts: &Parts, file: &Path| {
            let owners = parts.owners_by_file.get(file);
            owners.is_some_and(|owners| owners.iter().all(|&owner| trashed_dirs.contains(&*parts.dirs[owner])))
        };
        let mut all_parts = trashed[0].entry;
        for part in trashed {
            all_parts.add_use_of(&part.entry);
        }

        let parts = (spec.find)(root, tree).ok_or(NotRemoved::Changed)?;
        let files: Vec<&PathBuf> = parts.owners_by_file.keys().filter(|file| is_released(&parts, file)).collect();
        for batch in files.chunks(MAX_HELD_LOCKS) {
            if !(self.may_continue)() {
                return Err(NotRemoved::Changed);
            }
            let lock_paths = batch.iter().filter_map(|file| (spec.lock_of)(file));
            let _locks: Vec<_> =
                lock_paths.map(|path| locks::try_lock(root, &path, LockKind::Flock)).collect::<Result<_, _>>()?;
            // With the locks held, none of these files can get a new user. One may have got one before.
            let parts = (spec.find)(root, tree).ok_or(NotRemoved::Changed)?;
            for file in batch.iter().filter(|file| is_released(&parts, file)) {
                match self.remove_released_file(file, &all_parts) {
                    Ok(()) | Err(NotRemoved::Changed) => {}
                    Err(reason) => return Err(reason),
                }
            }
        }
        Ok(())
    }

    fn remove_released_file(&self, file: &Path, parts: &Entry) -> Result<(), NotRemoved> {
        let (dir_fd, name) = self.cache.root.open_parent(file)?;
        let stat = Stat::at(&dir_fd, name)?;
        // The data of a file with another name, or of a link's target, stays for whoever is using it.
        let holds_data = stat.kind == FileType::RegularFile && stat.links == 1;
        if holds_data && self.was_used_since_measured(&stat, parts) {
            return Err(NotRemoved::Changed);
        }
        let _lease = if holds_data { self.cache.probe.open_exclusively(dir_fd.as_fd(), name)? } else { None };
        Ok(self.unlink_file(dir_fd.as_fd(), name, &stat)?)
    }
}

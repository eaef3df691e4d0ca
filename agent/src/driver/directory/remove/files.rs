//! Removes an entry that is made of regular files, after the last checks that nobody is using them.

use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, unlinkat};

use super::{NotRemoved, Remover};
use crate::driver::directory::entry::{Entry, EntryKind};
use crate::driver::directory::layouts::LockKind;
use crate::driver::directory::open_files::MayBeInUse;
use crate::driver::directory::scan::ScannedEntry;
use crate::driver::directory::{locks, shared_blobs};
use crate::host::clock::Nanos;
use crate::host::space::Amount;
use crate::host::stat::Stat;

impl Remover<'_> {
    pub(super) fn remove_files(&self, scanned: &ScannedEntry<'_>) -> Result<(), NotRemoved> {
        let probe = &self.cache.probe;
        let mut guard = probe.exclude_other_threads(scanned.entry.is_reachable_twice());

        // All the files are opened before any is unlinked, so that an entry is never left in part because one of them
        // is in use. Other processes have to wait to open them until this function returns.
        let open_all = || -> Result<Vec<Option<OwnedFd>>, MayBeInUse> {
            scanned.names.iter().map(|name| probe.open_exclusively(scanned.dir_fd, name)).collect()
        };
        let opened_files = match open_all() {
            // Another thread may have unlinked the file's other name just before it was measured, and still have it open.
            Err(MayBeInUse::Seen) if guard.is_none() => {
                guard = probe.exclude_other_threads(true);
                open_all()?
            }
            result => result?,
        };

        // For the same reason, all the files are checked before any is unlinked.
        let mut stats = Vec::with_capacity(opened_files.len());
        for (index, opened) in opened_files.iter().enumerate() {
            stats.push(self.check_unchanged(scanned, index, opened.as_ref())?);
        }

        for (name, stat) in scanned.names.iter().zip(stats) {
            self.unlink_file(scanned.dir_fd, name, &stat)?;

            // Neither can be true unless a guard has a bug. Testing for no pins first saves building the path.
            let was_pinned = !self.cache.pins.is_empty() && self.cache.pins.matches(&scanned.dir.join(name));
            if was_pinned || self.was_young(&stat) {
                self.record_evicted_while_protected();
            }
        }
        drop(opened_files);
        drop(guard);
        self.note_removal_from(scanned.dir, &scanned.entry);
        Ok(())
    }

    /// Checks that the entry's verdict still applies to the file that has its name number `index`.
    fn check_unchanged(
        &self,
        scanned: &ScannedEntry<'_>,
        index: usize,
        opened: Option<&OwnedFd>,
    ) -> Result<Stat, NotRemoved> {
        let entry = &scanned.entry;
        // The name is examined, and not the open file, because the name is what gets unlinked.
        let stat = Stat::at(scanned.dir_fd, &scanned.names[index])?;
        if stat.kind != FileType::RegularFile || self.was_used_since_measured(&stat, entry) {
            return Err(NotRemoved::Changed);
        }

        // A rename changes none of the timestamps above, so another file may have taken the name unnoticed.
        let is_covered_by_verdict = if index == 0 {
            stat.id == entry.id
        } else {
            // An entry has only its first file's inode. Any other file must deserve the verdict by itself.
            let is_opened_file = opened.map(Stat::of).transpose()?.is_none_or(|opened| opened.id == stat.id);
            is_opened_file && self.last_use_of(&stat) <= entry.last_use()
        };
        if is_covered_by_verdict { Ok(stat) } else { Err(NotRemoved::Changed) }
    }

    /// The last use that a file would have as an entry of its own.
    fn last_use_of(&self, stat: &Stat) -> Nanos {
        let mut alone = Entry::new(EntryKind::Files, 0, stat.id);
        alone.add_file(stat, Amount::ZERO, Some(self.cache.layout.use_rule), self.rules.now);
        alone.last_use()
    }

    /// Removes a shared blob and its `.refs` file. The links are counted again under the blob's own lock, since the
    /// cache's owner may have made a new one since the scan.
    pub(super) fn remove_unreferenced_blob(&self, scanned: &ScannedEntry<'_>) -> Result<(), NotRemoved> {
        let blob = scanned.path();
        let _blob_lock = locks::try_lock(&self.cache.root, &blob.with_added_extension("lock"), LockKind::Flock)?;
        if shared_blobs::count_links(&self.cache.root, &blob) != Some(0) {
            return Err(NotRemoved::Changed);
        }

        self.remove_files(scanned)?;
        let refs_name = Path::new(&scanned.names[0]).with_added_extension("refs");
        unlinkat(scanned.dir_fd, refs_name, AtFlags::empty())?;
        Ok(())
    }
}

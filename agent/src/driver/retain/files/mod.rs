//! Presents a directory's files to retain, and moves them into and out of the trash within that directory.
//!
//! Other programs keep using the directory. So each change first checks that the file is still the one that was listed,
//! has not been touched since, and is not open. No move ever replaces another file.

mod folders;
mod links;
mod walk;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{DriverConfig, Pins};
use rustix::fs::{AtFlags, FlockOperation, RenameFlags, flock, linkat, renameat_with, statat, syncfs, unlinkat};
use rustix::io::Errno;

use super::contents::{Item, ItemIdentity, ItemStream, LinkTargets, ShardContents, TrashLock, Zone};
use super::state_dir::{STATE_DIR, TRASH_DIR, TrashPath, create_state_dir};
use crate::driver::DriverContext;
use crate::driver::directory::{MayBeInUse, OpenFileProbe};
use crate::host::ShardDir;
use crate::host::clock::Nanos;
use crate::host::space::Amount;
use crate::host::stat::Stat;
use folders::Ownership;
use walk::Walk;

/// The files below a shard's path.
pub struct DirectoryFiles {
    shard_dir: ShardDir,
    pins: Arc<Pins>,
    /// Tells whether another process has a file open.
    probe: OpenFileProbe,
}

/// What to do if the kernel refuses to say whether a file is open. Putting a file back can harm nobody who has it open.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfUnchecked {
    Fail,
    GoOn,
}

/// A file that has just been found to be as it was listed.
struct VerifiedFile<'a> {
    dir: &'a OwnedFd,
    name: &'a Path,
    stat: &'a Stat,
}

impl DirectoryFiles {
    /// The files of the shard that `context` describes, with that shard's pins.
    pub fn open(context: &DriverContext<'_>, shard_dir: ShardDir) -> Result<Self, Problem> {
        let moves_unchecked =
            matches!(&context.config.driver, DriverConfig::Directory(spec) if spec.evict_unchecked == Some(true));
        Ok(Self::with_probe(OpenFileProbe::new(&shard_dir, moves_unchecked), shard_dir, context.compile_pins()?))
    }

    pub fn new(shard_dir: ShardDir, pins: Pins) -> Self {
        Self::with_probe(OpenFileProbe::new(&shard_dir, false), shard_dir, pins)
    }

    fn with_probe(probe: OpenFileProbe, shard_dir: ShardDir, pins: Pins) -> Self {
        Self { probe, pins: Arc::new(pins), shard_dir }
    }

    /// Calls `change` if the item is still the file that was listed, is untouched, and is not open.
    /// Returns `None` if it is not, or if `change` finds that another program got in the way.
    fn change_if_unused<T>(
        &self,
        item: &Item,
        if_unchecked: IfUnchecked,
        change: impl FnOnce(VerifiedFile<'_>) -> Result<T, Errno>,
    ) -> Result<Option<T>, Problem> {
        match self.verify_and_change(item, if_unchecked, change) {
            // The file or one of its directories has gone or been replaced, or the target's name is taken.
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::AGAIN | Errno::EXIST) => Ok(None),
            Err(Errno::NOLCK) => Err(cannot_check(&item.path, self.probe.last_refusal().unwrap_or(Errno::NOLCK))),
            result => result.map_err(|errno| io_problem(&item.path, errno)),
        }
    }

    fn verify_and_change<T>(
        &self,
        item: &Item,
        if_unchecked: IfUnchecked,
        change: impl FnOnce(VerifiedFile<'_>) -> Result<T, Errno>,
    ) -> Result<Option<T>, Errno> {
        let Some(parent) = item.path.parent() else { return Ok(None) };
        let Some(name) = item.path.file_name() else { return Ok(None) };
        let ItemIdentity::File(listed_id) = &item.identity else { return Ok(None) };

        // The directory is opened afresh, because it may have been replaced since the file was listed.
        let dir = self.shard_dir.root.open_dir(parent)?;
        // Until `seized` is dropped, after the change, any other process that opens the file has to wait.
        let seized = match self.probe.open_exclusively(dir.as_fd(), name) {
            Ok(seized) => seized,
            Err(MayBeInUse::Seen) => return Ok(None),
            Err(MayBeInUse::Unchecked) if if_unchecked == IfUnchecked::GoOn => None,
            Err(MayBeInUse::Unchecked) => return Err(Errno::NOLCK),
        };
        let stat = match &seized {
            Some(file) => Stat::of(file)?,
            None => Stat::at(&dir, name)?,
        };

        let touched = if item.path.starts_with(TRASH_DIR) { stat.changed } else { last_touched(&stat) };
        if stat.id != *listed_id || touched > item.touched {
            return Ok(None);
        }
        change(VerifiedFile { dir: &dir, name: name.as_ref(), stat: &stat }).map(Some)
    }

    /// Removes the folders of the trash that an item has left empty, from the innermost outwards.
    fn remove_empty_folders(&self, item: &Item) {
        for folder in item.path.ancestors().skip(1) {
            if folder == Path::new(TRASH_DIR) || !self.remove_if_empty(folder) {
                break;
            }
        }
    }

    fn remove_if_empty(&self, folder: &Path) -> bool {
        let Some(parent) = folder.parent() else { return false };
        let Ok(parent_dir) = self.shard_dir.root.open_dir(parent) else { return false };
        let Some(name) = folder.file_name() else { return false };
        unlinkat(parent_dir, name, AtFlags::REMOVEDIR).is_ok()
    }
}

impl ShardContents for DirectoryFiles {
    fn list(&self, zone: Zone) -> ItemStream {
        Box::new(Walk::new(self.shard_dir.root.clone(), self.pins.clone(), zone))
    }

    fn move_to_trash(&self, item: &Item, batch: &str) -> Result<bool, Problem> {
        let moved = self.change_if_unused(item, IfUnchecked::Fail, |file| {
            let target_dir = folders::open_in_trash(&self.shard_dir.root, batch, folder_of(&item.path))?;
            move_without_replacing(&file, &target_dir)
        })?;
        Ok(moved.is_some())
    }

    fn restore(&self, item: &Item) -> Result<bool, Problem> {
        let Some(TrashPath { batch, original }) = TrashPath::parse(&item.path) else { return Ok(false) };
        let restored = self.change_if_unused(item, IfUnchecked::GoOn, |file| {
            let owner = statat(file.dir, file.name, AtFlags::SYMLINK_NOFOLLOW)?;
            let fallback = Ownership::private_to(owner.st_uid, owner.st_gid);
            match folders::open_for_restore(&self.shard_dir.root, batch, folder_of(original), fallback) {
                Ok(target_dir) => move_without_replacing(&file, &target_dir).map(Ok),
                Err(Errno::PERM) => Ok(Err(cannot_set_owner(original))),
                Err(errno) => Err(errno),
            }
        })?;
        self.remove_empty_folders(item);
        Ok(restored.transpose()?.is_some())
    }

    fn can_restore(&self, item: &Item) -> Result<bool, Problem> {
        let original = item.live_path();
        let Some(name) = original.file_name() else { return Ok(false) };
        // This answers a dry run, so it leaves the file in the trash unopened.
        match self.shard_dir.root.open_dir(folder_of(original)).and_then(|dir| Stat::at(dir, name)) {
            Ok(_) | Err(Errno::NOTDIR | Errno::LOOP) => Ok(false),
            Err(Errno::NOENT) => Ok(true),
            Err(errno) => Err(io_problem(&item.path, errno)),
        }
    }

    fn link_targets(&self, link: &Item) -> LinkTargets {
        links::targets(&self.shard_dir.root, &link.path)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.shard_dir.root.open_dir(path).is_ok()
    }

    fn sync_restored(&self) -> Result<(), Problem> {
        let root_dir = self.shard_dir.root.open_dir(Path::new(""));
        root_dir.and_then(syncfs).map_err(|errno| io_problem(Path::new(TRASH_DIR), errno))
    }

    fn delete_from_trash(&self, item: &Item) -> Result<Option<u64>, Problem> {
        let is_in_trash = TrashPath::parse(&item.path).is_some();
        let freed_bytes = if is_in_trash { self.change_if_unused(item, IfUnchecked::Fail, unlink)? } else { None };
        let freed = Amount { bytes: freed_bytes.unwrap_or(0), inodes: u64::from(freed_bytes.is_some()) };
        self.shard_dir.filesystem.record_evicted(freed);
        self.remove_empty_folders(item);
        Ok(freed_bytes)
    }

    fn try_lock_trash(&self) -> Result<Option<TrashLock>, Problem> {
        // This fails if the shard's path no longer leads to the directory that was opened.
        self.shard_dir.refresh_usage()?;
        let to_problem = |errno| io_problem(Path::new(STATE_DIR), errno);
        let state_dir = create_state_dir(&self.shard_dir.root).map_err(to_problem)?;
        match flock(&state_dir, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Some(TrashLock::holding(state_dir))),
            Err(Errno::AGAIN) => Ok(None),
            Err(errno) => Err(to_problem(errno)),
        }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}

fn cannot_check(path: &Path, errno: Errno) -> Problem {
    let message = format!(
        "{}: the kernel refuses to say whether it is open ({errno}), so it stays. \
         Give the agent CAP_LEASE and CAP_DAC_OVERRIDE, or set directory.evictUnchecked",
        path.display()
    );
    Problem::new(Reason::RetainFailed, message)
}

fn cannot_set_owner(path: &Path) -> Problem {
    let message = format!(
        "{}: its folder is gone, and cannot be given its owner again. Create the folder, or give the agent CAP_CHOWN",
        path.display()
    );
    Problem::new(Reason::RetainFailed, message)
}

fn move_without_replacing(file: &VerifiedFile<'_>, target_dir: &OwnedFd) -> Result<(), Errno> {
    match renameat_with(file.dir, file.name, target_dir, file.name, RenameFlags::NOREPLACE) {
        // Some filesystems support no flags for a rename. Making a link also fails if the name is taken.
        Err(Errno::INVAL) => {
            linkat(file.dir, file.name, target_dir, file.name, AtFlags::empty())?;
            unlinkat(file.dir, file.name, AtFlags::empty())
        }
        result => result,
    }
}

/// Returns how many bytes the removal freed, which is none if the file has other links.
fn unlink(file: VerifiedFile<'_>) -> Result<u64, Errno> {
    unlinkat(file.dir, file.name, AtFlags::empty())?;
    Ok(if file.stat.links == 1 { file.stat.bytes } else { 0 })
}

/// The latest of a file's timestamps.
///
/// The ctime counts too. A rename, a new link and a change of owner move only that, and any of them may come with a
/// new reference to the file.
fn last_touched(stat: &Stat) -> Nanos {
    stat.accessed.max(stat.modified).max(stat.changed).max(stat.created.unwrap_or(Nanos::MIN))
}

fn io_problem(path: &Path, errno: Errno) -> Problem {
    Problem::new(Reason::RetainFailed, format!("{}: {errno}", path.display()))
}

#[cfg(test)]
mod tests {
    use gleaner_e2e::{files, needs_root};
    use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

    use super::*;
    use crate::driver::retain::restore::open_shard_dir;

    #[test]
    fn a_file_that_cannot_be_checked_is_not_trashed_and_can_still_be_restored() {
        needs_root!();
        let root = tempfile::tempdir().unwrap();
        for name in ["a", "b"] {
            files::write(root.path().join(name), 1, 30);
            std::os::unix::fs::chown(root.path().join(name), Some(12345), None).unwrap();
        }
        let contents = DirectoryFiles::new(open_shard_dir(root.path(), "/".as_ref()).unwrap(), Pins::default());
        let first_item = |zone| contents.list(zone).find_map(Result::unwrap).unwrap();
        assert!(contents.move_to_trash(&first_item(Zone::Live), "1").unwrap());

        // Capabilities belong to a thread, so no other test loses this one.
        let without_lease = || {
            let mut sets = capabilities(None).unwrap();
            sets.effective.remove(CapabilitySet::LEASE);
            set_capabilities(None, sets).unwrap();
            let refusal = contents.move_to_trash(&first_item(Zone::Live), "1").unwrap_err();
            assert!(refusal.message.contains("evictUnchecked"), "{refusal}");
            assert!(contents.restore(&first_item(Zone::Trash)).unwrap());
        };
        std::thread::scope(|scope| scope.spawn(without_lease).join().unwrap());
        assert!(["a", "b"].iter().all(|name| root.path().join(name).exists()));
    }
}

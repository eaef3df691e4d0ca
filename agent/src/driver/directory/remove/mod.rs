//! The only code that removes anything from a directory.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::fs::{AtFlags, FileType, Mode, RenameFlags, fchmod, renameat_with, unlinkat};
use rustix::io::Errno;

use super::entry::{Entry, Form, Hold};
use super::layout_matcher::TRASH;
use super::layout_specs::LockKind;
use super::rules::Judge;
use super::scan::{Cache, Found, Visitor};
use super::walk::{self, Source, Task, Walk, Zone};
use super::{locks, shared_blobs};
use crate::driver::WorkDone;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::space::{Amount, Demand, Filesystem};
use crate::host::stat::Stat;

const MAX_SPARED: usize = 100_000;

/// Entries, by inode, that a job could not take. Surveys count them as held, so that the next in line go instead.
pub type Spared = HashMap<u64, Hold>;

/// What one step has done.
#[derive(Debug, Default)]
pub struct Harvest {
    pub done: WorkDone,
    /// What has left the shard, whether or not another name keeps it on the disk.
    pub gone: Amount,
    /// Whether any of that had another name.
    pub linked: bool,
    pub spared: Spared,
    pub first_failure: Option<String>,
}

pub struct Remover<'a> {
    pub cache: &'a Cache,
    pub walk: &'a Walk,
    pub judge: Judge,
    pub filesystem: &'a Filesystem,
    pub demand: Demand,
    pub valid: &'a (dyn Fn() -> bool + Sync),
    pub harvest: &'a Mutex<Harvest>,
}

impl Visitor for Remover<'_> {
    fn entry(&self, found: Found<'_>) {
        let wanted = match self.judge.verdict(&found.entry) {
            Verdict::FilesystemFull => self.filesystem.still_needs(&self.demand),
            Verdict::InUse => return self.spare(found.entry.inode, Hold::InUse),
            Verdict::Obstructed => return self.spare(found.entry.inode, Hold::Obstructed),
            verdict => verdict.removes(),
        };
        if !wanted {
            return;
        }
        let result = match found.entry.form {
            Form::Files | Form::Partial => self.remove_files(&found),
            Form::Orphan => self.remove_orphan(&found),
            Form::Tree | Form::Trash => self.doom(&found),
        };
        match result {
            Ok(()) => {
                let mut harvest = lock(self.harvest);
                harvest.done.removed += u64::from(found.entry.form != Form::Trash);
                harvest.gone += found.entry.weight;
                harvest.linked |= found.entry.linked;
            }
            Err(Errno::NOENT) => {}
            Err(Errno::AGAIN) => self.spare(found.entry.inode, Hold::InUse),
            Err(errno) => self.fail(found.entry.inode, &found.dir.join(&found.names[0]), errno),
        }
    }

    fn doomed(&self, fd: BorrowedFd<'_>, name: &OsStr, stat: &Stat, tree: u64) {
        if stat.kind == FileType::Directory {
            return;
        }
        match despite_mode(fd, || unlinkat(fd, name, AtFlags::empty())) {
            Ok(()) => {
                self.count_freed(stat, stat.links == 1);
                self.check_tripwire(stat, false);
            }
            Err(Errno::NOENT) => {}
            Err(errno) => self.fail(tree, name.as_ref(), errno),
        }
    }

    fn emptied(&self, dir: &Path, top: usize, tree: u64) {
        // Whichever task finishes last in a directory finds it empty, and goes on to its parent.
        for dir in dir.ancestors().take_while(|dir| dir.as_os_str().len() >= top) {
            let Some((Ok(parent), name)) = dir.parent().map(|parent| self.cache.root.dir(parent)).zip(dir.file_name())
            else {
                return;
            };
            let Ok(stat) = Stat::at(&parent, name) else { continue };
            let remove = || unlinkat(&parent, name, AtFlags::REMOVEDIR);
            let is_top = dir.as_os_str().len() == top;
            match if is_top { remove() } else { despite_mode(parent.as_fd(), remove) } {
                Ok(()) => self.count_freed(&stat, true),
                Err(Errno::NOTEMPTY | Errno::NOENT) => return,
                Err(errno) => return self.fail(tree, dir, errno),
            }
        }
    }
}

impl Remover<'_> {
    fn remove_files(&self, found: &Found<'_>) -> Result<(), Errno> {
        let _turn = self.cache.probe.turn(found.entry.has_two_ways());
        // All are seized before any goes, so that an entry is never left in part because one file is open.
        let seize = |name: &OsString| self.cache.probe.seize(found.fd, name).map_err(|_| Errno::AGAIN);
        let files: Vec<Option<OwnedFd>> = found.names.iter().map(seize).collect::<Result<_, _>>()?;
        for (name, file) in found.names.iter().zip(&files) {
            let before = file.as_ref().map_or_else(|| Stat::at(found.fd, name), Stat::of)?;
            // It was replaced or used in the moment since it was judged.
            if before.kind != FileType::RegularFile || self.touched(&before) > found.entry.touched {
                return Err(Errno::NOENT);
            }
            unlinkat(found.fd, name, AtFlags::empty())?;
            self.count_freed(&before, before.links == 1);
            let pinned = !self.cache.pins.is_empty() && self.cache.pins.hold(&found.dir.join(name));
            self.check_tripwire(&before, pinned);
        }
        Ok(())
    }

    /// Looks at a removed file's latest stamps, and owes nothing to the verdict.
    fn check_tripwire(&self, file: &Stat, pinned: bool) {
        // Unlinking one name moves the ctime of the others, so it cannot stand for arrival here.
        let file = Stat { born: file.born.or(Some(Nanos::MIN)), ..*file };
        if pinned || self.touched(&file) > self.judge.young_after {
            lock(self.harvest).done.evicted_while_protected += 1;
        }
    }

    fn touched(&self, stat: &Stat) -> Nanos {
        let mut file = Entry::new(Form::Files, 0, stat.id.inode);
        file.add(stat, Amount::ZERO, None, self.judge.now);
        file.touched
    }

    fn remove_orphan(&self, found: &Found<'_>) -> Result<(), Errno> {
        let blob = found.dir.join(&found.names[0]);
        let _lock = locks::take(&self.cache.root, &blob.with_added_extension("lock"), LockKind::Flock)?;
        if shared_blobs::referrers(&self.cache.root, &blob) != Some(0) {
            return Err(Errno::NOENT);
        }
        self.remove_files(found)?;
        unlinkat(found.fd, Path::new(&found.names[0]).with_added_extension("refs"), AtFlags::empty())
    }

    /// Takes a tree out of view in one rename, and queues its removal.
    fn doom(&self, found: &Found<'_>) -> Result<(), Errno> {
        let (name, inode) = (&found.names[0], found.entry.inode);
        let top = Stat::at(found.fd, name)?;
        if top.id.inode != inode || self.touched(&top) > found.entry.touched {
            return Err(Errno::NOENT);
        }
        let trash = if found.entry.form == Form::Trash { name.clone() } else { format!("{TRASH}{inode:x}").into() };
        if found.entry.form == Form::Tree {
            // NFS and some others know no flags. The name is ours alone, so little is lost without one.
            let rename = || match renameat_with(found.fd, name, found.fd, &trash, RenameFlags::NOREPLACE) {
                Err(Errno::INVAL) => renameat_with(found.fd, name, found.fd, &trash, RenameFlags::empty()),
                result => result,
            };
            // On a disk with no block left even a rename can fail. Only then is a tree cut into while in view.
            while let Err(errno) = rename() {
                if !matches!(errno, Errno::NOSPC | Errno::DQUOT)
                    || !(self.valid)()
                    || !self.free_one_file(&found.dir.join(name))
                {
                    return Err(errno);
                }
            }
        }
        let dir = found.dir.join(trash);
        let zone = Zone::Doomed { top: dir.as_os_str().len(), inode };
        self.walk.push(Task { dir: Arc::new(dir), zone, source: Source::Start });
        Ok(())
    }

    fn free_one_file(&self, tree: &Path) -> bool {
        let mut pending = vec![tree.to_path_buf()];
        while let Some(dir) = pending.pop() {
            let Ok(fd) = self.cache.root.dir(&dir) else { continue };
            for name in walk::list(&fd, 1).map(|(names, _)| names).unwrap_or_default() {
                match Stat::at(&fd, &name) {
                    Ok(stat) if stat.kind == FileType::Directory => pending.push(dir.join(name)),
                    Ok(stat) if unlinkat(&fd, &name, AtFlags::empty()).is_ok() => {
                        self.count_freed(&stat, stat.links == 1);
                        return true;
                    }
                    _ => {}
                }
            }
        }
        false
    }

    fn count_freed(&self, stat: &Stat, last_link: bool) {
        if last_link {
            self.filesystem.note_evicted(Amount { bytes: stat.bytes, inodes: 1 });
            lock(self.harvest).done.freed += stat.bytes;
        }
    }

    fn spare(&self, inode: u64, why: Hold) {
        remember(&mut lock(self.harvest).spared, inode, why);
    }

    fn fail(&self, inode: u64, path: &Path, errno: Errno) {
        self.spare(inode, Hold::Obstructed);
        let mut harvest = lock(self.harvest);
        harvest.done.failed += 1;
        harvest.first_failure.get_or_insert_with(|| format!("{}: {errno}", path.display()));
    }
}

/// Adds to `spared` while there is room, and says whether that was news.
pub fn remember(spared: &mut Spared, inode: u64, why: Hold) -> bool {
    spared.len() < MAX_SPARED && spared.insert(inode, why).is_none()
}

/// Go's module cache and Nix make their directories read-only. Within a doomed tree, that may be undone.
fn despite_mode(dir: BorrowedFd<'_>, change: impl Fn() -> Result<(), Errno>) -> Result<(), Errno> {
    match change() {
        Err(Errno::ACCESS) if fchmod(dir, Mode::RWXU).is_ok() => change(),
        result => result,
    }
}

//! Turns the names in a directory into measured entries, and gives each one to a [`Visitor`].
//!
//! A survey's visitor counts the entries, a dry run's lists them, and a job's removes them. Since a job scans too, it
//! always decides on an entry as it is at that moment, and never as the survey saw it.
//!
//! This file does a walk's tasks, and [`classify`] decides what each name in a task is. For a name that belongs to an
//! entry, [`measure`] reads its size, its age and any reason to keep it.

mod classify;
mod measure;

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rustix::fs::FileType;
use rustix::io::Errno;

use super::cache_dir::CacheDir;
use super::entry::{Entry, KeepReason};
use super::hard_links::HardLinks;
use super::layout_specs::StemFn;
use super::rules::EvictionRules;
use super::walk::{self, Location, NameSource, PendingTree, Task, TrashedTree, Walk};
use crate::driver::StepLimits;
use crate::driver::listing::Verdict;
use crate::host::lock;
use crate::host::stat::Stat;

/// How many names one task lists, at least, before it leaves the rest of its directory to another task.
const NAMES_PER_BATCH: usize = 256;
/// The same for a layout that groups files by stem. Files have to be in one batch to be seen as one entry.
const NAMES_PER_BATCH_WITH_STEMS: usize = 65_536;
/// A directory with a longer path counts as unreadable, because each level is opened all the way from the root.
const MAX_PATH_BYTES: usize = 32 << 10;

/// Receives what a scan finds. It is called from all of the scan's threads.
pub trait Visitor: Sync {
    /// Receives an entry once all of it has been measured.
    fn visit_entry(&self, scanned: ScannedEntry<'_>);

    /// Receives something that is not an entry, or that could not be examined. `verdict` says which.
    fn visit_non_entry(&self, _path: &Path, _bytes: u64, _verdict: Verdict) {}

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

/// One name in a directory, which may be a file of any type, with the result of its `statx` call.
pub struct ScannedFile<'a> {
    /// The directory that the file is in, relative to the shard.
    dir: &'a Arc<PathBuf>,
    pub dir_fd: BorrowedFd<'a>,
    pub name: &'a OsStr,
    /// `dir` and `name` joined.
    path: &'a Path,
    pub stat: &'a Stat,
}

impl ScannedFile<'_> {
    pub fn is_dir(&self) -> bool {
        self.stat.kind == FileType::Directory
    }

    fn is_regular(&self) -> bool {
        self.stat.kind == FileType::RegularFile
    }
}

/// For which files a scan finds out whether they are open. That costs three more system calls for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenFileCheck {
    Off,
    /// Only the files within entries that are trees.
    TreesOnly,
    AllFiles,
}

impl OpenFileCheck {
    fn covers_files_in_trees(self) -> bool {
        matches!(self, Self::TreesOnly | Self::AllFiles)
    }

    fn covers_files_outside_trees(self) -> bool {
        self == Self::AllFiles
    }
}

/// Does the tasks of a [`Walk`] on behalf of one visitor.
pub struct Scan<'a, V> {
    cache: &'a CacheDir,
    walk: &'a Walk,
    rules: EvictionRules,
    hard_links: Option<&'a Mutex<HardLinks>>,
    open_file_check: OpenFileCheck,
    files_seen: &'a AtomicU64,
    visitor: V,
}

impl<'a, V: Visitor> Scan<'a, V> {
    /// The scan adds the number of names that it examines to `files_seen`.
    pub fn new(
        cache: &'a CacheDir,
        walk: &'a Walk,
        rules: EvictionRules,
        files_seen: &'a AtomicU64,
        visitor: V,
    ) -> Self {
        Self { cache, walk, rules, hard_links: None, open_file_check: OpenFileCheck::Off, files_seen, visitor }
    }

    /// Has the scan count a file with several names once. Otherwise it counts the file in full for each name.
    pub fn counting_hard_links_once(self, hard_links: &'a Mutex<HardLinks>) -> Self {
        Self { hard_links: Some(hard_links), ..self }
    }

    /// Has the scan mark an entry as in use if one of its files is open.
    pub fn checking_open_files(self, open_file_check: OpenFileCheck) -> Self {
        Self { open_file_check, ..self }
    }

    /// Scans until the walk is done or `limits` say to stop. A later call goes on from there.
    pub fn run(&self, limits: &StepLimits<'_>) {
        self.walk.run(limits, |task| self.do_task(task, limits));
    }

    fn do_task(&self, task: Task, limits: &StepLimits<'_>) {
        let Task { dir, location, names } = task;
        if let Err(errno) = self.scan_batch(&dir, &location, names, limits) {
            // The directory went away, or was swapped for something that must not be entered. That matters only
            // within a tree, whose measurement is then incomplete.
            let has_vanished = matches!(errno, Errno::NOENT | Errno::NOTDIR | Errno::LOOP);
            if !has_vanished || matches!(location, Location::InTree(_)) {
                self.report_obstacle(&dir, &location, errno);
            }
        }

        match location {
            Location::InTree(tree) => {
                // Every task within a tree holds a reference to it, so the tree is fully measured with the last one.
                if let Some(tree) = Arc::into_inner(tree) {
                    self.complete_tree(tree);
                }
            }
            Location::InTrashedTree(tree) => self.visitor.leave_trashed_dir(&dir, tree),
            Location::OutsideEntries { .. } | Location::InKeptDir => {}
        }
    }

    /// Examines one batch of names in `dir`, and queues another task for those that it does not get to.
    fn scan_batch(
        &self,
        dir: &Arc<PathBuf>,
        location: &Location,
        source: NameSource,
        limits: &StepLimits<'_>,
    ) -> Result<(), Errno> {
        if dir.as_os_str().len() > MAX_PATH_BYTES {
            return Err(Errno::NAMETOOLONG);
        }
        let dir_fd = self.cache.root.open_dir(dir)?;
        let mut names = match source {
            NameSource::NewListing => {
                let listing = dir_fd.try_clone().map_err(|_| Errno::MFILE)?;
                self.list_batch(dir, location, listing)?
            }
            NameSource::OpenListing(listing) => self.list_batch(dir, location, listing)?,
            NameSource::Given(names) => names,
        };
        let stem_of = self.cache.layout.spec.stem_of;
        if let Some(stem_of) = stem_of {
            sort_by_stem(&mut names, stem_of);
        }

        let may_start_trees = self.cache.layout.has_trees && matches!(location, Location::OutsideEntries { .. });
        // A tree that has been started is finished before this batch starts another.
        let should_yield = || !limits.allows_more() || (may_start_trees && self.walk.has_tree_tasks());
        let mut path_buffer = PathBuf::clone(dir);
        let mut scanned_count = 0;
        for group in names.chunk_by(|a, b| have_same_stem(a, b, stem_of)) {
            // The first group is always scanned, so that even the shortest step makes progress.
            if scanned_count > 0 && should_yield() {
                break;
            }
            self.scan_group(dir, dir_fd.as_fd(), location, group, &mut path_buffer);
            scanned_count += group.len();
        }

        self.files_seen.fetch_add(scanned_count as u64, Ordering::Relaxed);
        if scanned_count < names.len() {
            self.queue_rest(dir, location, NameSource::Given(names.split_off(scanned_count)));
        }
        Ok(())
    }

    /// Reads the next batch of names. The rest of the listing is queued before the batch is scanned, so that another
    /// thread can share a large directory.
    fn list_batch(&self, dir: &Arc<PathBuf>, location: &Location, listing: OwnedFd) -> Result<Vec<OsString>, Errno> {
        let has_stems = self.cache.layout.spec.stem_of.is_some();
        let min_count = if has_stems { NAMES_PER_BATCH_WITH_STEMS } else { NAMES_PER_BATCH };
        let walk::NameBatch { names, has_more } = walk::read_names(&listing, min_count)?;
        if has_more {
            self.queue_rest(dir, location, NameSource::OpenListing(listing));
        }
        Ok(names)
    }

    fn queue_rest(&self, dir: &Arc<PathBuf>, location: &Location, names: NameSource) {
        self.walk.push(Task { dir: dir.clone(), location: location.clone(), names });
    }

    /// Examines one name, or several with the same stem, and gives the visitor the entry that they make up, if any.
    /// `path_buffer` is reused so that no path has to be allocated for each name.
    fn scan_group(
        &self,
        dir: &Arc<PathBuf>,
        dir_fd: BorrowedFd<'_>,
        location: &Location,
        names: &[OsString],
        path_buffer: &mut PathBuf,
    ) {
        let is_single_name = names.len() == 1;
        let mut entry: Option<Entry> = None;
        // The names that turn out to belong to the entry. A single name, which is the usual case, is not copied here.
        let mut entry_names = Vec::new();

        for name in names {
            path_buffer.clone_from(dir);
            path_buffer.push(name);
            let stat = match self.stat_on_shard_mount(dir_fd, name) {
                Ok(stat) => stat,
                Err(Errno::NOENT) => continue,
                Err(errno) => {
                    self.report_obstacle(path_buffer, location, errno);
                    continue;
                }
            };
            let file = ScannedFile { dir, dir_fd, name, path: path_buffer, stat: &stat };
            let Some(part) = self.scan_file(&file, location) else { continue };
            match &mut entry {
                Some(entry) => entry.merge(&part),
                None => entry = Some(part),
            }
            if !is_single_name {
                entry_names.push(name.clone());
            }
        }

        if let Some(entry) = entry {
            let names = if is_single_name { names } else { &entry_names };
            self.visitor.visit_entry(ScannedEntry { entry, dir, dir_fd, names });
        }
    }

    /// Fails with `EXDEV` if something else is mounted at `name`.
    fn stat_on_shard_mount(&self, dir_fd: BorrowedFd<'_>, name: &OsStr) -> Result<Stat, Errno> {
        let stat = Stat::at(dir_fd, name)?;
        if stat.mount_id != self.cache.root.stat.mount_id {
            return Err(Errno::XDEV);
        }
        Ok(stat)
    }

    /// Reports a path that could not be examined. A tree that contains such a path is kept whole.
    fn report_obstacle(&self, path: &Path, location: &Location, errno: Errno) {
        if let Location::InTree(tree) = location {
            lock(&tree.entry).keep(KeepReason::Obstructed);
        }
        match errno {
            Errno::NOENT => {}
            Errno::XDEV => self.visitor.visit_non_entry(path, 0, Verdict::OtherMount),
            _ => self.visitor.visit_non_entry(path, 0, Verdict::Unreadable),
        }
    }

    /// Gives the visitor a tree whose files have all been measured.
    fn complete_tree(&self, tree: PendingTree) {
        let entry = tree.entry.into_inner().unwrap_or_else(PoisonError::into_inner);
        let Ok(dir_fd) = self.cache.root.open_dir(&tree.parent_dir) else { return };
        let names = [tree.name];
        self.visitor.visit_entry(ScannedEntry { entry, dir: &tree.parent_dir, dir_fd: dir_fd.as_fd(), names: &names });
    }
}

/// Brings the names of each entry together, with the shortest first.
fn sort_by_stem(names: &mut [OsString], stem_of: StemFn) {
    names.sort_by(|a, b| {
        let by_stem = stem_of(a.as_encoded_bytes()).cmp(stem_of(b.as_encoded_bytes()));
        by_stem.then_with(|| a.len().cmp(&b.len())).then_with(|| a.cmp(b))
    });
}

/// In a layout without stems, no two names belong together.
fn have_same_stem(a: &OsStr, b: &OsStr, stem_of: Option<StemFn>) -> bool {
    stem_of.is_some_and(|stem_of| stem_of(a.as_encoded_bytes()) == stem_of(b.as_encoded_bytes()))
}

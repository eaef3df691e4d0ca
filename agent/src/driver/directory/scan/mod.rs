//! Turns the names in a directory into measured entries, and gives each one to a [`Visitor`].
//!
//! A survey's visitor counts the entries, a dry run's lists them, and a job's removes them. Since a job scans too, it
//! always decides on an entry as it is at that moment, and never as the survey saw it.
//!
//! This file does a walk's tasks, and [`classify`] decides what each name in a task is. For a name that belongs to an
//! entry, [`measure`] reads its size, its age and any reason to keep it. [`tree`] adds up the files of a tree, and
//! [`directories`] follows the directories that go once they are empty.

mod classify;
mod directories;
mod measure;
mod pieces;
mod tree;
mod visitor;

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rustix::io::Errno;

pub use directories::PendingDir;
pub use tree::PendingTree;
pub use visitor::{ScannedDir, ScannedEntry, ScannedFile, Visitor};

use super::cache_dir::CacheDir;
use super::entry::{Entry, KeepReason};
use super::hard_links::HardLinks;
use super::layouts::StemFn;
use super::open_files::FilesOfProcesses;
use super::references::References;
use super::rules::EvictionRules;
use super::shared_use::SharersSurvey;
use super::skipped::SkippedEntries;
use super::walk::{self, Location, NameSource, Task, Walk};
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

/// Does the tasks of a [`Walk`] on behalf of one visitor.
pub struct Scan<'a, V> {
    cache: &'a CacheDir,
    walk: &'a Walk,
    rules: EvictionRules,
    hard_links: Option<&'a Mutex<HardLinks>>,
    sharers_survey: Option<&'a Mutex<SharersSurvey>>,
    skipped: Option<&'a SkippedEntries>,
    references: Option<&'a References>,
    processes: Option<Arc<FilesOfProcesses>>,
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
        Self {
            cache,
            walk,
            rules,
            hard_links: None,
            sharers_survey: None,
            skipped: None,
            references: None,
            processes: None,
            files_seen,
            visitor,
        }
    }

    /// Has the scan count a file with several names once. Otherwise it counts the file in full for each name.
    pub fn counting_hard_links_once(self, hard_links: &'a Mutex<HardLinks>) -> Self {
        Self { hard_links: Some(hard_links), ..self }
    }

    /// Has the scan record which trees reach each shared file.
    pub fn recording_sharers(self, survey: &'a Mutex<SharersSurvey>) -> Self {
        Self { sharers_survey: Some(survey), ..self }
    }

    /// Has the scan mark the entries that jobs could not remove.
    pub fn keeping_skipped(self, skipped: &'a SkippedEntries) -> Self {
        Self { skipped: (!skipped.is_empty()).then_some(skipped), ..self }
    }

    /// Has the scan make each entry as recent as the index files that name it, if the layout has an index.
    pub fn following_references(self, references: Option<&'a References>) -> Self {
        Self { references: self.cache.layout.spec.index.and(references), ..self }
    }

    /// Has the scan mark the entries that `/proc` shows to be in use. This opens none of their files.
    pub fn predicting_open_checks(self, is_wanted: bool) -> Self {
        Self { processes: is_wanted.then(|| self.cache.probe.files_of_processes()), ..self }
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
            if !has_vanished || matches!(location, Location::InTree { .. }) {
                self.report_obstacle(&dir, &location, errno);
            }
            if let Some(pending_dir) = location.pending_dir() {
                pending_dir.keep();
            }
        }

        match location {
            Location::OutsideEntries { pending_dir, .. } => {
                self.visitor.leave_dir(&dir);
                self.release_dir(pending_dir);
            }
            Location::InTree { tree, .. } => self.release_tree(tree),
            Location::InTrashedTree(tree) => self.visitor.leave_trashed_dir(&dir, tree),
            Location::InKeptDir(_) => {}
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
        let (mut names, location) = self.next_names(dir, dir_fd.as_fd(), location, source)?;
        let location = &location;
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

    /// Returns a task's names, and the location to scan them in. The rest of a listing is queued before these names are
    /// scanned, so that another thread can share a large directory.
    fn next_names(
        &self,
        dir: &Arc<PathBuf>,
        dir_fd: BorrowedFd<'_>,
        location: &Location,
        source: NameSource,
    ) -> Result<(Vec<OsString>, Location), Errno> {
        let is_first_batch = matches!(source, NameSource::NewListing);
        let listing = match source {
            NameSource::NewListing => dir_fd.try_clone_to_owned().map_err(|_| Errno::MFILE)?,
            NameSource::OpenListing(listing) => listing,
            NameSource::Given(names) => return Ok((names, location.clone())),
        };
        let has_stems = self.cache.layout.spec.stem_of.is_some();
        let batch = walk::read_names(&listing, if has_stems { NAMES_PER_BATCH_WITH_STEMS } else { NAMES_PER_BATCH })?;
        if let Some(pending_dir) = location.pending_dir() {
            pending_dir.add_names(batch.names.len());
        }

        let location = if is_first_batch { self.locate_contents(dir, location, &batch) } else { location.clone() };
        if batch.has_more {
            self.queue_rest(dir, &location, NameSource::OpenListing(listing));
        }
        Ok((batch.names, location))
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
            self.deliver(ScannedEntry { entry, dir, dir_fd, names }, location.pending_dir());
        }
    }

    /// Gives the visitor an entry whose files have all been measured. `pending_dir` is the directory that it is in.
    fn deliver(&self, mut scanned: ScannedEntry<'_>, pending_dir: Option<&Arc<PendingDir>>) {
        if let Some(references) = self.references
            && scanned.entry.tier > 0
        {
            references.add_use_of_referrers(&scanned.path(), &mut scanned.entry);
        }
        if let Some(pending_dir) = pending_dir {
            let entry = &scanned.entry;
            pending_dir.add_verdict(scanned.names.len(), entry.eviction_key(), self.rules.verdict(entry));
        }
        self.visitor.visit_entry(scanned);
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
        if let Location::InTree { tree, .. } = location {
            lock(&tree.pieces).keep_all(KeepReason::Obstructed);
        }
        match errno {
            Errno::NOENT => {}
            Errno::XDEV => self.visitor.visit_non_entry(path, 0, Verdict::OtherMount),
            _ => self.visitor.visit_non_entry(path, 0, Verdict::Unreadable),
        }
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

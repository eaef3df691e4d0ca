//! Turns the names in a directory into measured entries, and hands each to a visitor.
//!
//! A survey counts them, a dry run prints them and a job removes them. So a job
//! always judges an entry as it is at that moment, never as the survey saw it.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use gleaner_crds::shard::Pins;
use rustix::fs::{Access, AtFlags, FileType, accessat};
use rustix::io::Errno;

use super::entry::{Entry, Form, Hold};
use super::layout_matcher::{Layout, Role};
use super::layout_specs::Shape;
use super::open_files::Probe;
use super::rules::Judge;
use super::shared_blobs;
use super::survey::Links;
use super::walk::{self, Source, Task, Tree, Walk, Zone};
use crate::driver::StepLimits;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::root::Root;
use crate::host::space::Amount;
use crate::host::stat::Stat;

const BATCH: usize = 256;
/// Siblings have to be in one batch to be seen as one entry.
const BATCH_WITH_SIBLINGS: usize = 65_536;
/// A deeper directory counts as unreadable. Each level costs a walk from the root.
const LONGEST_PATH: usize = 32 << 10;

/// The parts of a shard that stay the same from one walk to the next.
pub struct Cache {
    pub root: Arc<Root>,
    pub layout: Layout,
    pub pins: Pins,
    pub probe: Probe,
}

/// An entry and where it is.
pub struct Found<'a> {
    pub entry: Entry,
    pub dir: &'a Arc<PathBuf>,
    pub fd: BorrowedFd<'a>,
    pub names: &'a [OsString],
}

pub trait Visitor: Sync {
    fn entry(&self, found: Found<'_>);

    /// Something that is not an entry.
    fn other(&self, _path: &Path, _bytes: u64, _why: Verdict) {}

    /// One name within a tree that is being removed.
    fn doomed(&self, _fd: BorrowedFd<'_>, _name: &OsStr, _stat: &Stat, _tree: u64) {}

    /// A directory of such a tree that may now be empty. The tree's own path is `top` bytes long.
    fn emptied(&self, _dir: &Path, _top: usize, _tree: u64) {}
}

pub struct Scan<'a, V> {
    cache: &'a Cache,
    walk: &'a Walk,
    judge: Judge,
    links: Option<&'a Mutex<Links>>,
    probes_files: bool,
    probes_trees: bool,
    files_seen: &'a AtomicU64,
    visitor: V,
}

impl<'a, V: Visitor> Scan<'a, V> {
    pub fn new(cache: &'a Cache, walk: &'a Walk, judge: Judge, files_seen: &'a AtomicU64, visitor: V) -> Self {
        Self { cache, walk, judge, links: None, probes_files: false, probes_trees: false, files_seen, visitor }
    }

    /// Counts a file with several names once, and not in full for each.
    pub fn counting(self, links: &'a Mutex<Links>) -> Self {
        Self { links: Some(links), ..self }
    }

    /// Finds out whether single files, and those within trees, are open. That costs three more calls for each.
    pub fn probing(self, files: bool, trees: bool) -> Self {
        Self { probes_files: files, probes_trees: trees, ..self }
    }

    pub fn run(&self, step_limits: &StepLimits<'_>) {
        self.walk.run(step_limits, |Task { dir, zone, source }| {
            match self.batch(&dir, &zone, source, step_limits) {
                // It went away, or was swapped for something that is not ours to enter.
                Ok(()) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) if !matches!(zone, Zone::Tree(_)) => {}
                Ok(()) => {}
                Err(errno) => self.obstacle(&dir, &zone, errno),
            }
            match zone {
                Zone::Tree(tree) => Arc::into_inner(tree).into_iter().for_each(|tree| self.hand_in(tree)),
                Zone::Doomed { top, inode } => self.visitor.emptied(&dir, top, inode),
                Zone::Open { .. } | Zone::Kept => {}
            }
        });
    }

    fn batch(
        &self,
        dir: &Arc<PathBuf>,
        zone: &Zone,
        source: Source,
        step_limits: &StepLimits<'_>,
    ) -> Result<(), Errno> {
        if dir.as_os_str().len() > LONGEST_PATH {
            return Err(Errno::NAMETOOLONG);
        }
        let fd = self.cache.root.dir(dir)?;
        let again = |source| self.walk.push(Task { dir: dir.clone(), zone: zone.clone(), source });
        let stem = self.cache.layout.description.stem;
        let count = if stem.is_some() { BATCH_WITH_SIBLINGS } else { BATCH };
        let list = |listing: OwnedFd| -> Result<Vec<OsString>, Errno> {
            let (names, more) = walk::list(&listing, count)?;
            // Queued first, so that another thread can share a large directory.
            more.then(|| again(Source::Listing(listing)));
            Ok(names)
        };
        let mut names = match source {
            Source::Start => list(fd.try_clone().map_err(|_| Errno::MFILE)?)?,
            Source::Listing(listing) => list(listing)?,
            Source::Names(names) => names,
        };
        let siblings = |a: &OsString, b: &OsString| {
            stem.is_some_and(|stem| stem(a.as_encoded_bytes()) == stem(b.as_encoded_bytes()))
        };
        if let Some(stem) = stem {
            names.sort_by(|a, b| {
                (stem(a.as_encoded_bytes()), a.len(), a).cmp(&(stem(b.as_encoded_bytes()), b.len(), b))
            });
        }

        let starts_trees = self.cache.layout.has_trees && matches!(zone, Zone::Open { .. });
        let (mut path, mut done) = (PathBuf::clone(dir), 0);
        for group in names.chunk_by(siblings) {
            // One name is always done, so that the shortest permit still makes progress.
            if done > 0 && (!step_limits.allows_more() || (starts_trees && self.walk.is_within_tree())) {
                break;
            }
            self.group(dir, fd.as_fd(), zone, group, &mut path);
            done += group.len();
        }
        self.files_seen.fetch_add(done as u64, Ordering::Relaxed);
        if done < names.len() {
            again(Source::Names(names.split_off(done)));
        }
        Ok(())
    }

    /// Looks at names that make up at most one entry.
    fn group(&self, dir: &Arc<PathBuf>, fd: BorrowedFd<'_>, zone: &Zone, names: &[OsString], path: &mut PathBuf) {
        let (mut whole, mut members): (Option<Entry>, _) = (None, Vec::new());
        let alone = names.len() == 1;
        for name in names {
            path.clone_from(dir);
            path.push(name);
            let part = match Stat::at(fd, name) {
                Ok(stat) if stat.mount_id == self.cache.root.stat.mount_id => {
                    self.name(dir, fd, zone, name, path, &stat)
                }
                Err(Errno::NOENT) => None,
                found => {
                    self.obstacle(path, zone, found.err().unwrap_or(Errno::XDEV));
                    None
                }
            };
            if let Some(part) = part {
                match &mut whole {
                    Some(whole) => whole.merge(&part),
                    None => whole = Some(part),
                }
                members.extend((!alone).then(|| name.clone()));
            }
        }
        if let Some(entry) = whole {
            self.visitor.entry(Found { entry, dir, fd, names: if alone { names } else { &members } });
        }
    }

    /// Deals with one name, and returns it measured if it is an entry's file.
    fn name(
        &self,
        dir: &Arc<PathBuf>,
        fd: BorrowedFd<'_>,
        zone: &Zone,
        name: &OsStr,
        path: &Path,
        stat: &Stat,
    ) -> Option<Entry> {
        let is_dir = stat.kind == FileType::Directory;
        let enter = |zone: Zone| self.walk.push(Task { dir: Arc::new(path.into()), zone, source: Source::Start });
        let wanted = match zone {
            Zone::Tree(tree) => {
                let partial = self.member(tree, fd, name, path, stat);
                is_dir.then(|| enter(zone.clone()));
                return partial;
            }
            Zone::Doomed { inode, .. } => {
                self.visitor.doomed(fd, name, stat, *inode);
                is_dir.then(|| enter(zone.clone()));
                return None;
            }
            Zone::Kept => None,
            Zone::Open { tier } => Some(*tier),
        };
        let role = match stat.kind {
            FileType::Directory if wanted.is_some() => self.cache.layout.role(path, Shape::Tree),
            FileType::RegularFile if wanted.is_some() => self.cache.layout.role(path, Shape::File),
            _ => Role::Kept,
        };
        let (form, tier) = match role {
            Role::Entry { tier } => (if is_dir { Form::Tree } else { Form::Files }, tier),
            Role::Partial => (Form::Partial, 0),
            Role::Trash => (Form::Trash, 0),
            Role::SharedBlob => match shared_blobs::referrers(&self.cache.root, path) {
                Some(0) => (Form::Orphan, 0),
                // It is counted with the trees that link to it.
                Some(_) => return None,
                None => return self.other(path, stat, Verdict::Layout),
            },
            Role::Kept | Role::Other if is_dir => {
                enter(if role == Role::Kept { Zone::Kept } else { zone.clone() });
                return None;
            }
            Role::Kept => return self.other(path, stat, Verdict::Layout),
            Role::Other => return self.other(path, stat, Verdict::Unrecognized),
        };
        if wanted.flatten().is_some_and(|wanted| wanted != tier) {
            return None;
        }
        let entry = self.measure(Entry::new(form, tier, stat.id.inode), fd, name, path, stat, self.probes_files);
        if is_dir {
            enter(Zone::Tree(Arc::new(Tree { dir: dir.clone(), name: name.into(), entry: Mutex::new(entry) })));
        }
        (!is_dir).then_some(entry)
    }

    /// Adds a name to the tree that it is in. An abandoned download is returned instead, as an entry of its own.
    fn member(&self, tree: &Tree, fd: BorrowedFd<'_>, name: &OsStr, path: &Path, stat: &Stat) -> Option<Entry> {
        let partial = stat.kind == FileType::RegularFile && self.cache.layout.is_partial(path);
        let form = if partial { Form::Partial } else { Form::Tree };
        // Removing an abandoned download changes its directory, and must not make the tree look used.
        let ours_to_change = stat.kind == FileType::Directory && !self.cache.layout.description.partial.is_empty();
        let stat = &Stat { modified: if ours_to_change { Nanos::MIN } else { stat.modified }, ..*stat };
        let mut part = self.measure(Entry::new(form, 0, stat.id.inode), fd, name, path, stat, self.probes_trees);
        if partial && self.judge.verdict(&part) == Verdict::Abandoned {
            return Some(part);
        }
        if partial && self.judge.is_growing(part.modified) {
            part.hold(Hold::InUse);
        }
        if stat.kind == FileType::Symlink && self.cache.layout.description.shared_blobs.is_some() {
            shared_blobs::add_linked(self.cache, fd, name, &mut part, self.judge.now, self.probes_trees);
        }
        lock(&tree.entry).merge(&part);
        None
    }

    fn measure(
        &self,
        mut entry: Entry,
        fd: BorrowedFd<'_>,
        name: &OsStr,
        path: &Path,
        stat: &Stat,
        probe: bool,
    ) -> Entry {
        let (layout, regular) = (&self.cache.layout, stat.kind == FileType::RegularFile);
        let stamp = (regular && layout.shows_use(path)).then_some(layout.description.stamp);
        entry.add(stat, self.weigh(stat), stamp, self.judge.now);
        entry.linked = Links::concern(stat);
        let witness = layout.description.witness.and_then(|witness| witness(path));
        if let Some(seen) =
            witness.and_then(|path| Stat::at(self.cache.root.dir(path.parent()?).ok()?, path.file_name()?).ok())
        {
            entry.add(&Stat { bytes: 0, ..seen }, Amount::ZERO, stamp, self.judge.now);
        }
        if self.cache.pins.hold(path) {
            entry.hold(Hold::Pinned);
        } else if stat.frozen || (stat.kind == FileType::Directory && cannot_be_emptied(fd, name, stat)) {
            entry.hold(Hold::Obstructed);
        } else if probe
            && regular
            && entry.touched <= self.judge.young_after
            && self.cache.probe.is_in_use(fd, name, entry.has_two_ways())
        {
            entry.hold(Hold::InUse);
        }
        entry
    }

    fn weigh(&self, stat: &Stat) -> Amount {
        match self.links.filter(|_| Links::concern(stat)) {
            Some(links) => lock(links).weigh(stat),
            None => Amount { bytes: stat.bytes, inodes: 1 },
        }
    }

    fn other(&self, path: &Path, stat: &Stat, why: Verdict) -> Option<Entry> {
        let why = if self.cache.pins.hold(path) { Verdict::Pinned } else { why };
        self.visitor.other(path, self.weigh(stat).bytes, why);
        None
    }

    fn obstacle(&self, path: &Path, zone: &Zone, errno: Errno) {
        if let Zone::Tree(tree) = zone {
            lock(&tree.entry).hold(Hold::Obstructed);
        }
        if errno != Errno::NOENT {
            self.visitor.other(path, 0, if errno == Errno::XDEV { Verdict::OtherMount } else { Verdict::Unreadable });
        }
    }

    fn hand_in(&self, Tree { dir, name, entry }: Tree) {
        let entry = entry.into_inner().unwrap_or_else(PoisonError::into_inner);
        if let Ok(fd) = self.cache.root.dir(&dir) {
            self.visitor.entry(Found { entry, dir: &dir, fd: fd.as_fd(), names: &[name] });
        }
    }
}

/// Renaming such a tree away would lose the entry and free nothing. A directory of our own can be made writable.
fn cannot_be_emptied(parent: BorrowedFd<'_>, name: &OsStr, stat: &Stat) -> bool {
    stat.owner != rustix::process::geteuid().as_raw()
        && accessat(parent, name, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS | AtFlags::SYMLINK_NOFOLLOW)
            == Err(Errno::ACCESS)
}

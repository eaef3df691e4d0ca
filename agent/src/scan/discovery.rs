//! Walks the directories below a path, and finds the caches among them. It examines no file.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use gleaner_crds::conditions::Problem;
use rustix::fs::{Dir, FileType};
use rustix::io::Errno;

use super::tops::Tops;
use crate::driver::directory::recognition::{self, KnownTree, Recognized, Remedy, Top, Treatment};
use crate::driver::directory::{NameBatch, inspection, read_names};
use crate::host::Host;
use crate::host::mounts::Mount;
use crate::host::root::Root;
use crate::host::stat::{FileId, Stat};

/// How many of a directory's names are compared with the signs of known trees.
const MAX_NAMES_FOR_RECOGNITION: usize = 4096;

/// What one directory was found to be.
#[derive(Clone, Copy, Debug)]
pub enum Finding {
    /// The top directory of a known tool's cache.
    Cache(&'static KnownTree),
    /// Part of such a cache, whose top directory could not be told.
    PartOfCache(&'static KnownTree),
    /// Its place or its `CACHEDIR.TAG` says that it is a cache, and nothing says whose.
    UnknownCache,
    /// The scanned path is, or lies within, something that is known not to be a cache.
    NoCache(&'static KnownTree),
}

/// Everything that a walk has found. Only an unknown cache can have other findings within it.
#[derive(Debug, Default)]
pub struct Discovery {
    pub findings: BTreeMap<PathBuf, Finding>,
    pub unreadable_dirs: Vec<PathBuf>,
    /// The mounts that were not entered, because they are not local disks.
    pub skipped_mounts: Vec<PathBuf>,
    /// The mounts that were entered. A bind mount can show a directory a second time.
    seen_mounts: HashSet<FileId>,
    tops: Tops,
}

/// One directory's first names, and all of its subdirectories.
struct Listing {
    first_names: NameBatch,
    subdirs: Vec<OsString>,
}

/// Finds the caches at and below the absolute `path`. It adds the number of names that it lists to `files_seen`.
pub fn discover(host: &Host, path: &Path, files_seen: &AtomicU64) -> Result<Discovery, Problem> {
    let mut discovery = Discovery::default();
    let mut roots = vec![host.open(path)?];
    let surroundings = recognize_around(host, path);
    if let Some((top, Finding::Cache(tree))) = surroundings {
        discovery.findings.insert(top.into(), Finding::Cache(tree));
    }
    while let Some(root) = roots.pop() {
        if !discovery.seen_mounts.insert(root.stat.id) {
            continue;
        }
        for mount_point in discovery.walk(host, &root, path, files_seen) {
            match host.open(&mount_point) {
                Ok(mounted) if is_local_disk(&mounted) => roots.push(mounted),
                _ => discovery.skipped_mounts.push(mount_point),
            }
        }
    }
    for (dir, finding) in std::mem::take(&mut discovery.tops).findings() {
        discovery.add(dir, finding);
    }
    if discovery.findings.is_empty() {
        // Unless something says otherwise, the user may well have named a cache of their own.
        discovery.findings.insert(path.into(), surroundings.map_or(Finding::UnknownCache, |(_, finding)| finding));
    }
    discovery.unreadable_dirs.sort();
    discovery.skipped_mounts.sort();
    Ok(discovery)
}

/// Looks for a known tree at `path` and above it. Returns the nearest, with its top directory if it is a whole cache.
fn recognize_around<'a>(host: &Host, path: &'a Path) -> Option<(&'a Path, Finding)> {
    if recognition::is_among_secrets(path) {
        return Some((path, Finding::NoCache(recognition::HOME_OF_CREDENTIALS.tree)));
    }
    let mut fallback = None;
    for dir in path.ancestors() {
        let Ok(root) = host.open(dir) else { continue };
        let Ok(names) = root.open_dir("".as_ref()).and_then(|fd| read_names(&fd, MAX_NAMES_FOR_RECOGNITION)) else {
            continue;
        };
        let Some(Recognized { tree, top }) = recognition::recognize(&root, "".as_ref(), &names) else { continue };
        if is_refuted(host, Recognized { tree, top }, dir) {
            continue;
        }
        let finding = match top {
            _ if !tree.is_cache => Finding::NoCache(tree),
            Top::LevelsUp(levels) => return Some((dir.ancestors().nth(levels)?, Finding::Cache(tree))),
            Top::AboveDomain | Top::Unknown => Finding::PartOfCache(tree),
            Top::MayBeShared => continue,
        };
        fallback.get_or_insert((path, finding));
    }
    fallback
}

/// Whether `dir` has only the names of a known cache, and lacks the contents that its layout looks for.
fn is_refuted(host: &Host, recognized: Recognized, dir: &Path) -> bool {
    let (Remedy::Layout(layout), Top::LevelsUp(levels)) = (recognized.tree.remedy, recognized.top) else {
        return false;
    };
    let top = dir.ancestors().nth(levels).and_then(|top| host.open(top).ok());
    top.is_some_and(|top| !inspection::fits(layout, &top))
}

/// An overlay below the scanned path is most often a running container's root.
fn is_local_disk(root: &Root) -> bool {
    Mount::of(root).is_ok_and(|mount| mount.is_local() && mount.fs_type != "overlay")
}

impl Discovery {
    /// Walks one mount, and returns the mount points that it meets.
    fn walk(&mut self, host: &Host, root: &Root, scanned_path: &Path, files_seen: &AtomicU64) -> Vec<PathBuf> {
        let mut mount_points = Vec::new();
        let mut pending_dirs = vec![PathBuf::new()];
        while let Some(dir) = pending_dirs.pop() {
            let path: PathBuf = root.path.join(&dir).components().collect();
            if self.is_in_known_cache(&path) {
                continue;
            }
            match list(root, &dir, files_seen) {
                Ok(listing) => {
                    let recognized = recognition::recognize(root, &dir, &listing.first_names);
                    let should_enter = match recognized {
                        Some(recognized) if !is_refuted(host, recognized, &path) => {
                            self.add_recognized(&path, recognized, scanned_path)
                        }
                        _ => {
                            self.add_if_marked_as_cache(&path, &listing.first_names);
                            true
                        }
                    };
                    if should_enter {
                        pending_dirs.extend(listing.subdirs.iter().map(|name| dir.join(name)));
                    }
                }
                Err(Errno::XDEV) => mount_points.push(path),
                // The directory has gone or has been replaced.
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {}
                Err(_) => self.unreadable_dirs.push(path),
            }
        }
        mount_points
    }

    fn is_in_known_cache(&self, path: &Path) -> bool {
        path.ancestors().any(|ancestor| matches!(self.findings.get(ancestor), Some(Finding::Cache(_))))
    }

    /// Returns whether there may be caches below `path`.
    fn add_recognized(&mut self, path: &Path, recognized: Recognized, scanned_path: &Path) -> bool {
        let tree = recognized.tree;
        if !tree.is_cache {
            // A checkout or an installation may have a cache in it. A database has none.
            return tree.treatment != Treatment::Keep;
        }
        if recognized.top == Top::MayBeShared {
            return true;
        }
        self.tops.add(path, recognized, scanned_path);
        false
    }

    fn add_if_marked_as_cache(&mut self, path: &Path, names: &NameBatch) {
        let is_in_cache_home =
            path.parent().is_some_and(|parent| parent.ends_with(".cache") || parent.ends_with("var/cache"));
        let is_marked = is_in_cache_home || names.names.iter().any(|name| name == "CACHEDIR.TAG");
        if is_marked && !path.ancestors().any(|ancestor| self.findings.contains_key(ancestor)) {
            self.findings.insert(path.into(), Finding::UnknownCache);
        }
    }

    /// Adds a finding in place of the earlier ones within it, unless it is within a known cache itself.
    fn add(&mut self, path: &Path, finding: Finding) {
        if self.is_in_known_cache(path) {
            return;
        }
        let within = self.findings.range(path.to_path_buf()..).map(|(found, _)| found);
        let within: Vec<PathBuf> = within.take_while(|found| found.starts_with(path)).cloned().collect();
        for replaced in &within {
            self.findings.remove(replaced);
        }
        self.findings.insert(path.into(), finding);
    }
}

fn list(root: &Root, dir: &Path, files_seen: &AtomicU64) -> Result<Listing, Errno> {
    let mut entries = Dir::new(root.open_dir(dir)?)?;
    let mut listing = Listing { first_names: NameBatch { names: Vec::new(), has_more: false }, subdirs: Vec::new() };
    while let Some(dir_entry) = entries.read() {
        let dir_entry = dir_entry?;
        let name = OsStr::from_bytes(dir_entry.file_name().to_bytes());
        if name == "." || name == ".." {
            continue;
        }
        files_seen.fetch_add(1, Ordering::Relaxed);

        let kind = match dir_entry.file_type() {
            FileType::Unknown => Stat::at(entries.fd()?, name).map_or(FileType::Unknown, |stat| stat.kind),
            kind => kind,
        };
        if kind == FileType::Directory {
            listing.subdirs.push(name.into());
        }
        if listing.first_names.names.len() < MAX_NAMES_FOR_RECOGNITION {
            listing.first_names.names.push(name.into());
        } else {
            listing.first_names.has_more = true;
        }
    }
    Ok(listing)
}

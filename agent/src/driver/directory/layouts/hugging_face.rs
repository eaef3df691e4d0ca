//! The hub cache of `huggingface_hub`.
//!
//! A repository has a directory `snapshots/COMMIT` for each revision. The files in it are symbolic links into the
//! repository's `blobs`, or are plain files where links are turned off. Each file below `refs` holds the commit that a
//! branch or a tag stands for.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, readlinkat};
use rustix::io::Errno;

use super::{EntryPattern, LayoutSpec, has_trash_name};
use crate::driver::directory::parts::{Parts, PartsSpec};
use crate::driver::directory::shared_blobs;
use crate::driver::directory::small_files::{list_names, list_paths, read_text, stat_path};
use crate::host::clock::Nanos;
use crate::host::root::Root;
use crate::host::stat::Stat;

/// A repository with more files than this in all its snapshots is only evicted whole. Every thread may hold
/// all the paths of one repository.
const MAX_SNAPSHOT_FILES: usize = 10_000;

pub fn hub_cache() -> LayoutSpec {
    LayoutSpec {
        // Revisions have tier 0.
        entries: vec![EntryPattern::trees("{models,datasets,spaces,kernels}--*", 1)],
        files_showing_use: &["*/{blobs,snapshots}/**"],
        partial_downloads: &["*--*/blobs/*.incomplete"],
        kept: vec![".locks", "version*.txt", "blobs/.huggingface-shared-blobs*", "blobs/*/*.*"],
        shared_blobs: Some("blobs/??/*"),
        parts: Some(PartsSpec { find: revisions_without_ref, lock_of: lock_of_blob }),
        ..LayoutSpec::default()
    }
}

/// What one revision's directory holds.
struct Snapshot {
    dir: PathBuf,
    modified: Nanos,
    /// The blobs that it links to.
    blobs: HashSet<PathBuf>,
    /// The size of the files in it that are not links.
    plain_bytes: u64,
    has_ref: bool,
}

/// The revisions that no branch or tag stands for. Each has the blobs that only such revisions link to.
fn revisions_without_ref(root: &Root, repository: &Path) -> Option<Parts> {
    let mut snapshots = read_snapshots(root, repository)?;
    snapshots.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.modified));

    let blobs_with_ref: HashSet<&PathBuf> =
        snapshots.iter().filter(|snapshot| snapshot.has_ref).flat_map(|snapshot| &snapshot.blobs).collect();
    let (parts, staying): (Vec<&Snapshot>, Vec<&Snapshot>) =
        snapshots.iter().partition(|snapshot| can_go_alone(root, snapshot, &blobs_with_ref));
    let staying_blobs: HashSet<&PathBuf> = staying.iter().flat_map(|snapshot| &snapshot.blobs).collect();

    let mut owners_by_file: HashMap<PathBuf, Vec<usize>> = HashMap::new();
    for (index, snapshot) in parts.iter().enumerate() {
        for blob in snapshot.blobs.iter().filter(|blob| !staying_blobs.contains(blob)) {
            owners_by_file.entry(blob.clone()).or_default().push(index);
        }
    }
    for listing in list_paths(root, &repository.join("trees")) {
        let owners = owners_of_listing(&listing, &parts, &staying);
        if !owners.is_empty() {
            owners_by_file.insert(listing, owners);
        }
    }
    let parts = parts.iter().map(|snapshot| snapshot.dir.clone()).collect();
    Some(Parts::new(parts, owners_by_file))
}

/// `trees/COMMIT.json` lists a revision's files, and goes with it. A revision that a job has renamed no longer shows its
/// commit, so it takes the listings that have no revision.
fn owners_of_listing(listing: &Path, parts: &[&Snapshot], staying: &[&Snapshot]) -> Vec<usize> {
    let is_listed = |snapshot: &&Snapshot| snapshot.dir.file_name() == listing.file_stem();
    if listing.extension() != Some("json".as_ref()) || staying.iter().any(is_listed) {
        return Vec::new();
    }
    match parts.iter().position(is_listed) {
        Some(index) => vec![index],
        None => (0..parts.len()).filter(|&index| has_trash_name(&parts[index].dir)).collect(),
    }
}

/// A revision that differs from a current one in no more than a README stays with its repository. Removing it would
/// free next to nothing, and no timestamp would tell if a program that names it by its commit were using it.
fn can_go_alone(root: &Root, snapshot: &Snapshot, blobs_with_ref: &HashSet<&PathBuf>) -> bool {
    if has_trash_name(&snapshot.dir) {
        return true;
    }
    if snapshot.has_ref {
        return false;
    }
    let mut own_bytes = snapshot.plain_bytes;
    let mut shared_bytes = 0;
    for blob in &snapshot.blobs {
        let total = if blobs_with_ref.contains(blob) { &mut shared_bytes } else { &mut own_bytes };
        *total += size_of_blob(root, blob).unwrap_or(0);
    }
    own_bytes > shared_bytes / 100
}

fn size_of_blob(root: &Root, blob: &Path) -> Option<u64> {
    let stat = stat_path(root, blob).ok()?;
    if stat.kind != FileType::Symlink {
        return Some(stat.bytes);
    }
    let (dir_fd, name) = root.open_parent(blob).ok()?;
    let target = shared_blobs::read_link_target(&dir_fd, name).ok()??;
    Some(stat_path(root, &target).ok()?.bytes)
}

/// Returns `None` if anything is in doubt, or if the repository has no revision that could go without it.
fn read_snapshots(root: &Root, repository: &Path) -> Option<Vec<Snapshot>> {
    let snapshots_dir = repository.join("snapshots");
    let commits = list_names(root, &snapshots_dir).ok()?;
    let has_trash = commits.iter().any(|commit| has_trash_name(commit.as_ref()));
    if commits.len() < 2 && !has_trash {
        return None;
    }
    let commits_with_ref = read_refs(root, repository)?;
    if commits.iter().all(|commit| commits_with_ref.contains(commit)) {
        return None;
    }

    let mut snapshots = Vec::new();
    let mut file_count = 0;
    for commit in commits {
        let dir = snapshots_dir.join(&commit);
        let stat = stat_path(root, &dir).ok()?;
        if stat.kind != FileType::Directory {
            continue;
        }
        let has_ref = commits_with_ref.contains(&commit);
        let mut snapshot = Snapshot { dir, modified: stat.modified, blobs: HashSet::new(), plain_bytes: 0, has_ref };
        for (path, stat) in files_below(root, &snapshot.dir, &mut file_count).ok()? {
            match stat.kind {
                FileType::Symlink => snapshot.blobs.extend([linked_blob(root, repository, &path)?]),
                _ => snapshot.plain_bytes += stat.bytes,
            }
        }
        snapshots.push(snapshot);
    }
    Some(snapshots)
}

fn read_refs(root: &Root, repository: &Path) -> Option<HashSet<OsString>> {
    let files = match files_below(root, &repository.join("refs"), &mut 0) {
        Ok(files) => files,
        Err(Errno::NOENT) if stat_path(root, &repository.join("refs")).is_err() => Vec::new(),
        Err(_) => return None,
    };
    files.iter().map(|(path, _)| Some(read_text(root, path).ok()?.trim().into())).collect()
}

/// Everything below `top` that is not a directory. It adds all the names that it sees to `count`.
fn files_below(root: &Root, top: &Path, count: &mut usize) -> Result<Vec<(PathBuf, Stat)>, Errno> {
    let mut files = Vec::new();
    let mut pending_dirs = vec![top.to_path_buf()];
    while let Some(dir) = pending_dirs.pop() {
        let names = list_names(root, &dir)?;
        *count += names.len();
        if *count > MAX_SNAPSHOT_FILES {
            return Err(Errno::TOOBIG);
        }
        let dir_fd = root.open_dir(&dir)?;
        for name in names {
            let stat = Stat::at(&dir_fd, &name)?;
            match stat.kind {
                FileType::Directory => pending_dirs.push(dir.join(name)),
                _ => files.push((dir.join(name), stat)),
            }
        }
    }
    Ok(files)
}

/// A link's text ends in `blobs/NAME`. Some releases wrote it as an absolute path.
fn linked_blob(root: &Root, repository: &Path, link: &Path) -> Option<PathBuf> {
    let (dir_fd, name) = root.open_parent(link).ok()?;
    let text = readlinkat(dir_fd, name, Vec::new()).ok()?;
    let target = Path::new(OsStr::from_bytes(text.to_bytes()));
    if !target.parent()?.ends_with("blobs") {
        return None;
    }
    Some(repository.join("blobs").join(target.file_name()?))
}

/// `huggingface_hub` holds `.locks/REPOSITORY/NAME.lock` while it links to `REPOSITORY/blobs/NAME`.
fn lock_of_blob(blob: &Path) -> Option<PathBuf> {
    let repository = blob.iter().next()?;
    Some(Path::new(".locks").join(repository).join(blob.file_name()?).with_added_extension("lock"))
}

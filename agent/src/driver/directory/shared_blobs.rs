//! The blobs that several repositories in a Hugging Face cache share.
//!
//! `REPO/blobs/ETAG` may be a symlink to `../../blobs/xx/HASH`. Beside that blob, `HASH.refs` lists the links that
//! were ever made to it, and `HASH.lock` guards both. This module reads links as text, and never follows one.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, readlinkat};
use rustix::io::Errno;

use super::cache_dir::CacheDir;
use super::entry::{Entry, KeepReason};
use super::layout_matcher::PathRole;
use super::layout_specs::{LastUseRule, Shape};
use crate::host::clock::Nanos;
use crate::host::root::Root;
use crate::host::space::Amount;
use crate::host::stat::Stat;

/// The file that holds the version of the sharing scheme.
const VERSION_FILE: &str = "blobs/.huggingface-shared-blobs";
const SUPPORTED_VERSION: &str = "1\n";
/// A version file or a `.refs` file of this size or more counts as unreadable.
const MAX_TEXT_FILE_BYTES: u64 = 1 << 20;

/// Counts the links to `blob` that still exist. Returns `None` if the number is in any doubt.
pub fn count_links(root: &Root, blob: &Path) -> Option<u64> {
    if read_text(root, Path::new(VERSION_FILE))? != SUPPORTED_VERSION {
        return None;
    }
    let refs = read_text(root, &blob.with_added_extension("refs"))?;
    let links: HashSet<&Path> = refs.lines().map(Path::new).collect();

    let mut live_links = 0;
    for link in links {
        let name = link.file_name()?;
        match root.open_dir(link.parent()?).and_then(|dir| read_link_target(dir.as_fd(), name)) {
            Ok(Some(target)) if target == blob => live_links += 1,
            // The link points to another blob, is gone, or has been replaced by something that is not a link.
            Ok(Some(_)) | Err(Errno::NOENT | Errno::INVAL) => {}
            Ok(None) | Err(_) => return None,
        }
    }
    Some(live_links)
}

/// If `link_name` links to a shared blob, adds that blob's use and an equal share of its size to `entry`.
pub fn add_linked_blob(
    cache: &CacheDir,
    link_dir: BorrowedFd<'_>,
    link_name: &OsStr,
    entry: &mut Entry,
    now: Nanos,
    should_check_open: bool,
) {
    let Ok(Some(blob)) = read_link_target(link_dir, link_name) else { return };
    if cache.layout.role(&blob, Shape::File) != PathRole::SharedBlob {
        return;
    }
    let Some(blob_dir) = blob.parent().and_then(|parent| cache.root.open_dir(parent).ok()) else { return };
    let Some(blob_name) = blob.file_name() else { return };
    let Ok(stat) = Stat::at(&blob_dir, blob_name) else { return };

    let share_bytes = count_links(&cache.root, &blob).and_then(|links| stat.bytes.checked_div(links)).unwrap_or(0);
    // The blob's size is left out of the entry's eviction key. The key must not move when another entry that shares
    // the blob is removed.
    let timestamps_only = Stat { bytes: 0, ..stat };
    entry.add_file(&timestamps_only, Amount { bytes: share_bytes, inodes: 0 }, Some(LastUseRule::MtimeOrAtime), now);
    entry.has_linked_files = true;

    if should_check_open && cache.probe.is_in_use(blob_dir.as_fd(), blob_name, entry.is_reachable_twice()) {
        entry.keep(KeepReason::InUse);
    }
}

/// Returns where a link two levels below the shard points, relative to the shard.
/// The result is `None` if the link's text does not start with `../../`.
fn read_link_target(dir: BorrowedFd<'_>, name: &OsStr) -> Result<Option<PathBuf>, Errno> {
    let text = readlinkat(dir, name, Vec::new())?;
    Ok(text.to_bytes().strip_prefix(b"../../").map(|target| OsStr::from_bytes(target).into()))
}

fn read_text(root: &Root, path: &Path) -> Option<String> {
    let file = File::from(root.open_file(path, OFlags::RDONLY).ok()?);
    let mut text = String::new();
    let length = file.take(MAX_TEXT_FILE_BYTES).read_to_string(&mut text).ok()?;
    let is_complete = length < MAX_TEXT_FILE_BYTES as usize;
    is_complete.then_some(text)
}

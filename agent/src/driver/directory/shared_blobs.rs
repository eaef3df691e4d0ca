//! Hugging Face's pool of blobs that several repositories share.
//!
//! `REPO/blobs/ETAG` may be a link to `../../blobs/xx/HASH`. Beside that blob,
//! `HASH.refs` lists the links that were ever made to it, and `HASH.lock` guards
//! both. Links are read as text and never followed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, readlinkat};
use rustix::io::Errno;

use super::entry::{Entry, Hold};
use super::layout_matcher::Role;
use super::layout_specs::{Shape, Stamp};
use super::scan::Cache;
use crate::host::clock::Nanos;
use crate::host::root::Root;
use crate::host::space::Amount;
use crate::host::stat::Stat;

const MARKER: &str = "blobs/.huggingface-shared-blobs";
const MAX_MANIFEST: u64 = 1 << 20;

/// How many links to `blob` still exist. `None` if that is in any doubt.
pub fn referrers(root: &Root, blob: &Path) -> Option<u64> {
    read(root, Path::new(MARKER)).filter(|version| version == "1\n")?;
    let manifest = read(root, &blob.with_added_extension("refs"))?;
    let mut live = 0;
    for link in manifest.lines().map(Path::new).collect::<HashSet<_>>() {
        let name = link.file_name()?;
        match root.dir(link.parent()?).and_then(|dir| target(dir.as_fd(), name)) {
            Ok(target) => live += u64::from(target?.as_path() == blob),
            Err(Errno::NOENT | Errno::INVAL) => {}
            Err(_) => return None,
        }
    }
    Some(live)
}

/// If `name` links to a shared blob, adds that blob's use and an equal share of its size to `entry`.
pub fn add_linked(
    cache: &Cache,
    dir: BorrowedFd<'_>,
    name: &OsStr,
    entry: &mut Entry,
    now: Nanos,
    probe: bool,
) -> Option<()> {
    let blob = target(dir, name).ok()?.filter(|blob| cache.layout.role(blob, Shape::File) == Role::SharedBlob)?;
    let (pool, hash) = (cache.root.dir(blob.parent()?).ok()?, blob.file_name()?);
    let mut stat = Stat::at(&pool, hash).ok()?;
    let share = referrers(&cache.root, &blob).and_then(|links| stat.bytes.checked_div(links)).unwrap_or(0);
    // The entry's place in the order must not move when a neighbour that shares the blob is removed.
    stat.bytes = 0;
    entry.add(&stat, Amount { bytes: share, inodes: 0 }, Some(Stamp::Either), now);
    entry.linked = true;
    if probe && cache.probe.is_in_use(pool.as_fd(), hash, true) {
        entry.hold(Hold::InUse);
    }
    Some(())
}

/// Where a link two levels down points, relative to the shard, if it is written that way.
fn target(dir: BorrowedFd<'_>, name: &OsStr) -> Result<Option<PathBuf>, Errno> {
    let text = readlinkat(dir, name, Vec::new())?;
    Ok(text.to_bytes().strip_prefix(b"../../").map(|rest| OsStr::from_bytes(rest).into()))
}

fn read(root: &Root, path: &Path) -> Option<String> {
    let mut text = String::new();
    let length = File::from(root.file(path, OFlags::RDONLY).ok()?).take(MAX_MANIFEST).read_to_string(&mut text).ok()?;
    (length < MAX_MANIFEST as usize).then_some(text)
}

//! The blobs that several repositories in a Hugging Face cache share.
//!
//! `REPO/blobs/ETAG` may be a symlink to `../../blobs/xx/HASH`. Beside that blob, `HASH.refs` lists the links that
//! were ever made to it, and `HASH.lock` guards both. This module reads links as text, and never follows one.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::readlinkat;
use rustix::io::Errno;

use super::small_files::read_text;
use crate::host::root::Root;

/// The file that holds the version of the sharing scheme.
const VERSION_FILE: &str = "blobs/.huggingface-shared-blobs";
const SUPPORTED_VERSION: &str = "1\n";

/// Counts the links to `blob` that still exist. Returns `None` if the number is in any doubt.
pub fn count_links(root: &Root, blob: &Path) -> Option<u64> {
    if read_text(root, Path::new(VERSION_FILE)).ok()? != SUPPORTED_VERSION {
        return None;
    }
    let refs = read_text(root, &blob.with_added_extension("refs")).ok()?;
    let links: HashSet<&Path> = refs.lines().map(Path::new).collect();

    let mut live_links = 0;
    for link in links {
        let name = link.file_name()?;
        match root.open_dir(link.parent()?).and_then(|dir| read_link_target(dir, name)) {
            Ok(Some(target)) if target == blob => live_links += 1,
            // The link points to another blob, is gone, or has been replaced by something that is not a link.
            Ok(Some(_)) | Err(Errno::NOENT | Errno::INVAL) => {}
            Ok(None) | Err(_) => return None,
        }
    }
    Some(live_links)
}

/// Returns where a link two levels below the shard points, relative to the shard.
/// The result is `None` if the link's text does not start with `../../`.
pub fn read_link_target(dir: impl AsFd, name: &OsStr) -> Result<Option<PathBuf>, Errno> {
    let text = readlinkat(dir, name, Vec::new())?;
    Ok(text.to_bytes().strip_prefix(b"../../").map(|target| OsStr::from_bytes(target).into()))
}

//! The directory that retain keeps inside a shard, and the names in it.
//!
//! ```text
//! .gleaner-retain/
//!     filter                       the last filter that was accepted
//!     in-bucket/                   an empty directory, present if the shard is a store in a bucket
//!     trash-v1/TIME-SESSION/PATH   a file that was at PATH, in the batch of the sweep that moved it
//! ```

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, mkdirat, unlinkat};
use rustix::io::Errno;

use crate::host::clock::Nanos;
use crate::host::root::Root;

/// Every layout leaves a directory of this name alone, at any depth.
pub const STATE_DIR: &str = ".gleaner-retain";
pub const TRASH_DIR: &str = ".gleaner-retain/trash-v1";
/// The name, within [`STATE_DIR`], of the stored filter.
pub const FILTER_FILE: &str = "filter";
/// The name, within [`STATE_DIR`], of the marker for a store in a bucket.
const BUCKET_MARKER: &str = "in-bucket";

const NANOS_PER_SECOND: Nanos = 1_000_000_000;

/// Opens [`STATE_DIR`], and creates it first if it is missing.
pub fn create_state_dir(root: &Root) -> Result<OwnedFd, Errno> {
    create_dirs(root, Path::new(STATE_DIR))
}

/// Opens a directory below the root, and creates whichever parts of its path are missing, private to the agent.
pub fn create_dirs(root: &Root, path: &Path) -> Result<OwnedFd, Errno> {
    match root.open_dir(path) {
        Err(Errno::NOENT) => {}
        result => return result,
    }
    let parent = path.parent().ok_or(Errno::NOENT)?;
    let name = path.file_name().ok_or(Errno::NOENT)?;
    let parent_dir = create_dirs(root, parent)?;
    match mkdirat(parent_dir, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => root.open_dir(path),
        Err(errno) => Err(errno),
    }
}

/// Records whether the shard's trash is in a bucket, where `gleaner-agent restore` cannot reach it.
///
/// Errors are ignored: the marker only improves that command's message, and usually there is none to remove.
pub fn set_bucket_marker(root: &Root, is_in_bucket: bool) {
    if is_in_bucket {
        let _ = create_dirs(root, &bucket_marker_path());
    } else if let Ok(state_dir) = root.open_dir(Path::new(STATE_DIR)) {
        let _ = unlinkat(state_dir, BUCKET_MARKER, AtFlags::REMOVEDIR);
    }
}

pub fn has_bucket_marker(root: &Root) -> bool {
    root.open_dir(&bucket_marker_path()).is_ok()
}

fn bucket_marker_path() -> PathBuf {
    Path::new(STATE_DIR).join(BUCKET_MARKER)
}

/// The name of the folder in the trash for a sweep that starts at `start_time`.
pub fn batch_name(start_time: Nanos, session: &str) -> String {
    format!("{}-{session}", start_time / NANOS_PER_SECOND)
}

/// The parts of the path of a file in the trash.
pub struct TrashPath<'a> {
    /// The folder of the sweep that moved the file.
    pub batch: &'a str,
    /// Where the file was, below the shard's path.
    pub original: &'a Path,
}

impl<'a> TrashPath<'a> {
    /// Returns `None` if `path` is not in the trash.
    pub fn parse(path: &'a Path) -> Option<Self> {
        let mut components = path.strip_prefix(TRASH_DIR).ok()?.iter();
        let batch = components.next()?.to_str()?;
        Some(Self { batch, original: components.as_path() })
    }

    /// When the batch's sweep started. Returns `None` if its name does not start as [`batch_name`] writes it.
    pub fn batch_time(&self) -> Option<Nanos> {
        let seconds: Nanos = self.batch.split('-').next()?.parse().ok()?;
        Some(seconds.saturating_mul(NANOS_PER_SECOND))
    }
}

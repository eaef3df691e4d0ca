//! Carries out the three operations of a trim: check, sync, and trim one slice.
//!
//! This code runs in the trim helper, or in the agent if there is no helper. Each filesystem reads FITRIM's range in
//! its own way, so each has its own idea of a slice.

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use rustix::fs::{fstatfs, syncfs};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::ext4::PreviousMinExtent;
use super::ioctl::{TrimRange, fitrim, next_btrfs_chunk, wait_for_xfs_deletions, xfs_group_bytes};
use super::min_extent;
use crate::host::root::Root;

const EXT4_MAGIC: u32 = 0xef53;
const XFS_MAGIC: u32 = 0x5846_5342;
const BTRFS_MAGIC: u32 = 0x9123_683e;

/// One operation on a filesystem. The names of the variants are part of the helper's protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Fails if a trim would fail, and trims nothing.
    Check,
    /// Commits the filesystem's changes. Blocks can be trimmed only once their release is committed.
    Sync,
    /// Trims from this offset, in bytes, to the end of its group or chunk.
    Slice(u64),
}

/// The offset at which the next slice starts. It is `None` after the last slice, and after any other request.
pub type NextOffset = Option<u64>;

/// The filesystems that can be trimmed.
#[derive(Clone, Copy)]
enum FilesystemKind {
    Ext4 { block_bytes: u64 },
    Xfs,
    Btrfs,
}

/// What the kernel made of a range.
enum TrimOutcome {
    Trimmed,
    /// The range is empty, or starts past the end of the filesystem.
    InvalidRange,
}

/// Why a request failed.
enum TrimError {
    Kernel(Errno),
    /// `trim.minExtent` is too large for the filesystem's groups.
    MinExtentTooLarge,
}

impl From<Errno> for TrimError {
    fn from(errno: Errno) -> Self {
        Self::Kernel(errno)
    }
}

impl Request {
    /// Carries out the request on the filesystem that `root` is on. `min_extent` is the shard's `trim.minExtent`.
    pub fn perform(self, root: &Root, min_extent: Option<Bytes>) -> Result<NextOffset, Problem> {
        self.make_system_calls(root, min_extent).map_err(|error| trim_problem(root, &error))
    }

    fn make_system_calls(self, root: &Root, min_extent: Option<Bytes>) -> Result<NextOffset, TrimError> {
        let kind = filesystem_kind(root)?;
        match self {
            Self::Check => {
                // All three filesystems check the capability and the device before they refuse an empty range.
                trim_range(root, TrimRange { start: 0, length: 0, min_extent: 0 })?;
                min_extent_bytes(root, kind, min_extent)?;
                Ok(None)
            }
            Self::Sync => {
                if matches!(kind, FilesystemKind::Xfs) {
                    wait_for_xfs_deletions(root)?;
                }
                syncfs(root)?;
                // btrfs frees a deleted file's extents in the commit after the one that drops the file.
                if matches!(kind, FilesystemKind::Btrfs) {
                    syncfs(root)?;
                }
                Ok(None)
            }
            Self::Slice(offset) => trim_slice(root, kind, offset, min_extent_bytes(root, kind, min_extent)?),
        }
    }
}

fn filesystem_kind(root: &Root) -> Result<FilesystemKind, Errno> {
    let statfs = fstatfs(root)?;
    match statfs.f_type as u32 {
        EXT4_MAGIC => Ok(FilesystemKind::Ext4 { block_bytes: statfs.f_bsize as u64 }),
        XFS_MAGIC => Ok(FilesystemKind::Xfs),
        BTRFS_MAGIC => Ok(FilesystemKind::Btrfs),
        _ => Err(Errno::OPNOTSUPP),
    }
}

/// The size of a block group or an allocation group. btrfs has chunks of varying sizes instead.
fn group_bytes(root: &Root, kind: FilesystemKind) -> Result<Option<u64>, Errno> {
    match kind {
        FilesystemKind::Ext4 { block_bytes } => {
            // A group has as many blocks as there are bits in one block, which is its bitmap.
            let blocks_per_group = 8 * block_bytes;
            Ok(Some(blocks_per_group * block_bytes))
        }
        FilesystemKind::Xfs => xfs_group_bytes(root).map(Some),
        FilesystemKind::Btrfs => Ok(None),
    }
}

/// The least extent to trim: the shard's `setting`, or else the filesystem's default.
fn min_extent_bytes(root: &Root, kind: FilesystemKind, setting: Option<Bytes>) -> Result<u64, TrimError> {
    let Some(Bytes(bytes)) = setting else {
        return Ok(if matches!(kind, FilesystemKind::Xfs) { min_extent::default_for_xfs() } else { 0 });
    };
    // The kernel refuses an extent of about a group's size with the error that otherwise marks the end of a pass.
    if group_bytes(root, kind)?.is_some_and(|group_bytes| bytes > group_bytes / 2) {
        return Err(TrimError::MinExtentTooLarge);
    }
    Ok(bytes)
}

fn trim_slice(root: &Root, kind: FilesystemKind, offset: u64, min_extent: u64) -> Result<NextOffset, TrimError> {
    let Some(slice) = slice_at(root, kind, offset, min_extent)? else { return Ok(None) };
    let previous_min_extent = match kind {
        FilesystemKind::Ext4 { block_bytes } => PreviousMinExtent::read(root, block_bytes),
        FilesystemKind::Xfs | FilesystemKind::Btrfs => None,
    };
    // The size that statfs gives is less than the range of addresses, so only the kernel knows where a pass ends.
    match trim_range(root, slice)? {
        TrimOutcome::Trimmed => {
            if let Some(previous) = previous_min_extent {
                previous.restore(min_extent)?;
            }
            Ok(Some(slice.start.saturating_add(slice.length)))
        }
        // An ext4 can be made with smaller groups than its block size allows.
        TrimOutcome::InvalidRange if offset == 0 && min_extent > 0 => Err(TrimError::MinExtentTooLarge),
        TrimOutcome::InvalidRange => {
            if let Some(previous) = previous_min_extent {
                previous.replace(min_extent)?;
            }
            Ok(None)
        }
    }
}

/// The slice to trim when a pass has reached `offset`. Returns `None` if a btrfs has no more chunks.
fn slice_at(root: &Root, kind: FilesystemKind, offset: u64, min_extent: u64) -> Result<Option<TrimRange>, Errno> {
    if let Some(group_bytes) = group_bytes(root, kind)? {
        return Ok(Some(TrimRange { start: offset, length: group_bytes - offset % group_bytes, min_extent }));
    }
    // A btrfs range is in logical addresses, which a balance moves far past the device's size. A start past the end is
    // no error either, so the pass has to follow the list of chunks.
    let chunk = next_btrfs_chunk(root, offset)?;
    Ok(chunk.map(|chunk| TrimRange { start: chunk.start, length: chunk.length, min_extent }))
}

fn trim_range(root: &Root, range: TrimRange) -> Result<TrimOutcome, Errno> {
    match fitrim(root, range) {
        Ok(()) => Ok(TrimOutcome::Trimmed),
        Err(Errno::INVAL) => Ok(TrimOutcome::InvalidRange),
        Err(errno) => Err(errno),
    }
}

/// Explains to the user why the filesystem under `root` could not be trimmed.
fn trim_problem(root: &Root, error: &TrimError) -> Problem {
    let path = root.path.display();
    match error {
        TrimError::MinExtentTooLarge => Problem::new(
            Reason::TrimFailed,
            format!("trim.minExtent is too large for the groups of the filesystem under {path}: lower it"),
        ),
        TrimError::Kernel(Errno::OPNOTSUPP | Errno::NOTTY) => Problem::new(
            Reason::TrimUnsupported,
            format!("{path} cannot be trimmed: it must be ext4, XFS or btrfs on a device that takes discards"),
        ),
        TrimError::Kernel(Errno::PERM) => Problem::new(
            Reason::TrimForbidden,
            "trim needs CAP_SYS_ADMIN: run `gleaner-agent trim-helper`, and pass --trim-socket",
        ),
        TrimError::Kernel(errno) => Problem::new(Reason::TrimFailed, format!("cannot trim {path}: {errno}")),
    }
}

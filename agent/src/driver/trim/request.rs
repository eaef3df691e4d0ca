//! Carries out the three operations of a trim: check, sync, and trim one slice.
//!
//! This code runs in the trim helper, or in the agent if there is no helper. Each filesystem reads FITRIM's range in
//! its own way, so each has its own idea of a slice.

use gleaner_crds::conditions::{Problem, Reason};
use rustix::fs::{fstatfs, syncfs};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::ioctl::{TrimRange, fitrim, next_btrfs_chunk, xfs_group_bytes};
use crate::host::root::Root;

const EXT4_MAGIC: u32 = 0xef53;
const XFS_MAGIC: u32 = 0x5846_5342;
const BTRFS_MAGIC: u32 = 0x9123_683e;

/// Older XFS holds an allocation group's lock across all its discards. Skipping small extents keeps that time short.
const XFS_MIN_EXTENT_BYTES: u64 = 1 << 20;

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

impl Request {
    /// Carries out the request on the filesystem that `root` is on.
    pub fn perform(self, root: &Root) -> Result<NextOffset, Problem> {
        self.make_system_calls(root).map_err(|errno| trim_problem(root, errno))
    }

    fn make_system_calls(self, root: &Root) -> Result<NextOffset, Errno> {
        let kind = filesystem_kind(root)?;
        match self {
            Self::Check => {
                // All three filesystems check the capability and the device before they refuse an empty range.
                trim_range(root, TrimRange { start: 0, length: 0, min_extent: 0 })?;
                Ok(None)
            }
            Self::Sync => {
                syncfs(root)?;
                // btrfs frees a deleted file's extents in the commit after the one that drops the file.
                if matches!(kind, FilesystemKind::Btrfs) {
                    syncfs(root)?;
                }
                Ok(None)
            }
            Self::Slice(offset) => trim_slice(root, kind, offset),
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

fn trim_slice(root: &Root, kind: FilesystemKind, offset: u64) -> Result<NextOffset, Errno> {
    let Some(slice) = slice_at(root, kind, offset)? else { return Ok(None) };
    // The size that statfs gives is less than the range of addresses, so only the kernel knows where a pass ends.
    match trim_range(root, slice)? {
        TrimOutcome::Trimmed => Ok(Some(slice.start.saturating_add(slice.length))),
        TrimOutcome::InvalidRange => Ok(None),
    }
}

/// The slice to trim when a pass has reached `offset`. Returns `None` if a btrfs has no more chunks.
fn slice_at(root: &Root, kind: FilesystemKind, offset: u64) -> Result<Option<TrimRange>, Errno> {
    let rest_of_group = |group_bytes: u64| group_bytes - offset % group_bytes;
    match kind {
        FilesystemKind::Ext4 { block_bytes } => {
            // A group has as many blocks as there are bits in one block, which is its bitmap.
            let blocks_per_group = 8 * block_bytes;
            let length = rest_of_group(blocks_per_group * block_bytes);
            Ok(Some(TrimRange { start: offset, length, min_extent: 0 }))
        }
        FilesystemKind::Xfs => {
            let length = rest_of_group(xfs_group_bytes(root)?);
            Ok(Some(TrimRange { start: offset, length, min_extent: XFS_MIN_EXTENT_BYTES }))
        }
        FilesystemKind::Btrfs => {
            // A btrfs range is in logical addresses, which a balance moves far past the device's size. A start past
            // the end is no error either, so the pass has to follow the list of chunks.
            let chunk = next_btrfs_chunk(root, offset)?;
            Ok(chunk.map(|chunk| TrimRange { start: chunk.start, length: chunk.length, min_extent: 0 }))
        }
    }
}

fn trim_range(root: &Root, range: TrimRange) -> Result<TrimOutcome, Errno> {
    match fitrim(root, range) {
        Ok(()) => Ok(TrimOutcome::Trimmed),
        Err(Errno::INVAL) => Ok(TrimOutcome::InvalidRange),
        Err(errno) => Err(errno),
    }
}

/// Explains to the user why the filesystem under `root` could not be trimmed.
fn trim_problem(root: &Root, errno: Errno) -> Problem {
    let path = root.path.display();
    match errno {
        Errno::OPNOTSUPP | Errno::NOTTY => Problem::new(
            Reason::TrimUnsupported,
            format!("{path} cannot be trimmed: it must be ext4, XFS or btrfs on a device that takes discards"),
        ),
        Errno::PERM => Problem::new(
            Reason::TrimForbidden,
            "trim needs CAP_SYS_ADMIN: run `gleaner-agent trim-helper`, and pass --trim-socket",
        ),
        _ => Problem::new(Reason::TrimFailed, format!("cannot trim {path}: {errno}")),
    }
}

//! One slice of a trim. Each filesystem reads FITRIM's range in its own way.

use std::os::fd::{AsFd, AsRawFd};

use gleaner_crds::conditions::{Problem, Reason};
use rustix::fs::{fstatfs, syncfs};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::host::checked;
use crate::host::root::Root;

const FITRIM: libc::Ioctl = libc::_IOWR::<TrimRange>(b'X' as u32, 121);
const XFS_GEOMETRY: libc::Ioctl = libc::_IOR::<XfsGeometry>(b'X' as u32, 100);
const BTRFS_SEARCH: libc::Ioctl = libc::_IOWR::<BtrfsSearch>(0x94, 17);

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;

/// Older XFS holds a group's lock across all its discards. Leaving small extents alone keeps that short.
const XFS_MIN_EXTENT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Fails if a trim would, and trims nothing.
    Check,
    /// Blocks can be trimmed only once their release is committed.
    Sync,
    /// Trims from this offset to the end of its group or chunk.
    Slice(u64),
}

/// Carries out `request`. For a slice, it returns where the next starts, unless the pass is over.
pub fn perform(root: &Root, request: Request) -> Result<Option<u64>, Problem> {
    attempt(root, request).map_err(|errno| {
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
    })
}

fn attempt(root: &Root, request: Request) -> Result<Option<u64>, Errno> {
    let filesystem = fstatfs(root)?;
    let (kind, block) = (filesystem.f_type as u32, filesystem.f_bsize as u64);
    let offset = match request {
        _ if ![EXT4, XFS, BTRFS].contains(&kind) => return Err(Errno::OPNOTSUPP),
        // All three check the capability and the device before they refuse an empty range.
        Request::Check => return past_end(trim(root, 0, 0, 0)).map(|_| None),
        // btrfs frees a deleted file's extents in the commit after the one that drops the file.
        Request::Sync => return (0..if kind == BTRFS { 2 } else { 1 }).try_for_each(|_| syncfs(root)).map(|()| None),
        Request::Slice(offset) => offset,
    };
    let group = |size: u64| Some((offset, size - offset % size));
    let (range, min_extent) = match kind {
        // One block of bitmap describes one group.
        EXT4 => (group(8 * block * block), 0),
        XFS => (group(xfs_group_bytes(root)?), XFS_MIN_EXTENT),
        _ => (btrfs_chunk(root, offset)?, 0),
    };
    let Some((start, length)) = range else { return Ok(None) };
    // The size that statfs gives is less than the range of addresses, so only the kernel knows the end.
    Ok((!past_end(trim(root, start, length, min_extent))?).then(|| start.saturating_add(length)))
}

fn past_end(result: Result<(), Errno>) -> Result<bool, Errno> {
    if result == Err(Errno::INVAL) { Ok(true) } else { result.map(|()| false) }
}

#[repr(C)]
struct TrimRange {
    start: u64,
    length: u64,
    min_extent: u64,
}

/// The length that comes back is not space reclaimed, and means something else on each filesystem, so it is not used.
fn trim(root: &Root, start: u64, length: u64, min_extent: u64) -> Result<(), Errno> {
    ioctl(root, FITRIM, &mut TrimRange { start, length, min_extent })
}

/// `xfs_fsop_geom_v1`.
#[repr(C)]
#[derive(Default)]
struct XfsGeometry {
    block_size: u32,
    realtime_extent: u32,
    group_blocks: u32,
    group_count: u32,
    rest: [u64; 12],
}

fn xfs_group_bytes(root: &Root) -> Result<u64, Errno> {
    let mut geometry = XfsGeometry::default();
    ioctl(root, XFS_GEOMETRY, &mut geometry)?;
    Some(u64::from(geometry.block_size) * u64::from(geometry.group_blocks)).filter(|bytes| *bytes > 0).ok_or(Errno::IO)
}

/// `btrfs_ioctl_search_args`, with room for the first item spelt out.
#[repr(C)]
struct BtrfsSearch {
    tree: u64,
    objects: [u64; 2],
    offsets: [u64; 2],
    transactions: [u64; 2],
    types: [u32; 2],
    items: u32,
    unused: [u32; 9],
    item_header: [u64; 2],
    item_offset: u64,
    item_type_and_length: [u32; 2],
    chunk_length: [u8; 8],
    rest: [u8; 3952],
}

/// The start and length of the first chunk at or after `offset`. btrfs ranges are logical addresses,
/// which a balance moves far past the device's size, and a start past the end is no error.
fn btrfs_chunk(root: &Root, offset: u64) -> Result<Option<(u64, u64)>, Errno> {
    const CHUNK_TREE: u64 = 3;
    const FIRST_CHUNK_OBJECT: u64 = 256;
    const CHUNK_ITEM: u32 = 228;
    let mut search = BtrfsSearch {
        tree: CHUNK_TREE,
        objects: [FIRST_CHUNK_OBJECT; 2],
        offsets: [offset, u64::MAX],
        transactions: [0, u64::MAX],
        types: [CHUNK_ITEM; 2],
        items: 1,
        unused: [0; 9],
        item_header: [0; 2],
        item_offset: 0,
        item_type_and_length: [0; 2],
        chunk_length: [0; 8],
        rest: [0; 3952],
    };
    ioctl(root, BTRFS_SEARCH, &mut search)?;
    Ok((search.items > 0).then(|| (search.item_offset, u64::from_le_bytes(search.chunk_length))))
}

const _: () = assert!(size_of::<XfsGeometry>() == 112 && size_of::<BtrfsSearch>() == 4096);

#[allow(unsafe_code, reason = "rustix has none of these ioctls")]
fn ioctl<T>(root: &Root, request: libc::Ioctl, argument: &mut T) -> Result<(), Errno> {
    // SAFETY: each request in this file is built from, and called with, a `T` that has the kernel's
    // layout and in which any bit pattern is valid.
    checked(unsafe { libc::ioctl(root.as_fd().as_raw_fd(), request, std::ptr::from_mut(argument)) })
}

//! The ioctls that a trim needs: FITRIM itself, the queries for the layout of XFS and btrfs, and a wait for XFS.
//!
//! Each struct here has the layout of the kernel's struct that its comment names.

use std::os::fd::{AsFd, AsRawFd};

use rustix::io::Errno;

use crate::host::root::Root;
use crate::host::syscall_result;

const FITRIM: libc::Ioctl = libc::_IOWR::<TrimRange>(b'X' as u32, 121);
const XFS_IOC_FSGEOMETRY_V1: libc::Ioctl = libc::_IOR::<XfsGeometry>(b'X' as u32, 100);
const XFS_IOC_FREE_EOFBLOCKS: libc::Ioctl = libc::_IOR::<XfsEofBlocks>(b'X' as u32, 58);
const BTRFS_IOC_TREE_SEARCH: libc::Ioctl = libc::_IOWR::<BtrfsSearch>(0x94, 17);

const XFS_EOFBLOCKS_VERSION: u32 = 1;
const XFS_EOF_FLAGS_MINFILESIZE: u32 = 1 << 4;

const BTRFS_CHUNK_TREE_OBJECTID: u64 = 3;
const BTRFS_FIRST_CHUNK_TREE_OBJECTID: u64 = 256;
const BTRFS_CHUNK_ITEM_KEY: u32 = 228;
/// What is left of the 4 KiB of a [`BtrfsSearch`] after its named fields.
const BTRFS_SEARCH_REST_BYTES: usize = 3952;

/// `fstrim_range`: the part of a filesystem to trim, in bytes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct TrimRange {
    pub start: u64,
    pub length: u64,
    /// Free extents that are shorter than this are not trimmed.
    pub min_extent: u64,
}

/// Trims the free blocks in `range` of the filesystem that `root` is on.
///
/// The kernel returns a length, which is ignored. It is not the space reclaimed, and each filesystem means something
/// else by it.
pub fn fitrim(root: &Root, mut range: TrimRange) -> Result<(), Errno> {
    ioctl(root, FITRIM, &mut range)
}

/// `xfs_fsop_geom_v1`.
#[repr(C)]
#[derive(Default)]
struct XfsGeometry {
    block_bytes: u32,
    realtime_extent_blocks: u32,
    blocks_per_group: u32,
    group_count: u32,
    rest: [u64; 12],
}

/// The size of one allocation group of the XFS that `root` is on. It is never zero.
pub fn xfs_group_bytes(root: &Root) -> Result<u64, Errno> {
    let mut geometry = XfsGeometry::default();
    ioctl(root, XFS_IOC_FSGEOMETRY_V1, &mut geometry)?;
    let group_bytes = u64::from(geometry.block_bytes) * u64::from(geometry.blocks_per_group);
    if group_bytes == 0 { Err(Errno::IO) } else { Ok(group_bytes) }
}

/// `xfs_fs_eofblocks`.
#[repr(C)]
#[derive(Default)]
struct XfsEofBlocks {
    version: u32,
    flags: u32,
    owner_filters: [u32; 4],
    min_file_bytes: u64,
    unused: [u64; 12],
}

/// Waits until the XFS that `root` is on has freed the blocks of the files that were deleted.
///
/// XFS frees them in the background, and a sync does not wait for that. The call that releases files' preallocated
/// blocks does wait. Here it is limited to files of a size that none has, so that it does nothing else.
pub fn wait_for_xfs_deletions(root: &Root) -> Result<(), Errno> {
    let mut filter = XfsEofBlocks {
        version: XFS_EOFBLOCKS_VERSION,
        flags: XFS_EOF_FLAGS_MINFILESIZE,
        min_file_bytes: i64::MAX.unsigned_abs(),
        ..XfsEofBlocks::default()
    };
    match ioctl(root, XFS_IOC_FREE_EOFBLOCKS, &mut filter) {
        // A read-only filesystem has no deletions under way.
        Err(Errno::ROFS) => Ok(()),
        result => result,
    }
}

/// `btrfs_ioctl_search_args`, with the start of its result buffer spelt out as one chunk item.
#[repr(C)]
struct BtrfsSearch {
    key: BtrfsSearchKey,
    first_item: BtrfsItemHeader,
    /// The first field of `btrfs_chunk`, which is little-endian on every machine.
    chunk_length: [u8; 8],
    rest: [u8; BTRFS_SEARCH_REST_BYTES],
}

/// `btrfs_ioctl_search_key`.
#[repr(C)]
#[derive(Default)]
struct BtrfsSearchKey {
    tree_id: u64,
    min_object_id: u64,
    max_object_id: u64,
    min_offset: u64,
    max_offset: u64,
    min_transaction_id: u64,
    max_transaction_id: u64,
    min_type: u32,
    max_type: u32,
    /// The most items to return. The kernel replaces it with the number that it found.
    item_count: u32,
    unused: [u32; 9],
}

/// `btrfs_ioctl_search_header`.
#[repr(C)]
#[derive(Default)]
struct BtrfsItemHeader {
    transaction_id: u64,
    object_id: u64,
    /// For a chunk, this is its logical address.
    offset: u64,
    item_type: u32,
    item_length: u32,
}

/// A range of a btrfs's logical addresses that is backed by a device.
pub struct BtrfsChunk {
    pub start: u64,
    pub length: u64,
}

/// Finds the first chunk that starts at or after `offset`, in the btrfs that `root` is on.
pub fn next_btrfs_chunk(root: &Root, offset: u64) -> Result<Option<BtrfsChunk>, Errno> {
    let key = BtrfsSearchKey {
        tree_id: BTRFS_CHUNK_TREE_OBJECTID,
        min_object_id: BTRFS_FIRST_CHUNK_TREE_OBJECTID,
        max_object_id: BTRFS_FIRST_CHUNK_TREE_OBJECTID,
        min_offset: offset,
        max_offset: u64::MAX,
        min_transaction_id: 0,
        max_transaction_id: u64::MAX,
        min_type: BTRFS_CHUNK_ITEM_KEY,
        max_type: BTRFS_CHUNK_ITEM_KEY,
        item_count: 1,
        ..BtrfsSearchKey::default()
    };
    let mut search = BtrfsSearch {
        key,
        first_item: BtrfsItemHeader::default(),
        chunk_length: [0; 8],
        rest: [0; BTRFS_SEARCH_REST_BYTES],
    };
    ioctl(root, BTRFS_IOC_TREE_SEARCH, &mut search)?;

    if search.key.item_count == 0 {
        return Ok(None);
    }
    Ok(Some(BtrfsChunk { start: search.first_item.offset, length: u64::from_le_bytes(search.chunk_length) }))
}

// An ioctl's number includes the size of its argument, so these must be the kernel's sizes exactly.
const _: () = assert!(size_of::<XfsGeometry>() == 112);
const _: () = assert!(size_of::<XfsEofBlocks>() == 128);
const _: () = assert!(size_of::<BtrfsSearch>() == 4096);
const _: () = assert!(size_of::<BtrfsSearchKey>() == 104);
const _: () = assert!(size_of::<BtrfsItemHeader>() == 32);

#[allow(unsafe_code, reason = "rustix has none of these ioctls")]
fn ioctl<T>(root: &Root, request: libc::Ioctl, argument: &mut T) -> Result<(), Errno> {
    // SAFETY: each request in this file is built from, and called with, a `T` that has the kernel's
    // layout and in which any bit pattern is valid.
    syscall_result(unsafe { libc::ioctl(root.as_fd().as_raw_fd(), request, std::ptr::from_mut(argument)) })
}

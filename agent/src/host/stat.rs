//! A file's metadata, read with one `statx` call and converted to the units that the drivers use.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, FileType, Mode, StatxAttributes, StatxFlags, StatxTimestamp, statx};
use rustix::io::Errno;
use rustix::path::Arg;

use super::clock::Nanos;

/// `statx` counts blocks of this size, whatever the filesystem's own block size.
const STATX_BLOCK_BYTES: u64 = 512;
const NANOS_PER_SECOND: Nanos = 1_000_000_000;

/// A file's identity on this machine. Hard links to one file have the same identity.
/// An inode number alone is no identity: the subvolumes of a btrfs repeat each other's, each under its own device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device_major: u32,
    pub device_minor: u32,
    pub inode: u64,
}

impl FileId {
    /// The `MAJOR:MINOR` within which the inode number is unique. Each subvolume of a btrfs has its own.
    pub fn device(&self) -> String {
        format!("{}:{}", self.device_major, self.device_minor)
    }
}

/// The metadata of a file, a directory or a symbolic link.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub kind: FileType,
    pub id: FileId,
    /// The mount that the file was reached through. Unlike the device number, it tells a bind mount from its parent.
    pub mount_id: u64,
    /// The space allocated to the file, which can differ from its length.
    pub bytes: u64,
    /// The number of hard links.
    pub links: u32,
    /// The owner's user ID.
    pub owner: u32,
    /// The permission bits.
    pub mode: Mode,
    /// Whether the file is immutable or append-only, so that nobody can remove it.
    pub is_immutable: bool,
    /// When the file was last read (atime), as far as the mount records that.
    pub accessed: Nanos,
    /// When the contents last changed (mtime). A program can set this to anything.
    pub modified: Nanos,
    /// When the contents or the metadata last changed (ctime).
    pub changed: Nanos,
    /// When the file was created (btime), if its filesystem records that.
    pub created: Option<Nanos>,
}

impl Stat {
    /// Reads the metadata of `name` in `dir`. A symbolic link is described itself, and never followed.
    ///
    /// Fails with `ENOSYS` on a kernel that gives no mount IDs.
    pub fn at(dir: impl AsFd, name: impl Arg) -> Result<Self, Errno> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let raw = statx(dir, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID)?;
        let has_field = |field: StatxFlags| raw.stx_mask & field.bits() != 0;
        if !has_field(StatxFlags::MNT_ID) {
            return Err(Errno::NOSYS);
        }

        let birth_time = to_nanos(raw.stx_btime);
        let has_birth_time = has_field(StatxFlags::BTIME) && birth_time != 0;
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            id: FileId { device_major: raw.stx_dev_major, device_minor: raw.stx_dev_minor, inode: raw.stx_ino },
            mount_id: raw.stx_mnt_id,
            bytes: raw.stx_blocks.saturating_mul(STATX_BLOCK_BYTES),
            links: raw.stx_nlink,
            owner: raw.stx_uid,
            mode: Mode::from_raw_mode(raw.stx_mode.into()),
            is_immutable: raw.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND),
            accessed: to_nanos(raw.stx_atime),
            modified: to_nanos(raw.stx_mtime),
            changed: to_nanos(raw.stx_ctime),
            created: has_birth_time.then_some(birth_time),
        })
    }

    /// Reads the metadata of a file that is already open.
    pub fn of(file: impl AsFd) -> Result<Self, Errno> {
        Self::at(file, c"")
    }
}

fn to_nanos(time: StatxTimestamp) -> Nanos {
    time.tv_sec.saturating_mul(NANOS_PER_SECOND).saturating_add(time.tv_nsec.into())
}

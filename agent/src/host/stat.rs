//! One `statx` call, in the agent's own terms.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, FileType, StatxAttributes, StatxFlags, StatxTimestamp, statx};
use rustix::io::Errno;
use rustix::path::Arg;

use super::clock::Nanos;

/// A file's identity on this machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    device: (u32, u32),
    pub inode: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub kind: FileType,
    pub id: FileId,
    /// Tells a bind mount from its surroundings, which the device number cannot.
    pub mount_id: u64,
    /// Allocated, not apparent.
    pub bytes: u64,
    pub links: u32,
    pub owner: u32,
    /// Immutable or append-only, so that nobody can remove it.
    pub frozen: bool,
    pub accessed: Nanos,
    pub modified: Nanos,
    pub changed: Nanos,
    pub born: Option<Nanos>,
}

impl Stat {
    /// Of `name` in `dir` itself, never of what it points to.
    pub fn at(dir: impl AsFd, name: impl Arg) -> Result<Self, Errno> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
        let raw = statx(dir, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID)?;
        let has = |field: StatxFlags| raw.stx_mask & field.bits() != 0;
        if !has(StatxFlags::MNT_ID) {
            return Err(Errno::NOSYS);
        }
        let nanos =
            |time: StatxTimestamp| time.tv_sec.saturating_mul(1_000_000_000).saturating_add(time.tv_nsec.into());
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            id: FileId { device: (raw.stx_dev_major, raw.stx_dev_minor), inode: raw.stx_ino },
            mount_id: raw.stx_mnt_id,
            bytes: raw.stx_blocks.saturating_mul(512),
            links: raw.stx_nlink,
            owner: raw.stx_uid,
            frozen: raw.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND),
            accessed: nanos(raw.stx_atime),
            modified: nanos(raw.stx_mtime),
            changed: nanos(raw.stx_ctime),
            born: Some(nanos(raw.stx_btime)).filter(|born| has(StatxFlags::BTIME) && *born != 0),
        })
    }

    pub fn of(file: impl AsFd) -> Result<Self, Errno> {
        Self::at(file, c"")
    }
}

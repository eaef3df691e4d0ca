//! Lets the agent into files and directories that it owns and whose modes shut it out.
//!
//! This matters only to an agent without `CAP_DAC_OVERRIDE`, and only an entry that is about to go is ever changed.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{Access, AtFlags, FileType, Mode, OFlags, accessat, chmod, openat};
use rustix::io::Errno;
use rustix::process::geteuid;

use crate::host::stat::Stat;

/// Whether this is a directory of the agent's own that the agent cannot look into until it changes the mode.
pub fn is_closed_to_owner(dir: BorrowedFd<'_>, name: &OsStr, stat: &Stat) -> bool {
    !stat.mode.contains(Mode::RUSR | Mode::XUSR)
        && is_own(stat)
        && is_denied(dir, name, Access::READ_OK | Access::EXEC_OK)
}

/// Whether the agent lacks the right to remove what is in this directory. Renaming its tree away would then lose the
/// entry and free nothing. A directory that the agent owns does not count, because the agent can make it writable.
pub fn cannot_be_emptied(dir: BorrowedFd<'_>, name: &OsStr, stat: &Stat) -> bool {
    !is_own(stat) && is_denied(dir, name, Access::WRITE_OK | Access::EXEC_OK)
}

fn is_own(stat: &Stat) -> bool {
    stat.owner == geteuid().as_raw()
}

fn is_denied(dir: BorrowedFd<'_>, name: &OsStr, needed: Access) -> bool {
    accessat(dir, name, needed, AtFlags::EACCESS | AtFlags::SYMLINK_NOFOLLOW) == Err(Errno::ACCESS)
}

/// A file or directory that its owner may read until this is dropped.
#[derive(Debug)]
pub struct WidenedMode {
    file: OwnedFd,
    /// The mode to go back to.
    original: Option<Mode>,
}

impl WidenedMode {
    /// Fails with `EACCES` if the agent does not own the file.
    pub fn new(dir: BorrowedFd<'_>, name: &OsStr) -> Result<Self, Errno> {
        let file = openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        let stat = Stat::of(&file)?;
        let added = match stat.kind {
            FileType::Directory if is_own(&stat) => Mode::RWXU,
            FileType::RegularFile if is_own(&stat) => Mode::RUSR,
            _ => return Err(Errno::ACCESS),
        };
        set_mode(&file, stat.mode | added)?;
        Ok(Self { file, original: Some(stat.mode) })
    }

    /// Leaves the mode as it now is.
    pub fn make_permanent(mut self) {
        self.original = None;
    }
}

impl Drop for WidenedMode {
    fn drop(&mut self) {
        if let Some(original) = self.original {
            let _ = set_mode(&self.file, original);
        }
    }
}

/// `fchmod` refuses a descriptor that was opened with `O_PATH`, and its link in `/proc` leads to the very same file.
fn set_mode(file: &OwnedFd, mode: Mode) -> Result<(), Errno> {
    chmod(format!("/proc/self/fd/{}", file.as_raw_fd()), mode)
}

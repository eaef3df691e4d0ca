//! The file locks that a cache's owner takes before it removes entries.
//! Gleaner takes them too, and never waits for one.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;

use super::layouts::LockKind;
use crate::host::root::Root;
use crate::host::syscall_result;

/// Locks the file at `path` until the result is dropped. Fails with `EAGAIN` if someone else holds the lock.
///
/// Returns `None` if there is no such file. The lock has then never been used, and its file is not created: it would
/// belong to the wrong user, and the disk may be full.
pub fn try_lock(root: &Root, path: &Path, kind: LockKind) -> Result<Option<OwnedFd>, Errno> {
    // NFS grants an exclusive lock of either kind only on a file that is open for writing.
    let opened = match root.open_file(path, OFlags::RDWR) {
        Err(Errno::ACCESS | Errno::PERM) if kind == LockKind::Flock => root.open_file(path, OFlags::RDONLY),
        opened => opened,
    };
    let file = match opened {
        Ok(file) => file,
        Err(Errno::NOENT) => return Ok(None),
        Err(errno) => return Err(errno),
    };
    match kind {
        LockKind::Fcntl => try_fcntl_lock(&file)?,
        LockKind::Flock => flock(&file, FlockOperation::NonBlockingLockExclusive)?,
    }
    Ok(Some(file))
}

/// Takes an open file description lock. It conflicts with the owner's classic `fcntl` lock, but unlike that kind it
/// is not lost as soon as any thread closes the same file.
#[allow(unsafe_code, reason = "rustix has no F_OFD_SETLK")]
fn try_fcntl_lock(file: &OwnedFd) -> Result<(), Errno> {
    let whole_file =
        libc::flock { l_type: libc::F_WRLCK as i16, l_whence: libc::SEEK_SET as i16, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: the descriptor is open, and `whole_file` outlives the call.
    syscall_result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const whole_file) })
}

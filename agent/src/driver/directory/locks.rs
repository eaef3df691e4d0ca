//! The locks that a cache's owner takes before it cleans up. Gleaner takes them too, and never waits for one.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;

use super::layout_specs::LockKind;
use crate::host::root::Root;

/// Takes the lock at `path` until the result is dropped. A lock file that does not exist has
/// never been used, and is not created: it would belong to the wrong user, and the disk may be full.
pub fn take(root: &Root, path: &Path, kind: LockKind) -> Result<Option<OwnedFd>, Errno> {
    let access = if kind == LockKind::Record { OFlags::RDWR } else { OFlags::RDONLY };
    let file = match root.file(path, access) {
        Err(Errno::NOENT) => return Ok(None),
        opened => opened?,
    };
    match kind {
        LockKind::Record => lock_record(&file)?,
        LockKind::Flock => flock(&file, FlockOperation::NonBlockingLockExclusive)?,
    }
    Ok(Some(file))
}

/// A classic record lock would be lost as soon as any thread closed the file. This kind conflicts with those, and is not.
#[allow(unsafe_code, reason = "rustix has no F_OFD_SETLK")]
fn lock_record(file: &OwnedFd) -> Result<(), Errno> {
    let whole =
        libc::flock { l_type: libc::F_WRLCK as i16, l_whence: libc::SEEK_SET as i16, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: the descriptor is open, and `whole` outlives the call.
    crate::host::checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const whole) })
}

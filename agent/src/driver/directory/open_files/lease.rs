//! The kernel's file leases (`F_SETLEASE`), which have nothing to do with a Kubernetes Lease.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Once;

use rustix::io::Errno;

use crate::host::syscall_result;

/// Makes other processes wait to open the file until it is closed. Fails with `EAGAIN` if one has it open already.
#[allow(unsafe_code, reason = "rustix has neither F_SETLEASE nor signal dispositions")]
pub fn take(file: &OwnedFd) -> Result<(), Errno> {
    // When a process tries to open the file, the kernel sends the agent SIGIO, which would otherwise be fatal.
    static IGNORE_SIGIO: Once = Once::new();
    IGNORE_SIGIO.call_once(|| {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
    });
    set(file, libc::F_WRLCK)
}

/// Gives up the lease and leaves the file open.
pub fn release(file: &OwnedFd) -> Result<(), Errno> {
    set(file, libc::F_UNLCK)
}

#[allow(unsafe_code, reason = "rustix has no F_SETLEASE")]
fn set(file: &OwnedFd, kind: libc::c_int) -> Result<(), Errno> {
    // SAFETY: the descriptor is open, and this command takes a plain integer.
    syscall_result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) })
}

//! Whether any process has a file open or mapped.
//!
//! The kernel grants a write lease only on a file that nobody else has open. That
//! sees into every container with no access to `/proc`, and is true at that instant.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, Once};

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities};

use crate::host::lock;
use crate::host::mounts::Mount;

/// Network filesystems refuse leases for reasons of their own, which would make every file look open.
const LOCAL: [&str; 9] = ["ext4", "ext3", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "tmpfs", "overlay"];

#[derive(Debug)]
pub struct Probe {
    local: bool,
    turn: Mutex<()>,
}

/// Another process has the file open.
#[derive(Debug)]
pub struct InUse;

impl Probe {
    pub fn new(mount: &Mount) -> Self {
        Self { local: LOCAL.contains(&&*mount.kind), turn: Mutex::default() }
    }

    /// Held around probing a file that two of our own threads can reach, or each could take the other for a user.
    pub fn turn(&self, shared: bool) -> Option<MutexGuard<'_, ()>> {
        shared.then(|| lock(&self.turn))
    }

    pub fn is_in_use(&self, dir: BorrowedFd<'_>, name: &OsStr, shared: bool) -> bool {
        let _turn = self.turn(shared);
        self.seize(dir, name).is_err()
    }

    /// Opens a file that nobody else has open. Until it is closed, whoever else tries has to wait.
    /// Where there is no way to tell, the file counts as unused.
    pub fn seize(&self, dir: BorrowedFd<'_>, name: &OsStr) -> Result<Option<OwnedFd>, InUse> {
        if !self.local {
            return Ok(None);
        }
        match openat(dir, name, OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()) {
            Ok(file) if take_lease(&file) == Err(Errno::AGAIN) => Err(InUse),
            Err(Errno::AGAIN) => Err(InUse),
            opened => Ok(opened.ok()),
        }
    }

    /// What this probe can see, for the status.
    pub fn promise(&self) -> &'static str {
        let any_file = CapabilitySet::LEASE | CapabilitySet::DAC_OVERRIDE;
        match capabilities(None) {
            _ if !self.local => "Open files cannot be seen on this filesystem.",
            Ok(sets) if sets.effective.contains(any_file) => "Open and mapped files are spared.",
            _ => "Only the agent's own user's open files are spared: it lacks CAP_LEASE or CAP_DAC_OVERRIDE.",
        }
    }
}

#[allow(unsafe_code, reason = "rustix has neither F_SETLEASE nor signal dispositions")]
fn take_lease(file: &OwnedFd) -> Result<(), Errno> {
    // A process that opens the file makes the kernel send us SIGIO, which would otherwise be fatal.
    static IGNORE_SIGIO: Once = Once::new();
    // SAFETY: ignoring a signal installs no handler.
    IGNORE_SIGIO.call_once(|| _ = unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) });
    // SAFETY: the descriptor is open, and this command takes a plain integer.
    crate::host::checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) })
}

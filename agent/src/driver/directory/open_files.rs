//! Finds out whether any process has a file open or mapped.
//!
//! The kernel grants `F_SETLEASE` for writing only on a file that nobody else has open. Asking for it sees into every
//! container without access to `/proc`, and the answer is true at that instant.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, Once};

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities};

use crate::host::mounts::Mount;
use crate::host::{lock, syscall_result};

/// Checks whether the files on one mount are open.
#[derive(Debug)]
pub struct OpenFileProbe {
    /// The check works only on these. Network filesystems refuse `F_SETLEASE` for reasons of their own, which would
    /// make every file seem open.
    is_local_filesystem: bool,
    /// See [`Self::exclude_other_threads`].
    shared_file_lock: Mutex<()>,
}

/// Another process has the file open.
#[derive(Debug)]
pub struct FileInUse;

impl OpenFileProbe {
    pub fn new(mount: &Mount) -> Self {
        Self { is_local_filesystem: mount.is_local(), shared_file_lock: Mutex::default() }
    }

    /// Returns a guard to hold until a checked file is closed again, if two of the agent's threads can reach that file.
    /// The check opens the file, so without the guard each thread could take the other for a user of it.
    pub fn exclude_other_threads(&self, is_reachable_twice: bool) -> Option<MutexGuard<'_, ()>> {
        is_reachable_twice.then(|| lock(&self.shared_file_lock))
    }

    /// Whether another process has the file open. Where there is no way to tell, the file counts as unused.
    pub fn is_in_use(&self, dir: BorrowedFd<'_>, name: &OsStr, is_reachable_twice: bool) -> bool {
        let _guard = self.exclude_other_threads(is_reachable_twice);
        // Declared after the guard, so that the file is closed before the guard is released.
        let opened = self.open_exclusively(dir, name);
        opened.is_err()
    }

    /// Opens a file that nobody else has open. Until it is closed, whoever else tries to open it has to wait.
    ///
    /// Where there is no way to tell, the file counts as unused. The result is then `None` if the filesystem is not
    /// local or the file cannot be opened, and a descriptor that holds nobody back if the agent lacks the right.
    pub fn open_exclusively(&self, dir: BorrowedFd<'_>, name: &OsStr) -> Result<Option<OwnedFd>, FileInUse> {
        if !self.is_local_filesystem {
            return Ok(None);
        }
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = match openat(dir, name, flags, Mode::empty()) {
            Ok(file) => file,
            Err(Errno::AGAIN) => return Err(FileInUse),
            Err(_) => return Ok(None),
        };
        if block_other_opens(&file) == Err(Errno::AGAIN) {
            return Err(FileInUse);
        }
        Ok(Some(file))
    }

    /// Says which open files can be seen here, in a sentence for `status.guarantee`.
    pub fn guarantee(&self) -> &'static str {
        let needed = CapabilitySet::LEASE | CapabilitySet::DAC_OVERRIDE;
        let can_check_any_file = capabilities(None).is_ok_and(|sets| sets.effective.contains(needed));
        if !self.is_local_filesystem {
            "Open files cannot be seen on this filesystem."
        } else if can_check_any_file {
            "Open and mapped files are spared."
        } else {
            "Only the agent's own user's open files are spared: it lacks CAP_LEASE or CAP_DAC_OVERRIDE."
        }
    }
}

/// Makes other processes wait to open the file until it is closed. Fails with `EAGAIN` if one has it open already.
#[allow(unsafe_code, reason = "rustix has neither F_SETLEASE nor signal dispositions")]
fn block_other_opens(file: &OwnedFd) -> Result<(), Errno> {
    // When a process tries to open the file, the kernel sends the agent SIGIO, which would otherwise be fatal.
    static IGNORE_SIGIO: Once = Once::new();
    IGNORE_SIGIO.call_once(|| {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
    });
    // SAFETY: the descriptor is open, and this command takes a plain integer.
    syscall_result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) })
}

//! Tries what leases can see on a mount, on an empty file that has no name and that no other program can reach.

use std::ffi::c_void;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::null_mut;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::fs::{Mode, OFlags, open, openat};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::lease;
use crate::host::lock;
use crate::host::root::Root;

/// What a trial has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trial {
    SeesOpenAndMapped,
    /// This is so on overlayfs, where a mapping holds the underlying file and not the one that was opened.
    SeesOnlyOpen,
    /// A lease was granted on a file that was open twice.
    SeesNothing,
    /// A lease was refused on a file that nobody else had open.
    Refused(Errno),
    /// There was no file to try it on, as on a read-only mount or a full disk.
    NotMade(Errno),
}

/// A trial on a thread of its own. Making its file blocks for as long as the filesystem is frozen, and a shard must
/// still be able to measure and report then.
#[derive(Debug)]
pub struct RunningTrial(Mutex<Receiver<Trial>>);

impl RunningTrial {
    pub fn start(root: Arc<Root>) -> Self {
        let (sender, receiver) = channel();
        // If the thread cannot be started, the receiver finds the channel closed.
        let _ = std::thread::Builder::new().spawn(move || {
            let trial = try_leases(&root).unwrap_or_else(Trial::NotMade);
            drop(root);
            let _ = sender.send(trial);
        });
        Self(Mutex::new(receiver))
    }

    /// Returns `None` if the trial has not ended within `timeout`.
    pub fn wait(&self, timeout: Duration) -> Option<Trial> {
        match lock(&self.0).recv_timeout(timeout) {
            Ok(trial) => Some(trial),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Trial::NotMade(Errno::AGAIN)),
        }
    }
}

fn try_leases(root: &Root) -> Result<Trial, Errno> {
    let file = openat(root, c".", OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)?;
    let open_again = || open(format!("/proc/self/fd/{}", file.as_raw_fd()), OFlags::CLOEXEC, Mode::empty());
    if let Err(errno) = try_lease(&file) {
        return Ok(Trial::Refused(errno));
    }

    let second = open_again()?;
    if try_lease(&file) != Err(Errno::AGAIN) {
        return Ok(Trial::SeesNothing);
    }

    let _mapping = Mapping::of(&second)?;
    drop(second);
    Ok(if try_lease(&file) == Err(Errno::AGAIN) { Trial::SeesOpenAndMapped } else { Trial::SeesOnlyOpen })
}

fn try_lease(file: &OwnedFd) -> Result<(), Errno> {
    lease::take(file)?;
    lease::release(file)
}

/// A mapping of a file's first byte, which is never read.
struct Mapping(*mut c_void);

#[allow(unsafe_code, reason = "mapping a file is what is being tried")]
impl Mapping {
    fn of(file: &OwnedFd) -> Result<Self, Errno> {
        // SAFETY: the kernel chooses the address, so no memory that is in use is replaced.
        unsafe { mmap(null_mut(), 1, ProtFlags::READ, MapFlags::PRIVATE, file, 0) }.map(Self)
    }
}

#[allow(unsafe_code, reason = "mapping a file is what is being tried")]
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `of` made, and nothing refers to it.
        let _ = unsafe { munmap(self.0, 1) };
    }
}

//! Tries what leases can see on a mount, on an empty file that has no name and that no other program can reach.

use std::ffi::c_void;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::null_mut;

use rustix::fs::{Mode, OFlags, open, openat};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::lease;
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

impl Trial {
    pub fn run(root: &Root) -> Self {
        try_leases(root).unwrap_or_else(Self::NotMade)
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

//! Every system call that the store makes. None follows a link or leaves the store's directory.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use crate::{Error, Micros};

/// A kind of system call, for tests to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Open,
    Read,
    Write,
    Copy,
    Resize,
    Sync,
    Remove,
}

type Faults = Option<Arc<dyn Fn(Io) -> io::Result<()> + Send + Sync>>;

fn gate(faults: &Faults, io: Io) -> io::Result<()> {
    faults.as_ref().map_or(Ok(()), |faults| faults(io))
}

pub struct Dir {
    fd: OwnedFd,
    faults: Faults,
}

pub(crate) struct Listing {
    pub name: String,
    pub length: u64,
    pub modified: Micros,
}

impl Dir {
    /// Takes the directory for this process alone. The kernel lets go of it however the process ends.
    pub fn new(fd: OwnedFd) -> Result<Self, Error> {
        match fs::flock(&fd, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::AGAIN) => Err(Error::Held),
            result => Ok(result.map(|()| Self { fd, faults: None })?),
        }
    }

    pub fn at(path: &Path) -> Result<Self, Error> {
        Self::new(fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
    }

    /// Asks `faults` before each call. A write that it fails is torn in the middle.
    pub fn with_faults(self, faults: impl Fn(Io) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { faults: Some(Arc::new(faults)), ..self }
    }

    pub(crate) fn unlock(&self) {
        let _ = fs::flock(&self.fd, FlockOperation::Unlock);
    }

    /// The regular files.
    pub(crate) fn list(&self) -> io::Result<Vec<Listing>> {
        gate(&self.faults, Io::Read)?;
        let mut files = Vec::new();
        for found in fs::Dir::read_from(&self.fd)? {
            let Ok(name) = found?.file_name().to_str().map(String::from) else { continue };
            let stat = match fs::statat(&self.fd, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                result => result?,
            };
            if FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile {
                let modified = Micros::try_from(stat.st_mtime).unwrap_or(0).saturating_mul(1_000_000);
                files.push(Listing { name, length: stat.st_size.unsigned_abs(), modified });
            }
        }
        Ok(files)
    }

    /// Only files that this process made are ever written, so a hard link planted here cannot be written through.
    pub(crate) fn create(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, Mode::RUSR | Mode::WUSR)
    }

    pub(crate) fn open(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty())
    }

    fn open_with(&self, name: &str, flags: OFlags, mode: Mode) -> io::Result<File> {
        gate(&self.faults, Io::Open)?;
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        let fd = fs::openat2(&self.fd, name, flags | OFlags::CLOEXEC, mode, confined)?;
        Ok(File { file: fd.into(), faults: self.faults.clone() })
    }

    pub(crate) fn remove(&self, name: &str) -> io::Result<()> {
        gate(&self.faults, Io::Remove)?;
        match fs::unlinkat(&self.fd, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            result => Ok(result?),
        }
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        gate(&self.faults, Io::Sync)?;
        Ok(fs::fsync(&self.fd)?)
    }
}

pub(crate) struct File {
    file: std::fs::File,
    faults: Faults,
}

impl File {
    pub fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        gate(&self.faults, Io::Read)?;
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }

    /// The bytes, if the page cache has them all.
    pub fn read_if_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        gate(&self.faults, Io::Read).ok()?;
        let mut bytes = vec![0; length];
        let read = preadv2(&self.file, &mut [IoSliceMut::new(&mut bytes)], offset, ReadWriteFlags::NOWAIT);
        (read == Ok(length)).then_some(bytes)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        gate(&self.faults, Io::Write).inspect_err(|_| _ = self.file.write_at(&bytes[..bytes.len() / 2], offset))?;
        self.file.write_all_at(bytes, offset)
    }

    /// Copies within the kernel, or else through this process.
    pub fn copy_from(&self, source: &Self, mut from: u64, mut to: u64, length: u64) -> io::Result<()> {
        gate(&self.faults, Io::Copy)?;
        let end = from + length;
        while from < end {
            let left = (end - from) as usize;
            match fs::copy_file_range(&source.file, Some(&mut from), &self.file, Some(&mut to), left) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) | Err(Errno::INTR) => {}
                Err(Errno::XDEV | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP | Errno::PERM) => {
                    return self.write(to, &source.read(from, left)?);
                }
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    pub fn truncate(&self, length: u64) -> io::Result<()> {
        gate(&self.faults, Io::Resize)?;
        self.file.set_len(length)
    }

    /// Takes blocks without writing them, where the filesystem can.
    pub fn allocate(&self, length: u64) -> io::Result<()> {
        gate(&self.faults, Io::Resize)?;
        match fs::fallocate(&self.file, FallocateFlags::empty(), 0, length) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        gate(&self.faults, Io::Sync)?;
        self.file.sync_data()
    }

    /// Tells the kernel how long the data should live. A device may or may not make use of it.
    #[allow(unsafe_code, reason = "rustix has no F_SET_RW_HINT")]
    pub fn hint_lifetime(&self, long: bool) {
        const F_SET_RW_HINT: libc::c_int = 1036;
        let hint: u64 = if long { 4 } else { 2 };
        // SAFETY: the descriptor is open, and the command reads one u64 through the pointer.
        unsafe { libc::fcntl(self.file.as_raw_fd(), F_SET_RW_HINT, &raw const hint) };
    }
}

//! The store's directory and its files. Every system call that the store makes on them is here, so that tests can
//! make any of them fail. None follows a link or leaves the directory.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FallocateFlags, FileType, FlockOperation, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use crate::clock::SECOND;
use crate::{Error, Micros};

/// A kind of system call. Tests use it to choose which calls fail: see [`Dir::with_faults`].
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

type FaultHook = Arc<dyn Fn(Io) -> io::Result<()> + Send + Sync>;

/// Lets a test fail a system call before it is made. Outside tests it has no hook, and does nothing.
#[derive(Clone, Default)]
struct FaultInjector {
    hook: Option<FaultHook>,
}

impl FaultInjector {
    fn before(&self, call: Io) -> io::Result<()> {
        match &self.hook {
            Some(hook) => hook(call),
            None => Ok(()),
        }
    }
}

/// A store's directory, open and locked against other processes.
pub struct Dir {
    fd: OwnedFd,
    faults: FaultInjector,
}

/// A regular file that was found in the directory.
pub(crate) struct FileInfo {
    pub name: String,
    pub length: u64,
    pub modified: Micros,
}

impl Dir {
    /// Locks an open directory for this process alone. The kernel releases the lock however the process ends.
    pub fn new(fd: OwnedFd) -> Result<Self, Error> {
        match fs::flock(&fd, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Self { fd, faults: FaultInjector::default() }),
            Err(Errno::AGAIN) => Err(Error::Held),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Opens the directory at `path`, and locks it as [`Dir::new`] does.
    pub fn at(path: &Path) -> Result<Self, Error> {
        let fd = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Self::new(fd)
    }

    /// For tests: calls `hook` before each system call, and fails that call if the hook returns an error.
    /// A write that fails this way is torn: its first half reaches the file.
    pub fn with_faults(self, hook: impl Fn(Io) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { faults: FaultInjector { hook: Some(Arc::new(hook)) }, ..self }
    }

    /// Lets another process lock the directory.
    pub(crate) fn unlock(&self) {
        let _ = fs::flock(&self.fd, FlockOperation::Unlock);
    }

    /// Lists the regular files whose names are UTF-8.
    pub(crate) fn list(&self) -> io::Result<Vec<FileInfo>> {
        self.faults.before(Io::Read)?;
        let mut files = Vec::new();
        for dir_entry in fs::Dir::read_from(&self.fd)? {
            let dir_entry = dir_entry?;
            let Ok(name) = dir_entry.file_name().to_str() else { continue };
            let stat = match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) => stat,
                Err(Errno::NOENT) => continue,
                Err(errno) => return Err(errno.into()),
            };
            if FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile {
                let modified = Micros::try_from(stat.st_mtime).unwrap_or(0).saturating_mul(SECOND);
                files.push(FileInfo { name: name.to_owned(), length: stat.st_size.unsigned_abs(), modified });
            }
        }
        Ok(files)
    }

    /// Creates a file for reading and writing, and fails if the name is taken.
    ///
    /// This is the only way to get a writable file, so the store cannot write through a hard link that someone has
    /// planted in its directory.
    pub(crate) fn create(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, Mode::RUSR | Mode::WUSR)
    }

    /// Opens a file for reading only.
    pub(crate) fn open(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty())
    }

    fn open_with(&self, name: &str, flags: OFlags, mode: Mode) -> io::Result<File> {
        self.faults.before(Io::Open)?;
        let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        let fd = fs::openat2(&self.fd, name, flags | OFlags::CLOEXEC, mode, confined)?;
        Ok(File { file: fd.into(), faults: self.faults.clone() })
    }

    /// Removes a file. It is not an error if the file is already gone.
    pub(crate) fn remove(&self, name: &str) -> io::Result<()> {
        self.faults.before(Io::Remove)?;
        match fs::unlinkat(&self.fd, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Makes the creation and removal of files durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.faults.before(Io::Sync)?;
        Ok(fs::fsync(&self.fd)?)
    }
}

/// How long the data in a file is expected to live. The numbers are Linux's `RWH_WRITE_LIFE_*` values.
#[derive(Clone, Copy)]
pub(crate) enum WriteLifetime {
    Short = 2,
    Long = 4,
}

/// An open file in the store's directory. Every call names its offset, so threads can share the file.
pub(crate) struct File {
    file: std::fs::File,
    faults: FaultInjector,
}

impl File {
    /// Reads exactly `length` bytes, and fails with `UnexpectedEof` if the file ends first.
    pub fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.faults.before(Io::Read)?;
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Reads exactly `length` bytes if the page cache has them all. It never waits for the disk.
    pub fn read_if_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        self.faults.before(Io::Read).ok()?;
        let mut bytes = vec![0; length];
        let bytes_read = preadv2(&self.file, &mut [IoSliceMut::new(&mut bytes)], offset, ReadWriteFlags::NOWAIT);
        (bytes_read == Ok(length)).then_some(bytes)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Err(fault) = self.faults.before(Io::Write) {
            // An injected fault tears the write, as a real failure might.
            let _ = self.file.write_at(&bytes[..bytes.len() / 2], offset);
            return Err(fault);
        }
        self.file.write_all_at(bytes, offset)
    }

    /// Copies `length` bytes from `source` into this file. The copy stays within the kernel where that is supported,
    /// and otherwise passes through this process.
    pub fn copy_from(&self, source: &Self, mut source_offset: u64, mut offset: u64, length: u64) -> io::Result<()> {
        self.faults.before(Io::Copy)?;
        let source_end = source_offset + length;
        while source_offset < source_end {
            let remaining = (source_end - source_offset) as usize;
            // The call advances both offsets by the number of bytes that it copies.
            match fs::copy_file_range(&source.file, Some(&mut source_offset), &self.file, Some(&mut offset), remaining)
            {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) | Err(Errno::INTR) => {}
                Err(Errno::XDEV | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP | Errno::PERM) => {
                    let bytes = source.read(source_offset, remaining)?;
                    return self.write(offset, &bytes);
                }
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    pub fn truncate(&self, length: u64) -> io::Result<()> {
        self.faults.before(Io::Resize)?;
        self.file.set_len(length)
    }

    /// Allocates blocks for the first `length` bytes without writing them. It does nothing if the filesystem cannot.
    pub fn allocate(&self, length: u64) -> io::Result<()> {
        self.faults.before(Io::Resize)?;
        match fs::fallocate(&self.file, FallocateFlags::empty(), 0, length) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.faults.before(Io::Sync)?;
        self.file.sync_data()
    }

    /// Tells the kernel how long the data should live. A device may or may not make use of the hint.
    #[allow(unsafe_code, reason = "rustix has no F_SET_RW_HINT")]
    pub fn hint_lifetime(&self, lifetime: WriteLifetime) {
        const F_SET_RW_HINT: libc::c_int = 1036;
        let hint = lifetime as u64;
        // SAFETY: the descriptor is open, and the command reads one u64 through the pointer.
        unsafe { libc::fcntl(self.file.as_raw_fd(), F_SET_RW_HINT, &raw const hint) };
    }
}

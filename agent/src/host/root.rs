//! Confines file operations to one directory.
//!
//! Every file operation starts from a [`Root`]. The kernel then makes sure that the operation does not leave that
//! directory, follow a symbolic link or cross a mount.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gleaner_crds::conditions::{Problem, Reason};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, open, openat, openat2};
use rustix::io::Errno;

use super::stat::Stat;

/// The rules under which `openat2` resolves every path below a root.
const CONFINED: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);
/// Opens a directory only as a starting point for further paths.
const TRAVERSE_ONLY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
/// One system call takes a path of at most `PATH_MAX`. Real trees go deeper, so a longer path is opened in pieces.
const MAX_PATH_BYTES_PER_CALL: usize = 4000;

/// An open directory that file operations cannot escape from.
#[derive(Debug)]
pub struct Root {
    fd: OwnedFd,
    host_root: PathBuf,
    /// The directory's path as the node knows it, without the `--host-root` prefix.
    pub path: PathBuf,
    /// The directory's metadata at the time it was opened.
    pub stat: Stat,
}

impl Root {
    /// Opens the absolute `path` below `host_root`. The path may cross mounts, but may not contain a symbolic link.
    pub fn open(host_root: &Path, path: &Path) -> Result<Self, Problem> {
        let location = walk_to(host_root, path)?;
        let fd = open_without_atime(OFlags::DIRECTORY, |flags| open_confined(&location, b".", flags))
            .map_err(|errno| open_problem(path, errno))?;
        let stat = Stat::of(&fd).map_err(|errno| open_problem(path, errno))?;
        Ok(Self { fd, host_root: host_root.into(), path: path.into(), stat })
    }

    /// Fails if the path no longer leads to this directory, because the directory was replaced or a disk came or went.
    pub fn ensure_not_replaced(&self) -> Result<(), Problem> {
        let current = Self::open(&self.host_root, &self.path)?.stat;
        if current.id != self.stat.id || current.mount_id != self.stat.mount_id {
            let message = format!("{} is another directory than before", self.path.display());
            return Err(Problem::new(Reason::PathReplaced, message));
        }
        Ok(())
    }

    /// Opens a directory below the root for listing, leaving its atime alone where the kernel allows that.
    pub fn open_dir(&self, relative: &Path) -> Result<OwnedFd, Errno> {
        self.open_file(relative, OFlags::DIRECTORY)
    }

    /// Opens the directory that holds `relative`, and returns it with the name that `relative` has in it.
    pub fn open_parent<'a>(&self, relative: &'a Path) -> Result<(OwnedFd, &'a OsStr), Errno> {
        let (parent, name) = relative.parent().zip(relative.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.open_dir(parent)?, name))
    }

    /// Opens a file below the root, leaving its atime alone where the kernel allows that.
    ///
    /// An empty path means the root itself. The call does not block, even if the file turns out to be a FIFO.
    pub fn open_file(&self, relative: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
        let mut remaining = if relative.as_os_str().is_empty() { b"." } else { relative.as_os_str().as_bytes() };

        let mut ancestor: Option<OwnedFd> = None;
        while remaining.len() > MAX_PATH_BYTES_PER_CALL {
            let last_slash = remaining[..MAX_PATH_BYTES_PER_CALL]
                .iter()
                .rposition(|byte| *byte == b'/')
                .ok_or(Errno::NAMETOOLONG)?;
            let start = ancestor.as_ref().unwrap_or(&self.fd);
            ancestor = Some(open_confined(start, &remaining[..last_slash], TRAVERSE_ONLY)?);
            remaining = &remaining[last_slash + 1..];
        }

        let start = ancestor.as_ref().unwrap_or(&self.fd);
        open_without_atime(flags | OFlags::NONBLOCK | OFlags::NOCTTY, |flags| open_confined(start, remaining, flags))
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Follows `path` from `host_root` one part at a time, and checks that each part is a real directory.
/// Returns an `O_PATH` descriptor for the last part.
fn walk_to(host_root: &Path, path: &Path) -> Result<OwnedFd, Problem> {
    let mut fd = open(host_root, TRAVERSE_ONLY, Mode::empty()).map_err(|errno| open_problem(host_root, errno))?;
    let mut reached = PathBuf::from("/");
    for part in path.iter().skip(1) {
        reached.push(part);
        fd = match openat(&fd, part, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
            Ok(next) => next,
            // A missing path is reported whole. Any other error names the part that caused it.
            Err(Errno::NOENT) => return Err(open_problem(path, Errno::NOENT)),
            Err(errno) => return Err(open_problem(&reached, errno)),
        };

        let stat = Stat::of(&fd).map_err(|errno| open_problem(&reached, errno))?;
        match stat.kind {
            FileType::Directory => {}
            FileType::Symlink => return Err(open_problem(&reached, Errno::LOOP)),
            _ => return Err(open_problem(&reached, Errno::NOTDIR)),
        }
    }
    Ok(fd)
}

fn open_confined(start: &OwnedFd, relative: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
    openat2(start, OsStr::from_bytes(relative), flags, Mode::empty(), CONFINED)
}

/// Calls `open` with `O_NOATIME`, and again without it if that is refused.
/// The kernel allows the flag only to a file's owner, or with `CAP_FOWNER`.
fn open_without_atime(flags: OFlags, open: impl Fn(OFlags) -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    match open(flags | OFlags::CLOEXEC | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags | OFlags::CLOEXEC),
        result => result,
    }
}

/// Explains to the user why the directory at `path` could not be opened.
fn open_problem(path: &Path, errno: Errno) -> Problem {
    let path = path.display();
    match errno {
        Errno::NOENT => Problem::new(
            Reason::PathMissing,
            format!("{path} does not exist: create it or mount its disk, or correct the path"),
        ),
        Errno::LOOP => Problem::new(
            Reason::PathIsSymlink,
            format!("{path} is a symbolic link, and none is followed: give the real path"),
        ),
        Errno::NOTDIR => Problem::new(Reason::PathNotDirectory, format!("{path} is not a directory: correct the path")),
        Errno::NOSYS => Problem::new(
            Reason::KernelTooOld,
            "safe eviction needs openat2 and statx mount IDs: use Linux 5.8 or later",
        ),
        _ => Problem::new(
            Reason::PathUnreadable,
            format!("{path} cannot be read: {errno}. Check its mode and the agent's capabilities"),
        ),
    }
}

//! Confinement. Every file operation starts from a `Root`, and the kernel sees
//! to it that none leaves it, follows a symlink or crosses a mount.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gleaner_crds::conditions::{Problem, Reason};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, open, openat, openat2};
use rustix::io::Errno;

use super::stat::Stat;

const CONFINED: ResolveFlags = ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);
/// One call takes at most `PATH_MAX`, and real trees go deeper.
const LONGEST_HOP: usize = 4000;

#[derive(Debug)]
pub struct Root {
    fd: OwnedFd,
    host_root: PathBuf,
    /// As the node knows it.
    pub path: PathBuf,
    pub stat: Stat,
}

impl Root {
    /// Opens `path` below `host_root`, one part at a time. It may cross mounts on the way, but no symlink.
    pub fn open(host_root: &Path, path: &Path) -> Result<Self, Problem> {
        let mut fd = open(host_root, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .map_err(|errno| refusal(host_root, errno))?;
        let mut reached = PathBuf::from("/");
        for part in path.iter().skip(1) {
            reached.push(part);
            fd = openat(&fd, part, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()).map_err(
                |errno| match errno {
                    Errno::NOENT => refusal(path, errno),
                    _ => refusal(&reached, errno),
                },
            )?;
            let stat = Stat::of(&fd).map_err(|errno| refusal(&reached, errno))?;
            match stat.kind {
                FileType::Directory => {}
                FileType::Symlink => return Err(refusal(&reached, Errno::LOOP)),
                _ => return Err(refusal(&reached, Errno::NOTDIR)),
            }
        }
        let fd = quietly(OFlags::DIRECTORY, |flags| openat2(&fd, c".", flags, Mode::empty(), CONFINED));
        let (stat, fd) = fd.and_then(|fd| Ok((Stat::of(&fd)?, fd))).map_err(|errno| refusal(path, errno))?;
        Ok(Self { fd, host_root: host_root.into(), path: path.into(), stat })
    }

    /// Fails if the path now leads elsewhere: the directory was replaced, or a disk came or went.
    pub fn verify(&self) -> Result<(), Problem> {
        let now = Self::open(&self.host_root, &self.path)?.stat;
        let same = (now.id, now.mount_id) == (self.stat.id, self.stat.mount_id);
        same.then_some(()).ok_or_else(|| {
            Problem::new(Reason::PathReplaced, format!("{} is another directory than before", self.path.display()))
        })
    }

    /// Opens a directory below the root for listing, leaving its atime alone where the kernel allows that.
    pub fn dir(&self, relative: &Path) -> Result<OwnedFd, Errno> {
        self.file(relative, OFlags::DIRECTORY)
    }

    pub fn file(&self, relative: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
        let mut rest = if relative.as_os_str().is_empty() { b"." } else { relative.as_os_str().as_bytes() };
        let mut hop: Option<OwnedFd> = None;
        let open = |from: &Option<OwnedFd>, path: &[u8], flags| {
            openat2(from.as_ref().unwrap_or(&self.fd), OsStr::from_bytes(path), flags, Mode::empty(), CONFINED)
        };
        while rest.len() > LONGEST_HOP {
            let cut = rest[..LONGEST_HOP].iter().rposition(|byte| *byte == b'/').ok_or(Errno::NAMETOOLONG)?;
            hop = Some(open(&hop, &rest[..cut], OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC)?);
            rest = &rest[cut + 1..];
        }
        quietly(flags | OFlags::NONBLOCK | OFlags::NOCTTY, |flags| open(&hop, rest, flags))
    }
}

impl AsFd for Root {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// `O_NOATIME` is only for a file's owner, or for `CAP_FOWNER`.
fn quietly(flags: OFlags, open: impl Fn(OFlags) -> Result<OwnedFd, Errno>) -> Result<OwnedFd, Errno> {
    match open(flags | OFlags::CLOEXEC | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags | OFlags::CLOEXEC),
        result => result,
    }
}

fn refusal(path: &Path, errno: Errno) -> Problem {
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

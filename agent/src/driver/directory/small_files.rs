//! Reads one small file or directory of a cache by its path, for the layouts that must look inside what they describe.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, OFlags, StatVfsMountFlags, fcntl_getfl, fstatvfs};
use rustix::io::Errno;

use super::walk::read_names;
use crate::host::root::Root;
use crate::host::stat::Stat;

const MAX_TEXT_BYTES: u64 = 1 << 20;
const MAX_NAMES: usize = 100_000;

/// Reads a regular file. Bytes that are not UTF-8 are replaced. Fails with `EFBIG` if the file has 1 MiB or more.
pub fn read_text(root: &Root, path: &Path) -> Result<String, Errno> {
    read_opened(root.open_file(path, OFlags::RDONLY)?)
}

/// Like [`read_text`], for a file whose atime counts as a use. Fails with `EPERM` if reading it would move that.
pub fn read_text_without_trace(root: &Root, path: &Path) -> Result<String, Errno> {
    let file = root.open_file(path, OFlags::RDONLY)?;
    let mount_hides_reads = || {
        fstatvfs(&file)
            .is_ok_and(|stats| stats.f_flag.intersects(StatVfsMountFlags::RDONLY | StatVfsMountFlags::NOATIME))
    };
    if !fcntl_getfl(&file)?.contains(OFlags::NOATIME) && !mount_hides_reads() {
        return Err(Errno::PERM);
    }
    read_opened(file)
}

fn read_opened(file: OwnedFd) -> Result<String, Errno> {
    let file = File::from(file);
    if Stat::of(&file)?.kind != FileType::RegularFile {
        return Err(Errno::INVAL);
    }
    let mut bytes = Vec::new();
    let result = file.take(MAX_TEXT_BYTES).read_to_end(&mut bytes);
    let length = result.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
    if length as u64 == MAX_TEXT_BYTES {
        return Err(Errno::FBIG);
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Lists a directory. Fails with `E2BIG` if it has more than about 100,000 names.
pub fn list_names(root: &Root, dir: &Path) -> Result<Vec<OsString>, Errno> {
    let batch = read_names(&root.open_dir(dir)?, MAX_NAMES)?;
    if batch.has_more { Err(Errno::TOOBIG) } else { Ok(batch.names) }
}

/// The paths of what is in a directory. There are none if it cannot be listed.
pub fn list_paths(root: &Root, dir: &Path) -> Vec<PathBuf> {
    list_names(root, dir).unwrap_or_default().into_iter().map(|name| dir.join(name)).collect()
}

/// Examines the file at `path`. A symbolic link is described itself, and none is followed on the way to it.
pub fn stat_path(root: &Root, path: &Path) -> Result<Stat, Errno> {
    let (dir_fd, name) = root.open_parent(path)?;
    Stat::at(dir_fd, name)
}

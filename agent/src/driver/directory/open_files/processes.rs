//! Reads from `/proc` which files other processes have open or mapped, and which directories they work in.
//!
//! Whatever the agent may not read there is passed over. In a pod without `hostPID`, that is every other pod.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use crate::host::mounts::Mount;
use crate::host::stat::{FileId, Stat};

/// A reading is used for this many times as long as it took, so that a job spends little of its time on readings.
const REUSE_FACTOR: u32 = 50;
const MAX_REUSE_TIME: Duration = Duration::from_secs(10);

/// One reading of `/proc`.
#[derive(Debug)]
pub struct FilesOfProcesses {
    files: HashSet<FileId>,
    /// The inodes of mapped files on the shard's filesystem. `/proc` does not say which btrfs subvolume they are in.
    mapped_inodes: HashSet<u64>,
    valid_until: Instant,
}

impl FilesOfProcesses {
    pub fn read(mount: &Mount) -> Self {
        let started = Instant::now();
        let mut reading = Self { files: HashSet::new(), mapped_inodes: HashSet::new(), valid_until: started };
        for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
            let pid = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
            if pid.is_some_and(|pid| pid != std::process::id()) {
                reading.add_process(&process.path(), mount);
            }
        }
        reading.add_bound_sockets();
        reading.valid_until = Instant::now() + (started.elapsed() * REUSE_FACTOR).min(MAX_REUSE_TIME);
        reading
    }

    pub fn contains(&self, file: &Stat) -> bool {
        self.files.contains(&file.id) || self.mapped_inodes.contains(&file.id.inode)
    }

    pub(super) fn is_outdated(&self) -> bool {
        Instant::now() > self.valid_until
    }

    fn add_process(&mut self, process: &Path, mount: &Mount) {
        self.add_target(&process.join("cwd"));
        for descriptor in fs::read_dir(process.join("fd")).into_iter().flatten().flatten() {
            self.add_target(&descriptor.path());
        }
        let maps = fs::read(process.join("maps")).unwrap_or_default();
        for file in String::from_utf8_lossy(&maps).lines().filter_map(parse_mapped_file) {
            let is_new = self.files.insert(file);
            if is_new && format!("{}:{}", file.device_major, file.device_minor) == mount.device {
                self.mapped_inodes.insert(file.inode);
            }
        }
    }

    /// The eighth field of each line is the path that a socket is bound to, if it has one.
    fn add_bound_sockets(&mut self) {
        let sockets = fs::read("/proc/net/unix").unwrap_or_default();
        for line in sockets.split(|byte| *byte == b'\n') {
            if let Some(start) = line.windows(2).position(|pair| pair == b" /") {
                self.add_target(OsStr::from_bytes(&line[start + 1..]).as_ref());
            }
        }
    }

    fn add_target(&mut self, path: &Path) {
        // Without the first flag, one file on a dead network mount would block the whole reading.
        let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT;
        if let Ok(raw) = statx(CWD, path, flags, StatxFlags::INO) {
            let id = FileId { device_major: raw.stx_dev_major, device_minor: raw.stx_dev_minor, inode: raw.stx_ino };
            self.files.insert(id);
        }
    }
}

/// A line of `maps` is `ADDRESSES PERMISSIONS OFFSET MAJOR:MINOR INODE PATH`, with the device in hexadecimal.
fn parse_mapped_file(line: &str) -> Option<FileId> {
    let mut fields = line.split_ascii_whitespace().skip(3);
    let (major, minor) = fields.next()?.split_once(':')?;
    Some(FileId {
        device_major: u32::from_str_radix(major, 16).ok()?,
        device_minor: u32::from_str_radix(minor, 16).ok()?,
        inode: fields.next()?.parse().ok()?,
    })
}

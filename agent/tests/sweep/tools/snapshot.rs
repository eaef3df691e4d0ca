//! Saves and restores a directory with its timestamps and hard links, and makes everything in it older.
//!
//! No call can set a file's ctime or birth time, so after a restore both are the time of the restore.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_e2e::process::run;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use crate::support::ScratchDir;

const SECONDS_PER_DAY: i64 = 86_400;

/// The state of a directory at one moment.
pub struct Snapshot {
    original: PathBuf,
    copy: ScratchDir,
    /// Copying reads the files, so their timestamps are recorded first and set again afterwards.
    metadata: BTreeMap<PathBuf, Metadata>,
}

impl Snapshot {
    pub fn take(dir: &Path) -> Self {
        let snapshot = Self { original: dir.to_path_buf(), copy: ScratchDir::new(), metadata: walk(dir) };
        copy_contents(dir, snapshot.copy.path());
        set_timestamps(&snapshot.metadata, 0);
        snapshot
    }

    /// Puts the directory back as it was. It keeps its path, because tools write absolute paths into their caches.
    pub fn restore(&self) {
        make_writable(&self.original);
        fs::remove_dir_all(&self.original).unwrap();
        fs::create_dir(&self.original).unwrap();
        copy_contents(self.copy.path(), &self.original);
        set_timestamps(&self.metadata, 0);
    }

    /// The files and directories of the snapshot that no longer exist.
    pub fn missing_paths(&self) -> BTreeSet<PathBuf> {
        self.metadata.keys().filter(|path| path.symlink_metadata().is_err()).cloned().collect()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        make_writable(self.copy.path());
        make_writable(&self.original);
    }
}

/// Moves every timestamp in `dir` back, as if `days` had gone by. The order in which the tool wrote its files is kept.
pub fn pass_days(dir: &Path, days: i64) {
    set_timestamps(&walk(dir), days * SECONDS_PER_DAY);
}

/// The total length of the regular files in `dir`.
pub fn file_bytes(dir: &Path) -> u64 {
    walk(dir).values().filter(|metadata| metadata.is_file()).map(Metadata::len).sum()
}

/// The paths of the regular files in `dir`.
pub fn regular_files(dir: &Path) -> BTreeSet<PathBuf> {
    walk(dir).into_iter().filter(|(_, metadata)| metadata.is_file()).map(|(path, _)| path).collect()
}

/// The metadata of `dir` and of everything below it.
fn walk(dir: &Path) -> BTreeMap<PathBuf, Metadata> {
    let mut found = BTreeMap::new();
    let mut pending = vec![dir.to_path_buf()];
    while let Some(path) = pending.pop() {
        let metadata = path.symlink_metadata().unwrap();
        if metadata.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        }
        found.insert(path, metadata);
    }
    found
}

fn set_timestamps(recorded: &BTreeMap<PathBuf, Metadata>, seconds_earlier: i64) {
    let earlier = |seconds: i64, nanos: i64| Timespec { tv_sec: (seconds - seconds_earlier).max(0), tv_nsec: nanos };
    for (path, metadata) in recorded {
        let times = Timestamps {
            last_access: earlier(metadata.atime(), metadata.atime_nsec()),
            last_modification: earlier(metadata.mtime(), metadata.mtime_nsec()),
        };
        utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
}

fn copy_contents(from: &Path, to: &Path) {
    run(Command::new("cp").arg("--archive").arg(from.join(".")).arg(to));
}

/// Go and Bazel make read-only directories, which only root can empty as they are.
fn make_writable(dir: &Path) {
    if !rustix::process::geteuid().is_root() {
        run(Command::new("chmod").args(["-R", "u+w"]).arg(dir));
    }
}

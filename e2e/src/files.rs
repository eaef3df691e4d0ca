//! Files with chosen sizes and ages.

use std::collections::BTreeSet;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Writes a file, and its directories, last used `days` ago.
pub fn write(path: impl AsRef<Path>, bytes: usize, days: u64) {
    let path = path.as_ref();
    fs::create_dir_all(path.parent().expect("a file's path")).expect("its directory");
    File::create(path)
        .and_then(|mut file| file.write_all(&vec![0x5a; bytes]))
        .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    age(path, days);
}

pub fn days_ago(days: u64) -> SystemTime {
    SystemTime::now() - Duration::from_secs(days * 86_400)
}

/// Sets the atime and mtime of a file or directory.
pub fn age(path: impl AsRef<Path>, days: u64) {
    stamp(path, days_ago(days), days_ago(days));
}

pub fn stamp(path: impl AsRef<Path>, accessed: SystemTime, modified: SystemTime) {
    let times = FileTimes::new().set_accessed(accessed).set_modified(modified);
    File::open(path).and_then(|file| file.set_times(times)).expect("new stamps");
}

/// Ages every file below `dir`.
pub fn age_all(dir: impl AsRef<Path>, days: u64) {
    list(&dir)
        .iter()
        .map(|file| dir.as_ref().join(file))
        .filter(|file| !file.is_symlink())
        .for_each(|file| age(file, days));
}

/// Everything below `dir` that is not a directory, as relative paths.
pub fn list(dir: impl AsRef<Path>) -> BTreeSet<String> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![dir.as_ref().to_path_buf()]);
    while let Some(current) = pending.pop() {
        for entry in fs::read_dir(current).into_iter().flatten().flatten() {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => pending.push(entry.path()),
                _ => {
                    _ = found
                        .insert(entry.path().strip_prefix(&dir).expect("a path below").to_string_lossy().into_owned())
                }
            }
        }
    }
    found
}

pub fn names<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(String::from).into()
}

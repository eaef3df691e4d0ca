//! Creates files with chosen sizes and ages, and lists the ones that are left.

use std::collections::BTreeSet;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

const SECONDS_PER_DAY: u64 = 86_400;

/// Writes a file of `bytes` bytes that was last used `days` ago, and creates any missing parent directories.
pub fn write(path: impl AsRef<Path>, bytes: usize, days: u64) {
    let path = path.as_ref();
    fs::create_dir_all(path.parent().expect("a file's path")).expect("its directory");
    File::create(path)
        .and_then(|mut file| file.write_all(&vec![0x5a; bytes]))
        .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    set_age(path, days);
}

pub fn days_ago(days: u64) -> SystemTime {
    SystemTime::now() - Duration::from_secs(days * SECONDS_PER_DAY)
}

/// Sets the atime and mtime of a file or directory to `days` ago.
pub fn set_age(path: impl AsRef<Path>, days: u64) {
    set_timestamps(path, days_ago(days), days_ago(days));
}

/// Sets the timestamps of a file or directory.
pub fn set_timestamps(path: impl AsRef<Path>, accessed: SystemTime, modified: SystemTime) {
    let times = FileTimes::new().set_accessed(accessed).set_modified(modified);
    File::open(path).and_then(|file| file.set_times(times)).expect("new timestamps");
}

/// Applies [`set_age`] to every file below `dir`, except symbolic links.
pub fn set_age_recursively(dir: impl AsRef<Path>, days: u64) {
    for relative_path in list(&dir) {
        let file = dir.as_ref().join(relative_path);
        if !file.is_symlink() {
            set_age(file, days);
        }
    }
}

/// The relative paths of everything below `dir` that is not a directory. Whatever cannot be read is left out.
pub fn list(dir: impl AsRef<Path>) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let mut pending = vec![dir.as_ref().to_path_buf()];
    while let Some(current) = pending.pop() {
        let Ok(entries) = fs::read_dir(current) else { continue };
        for entry in entries.flatten() {
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push(path);
            } else {
                let relative_path = path.strip_prefix(&dir).expect("a path below");
                found.insert(relative_path.to_string_lossy().into_owned());
            }
        }
    }
    found
}

/// Builds a set of paths to compare with the result of [`list`].
pub fn names<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(String::from).into()
}

//! Temporary directories for the tests to fill and sweep.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use gleaner_e2e::files;
use serde_json::Value;
use tempfile::TempDir;

use super::{directory_shard, sweep};

/// A temporary directory, most often used as a cache. It is deleted when it is dropped.
pub struct ScratchDir(TempDir);

impl ScratchDir {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Creates a directory of files that each hold `bytes` bytes. An entry gives a file's path and its age in days.
    pub fn with_files(bytes: usize, entries: &[(&str, u64)]) -> Self {
        let dir = Self::new();
        for &(name, age_days) in entries {
            files::write(dir.join(name), bytes, age_days);
        }
        dir
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// The relative paths of the files at every depth.
    pub fn files(&self) -> BTreeSet<String> {
        files::list(self.path())
    }

    /// Sweeps this directory as one shard, with the checks of [`sweep`], and returns the shard's summary.
    #[track_caller]
    pub fn sweep(&self, layout: &str, eviction: Value) -> Value {
        sweep(directory_shard(self.path(), layout, eviction))
    }
}

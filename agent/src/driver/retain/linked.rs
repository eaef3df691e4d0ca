//! The files and folders of a shard that symbolic links lead to. A sweep keeps them, whether or not they are listed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

/// A set of paths. It holds only their hashes, since a shard may have millions of links. A collision keeps a file.
#[derive(Clone, Default)]
pub struct LinkedPaths {
    hashes: HashSet<u64>,
    /// The hashes of names that are kept in any folder.
    name_hashes: HashSet<u64>,
    hasher: RandomState,
}

impl LinkedPaths {
    pub fn insert(&mut self, path: &Path) {
        self.hashes.insert(self.hasher.hash_one(path));
    }

    pub fn insert_name(&mut self, name: &OsStr) {
        self.name_hashes.insert(self.hasher.hash_one(name));
    }

    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty() && self.name_hashes.is_empty()
    }

    /// Whether a link leads to `path`, or to a folder above it.
    pub fn covers(&self, path: &Path) -> bool {
        if self.is_empty() {
            return false;
        }
        path.ancestors().any(|above| self.hashes.contains(&self.hasher.hash_one(above)))
            || path.iter().any(|name| self.name_hashes.contains(&self.hasher.hash_one(name)))
    }
}

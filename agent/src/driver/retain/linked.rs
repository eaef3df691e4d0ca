//! The files and folders of a shard that symbolic links lead to. A sweep keeps them, whether or not they are listed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

/// Each link to the shard's root costs a lookup for every unlisted file. With more of them, the whole shard is kept.
const MAX_LINKS_TO_ROOT: usize = 16;

/// A set of paths. It holds only their hashes, since a shard may have millions of links. A collision keeps a file.
#[derive(Clone, Default)]
pub struct LinkedPaths {
    hashes: HashSet<u64>,
    /// The hashes of names that are kept in any folder.
    name_hashes: HashSet<u64>,
    links_to_root: Vec<PathBuf>,
    hasher: RandomState,
}

impl LinkedPaths {
    pub fn insert(&mut self, path: &Path) {
        self.hashes.insert(self.hasher.hash_one(path));
    }

    pub fn insert_name(&mut self, name: &OsStr) {
        self.name_hashes.insert(self.hasher.hash_one(name));
    }

    /// Records a link that leads to the shard's own directory.
    pub fn insert_link_to_root(&mut self, link: &Path) {
        if self.links_to_root.iter().any(|known| known == link) {
            return;
        }
        if self.links_to_root.len() < MAX_LINKS_TO_ROOT {
            self.links_to_root.push(link.into());
        } else {
            self.insert(Path::new(""));
        }
    }

    /// The other paths that `path` has, by way of a link to the shard's own directory.
    pub fn aliases(&self, path: &Path) -> impl Iterator<Item = PathBuf> {
        self.links_to_root.iter().map(move |link| link.join(path))
    }

    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty() && self.name_hashes.is_empty() && self.links_to_root.is_empty()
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

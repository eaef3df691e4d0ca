//! The parts of a tree that can be evicted without the rest of it, such as the old revisions of a model.
//!
//! A part is a directory within the tree, together with the files elsewhere in the tree that only parts need. Each
//! part is an entry of its own. The tree is at least as recent as its parts, and takes them along when it goes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::host::root::Root;

/// How a layout's trees divide into parts.
#[derive(Clone, Copy, Debug)]
pub struct PartsSpec {
    /// Finds the parts of the tree at a path. It returns `None` if there are none, or if it is in doubt.
    /// A part that a job has renamed for removal must still be found.
    pub find: fn(&Root, &Path) -> Option<Parts>,
    /// The file that the owner holds with `flock` while it gives one of the parts' files a new user.
    pub lock_of: fn(&Path) -> Option<PathBuf>,
}

/// All the parts of one tree. A part is known by its index in [`Parts::dirs`].
#[derive(Debug, Default)]
pub struct Parts {
    /// Each part's directory, relative to the shard. They all have the same parent.
    pub dirs: Vec<PathBuf>,
    index_by_dir: HashMap<PathBuf, usize>,
    /// The files outside the parts' directories that only parts need, each with those parts. The first of them counts
    /// the file's size. The file is removed after the last of them.
    pub owners_by_file: HashMap<PathBuf, Vec<usize>>,
}

impl Parts {
    pub fn new(dirs: Vec<PathBuf>, owners_by_file: HashMap<PathBuf, Vec<usize>>) -> Self {
        let index_by_dir = dirs.iter().enumerate().map(|(index, dir)| (dir.clone(), index)).collect();
        Self { dirs, index_by_dir, owners_by_file }
    }

    pub fn has_dir(&self, dir: &Path) -> bool {
        self.index_by_dir.contains_key(dir)
    }

    /// The parts that a path belongs to. There are none if it belongs to the rest of the tree.
    pub fn owners_of(&self, path: &Path) -> &[usize] {
        if self.dirs.is_empty() {
            return &[];
        }
        if let Some(owners) = self.owners_by_file.get(path) {
            return owners;
        }
        path.ancestors().find_map(|dir| self.index_by_dir.get(dir)).map_or(&[], std::slice::from_ref)
    }
}

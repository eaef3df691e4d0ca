//! Walks a tree of `Directory` messages in the cache, for GetTree and for the check of an action's outputs.

use std::collections::{HashSet, VecDeque};

use bazel_remote_apis::build::bazel::remote::execution::v2::{Digest, Directory};
use gleaner_store::Key;

use super::{CacheService, message};
use crate::{Error, keys};

/// This limit bounds the work that one request can cause.
const MAX_DIRECTORIES: usize = 100_000;

/// What a [`DirectoryWalk`] found under one digest.
pub enum Visited {
    Found(Directory),
    /// The directory is not in the cache or cannot be decoded, so its children are unknown.
    Missing,
}

/// Visits the directories under a root, breadth first and each once.
pub struct DirectoryWalk {
    /// The directories are looked up under the same prefix as this key.
    key_with_prefix: Key,
    pending_hashes: VecDeque<String>,
    /// The hashes that have been visited or are pending.
    seen_hashes: HashSet<String>,
}

impl DirectoryWalk {
    /// Starts at `root`. With no root, the walk is empty.
    pub fn new(key_with_prefix: Key, root: Option<Digest>) -> Self {
        let pending_hashes: VecDeque<String> = root.into_iter().map(|digest| digest.hash).collect();
        let seen_hashes = pending_hashes.iter().cloned().collect();
        Self { key_with_prefix, pending_hashes, seen_hashes }
    }

    pub fn is_done(&self) -> bool {
        self.pending_hashes.is_empty()
    }

    /// Reads the next directory. Returns `None` when the walk is done.
    pub async fn next(&mut self, cache: &CacheService) -> Result<Option<Visited>, Error> {
        let Some(hash) = self.pending_hashes.pop_front() else { return Ok(None) };
        let Ok(key) = keys::content_beside(&self.key_with_prefix, &hash) else { return Ok(Some(Visited::Missing)) };
        let found = message::read::<Directory>(cache, &key).await?;

        if let Some(directory) = &found {
            self.enqueue_children(directory);
        }
        if self.seen_hashes.len() > MAX_DIRECTORIES {
            return Err(Error::TooLarge(format!("the tree has more than the limit of {MAX_DIRECTORIES} directories")));
        }
        Ok(Some(found.map_or(Visited::Missing, Visited::Found)))
    }

    fn enqueue_children(&mut self, directory: &Directory) {
        for digest in directory.directories.iter().filter_map(|child| child.digest.as_ref()) {
            let is_new = self.seen_hashes.insert(digest.hash.clone());
            if is_new {
                self.pending_hashes.push_back(digest.hash.clone());
            }
        }
    }
}

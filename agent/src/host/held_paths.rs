//! Records which shard holds which directory.
//!
//! Two shards whose directories overlap would each undo the other's limits and pins. So no shard opens a directory
//! until the last holder has let go of it. In a cluster, `run::assignment` decides which of the two has to.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Mutex;

use gleaner_crds::conditions::{Problem, Reason};

use super::lock;
use super::mounts::Mount;
use super::root::Root;

#[derive(Debug)]
struct HeldPath {
    /// The path that the shard's spec gives. It is only for messages.
    node_path: PathBuf,
    device: String,
    /// With `device`, this identifies the directory under every bind mount.
    path_in_filesystem: PathBuf,
}

impl HeldPath {
    fn overlaps(&self, other: &Self) -> bool {
        self.device == other.device && (self.contains(other) || other.contains(self))
    }

    fn contains(&self, other: &Self) -> bool {
        other.path_in_filesystem.starts_with(&self.path_in_filesystem)
    }
}

/// The directories that this node's shards have to themselves.
#[derive(Debug, Default)]
pub struct HeldPaths {
    by_shard: Mutex<HashMap<String, HeldPath>>,
}

impl HeldPaths {
    /// Gives the directory `root` to `shard`, unless it overlaps one that another shard holds.
    /// Either way, the shard gives up the directory that it held before.
    pub fn hold(&self, shard: &str, root: &Root, mount: &Mount) -> Result<(), Problem> {
        let wanted = HeldPath {
            node_path: root.path.clone(),
            device: mount.device.clone(),
            path_in_filesystem: mount.path_in_filesystem.clone(),
        };

        let mut by_shard = lock(&self.by_shard);
        by_shard.remove(shard);
        if let Some((holder, held)) = by_shard.iter().find(|(_, held)| held.overlaps(&wanted)) {
            let message = format!(
                "{} overlaps {}, which {holder} holds: give each its own directory",
                wanted.node_path.display(),
                held.node_path.display()
            );
            return Err(Problem::new(Reason::PathOverlap, message));
        }
        by_shard.insert(shard.into(), wanted);
        Ok(())
    }

    /// Whether `shard` holds a directory.
    pub fn is_held_by(&self, shard: &str) -> bool {
        lock(&self.by_shard).contains_key(shard)
    }

    /// Frees the directory that `shard` holds, if any, for other shards.
    pub fn release(&self, shard: &str) {
        lock(&self.by_shard).remove(shard);
    }
}

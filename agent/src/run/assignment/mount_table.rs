//! Works out where a path on the node leads, from `/proc/self/mountinfo` alone.
//!
//! The agent follows no symlink, so the mounts decide that. No directory is opened: the path may not exist yet, and a
//! dead disk must not hold up the decision about the node's other shards.

use std::path::{Path, PathBuf};

use crate::host::HostOptions;
use crate::host::mounts::{MountEntry, read_mountinfo};

/// A place in a filesystem. It is the same under every bind mount.
#[derive(Debug, PartialEq, Eq)]
pub struct Location {
    /// The filesystem's `MAJOR:MINOR`.
    pub device: String,
    /// The path from the top of the filesystem.
    pub path: PathBuf,
}

/// This process's mounts at one moment.
#[derive(Debug, Default, PartialEq)]
pub struct MountTable {
    host_root: PathBuf,
    allowed: Vec<PathBuf>,
    mounts: Vec<MountEntry>,
}

impl MountTable {
    /// Reads the present mounts. `host.host_root` must be absolute and have no symlink in it.
    ///
    /// Without `/proc` the table is empty. No shard can be opened then either, and each says why.
    pub fn read(host: &HostOptions) -> Self {
        Self::new(host, read_mountinfo())
    }

    pub(super) fn new(host: &HostOptions, mounts: Vec<MountEntry>) -> Self {
        Self { host_root: host.host_root.clone(), allowed: host.allowed.clone(), mounts }
    }

    /// Whether a mount or an unmount since this table was read has made `node_path` lead somewhere else.
    pub(super) fn has_moved(&self, node_path: &Path) -> bool {
        let present = Self::read(&HostOptions { allowed: self.allowed.clone(), host_root: self.host_root.clone() });
        present.locate(node_path) != self.locate(node_path)
    }

    /// Where `node_path` leads. `None` if the path is not allowed, because a pod does not see the mounts of such a path.
    pub(super) fn locate(&self, node_path: &Path) -> Option<Location> {
        if !self.allowed.iter().any(|allowed| node_path.starts_with(allowed)) {
            return None;
        }
        let local_path = self.host_root.join(node_path.strip_prefix("/").ok()?);

        // The lines are in no useful order, and one mount may hide another. So this goes down the tree of mounts as
        // the kernel does, into the first mount that the path meets each time.
        let is_top = |mount: &MountEntry| self.mounts.iter().all(|other| !mount.is_child_of(other));
        let mut mount = self.first_on_path(&local_path, is_top)?;
        while let Some(child) = self.first_on_path(&local_path, |other| other.is_child_of(mount)) {
            mount = child;
        }
        Some(Location { device: mount.device.clone(), path: mount.path_in_filesystem(&local_path)? })
    }

    fn first_on_path(&self, path: &Path, is_candidate: impl Fn(&MountEntry) -> bool) -> Option<&MountEntry> {
        let on_path = self.mounts.iter().filter(|mount| path.starts_with(&mount.mount_point) && is_candidate(mount));
        on_path.min_by_key(|mount| mount.mount_point.as_os_str().len())
    }
}

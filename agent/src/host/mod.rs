//! The node as the agent may see it: its allowed paths, mounts, free space, disk load and clock.
//!
//! Drivers reach the machine through this module. [`Host`] checks a shard's path against `--allow-path` and opens it
//! as a [`ShardDir`], whose [`Root`] confines every later file operation to that directory.

pub mod clock;
mod disks;
pub mod held_paths;
pub mod load;
mod mount_point;
pub mod mounts;
pub mod retained_keys;
pub mod root;
pub mod space;
pub mod stat;

use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::ShardConfig;
use rustix::fs::{Mode, mkdirat};
use rustix::io::Errno;

use clock::Clock;
use held_paths::HeldPaths;
use mount_point::NodeMounts;
use mounts::Mount;
use retained_keys::RetainedKeys;
use root::Root;
use space::{Filesystem, Filesystems, Usage};

/// The flags that say which of the node's directories this process may open.
#[derive(clap::Args, Clone, Debug)]
pub struct HostOptions {
    /// A directory on the node that policies may name, with all below it; may be repeated
    #[arg(long = "allow-path", value_name = "DIR", value_parser = parse_allowed_path, num_args = 1..)]
    pub allowed: Vec<PathBuf>,
    /// Where the node's filesystem is mounted; shard paths and --allow-path are read below it
    #[arg(long, value_name = "DIR", default_value = "/")]
    pub host_root: PathBuf,
}

fn parse_allowed_path(text: &str) -> anyhow::Result<PathBuf> {
    let path = PathBuf::from(text);
    anyhow::ensure!(is_absolute_without_dot_dot(&path), "give an absolute path with no '..'");
    Ok(path)
}

fn is_absolute_without_dot_dot(path: &Path) -> bool {
    path.is_absolute() && !path.components().any(|part| part == Component::ParentDir)
}

/// What all the shards of one node share.
pub struct Host {
    options: HostOptions,
    pub clock: Clock,
    pub held_paths: HeldPaths,
    pub retained_keys: RetainedKeys,
    filesystems: Filesystems,
}

/// A shard's directory, opened and checked.
#[derive(Clone)]
pub struct ShardDir {
    pub root: Arc<Root>,
    pub mount: Mount,
    /// The free space that this shard sees, and shares with the others that draw on it.
    pub filesystem: Arc<Filesystem>,
}

impl ShardDir {
    /// Checks that the shard's path still leads to this directory, then reads and records the filesystem's usage.
    pub fn refresh_usage(&self) -> Result<Usage, Problem> {
        self.root.ensure_not_replaced()?;
        self.filesystem.refresh_usage().map_err(|errno| {
            Problem::new(Reason::PathUnreadable, format!("{} does not answer: {errno}", self.root.path.display()))
        })
    }
}

impl Host {
    /// A host on which every path is allowed. It is for the commands that a person runs, who could change the same
    /// files by hand.
    pub fn unrestricted(host_root: impl Into<PathBuf>) -> Self {
        Self::new(HostOptions { allowed: vec!["/".into()], host_root: host_root.into() })
    }

    pub fn new(options: HostOptions) -> Self {
        Self {
            options,
            clock: Clock::system(),
            held_paths: HeldPaths::default(),
            retained_keys: RetainedKeys::default(),
            filesystems: Filesystems::default(),
        }
    }

    /// Opens the directory at `path`, if `--allow-path` covers it.
    ///
    /// A path that is not allowed is never touched, so the error cannot reveal whether it exists.
    pub fn open(&self, path: &Path) -> Result<Root, Problem> {
        if !self.is_allowed(path) {
            let message = format!("{} is not allowed on this node: add it to the agent's --allow-path", path.display());
            return Err(Problem::new(Reason::PathForbidden, message));
        }
        Root::open(&self.options.host_root, path)
    }

    /// Opens a directory that no shard names, with its mount and its filesystem.
    pub fn open_dir(&self, path: &Path) -> Result<ShardDir, Problem> {
        let root = self.open(path)?;
        let mount = Mount::of(&root)?;
        Ok(self.join_filesystem(root, mount))
    }

    fn join_filesystem(&self, root: Root, mount: Mount) -> ShardDir {
        let root = Arc::new(root);
        let filesystem = self.filesystems.open(root.clone(), &mount);
        ShardDir { root, mount, filesystem }
    }

    fn is_allowed(&self, path: &Path) -> bool {
        is_absolute_without_dot_dot(path) && self.options.allowed.iter().any(|allowed| path.starts_with(allowed))
    }

    /// Creates a shard's directory, if only the last part of its path is missing and it would be on the right disk.
    ///
    /// This reports no error. If the directory is still missing, [`Host::open_shard_dir`] says what is wrong.
    pub fn create_shard_dir(&self, config: &ShardConfig) {
        let Some(path) = &config.path else { return };
        let path: &Path = path.as_ref();
        let is_missing = self.open(path).is_err_and(|problem| problem.reason == Reason::PathMissing);
        if !is_missing {
            return;
        }

        let Some(parent_path) = path.parent() else { return };
        let Ok(parent) = Root::open(&self.options.host_root, parent_path) else { return };
        if let Some(mount_point) = &config.mount_point
            && !Mount::of(&parent).is_ok_and(|mount| self.has_disk_at(mount_point.as_ref(), &mount, &parent))
        {
            return;
        }

        if let Some(name) = path.file_name() {
            let _ = mkdirat(&parent, name, Mode::RWXU);
        }
    }

    /// Opens a shard's directory and checks its `mountPoint`. Returns `None` for a shard that has no path.
    pub fn open_shard_dir(&self, config: &ShardConfig) -> Result<Option<ShardDir>, Problem> {
        let Some(path) = &config.path else { return Ok(None) };
        let root = self.open(path.as_ref())?;

        let mount = Mount::of(&root)?;
        if let Some(mount_point) = &config.mount_point
            && !self.has_disk_at(mount_point.as_ref(), &mount, &root)
        {
            let message =
                format!("{} is not on a disk mounted at {}: mount it, or correct mountPoint", path.0, mount_point.0);
            return Err(Problem::new(Reason::NotMounted, message));
        }
        Ok(Some(self.join_filesystem(root, mount)))
    }

    /// Whether `dir`, which is on `mount`, is on a disk that the node has mounted at `mount_point`.
    fn has_disk_at(&self, mount_point: &Path, mount: &Mount, dir: &Root) -> bool {
        let Ok(host_root) = self.options.host_root.canonicalize() else { return false };
        NodeMounts { entries: &mounts::read_mountinfo(), host_root }.has_disk_at(mount_point, mount, &dir.path)
    }
}

/// Turns the return value of a raw system call into a `Result`.
/// Call it straight after the system call, since it reads the thread's `errno`.
pub fn syscall_result(status: libc::c_int) -> Result<(), Errno> {
    if status >= 0 {
        return Ok(());
    }
    Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
}

/// Locks a mutex and ignores poisoning. A panic ends the whole process, so there is nothing to recover from.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! The machine as the agent may see it: its allowed paths, mounts, free space, load and clock.

pub mod clock;
pub mod held_paths;
pub mod load;
pub mod mounts;
pub mod root;
pub mod space;
pub mod stat;

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::ShardConfig;
use rustix::fs::{Mode, mkdirat};
use rustix::io::Errno;

use clock::Clock;
use held_paths::HeldPaths;
use mounts::Mount;
use root::Root;
use space::{Filesystem, Filesystems, Usage};

#[derive(clap::Args, Clone, Debug)]
pub struct HostOptions {
    /// A directory on the node that policies may name, with all below it; may be repeated
    #[arg(long = "allow-path", value_name = "DIR", value_parser = absolute, num_args = 1..)]
    pub allowed: Vec<PathBuf>,
    /// Where the node's filesystem is mounted; shard paths and --allow-path are read below it
    #[arg(long, value_name = "DIR", default_value = "/")]
    pub host_root: PathBuf,
}

fn absolute(text: &str) -> Result<PathBuf, &'static str> {
    is_plain(text.as_ref()).then(|| text.into()).ok_or("give an absolute path with no '..'")
}

fn is_plain(path: &Path) -> bool {
    path.is_absolute() && !path.components().any(|part| part == Component::ParentDir)
}

/// What all the shards of one node share.
pub struct Host {
    options: HostOptions,
    pub clock: Clock,
    pub held_paths: HeldPaths,
    filesystems: Filesystems,
}

/// A shard's directory, opened and checked.
#[derive(Clone)]
pub struct ShardDir {
    pub root: Arc<Root>,
    pub mount: Mount,
    pub filesystem: Arc<Filesystem>,
}

impl ShardDir {
    /// Checks that the path still leads here, and reads the filesystem's usage.
    pub fn observe(&self) -> Result<Usage, Problem> {
        self.root.verify()?;
        let unreadable = |errno| {
            Problem::new(Reason::PathUnreadable, format!("{} does not answer: {errno}", self.root.path.display()))
        };
        self.filesystem.observe(&*self.root).map_err(unreadable)
    }
}

impl Host {
    pub fn new(options: HostOptions) -> Self {
        Self { options, clock: Clock::system(), held_paths: HeldPaths::default(), filesystems: Filesystems::default() }
    }

    /// Opens `path`, if the operator has allowed it. Nothing is learned about one that is not allowed.
    pub fn open(&self, path: &Path) -> Result<Root, Problem> {
        if !is_plain(path) || !self.options.allowed.iter().any(|allowed| path.starts_with(allowed)) {
            let message = format!("{} is not allowed on this node: add it to the agent's --allow-path", path.display());
            return Err(Problem::new(Reason::PathForbidden, message));
        }
        Root::open(&self.options.host_root, path)
    }

    /// Makes the last part of a shard's path, if that alone is missing and would be on the right disk.
    /// `site` says what is wrong if it is still not there.
    pub fn make_directory(&self, config: &ShardConfig) {
        let missing = |path: &&Path| self.open(path).is_err_and(|fault| fault.reason == Reason::PathMissing);
        let Some(path) = config.path.as_ref().map(AsRef::as_ref).filter(missing) else { return };
        let parent = path.parent().and_then(|parent| Root::open(&self.options.host_root, parent).ok());
        let is_mounted = |parent: &Root| {
            let at = |point: &Path| Mount::of(parent).is_ok_and(|mount| mount.is_at(point, &parent.path));
            config.mount_point.as_ref().is_none_or(|point| parent.path.starts_with(point) && at(point.as_ref()))
        };
        if let Some((parent, name)) = parent.filter(is_mounted).zip(path.file_name()) {
            let _ = mkdirat(&parent, name, Mode::RWXU);
        }
    }

    /// The site of a shard, unless it has no path.
    pub fn open_shard_dir(&self, config: &ShardConfig) -> Result<Option<ShardDir>, Problem> {
        let Some(path) = &config.path else { return Ok(None) };
        let root = self.open(path.as_ref())?;
        let mount = Mount::of(&root)?;
        if let Some(point) = config.mount_point.as_ref().filter(|point| !mount.is_at(point.as_ref(), path.as_ref())) {
            let message =
                format!("{} is not on a disk mounted at {}: mount it, or correct mountPoint", path.0, point.0);
            return Err(Problem::new(Reason::NotMounted, message));
        }
        Ok(Some(ShardDir { filesystem: self.filesystems.get(&mount.device), root: Arc::new(root), mount }))
    }
}

/// The result of a raw system call.
pub fn checked(status: libc::c_int) -> Result<(), Errno> {
    if status >= 0 { Ok(()) } else { Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)) }
}

/// Locks a mutex. A panic ends the process anyway, so poisoning carries no news.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

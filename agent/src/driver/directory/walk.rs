//! The queue of a directory walk. A walk can stop after any task and go on later, on any number of threads, and its
//! memory does not grow with the number of files. [`super::scan`] does the work of each task.
//!
//! A task names its directory by path and opens it afresh from the shard's root. A directory that is moved away or
//! swapped for a link in the middle of a job is therefore simply not found.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use rustix::fs::RawDir;
use rustix::io::Errno;

use super::scan::{PendingDir, PendingTree};
use crate::driver::StepLimits;
use crate::driver::listing::Verdict;
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::stat::FileId;

/// The size of the buffer for one `getdents` call.
const LIST_BUFFER_BYTES: usize = 32 << 10;

/// One batch of names to examine in one directory.
#[derive(Debug)]
pub struct Task {
    /// The directory's path, relative to the shard.
    pub dir: Arc<PathBuf>,
    pub location: Location,
    pub names: NameSource,
}

impl Task {
    /// The first task of a walk over everything in the shard.
    pub fn whole_shard() -> Self {
        Self::list_dir(PathBuf::new(), Location::outside_entries(None))
    }

    /// The first task of a walk over the whole shard that passes over the entries of other tiers.
    pub fn whole_tier(tier: u8) -> Self {
        Self::list_dir(PathBuf::new(), Location::outside_entries(Some(tier)))
    }

    /// A task that lists `dir` from its start.
    pub fn list_dir(dir: PathBuf, location: Location) -> Self {
        Self { dir: Arc::new(dir), location, names: NameSource::NewListing }
    }

    /// A task that visits the entries with these names, and lists nothing.
    pub fn visit_entries(dir: Arc<PathBuf>, names: Vec<OsString>) -> Self {
        Self { dir, location: Location::outside_entries(None), names: NameSource::Given(names) }
    }
}

/// Where in the layout a task's directory lies, which decides what is done with the names in it.
#[derive(Clone, Debug)]
pub enum Location {
    /// The layout says what each name is.
    OutsideEntries {
        /// If this is set, entries of other tiers are passed over.
        only_tier: Option<u8>,
        /// This is set if the directory goes once it is empty.
        pending_dir: Option<Arc<PendingDir>>,
    },
    /// Nothing in the directory is an entry, for this reason.
    InKeptDir(Verdict),
    /// The directory is part of a tree that is being measured. The last task to release the tree completes it.
    InTree {
        tree: Arc<PendingTree>,
        /// The directory lies within something, such as a checkout, that may take along whatever caches it holds.
        goes_whole: bool,
    },
    /// The directory is part of a tree that a job has renamed, and everything in it is to be removed.
    InTrashedTree(TrashedTree),
}

impl Location {
    pub fn outside_entries(only_tier: Option<u8>) -> Self {
        Self::OutsideEntries { only_tier, pending_dir: None }
    }

    pub fn pending_dir(&self) -> Option<&Arc<PendingDir>> {
        match self {
            Self::OutsideEntries { pending_dir, .. } => pending_dir.as_ref(),
            Self::InKeptDir(_) | Self::InTree { .. } | Self::InTrashedTree(_) => None,
        }
    }
}

/// Identifies a tree that has been renamed for removal.
#[derive(Clone, Copy, Debug)]
pub struct TrashedTree {
    /// The length in bytes of the path of the tree's top directory. Its ancestors, which must stay, have shorter ones.
    pub top_path_len: usize,
    /// The identity of the tree's top directory.
    pub id: FileId,
    pub last_use: Nanos,
}

/// Where a task gets its names from.
#[derive(Debug)]
pub enum NameSource {
    /// The task lists its directory from the start.
    NewListing,
    /// The task goes on with a listing. Only a directory too large for one batch keeps a descriptor open like this.
    OpenListing(OwnedFd),
    /// The names come from a plan, or are what an earlier task had no time for.
    Given(Vec<OsString>),
}

/// Reads the next `min_count` or more names from a directory, or all that are left. Returns them in inode order,
/// which is the order on disk, together with whether the directory may have more.
pub fn read_names(dir: &OwnedFd, min_count: usize) -> Result<NameBatch, Errno> {
    let mut buffer = [MaybeUninit::uninit(); LIST_BUFFER_BYTES];
    let mut listing = RawDir::new(dir, &mut buffer);
    let mut names = Vec::new();
    let has_more = loop {
        // Names that are left in the buffer would be lost, since the descriptor's position is already past them.
        if names.len() >= min_count && listing.is_buffer_empty() {
            break true;
        }
        let Some(dir_entry) = listing.next().transpose()? else { break false };
        let name = dir_entry.file_name().to_bytes();
        if name != b"." && name != b".." {
            names.push((dir_entry.ino(), OsStr::from_bytes(name).to_owned()));
        }
    };
    names.sort_unstable_by_key(|(inode, _)| *inode);
    Ok(NameBatch { names: names.into_iter().map(|(_, name)| name).collect(), has_more })
}

/// Some of the names in a directory.
pub struct NameBatch {
    pub names: Vec<OsString>,
    /// Whether another call may find more.
    pub has_more: bool,
}

/// The tasks that a walk has yet to do. The latest task is taken first, so the walk is depth first.
#[derive(Debug, Default)]
pub struct Walk {
    tasks: Mutex<TaskStacks>,
    /// Signalled when a task is added or finished.
    tasks_changed: Condvar,
}

#[derive(Debug, Default)]
struct TaskStacks {
    /// Tasks within trees that are being measured or removed. They go first, so that few trees are ever half done.
    in_trees: Vec<Task>,
    outside_trees: Vec<Task>,
    /// How many tasks the threads are working on. Each of those may add more.
    running: usize,
}

impl Walk {
    pub fn push(&self, task: Task) {
        let mut tasks = lock(&self.tasks);
        match task.location {
            Location::InTree { .. } | Location::InTrashedTree(_) => tasks.in_trees.push(task),
            Location::OutsideEntries { .. } | Location::InKeptDir(_) => tasks.outside_trees.push(task),
        }
        self.tasks_changed.notify_one();
    }

    pub fn is_done(&self) -> bool {
        let tasks = lock(&self.tasks);
        tasks.in_trees.is_empty() && tasks.outside_trees.is_empty()
    }

    /// Whether tasks are waiting in some tree that is half measured or half removed.
    pub fn has_tree_tasks(&self) -> bool {
        !lock(&self.tasks).in_trees.is_empty()
    }

    /// Forgets the trees that are half measured or half removed. Returns true if there were any.
    pub fn discard_tree_tasks(&self) -> bool {
        let mut tasks = lock(&self.tasks);
        let discarded = std::mem::take(&mut tasks.in_trees);
        !discarded.is_empty()
    }

    /// Calls `do_task` on each task, on `limits.threads` threads, until no task is left or `limits` say to stop.
    pub fn run(&self, limits: &StepLimits<'_>, do_task: impl Fn(Task) + Sync) {
        let work = || {
            while let Some(task) = self.next_task(limits) {
                do_task(task);
                lock(&self.tasks).running -= 1;
                self.tasks_changed.notify_all();
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..limits.threads {
                // If a thread cannot be started, the walk is only slower.
                let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
    }

    /// Takes a task, and waits for one as long as another thread may still add some.
    fn next_task(&self, limits: &StepLimits<'_>) -> Option<Task> {
        let mut tasks = lock(&self.tasks);
        while limits.allows_more() {
            let mut next = tasks.in_trees.pop();
            // A job that is winding down finishes the trees that it has started, and nothing else.
            if next.is_none() && !limits.winding_down {
                next = tasks.outside_trees.pop();
            }
            if next.is_some() {
                tasks.running += 1;
                return next;
            }
            if tasks.running == 0 {
                break;
            }
            tasks = self.tasks_changed.wait(tasks).unwrap_or_else(PoisonError::into_inner);
        }
        None
    }
}

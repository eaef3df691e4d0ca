//! A walk that can stop after any batch and go on later, on any number of threads, in flat memory.
//!
//! A task names its directory by path and opens it afresh from the root, so a
//! directory that is moved away or swapped for a link mid-job is simply not found.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use rustix::fs::RawDir;
use rustix::io::Errno;

use super::entry::Entry;
use crate::driver::StepLimits;
use crate::host::lock;

/// Where a task's directory lies.
#[derive(Clone, Debug)]
pub enum Zone {
    /// Where the layout says what each path is. With a tier, only entries of that tier are of interest.
    Open { tier: Option<u8> },
    /// Within a directory of the owner's own.
    Kept,
    /// Within an entry that is being measured. The last task to let go of it hands it in.
    Tree(Arc<Tree>),
    /// Within a tree that has been renamed away. `top` is the length of its path.
    Doomed { top: usize, inode: u64 },
}

#[derive(Debug)]
pub struct Tree {
    pub dir: Arc<PathBuf>,
    pub name: OsString,
    pub entry: Mutex<Entry>,
}

#[derive(Debug)]
pub enum Source {
    /// List the directory from its start.
    Start,
    /// Go on listing. Only a directory too large for one batch keeps a descriptor.
    Listing(OwnedFd),
    Names(Vec<OsString>),
}

#[derive(Debug)]
pub struct Task {
    pub dir: Arc<PathBuf>,
    pub zone: Zone,
    pub source: Source,
}

impl Task {
    pub fn whole_tree(tier: Option<u8>) -> Self {
        Self { dir: Arc::default(), zone: Zone::Open { tier }, source: Source::Start }
    }

    pub fn names(dir: Arc<PathBuf>, names: Vec<OsString>) -> Self {
        Self { dir, zone: Zone::Open { tier: None }, source: Source::Names(names) }
    }
}

/// Reads at least `count` names, in inode order, which is the order on disk. Also says whether there are more.
pub fn list(dir: &OwnedFd, count: usize) -> Result<(Vec<OsString>, bool), Errno> {
    let mut buffer = [MaybeUninit::uninit(); 32 << 10];
    let mut listing = RawDir::new(dir, &mut buffer);
    let mut names = Vec::new();
    let more = loop {
        if names.len() >= count && listing.is_buffer_empty() {
            break true;
        }
        let Some(found) = listing.next().transpose()? else { break false };
        let name = found.file_name().to_bytes();
        if name != b"." && name != b".." {
            names.push((found.ino(), OsStr::from_bytes(name).to_owned()));
        }
    };
    names.sort_unstable_by_key(|(inode, _)| *inode);
    Ok((names.into_iter().map(|(_, name)| name).collect(), more))
}

#[derive(Debug, Default)]
struct Stacks {
    /// Tasks within a tree that has been started. They go first, so that few are ever half done.
    inner: Vec<Task>,
    outer: Vec<Task>,
    busy: usize,
}

#[derive(Debug, Default)]
pub struct Walk {
    stacks: Mutex<Stacks>,
    changed: Condvar,
}

impl Walk {
    pub fn push(&self, task: Task) {
        let mut stacks = lock(&self.stacks);
        match task.zone {
            Zone::Tree(_) | Zone::Doomed { .. } => stacks.inner.push(task),
            Zone::Open { .. } | Zone::Kept => stacks.outer.push(task),
        }
        self.changed.notify_one();
    }

    pub fn is_done(&self) -> bool {
        let stacks = lock(&self.stacks);
        stacks.inner.is_empty() && stacks.outer.is_empty()
    }

    pub fn is_within_tree(&self) -> bool {
        !lock(&self.stacks).inner.is_empty()
    }

    /// Forgets the trees that are half measured or half removed, and says whether there were any.
    pub fn drop_trees(&self) -> bool {
        !std::mem::take(&mut lock(&self.stacks).inner).is_empty()
    }

    /// Does tasks until there are none or the permit ends.
    pub fn run(&self, step_limits: &StepLimits<'_>, visit: impl Fn(Task) + Sync) {
        let work = || {
            while let Some(task) = self.take(step_limits) {
                visit(task);
                lock(&self.stacks).busy -= 1;
                self.changed.notify_all();
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..step_limits.threads {
                // With fewer threads than asked for, it is only slower.
                let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
    }

    fn take(&self, step_limits: &StepLimits<'_>) -> Option<Task> {
        let mut stacks = lock(&self.stacks);
        while step_limits.allows_more() {
            if let Some(task) =
                stacks.inner.pop().or_else(|| if step_limits.winding_down { None } else { stacks.outer.pop() })
            {
                stacks.busy += 1;
                return Some(task);
            }
            if stacks.busy == 0 {
                break;
            }
            stacks = self.changed.wait(stacks).unwrap_or_else(PoisonError::into_inner);
        }
        None
    }
}

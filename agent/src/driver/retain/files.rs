//! A directory's files, for retain. The trash is `.gleaner-retain/trash-v1/TIME-SESSION/`, with each file under its own path.

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::Pins;
use rustix::fs::{
    AtFlags, FileType, FlockOperation, Mode, RenameFlags, flock, linkat, mkdirat, renameat_with, unlinkat,
};
use rustix::io::Errno;

use super::contents::{Handle, Item, Items, ShardContents, Zone};
use crate::driver::directory::{Layout, Probe, list};
use crate::host::ShardDir;
use crate::host::clock::Nanos;
use crate::host::root::Root;
use crate::host::space::Amount;
use crate::host::stat::Stat;

/// Every layout keeps a directory of this name, at any depth.
pub const HOME: &str = ".gleaner-retain";
const TRASH: &str = ".gleaner-retain/trash-v1";
const BATCH: usize = 1024;

pub struct Files {
    shard_dir: ShardDir,
    pins: Arc<Pins>,
    probe: Probe,
}

fn fault(path: &Path, errno: Errno) -> Problem {
    Problem::new(Reason::RetainFailed, format!("{}: {errno}", path.display()))
}

/// A rename, a new link and a change of owner move only the ctime, and any of them may come with a new reference.
fn touched(stat: &Stat) -> Nanos {
    stat.accessed.max(stat.modified).max(stat.changed).max(stat.born.unwrap_or(Nanos::MIN))
}

/// Opens a directory below the root, making what is missing of it.
pub fn make_dirs(root: &Root, path: &Path, mode: Mode) -> Result<OwnedFd, Errno> {
    match (root.dir(path), path.parent().zip(path.file_name())) {
        (Err(Errno::NOENT), Some((parent, name))) => match mkdirat(make_dirs(root, parent, mode)?, name, mode) {
            Ok(()) | Err(Errno::EXIST) => root.dir(path),
            Err(errno) => Err(errno),
        },
        (result, _) => result,
    }
}

/// For a path in the trash: its batch, and where it came from.
pub fn origin(path: &Path) -> Option<(&str, &Path)> {
    let mut parts = path.strip_prefix(TRASH).ok()?.iter();
    Some((parts.next()?.to_str()?, parts.as_path()))
}

impl Files {
    /// The files of the shard that `context` describes, with its pins.
    pub fn open(context: &crate::driver::DriverContext<'_>, shard_dir: ShardDir) -> Result<Self, Problem> {
        let eviction = context.config.eviction.clone().unwrap_or_default();
        let pins = eviction.pins().map_err(|error| Problem::new(Reason::InvalidPin, error.to_string()))?;
        Ok(Self::new(shard_dir, pins))
    }

    pub fn new(shard_dir: ShardDir, pins: Pins) -> Self {
        Self { probe: Probe::new(&shard_dir.mount), pins: Arc::new(pins), shard_dir }
    }

    /// Opens the item's directory afresh, and calls `change` if the item is still the file that was listed and is not open.
    fn with_file<T>(
        &self,
        item: &Item,
        change: impl FnOnce(&OwnedFd, &Path, &Stat) -> Result<T, Errno>,
    ) -> Result<Option<T>, Problem> {
        let (Some(parent), Some(name), Handle::File(id)) = (item.path.parent(), item.path.file_name(), &item.handle)
        else {
            return Ok(None);
        };
        let attempt = || {
            let dir = self.shard_dir.root.dir(parent)?;
            let held = self.probe.seize(dir.as_fd(), name).map_err(|_| Errno::AGAIN)?;
            let stat = held.as_ref().map_or_else(|| Stat::at(&dir, name), Stat::of)?;
            let used = if item.path.starts_with(TRASH) { stat.changed } else { touched(&stat) };
            if stat.id != *id || used > item.touched {
                return Err(Errno::NOENT);
            }
            change(&dir, name.as_ref(), &stat)
        };
        match attempt() {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::AGAIN | Errno::EXIST) => Ok(None),
            result => result.map(Some).map_err(|errno| fault(&item.path, errno)),
        }
    }

    /// Never over another file.
    fn move_to(&self, item: &Item, target: &Path, mode: Mode) -> Result<bool, Problem> {
        let moved = self.with_file(item, |dir, name, _| {
            let into = make_dirs(&self.shard_dir.root, target.parent().ok_or(Errno::INVAL)?, mode)?;
            match renameat_with(dir, name, &into, name, RenameFlags::NOREPLACE) {
                // Some filesystems know no flags. A link too fails if the name is taken.
                Err(Errno::INVAL) => linkat(dir, name, &into, name, AtFlags::empty())
                    .and_then(|()| unlinkat(dir, name, AtFlags::empty())),
                result => result,
            }
        });
        Ok(moved?.is_some())
    }

    /// Removes the trash's folders that an item has left empty.
    fn prune(&self, item: &Item) {
        let folders = item.path.ancestors().skip(1).take_while(|folder| *folder != Path::new(TRASH));
        let remove = |folder: &Path| {
            unlinkat(self.shard_dir.root.dir(folder.parent()?).ok()?, folder.file_name()?, AtFlags::REMOVEDIR).ok()
        };
        let _ = folders.map(remove).collect::<Option<()>>();
    }
}

impl ShardContents for Files {
    fn list(&self, zone: Zone) -> Items {
        let pending = vec![(if zone == Zone::Trash { TRASH.into() } else { PathBuf::new() }, Nanos::MIN)];
        Box::new(Walk {
            root: self.shard_dir.root.clone(),
            pins: self.pins.clone(),
            layout: Layout::new(&Default::default()),
            zone,
            pending,
            open: None,
        })
    }

    fn trash(&self, item: &Item, batch: &str) -> Result<bool, Problem> {
        self.move_to(item, &Path::new(TRASH).join(batch).join(&item.path), Mode::RWXU)
    }

    fn restore(&self, item: &Item) -> Result<bool, Problem> {
        let Some((_, home)) = origin(&item.path) else { return Ok(false) };
        self.move_to(item, home, Mode::from_raw_mode(0o755)).inspect(|_| self.prune(item))
    }

    fn keep_restored(&self) -> Result<(), Problem> {
        self.shard_dir
            .root
            .dir(Path::new(""))
            .and_then(rustix::fs::syncfs)
            .map_err(|errno| fault(TRASH.as_ref(), errno))
    }

    fn destroy(&self, item: &Item) -> Result<Option<u64>, Problem> {
        let unlink = |dir: &OwnedFd, name: &Path, stat: &Stat| {
            unlinkat(dir, name, AtFlags::empty()).map(|()| if stat.links == 1 { stat.bytes } else { 0 })
        };
        let freed = origin(&item.path).map_or(Ok(None), |_| self.with_file(item, unlink))?;
        let amount = Amount { bytes: freed.unwrap_or(0), inodes: freed.is_some().into() };
        self.shard_dir.filesystem.note_evicted(amount);
        self.prune(item);
        Ok(freed)
    }

    fn lock(&self) -> Result<Option<Vec<OwnedFd>>, Problem> {
        self.shard_dir.observe()?;
        let home =
            make_dirs(&self.shard_dir.root, HOME.as_ref(), Mode::RWXU).map_err(|errno| fault(HOME.as_ref(), errno))?;
        match flock(&home, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::AGAIN) => Ok(None),
            result => result.map(|()| Some(vec![home])).map_err(|errno| fault(HOME.as_ref(), errno)),
        }
    }
}

/// The directory that is being listed.
struct Open {
    path: PathBuf,
    /// Nothing in it has been here for longer than since this.
    since: Nanos,
    fd: OwnedFd,
    names: Vec<OsString>,
    more: bool,
}

/// Regular files, depth first.
struct Walk {
    root: Arc<Root>,
    pins: Arc<Pins>,
    layout: Layout,
    zone: Zone,
    pending: Vec<(PathBuf, Nanos)>,
    open: Option<Open>,
}

impl Walk {
    /// A live file that cannot be read is passed over, and so kept. In the trash, passing over it would lose it.
    fn missed(&self, path: &Path, errno: Errno) -> Result<Option<Item>, Problem> {
        if self.zone == Zone::Live || errno == Errno::NOENT { Ok(None) } else { Err(fault(path, errno)) }
    }

    /// `since` is that of its directory.
    fn meet(&mut self, path: PathBuf, stat: &Stat, since: Nanos) -> Option<Item> {
        let live = self.zone == Zone::Live;
        match stat.kind {
            _ if (live && self.layout.keeps(&path)) || stat.mount_id != self.root.stat.mount_id => None,
            FileType::Directory => {
                // Moving a directory here changes nothing of the files in it. It leaves its own ctime past its mtime.
                let moved = if stat.changed > stat.modified { stat.changed } else { Nanos::MIN };
                self.pending.push((path, since.max(moved)));
                None
            }
            FileType::RegularFile => {
                // Not every filesystem moves the ctime on a rename, so the batch's name says when too.
                let batch = origin(&path).and_then(|(batch, _)| batch.split('-').next()?.parse::<Nanos>().ok());
                let touched = if live { touched(stat) } else { stat.changed.max(batch?.saturating_mul(1_000_000_000)) };
                let spared_until = if stat.frozen || self.pins.hold(&path) { Nanos::MAX } else { since };
                let arrived = stat.born.unwrap_or(stat.changed).max(since);
                Some(Item { path, bytes: stat.bytes, arrived, touched, spared_until, handle: Handle::File(stat.id) })
            }
            _ => None,
        }
    }
}

impl Iterator for Walk {
    type Item = Result<Option<Item>, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(open) = &mut self.open else {
            let (path, since) = self.pending.pop()?;
            match self.root.dir(&path) {
                Ok(fd) => self.open = Some(Open { path, since, fd, names: Vec::new(), more: true }),
                Err(errno) => return Some(self.missed(&path, errno)),
            }
            return Some(Ok(None));
        };
        if let Some(name) = open.names.pop() {
            let (path, since) = (open.path.join(&name), open.since);
            return Some(match Stat::at(&open.fd, &name) {
                Ok(stat) => Ok(self.meet(path, &stat, since)),
                Err(errno) => self.missed(&path, errno),
            });
        }
        let mut open = self.open.take()?;
        if open.more {
            (open.names, open.more) = match list(&open.fd, BATCH) {
                Ok(listed) => listed,
                Err(errno) => return Some(self.missed(&open.path, errno)),
            };
            // The latest batch of the trash is then walked first, so that of two files of one name the later is restored.
            if open.path == Path::new(TRASH) {
                open.names.sort_by(|a, b| b.cmp(a));
            }
            self.open = Some(open);
        }
        Some(Ok(None))
    }
}

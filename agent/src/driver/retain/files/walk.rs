//! Lists the regular files and symbolic links of a shard or of its trash, depth first. It stays on the shard's own mount.
//!
//! Each call to `next` does one small thing: it opens a directory, reads a batch of names, or examines one name.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gleaner_crds::conditions::Problem;
use gleaner_crds::shard::{self, Pins};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::{io_problem, last_touched};
use crate::driver::directory::{LayoutMatcher, read_names};
use crate::driver::retain::contents::{Item, ItemIdentity, Zone};
use crate::driver::retain::state_dir::{TRASH_DIR, TrashPath};
use crate::host::clock::Nanos;
use crate::host::root::Root;
use crate::host::stat::Stat;

/// About how many of a directory's names are read at a time.
const NAMES_PER_READ: usize = 1024;

/// One pass over the files in a zone.
pub struct Walk {
    root: Arc<Root>,
    pins: Arc<Pins>,
    /// The default layout, which knows the names that are never removed, such as lock files and retain's own directory.
    layout: LayoutMatcher,
    zone: Zone,
    /// The directories that have been found and not opened yet. The last is opened first.
    pending: Vec<Directory>,
    current: Option<OpenDirectory>,
}

struct Directory {
    path: PathBuf,
    /// When it, or a directory above it, was moved into place. Nothing in it has been in the shard for longer.
    /// This is `Nanos::MIN` if there is no sign of a move.
    moved_in: Nanos,
}

/// The directory that is being listed.
struct OpenDirectory {
    directory: Directory,
    fd: OwnedFd,
    /// The names that have been read and not examined yet. The last is examined first.
    names: Vec<OsString>,
    has_more_names: bool,
}

impl Walk {
    pub fn new(root: Arc<Root>, pins: Arc<Pins>, zone: Zone) -> Self {
        let path = match zone {
            Zone::Live => PathBuf::new(),
            Zone::Trash => PathBuf::from(TRASH_DIR),
        };
        let pending = vec![Directory { path, moved_in: Nanos::MIN }];
        // The source says which files are wanted, so a key may have the name of a credential.
        let settings = shard::Directory { keep_credentials: Some(false), ..Default::default() };
        Self { root, pins, layout: LayoutMatcher::new(&settings), zone, pending, current: None }
    }

    fn open_directory(&mut self, directory: Directory) -> Result<Option<Item>, Problem> {
        let fd = match self.root.open_dir(&directory.path) {
            Ok(fd) => fd,
            Err(errno) => return self.skip_or_fail(&directory.path, errno),
        };
        self.current = Some(OpenDirectory { directory, fd, names: Vec::new(), has_more_names: true });
        Ok(None)
    }

    /// Reads the next batch of names, and makes `open` the current directory again.
    /// A directory that has no more names, or that cannot be read, is closed instead.
    fn read_more_names(&mut self, mut open: OpenDirectory) -> Result<Option<Item>, Problem> {
        if !open.has_more_names {
            return Ok(None);
        }
        // The batches of the trash are read all at once, because they have to be sorted.
        let is_top_of_trash = open.directory.path == Path::new(TRASH_DIR);
        let batch = match read_names(&open.fd, if is_top_of_trash { usize::MAX } else { NAMES_PER_READ }) {
            Ok(batch) => batch,
            Err(errno) => return self.skip_or_fail(&open.directory.path, errno),
        };
        open.names = batch.names;
        open.has_more_names = batch.has_more;

        // With this sorting, the latest batch of the trash ends up last in `pending` and is walked first. So of two
        // files that had the same path, the later one is restored.
        if is_top_of_trash {
            open.names.sort_by(|a, b| b.cmp(a));
        }
        self.current = Some(open);
        Ok(None)
    }

    /// Decides what to do about a path that cannot be read. A live file is skipped, and so it is kept.
    /// But a failing disk or server may be hiding the links that keep other files, so that is an error.
    /// In the trash, a file that was skipped would be missed by a restore and then lost, so that is an error.
    fn skip_or_fail(&self, path: &Path, errno: Errno) -> Result<Option<Item>, Problem> {
        let can_skip = match self.zone {
            Zone::Live => !matches!(errno, Errno::IO | Errno::STALE | Errno::TIMEDOUT | Errno::NOTCONN),
            Zone::Trash => errno == Errno::NOENT,
        };
        if can_skip { Ok(None) } else { Err(io_problem(path, errno)) }
    }

    /// Returns the item for a regular file, and queues a directory. `moved_in` is that of the directory it is in.
    fn examine(&mut self, path: PathBuf, stat: &Stat, moved_in: Nanos) -> Option<Item> {
        let is_always_kept = self.zone == Zone::Live && stat.kind != FileType::Symlink && self.layout.is_kept(&path);
        let is_on_another_mount = stat.mount_id != self.root.stat.mount_id;
        if is_always_kept || is_on_another_mount {
            return None;
        }
        match stat.kind {
            FileType::Directory => {
                // Moving a directory changes nothing about the files in it, but leaves its own ctime after its mtime.
                let was_moved = stat.changed > stat.modified;
                let moved_in = if was_moved { moved_in.max(stat.changed) } else { moved_in };
                self.pending.push(Directory { path, moved_in });
                None
            }
            FileType::RegularFile => self.describe_file(path, stat, moved_in),
            FileType::Symlink if self.zone == Zone::Live => Some(self.describe_link(path, stat, moved_in)),
            _ => None,
        }
    }

    fn describe_link(&self, path: PathBuf, stat: &Stat, moved_in: Nanos) -> Item {
        Item {
            spared_until: if self.pins.matches(&path) { Nanos::MAX } else { moved_in },
            path,
            bytes: 0,
            arrived: stat.changed.max(moved_in),
            // A link's atime is left out, because the agent moves it by reading the link.
            touched: stat.changed,
            identity: ItemIdentity::Link,
        }
    }

    /// Returns `None` for a file in the trash that is not in a sweep's batch.
    fn describe_file(&self, path: PathBuf, stat: &Stat, moved_in: Nanos) -> Option<Item> {
        let touched = match self.zone {
            Zone::Live => last_touched(stat),
            // Not every filesystem moves the ctime on a rename, so the time in the batch's name counts too.
            Zone::Trash => stat.changed.max(TrashPath::parse(&path)?.batch_time()?),
        };
        let live_path = TrashPath::parse(&path).map_or(&*path, |trash_path| trash_path.original);
        let is_pinned = stat.is_immutable || self.pins.matches(live_path);
        Some(Item {
            path,
            bytes: stat.bytes,
            arrived: stat.created.unwrap_or(stat.changed).max(moved_in),
            touched,
            spared_until: if is_pinned { Nanos::MAX } else { moved_in },
            identity: ItemIdentity::File(stat.id),
        })
    }
}

impl Iterator for Walk {
    type Item = Result<Option<Item>, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(open) = &mut self.current else {
            let directory = self.pending.pop()?;
            return Some(self.open_directory(directory));
        };
        let Some(name) = open.names.pop() else {
            let open = self.current.take()?;
            return Some(self.read_more_names(open));
        };

        let path = open.directory.path.join(&name);
        let moved_in = open.directory.moved_in;
        match Stat::at(&open.fd, &name) {
            Ok(stat) => Some(Ok(self.examine(path, &stat, moved_in))),
            Err(errno) => Some(self.skip_or_fail(&path, errno)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use gleaner_e2e::disk::Disk;
    use gleaner_e2e::{files, is_root, process};

    use super::*;
    use crate::driver::retain::restore::open_shard_dir;

    #[test]
    fn a_failing_disk_is_an_error_and_not_an_empty_directory() {
        if !is_root() {
            return;
        }
        let disk = Disk::new(&["xfs"], 320);
        files::write(disk.path().join("folder/file"), 1, 0);
        let root = open_shard_dir(disk.path(), "/".as_ref()).unwrap().root;
        let count_items = || {
            let walk = Walk::new(root.clone(), Arc::default(), Zone::Live);
            walk.filter_map(Result::transpose).collect::<Result<Vec<Item>, Problem>>().map(|items| items.len())
        };
        assert_eq!(count_items(), Ok(1));

        process::run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(disk.path()));
        assert!(count_items().unwrap_err().message.contains("Input/output error"));
    }
}

//! What retain needs of a shard, whether the shard holds files or blobs. Either is called an *item* here.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use gleaner_crds::conditions::Problem;
use gleaner_store::ListedBlob;

use super::state_dir::TrashPath;
use crate::driver::StepLimits;
use crate::host::clock::Nanos;
use crate::host::stat::FileId;

/// Lists a shard's items, and moves them into and out of its trash.
///
/// No method changes an item that is no longer as it was listed. Each says whether it made its change.
pub trait ShardContents: Send + Sync {
    /// Starts one pass over the items in `zone`.
    fn list(&self, zone: Zone) -> ItemStream;

    /// `batch` names the sweep. A directory keeps each sweep's files in a folder of that name.
    fn move_to_trash(&self, item: &Item, batch: &str) -> Result<bool, Problem>;

    /// Moves an item from the trash back to where it was.
    fn restore(&self, item: &Item) -> Result<bool, Problem>;

    /// Makes the restores so far durable. A restore is not reported before this, or a power cut could undo it
    /// unnoticed.
    fn sync_restored(&self) -> Result<(), Problem>;

    /// Deletes an item from the trash for good. Returns how many bytes that freed, or `None` if it was not deleted.
    fn delete_from_trash(&self, item: &Item) -> Result<Option<u64>, Problem>;

    /// Whether [`Self::restore`] would succeed now. It changes nothing.
    fn can_restore(&self, _item: &Item) -> Result<bool, Problem> {
        Ok(true)
    }

    fn link_targets(&self, _link: &Item) -> LinkTargets {
        LinkTargets::default()
    }

    fn is_folder(&self, _path: &Path) -> bool {
        false
    }

    /// The part of a filter's keys that this shard should hold. It is less than 1 only for a member of a pool.
    fn share_of_keys(&self) -> f64 {
        1.0
    }

    /// Keeps other processes out of the trash. Returns `None` if another process has the lock.
    fn try_lock_trash(&self) -> Result<Option<TrashLock>, Problem> {
        Ok(Some(TrashLock { _locked_dir: None }))
    }
}

/// What a symbolic link may lead to in its shard.
#[derive(Default)]
pub struct LinkTargets {
    pub paths: Vec<PathBuf>,
    /// The last part of a link that leaves the shard, and leads to nothing that is in it under any of `paths`.
    /// It may still come back in by way of a mount or another link, to anything of this name.
    pub name: Option<OsString>,
    /// Whether the link may lead to the shard's own directory, so that every file has a second path through it.
    pub may_be_root: bool,
}

/// Keeps other processes out of a shard's trash until it is dropped.
pub struct TrashLock {
    /// A store needs no descriptor here, because only one process can have it open.
    _locked_dir: Option<OwnedFd>,
}

impl TrashLock {
    /// Takes over a directory on which the caller holds a `flock`.
    pub fn holding(locked_dir: OwnedFd) -> Self {
        Self { _locked_dir: Some(locked_dir) }
    }
}

/// The two parts of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// Everything that is not in the trash.
    Live,
    Trash,
}

/// A file or a blob, as it was when it was listed.
#[derive(Clone, Debug)]
pub struct Item {
    /// A file's path below the shard's path, or the path of a blob's URL.
    pub path: PathBuf,
    pub bytes: u64,
    /// When it came into the shard.
    pub arrived: Nanos,
    /// The latest sign of any use or change. For an item in the trash, when it got there.
    pub touched: Nanos,
    /// It is spared as if it had been touched at this time. That is when its directory was moved into place, or
    /// `Nanos::MAX` if it is pinned.
    pub spared_until: Nanos,
    pub identity: ItemIdentity,
}

impl Item {
    /// Where the item is, or for a file in the trash, where it was.
    pub fn live_path(&self) -> &Path {
        match (&self.identity, TrashPath::parse(&self.path)) {
            (ItemIdentity::File(_), Some(trash_path)) => trash_path.original,
            _ => &self.path,
        }
    }

    pub fn is_link(&self) -> bool {
        matches!(self.identity, ItemIdentity::Link)
    }

    pub fn is_pinned(&self) -> bool {
        self.spared_until == Nanos::MAX
    }
}

/// What shows that an item is still the one that was listed.
#[derive(Clone, Debug)]
pub enum ItemIdentity {
    File(FileId),
    Blob(ListedBlob),
    /// A symbolic link. It is never moved, and is listed only because it can keep another file.
    Link,
}

/// A number of items, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ItemTotal {
    pub count: u64,
    pub bytes: u64,
}

impl ItemTotal {
    pub fn add(&mut self, item: &Item) {
        self.count += 1;
        self.bytes += item.bytes;
    }

    /// This stops at zero, because the item may have appeared or grown since the total was made.
    pub fn subtract(&mut self, item: &Item) {
        self.count = self.count.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(item.bytes);
    }
}

/// One pass over the items in a zone. It can go on after an error.
///
/// It yields `Ok(None)` after a piece of work that found no item, so that no call to `next` takes long.
pub type ItemStream = Box<dyn Iterator<Item = Result<Option<Item>, Problem>>>;

/// Calls `visit` for each item of the pass, for as long as `limits` allow. Returns true if the pass has ended.
pub fn visit_items(
    items: &mut ItemStream,
    limits: &StepLimits<'_>,
    mut visit: impl FnMut(&Item),
) -> Result<bool, Problem> {
    while limits.allows_more() {
        let Some(next) = items.next() else { return Ok(true) };
        if let Some(item) = next? {
            visit(&item);
        }
    }
    Ok(false)
}

//! What retain needs of a shard, whether it holds files or blobs.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use gleaner_crds::conditions::Problem;
use gleaner_store::ListedBlob;

use crate::host::clock::Nanos;
use crate::host::stat::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    Live,
    Trash,
}

#[derive(Clone, Debug)]
pub struct Item {
    /// Below the shard's path, or for a blob, its URL's.
    pub path: PathBuf,
    pub bytes: u64,
    pub arrived: Nanos,
    /// The latest sign of anything at all. In the trash, when it got there.
    pub touched: Nanos,
    /// Pinned, or in a directory that has itself only lately come here.
    pub spared_until: Nanos,
    pub handle: Handle,
}

#[derive(Clone, Debug)]
pub enum Handle {
    File(FileId),
    Blob(ListedBlob),
}

/// `None` stands for time spent on something that is not an item, so that no call takes long.
pub type Items = Box<dyn Iterator<Item = Result<Option<Item>, Problem>>>;

/// Each change says whether it was made. It is not if the item is no longer as it was listed.
pub trait ShardContents {
    fn list(&self, zone: Zone) -> Items;

    /// `batch` names the sweep.
    fn trash(&self, item: &Item, batch: &str) -> Result<bool, Problem>;

    fn restore(&self, item: &Item) -> Result<bool, Problem>;

    /// A restore is not reported before this, or a power cut could undo it with nobody the wiser.
    fn keep_restored(&self) -> Result<(), Problem>;

    /// Removes an item from the trash for good, and says how many bytes that freed.
    fn destroy(&self, item: &Item) -> Result<Option<u64>, Problem>;

    /// Whether the shard's own collection empties its trash, so that `destroy` is not needed.
    fn empties_itself(&self) -> bool {
        false
    }

    /// Tells one that empties itself when to.
    fn keep_trash_for(&self, _time: Duration) {}

    /// Keeps any other process out of the trash for as long as the result is held. `None` if one is in it.
    fn lock(&self) -> Result<Option<Vec<OwnedFd>>, Problem> {
        Ok(Some(Vec::new()))
    }
}

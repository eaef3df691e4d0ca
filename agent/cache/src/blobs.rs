//! The one interface to whatever holds blobs.

use std::sync::Arc;

use async_trait::async_trait;
use gleaner_store::{Key, Limits, ListedBlob, Micros, Put, Stat, Stats, TrashAction, Usage};

use crate::{Body, Content, Error, RunningSurvey, SpaceWaiter};

pub struct Blob {
    pub stat: Stat,
    /// From the offset that was asked for. If the blob turns out damaged, it ends in an error before its last byte.
    pub body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Read {
    pub offset: u64,
    /// Whether it counts as a use, and so renews the lease.
    pub renew: bool,
}

impl Read {
    pub const ALL: Self = Self { offset: 0, renew: true };
}

#[async_trait]
pub trait Blobs: Send + Sync {
    async fn get(&self, key: &Key, read: Read) -> Result<Option<Blob>, Error>;

    /// One answer for each key.
    async fn stat(&self, keys: &[Key], renew: bool) -> Result<Vec<Option<Stat>>, Error>;

    /// Content is refused unless it matches its digest. Of two values for any other key, the higher version stays.
    async fn put(&self, key: &Key, version: u64, content: Content) -> Result<Put, Error>;

    /// Says whether there was anything to delete.
    async fn remove(&self, key: &Key) -> Result<bool, Error>;
}

pub type Listing = Box<dyn Iterator<Item = Result<Vec<ListedBlob>, Error>> + Send>;

/// Blobs that this process looks after. These calls may block, and are not for the server's threads.
pub trait Shard: Blobs {
    fn limits(&self) -> Arc<Limits>;
    fn set_limits(&self, limits: Limits);
    fn now(&self) -> Micros;
    fn stats(&self) -> Stats;
    fn usage(&self) -> Vec<Usage>;
    fn space_waiter(&self) -> &SpaceWaiter;

    /// The size of a write that is waiting for room, or zero.
    fn wanted(&self) -> u64;

    /// `shed` is how many bytes its filesystem needs back.
    fn survey(self: Arc<Self>, shed: u64) -> Box<dyn RunningSurvey>;

    fn list(self: Arc<Self>) -> Listing;

    /// Says whether it did. It does not if the blob has been used since it was listed, or is leased.
    fn apply_trash_action(&self, blob: &ListedBlob, how: TrashAction) -> Result<bool, Error>;

    /// After this, no power cut undoes a write or a restore that was made before it.
    fn sync(&self) -> Result<(), Error>;

    /// Waits up to a second, and then does whatever keeps the shard's state safe and its memory in bounds.
    fn housekeep(&self) -> Result<(), Error>;

    fn close(&self) -> Result<(), Error>;
}

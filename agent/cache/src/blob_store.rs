//! The interface to anything that holds blobs: a shard on disk or in S3, a peer, or a whole pool.

use async_trait::async_trait;
use gleaner_store::{Key, Put, Stat};

use crate::{Body, Error, Payload};

/// A blob that a read has found.
pub struct Blob {
    /// The size and version of the whole blob.
    pub stat: Stat,
    /// The bytes from the offset that was asked for.
    /// If the blob turns out to be damaged, the body ends in an error before its last byte.
    pub body: Body,
}

/// Whether a lookup counts as a use of the blob. A use protects the blob from eviction for `minAge`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordUse {
    Yes,
    No,
}

impl RecordUse {
    pub fn is_yes(self) -> bool {
        self == Self::Yes
    }
}

impl From<bool> for RecordUse {
    fn from(is_use: bool) -> Self {
        if is_use { Self::Yes } else { Self::No }
    }
}

/// Where a read starts, and whether it counts as a use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadOptions {
    pub offset: u64,
    pub record_use: RecordUse,
}

/// Reads and writes blobs by key.
#[async_trait]
pub trait BlobStore: Send + Sync {
    /// Reads a blob. Returns `None` for a miss.
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error>;

    /// Returns the size and version of each key's blob, in the order of `keys`, with `None` for a miss.
    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error>;

    /// Writes a blob. Content is refused unless it matches its digest.
    /// Of two values for any other kind of key, the one with the higher version stays.
    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error>;

    /// Deletes a blob. Returns whether there was one to delete.
    async fn remove(&self, key: &Key) -> Result<bool, Error>;
}

//! The rules of a build cache, which hold whichever protocol a client uses and whatever holds the blobs.
//!
//! The HTTP and gRPC handlers both call [`CacheService`]. It hides deleted values, treats the empty blob as always
//! present, gives each write a version, checks the outputs of action results, and counts hits and misses.

mod action_result;
mod message;
mod tree;

use std::sync::Arc;

use bytes::Bytes;
use gleaner_store::{Error as StoreError, Key, Kind, Put, Stat};

pub use tree::{DirectoryWalk, Visited};

use crate::access::Rights;
use crate::{Blob, BlobStore, Body, Counters, Error, Event, Payload, ReadOptions, RecordUse, keys, version};

/// The largest action result, tree or directory that is read into memory to be decoded.
const MAX_MESSAGE_BYTES: u64 = 16 << 20;
const SUPERSEDED_BY_HIDDEN_VALUE: &str =
    "a later value of the key is in the trash, or out of reach: check the nodes' clocks, and try again";

/// Serves clients' reads, writes and deletes from a [`BlobStore`].
pub struct CacheService {
    blobs: Arc<dyn BlobStore>,
    counters: Arc<Counters>,
}

impl CacheService {
    pub fn new(blobs: Arc<dyn BlobStore>, counters: Arc<Counters>) -> Self {
        Self { blobs, counters }
    }

    /// Reads a blob for a client, and records the use.
    ///
    /// An action result is a hit only if all of its outputs are here. A use of each output is recorded too.
    pub async fn read(&self, key: &Key, offset: u64) -> Result<Option<Blob>, Error> {
        let is_action = key.kind() == Kind::Action;
        let found = match self.get(key, offset).await? {
            Some(blob) if is_action && blob.stat.size > MAX_MESSAGE_BYTES => None,
            Some(Blob { stat, body }) if is_action => {
                let bytes = body.collect().await?;
                if !action_result::has_all_outputs(self, key, &bytes).await? {
                    self.counters.increment(Event::Incomplete);
                    return Ok(None);
                }
                Some(Blob { stat, body: Body::Whole(bytes) })
            }
            found => found,
        };
        self.counters.increment(if found.is_some() { Event::Hit } else { Event::Miss });
        Ok(found)
    }

    /// Returns the size of each key's blob, or `None` for a miss. Asking counts as a use.
    pub async fn sizes(&self, keys: &[Key]) -> Result<Vec<Option<u64>>, Error> {
        let stats = self.blobs.stat(keys, RecordUse::Yes).await?;
        Ok(keys.iter().zip(stats).map(|(key, stat)| visible_size(key, stat)).collect())
    }

    /// Writes a blob for a client that has `rights`, which the caller has already found to allow it.
    ///
    /// A write to an overwritable key takes effect whatever the nodes' clocks say, because it is given a version above
    /// the one that the key has.
    pub async fn write(&self, key: &Key, payload: Payload, rights: Rights) -> Result<(), Error> {
        if key.kind() == Kind::Action && payload.size.is_some_and(|size| size > MAX_MESSAGE_BYTES) {
            return Err(StoreError::TooLarge(MAX_MESSAGE_BYTES).into());
        }

        let flags = if rights == Rights::AuthenticatedWrite { version::AUTHENTICATED } else { 0 };
        match payload.body {
            // The empty blob always exists, so there is nothing to store.
            Body::Whole(data) if data.is_empty() && keys::is_empty_blob(key) => {}
            _ if key.kind() == Kind::Content => {
                self.blobs.put(key, version::NONE, payload).await?;
            }
            Body::Whole(data) => self.overwrite_with_bytes(key, data, flags).await?,
            Body::Stream(_) => self.overwrite_with_stream(key, payload, flags).await?,
        }
        self.counters.increment(Event::Stored);
        Ok(())
    }

    /// Deletes a key's value. Returns whether it had one.
    pub async fn delete(&self, key: &Key) -> Result<bool, Error> {
        let was_present = self.blobs.remove(key).await?;
        self.counters.increment(if was_present { Event::Deleted } else { Event::Miss });
        Ok(was_present)
    }

    /// Reads a blob and records the use, but counts no hit or miss.
    async fn get(&self, key: &Key, offset: u64) -> Result<Option<Blob>, Error> {
        if keys::is_empty_blob(key) {
            let stat = Stat { size: 0, version: version::NONE };
            return Ok(Some(Blob { stat, body: Body::Whole(Bytes::new()) }));
        }
        let found = self.blobs.get(key, ReadOptions { offset, record_use: RecordUse::Yes }).await?;
        Ok(found.filter(|blob| !version::is_deleted(blob.stat.version)))
    }

    /// Writes with a version from the clock. If the key turns out to have a later one, writes again above that.
    async fn overwrite_with_bytes(&self, key: &Key, data: Bytes, flags: u64) -> Result<(), Error> {
        let outcome = self.blobs.put(key, version::after(version::NONE, flags), data.clone().into()).await?;
        if let Put::Superseded(later_version) = outcome {
            // If the second try is superseded too, that is by a write made in the meantime, which may win.
            self.blobs.put(key, version::after(later_version, flags), data.into()).await?;
        }
        Ok(())
    }

    /// A stream cannot be sent twice, so this looks up the key's version before it writes.
    async fn overwrite_with_stream(&self, key: &Key, payload: Payload, flags: u64) -> Result<(), Error> {
        let new_version = version::after(self.current_version(key).await?, flags);
        let outcome = self.blobs.put(key, new_version, payload).await?;

        // Losing to a concurrent write is a success. Losing to a value that no reader can see is not.
        if let Put::Superseded(later_version) = outcome
            && self.current_version(key).await? < later_version
        {
            return Err(Error::unavailable(SUPERSEDED_BY_HIDDEN_VALUE));
        }
        Ok(())
    }

    async fn current_version(&self, key: &Key) -> Result<u64, Error> {
        let stats = self.blobs.stat(std::slice::from_ref(key), RecordUse::No).await?;
        Ok(stats.into_iter().flatten().next().map_or(version::NONE, |stat| stat.version))
    }
}

/// The size that a client is told for a key, given what is stored under it.
fn visible_size(key: &Key, stored: Option<Stat>) -> Option<u64> {
    if keys::is_empty_blob(key) {
        return Some(0);
    }
    stored.filter(|stat| !version::is_deleted(stat.version)).map(|stat| stat.size)
}

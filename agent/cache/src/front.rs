//! What a client may expect of the cache, whichever protocol it speaks and whatever holds the blobs.

use std::sync::Arc;

use bytes::Bytes;
use gleaner_store::{Key, Kind, Put, Stat};

use crate::version::{self, DELETED, VOUCHED};
use crate::{Blob, Blobs, Body, Content, Counters, Error, Event, Read, actions, keys};

/// The largest action result, tree or directory that is read into memory to be looked into.
pub const LARGEST_MESSAGE: u64 = 16 << 20;
const HIDDEN: &str =
    "a later value of the key is in the trash, or out of reach: check the nodes' clocks, and try again";

#[derive(Clone)]
pub struct Front {
    pub blobs: Arc<dyn Blobs>,
    pub counters: Arc<Counters>,
}

fn is_empty_blob(key: &Key) -> bool {
    key.kind() == Kind::Content && key.leaf() == keys::EMPTY
}

impl Front {
    /// An action is a hit only if all of its outputs are here, and their leases are renewed with its own.
    pub async fn read(&self, key: &Key, offset: u64) -> Result<Option<Blob>, Error> {
        let found = match self.get(key, offset).await? {
            Some(blob) if key.kind() == Kind::Action && blob.stat.size > LARGEST_MESSAGE => None,
            Some(Blob { stat, body }) if key.kind() == Kind::Action => {
                let bytes = body.collect().await?;
                if !actions::is_complete(self, key, &bytes).await? {
                    self.counters.count(Event::Incomplete);
                    return Ok(None);
                }
                Some(Blob { stat, body: Body::Whole(bytes) })
            }
            found => found,
        };
        self.counters.count(if found.is_some() { Event::Hit } else { Event::Miss });
        Ok(found)
    }

    async fn get(&self, key: &Key, offset: u64) -> Result<Option<Blob>, Error> {
        if is_empty_blob(key) {
            return Ok(Some(Blob { stat: Stat { size: 0, version: 0 }, body: Body::Whole(Bytes::new()) }));
        }
        Ok(self.blobs.get(key, Read { offset, renew: true }).await?.filter(|blob| blob.stat.version & DELETED == 0))
    }

    /// Content that the server itself has to read, if it is here and is a sound message.
    pub async fn message<M: prost::Message + Default>(&self, key: &Key) -> Result<Option<M>, Error> {
        let Some(blob) = self.get(key, 0).await?.filter(|blob| blob.stat.size <= LARGEST_MESSAGE) else {
            return Ok(None);
        };
        match blob.body.collect().await {
            Err(Error::Damaged | Error::Mismatch) => Ok(None),
            bytes => Ok(Some(bytes?)
                .filter(|bytes| !actions::has_too_many_fields(bytes))
                .and_then(|bytes| M::decode(bytes).ok())),
        }
    }

    /// The size of each blob that is here. Asking renews its lease.
    pub async fn sizes(&self, keys: &[Key]) -> Result<Vec<Option<u64>>, Error> {
        let size = |(key, stat): (&Key, Option<Stat>)| match is_empty_blob(key) {
            true => Some(0),
            false => stat.filter(|stat| stat.version & DELETED == 0).map(|stat| stat.size),
        };
        Ok(keys.iter().zip(self.blobs.stat(keys, true).await?).map(size).collect())
    }

    /// A write takes effect whatever the clocks say: if a later version is found, it is made again above that one.
    pub async fn write(&self, key: &Key, content: Content, vouched: bool) -> Result<(), Error> {
        let flags = if vouched { VOUCHED } else { 0 };
        if key.kind() == Kind::Action && content.size > Some(LARGEST_MESSAGE) {
            return Err(gleaner_store::Error::TooLarge(LARGEST_MESSAGE).into());
        }
        match content.body {
            Body::Whole(data) if data.is_empty() && is_empty_blob(key) => {}
            _ if key.kind() == Kind::Content => _ = self.blobs.put(key, 0, content).await?,
            Body::Whole(data) => {
                if let Put::Superseded(found) =
                    self.blobs.put(key, version::after(0, flags), data.clone().into()).await?
                {
                    // If this one is superseded too, that is by a write made meanwhile.
                    self.blobs.put(key, version::after(found, flags), data.into()).await?;
                }
            }
            Body::Stream(_) => {
                let put = self.blobs.put(key, version::after(self.version(key).await?, flags), content).await?;
                // A stream cannot be sent again, and losing to a value that no reader sees is no success.
                if let Put::Superseded(found) = put
                    && self.version(key).await? < found
                {
                    return Err(Error::unavailable(HIDDEN));
                }
            }
        }
        self.counters.count(Event::Stored);
        Ok(())
    }

    async fn version(&self, key: &Key) -> Result<u64, Error> {
        let found = self.blobs.stat(std::slice::from_ref(key), false).await?;
        Ok(found.into_iter().flatten().next().map_or(0, |stat| stat.version))
    }

    pub async fn delete(&self, key: &Key) -> Result<bool, Error> {
        let deleted = self.blobs.remove(key).await?;
        self.counters.count(if deleted { Event::Deleted } else { Event::Miss });
        Ok(deleted)
    }
}

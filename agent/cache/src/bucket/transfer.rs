//! Reading and writing a bucket's objects.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Error as Refusal, Key, Kind, Put, Stat, TenantCharge, frame};
use object_store::{GetOptions, GetRange, ObjectStoreExt, WriteMultipart};
use tokio::runtime::Handle;

use super::Bucket;
use super::catalog::Object;
use super::object::{self, MAGIC, Name};
use crate::body::{Chunks, WHOLE, wrong_digest};
use crate::{Blob, Blobs, Body, Content, Error, Read, Shard};

/// S3's smallest part. An object below it is sent in one request.
const PART: usize = 5 << 20;

/// S3 keeps the parts of an upload that is neither finished nor aborted, out of sight of any listing.
struct Unfinished(Option<WriteMultipart>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some((parts, runtime)) = self.0.take().zip(Handle::try_current().ok()) {
            runtime.spawn(parts.abort());
        }
    }
}

impl Bucket {
    fn look_up(&self, key: &Key, renew: bool, counts: fn(&Object) -> bool) -> Option<(Name, Stat)> {
        let catalog = &mut *self.catalog.lock();
        let found = catalog.objects.get_mut(&key.id()).filter(|found| counts(found))?;
        if renew {
            (found.touched, found.uses, catalog.changed) = (self.now(), found.uses.saturating_add(1), true);
        }
        Some((found.name.clone(), Stat { size: object::size(found.charge.bytes()), version: found.name.version }))
    }

    /// Says whether the object is still its key's.
    fn set_missing(&self, name: &Name, missing: bool) -> bool {
        let mut catalog = self.catalog.lock();
        let Some(found) = catalog.objects.get_mut(&name.key.id()).filter(|found| found.name == *name) else {
            return false;
        };
        self.stats.lock().damaged_blobs += u64::from(missing && !found.missing);
        found.missing = missing;
        true
    }

    /// Drops an object that is damaged, unless it has been replaced.
    fn drop_damaged(&self, name: &Name) {
        let mut catalog = self.catalog.lock();
        if catalog.objects.get(&name.key.id()).is_some_and(|found| found.name == *name) {
            catalog.discard(name.key.id());
            self.stats.lock().damaged_blobs += 1;
        }
    }

    async fn fetch(&self, name: &Name, size: u64, offset: u64) -> Result<Option<Body>, Error> {
        let first = (offset / frame::SIZE as u64).min(frame::count(size) - 1);
        let range = GetRange::Offset(MAGIC.len() as u64 + frame::span(size, first).0);
        let object = match self.s3.get_opts(&name.path(&self.prefix), GetOptions::new().with_range(Some(range))).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            found => found?.into_stream().map_err(Error::from).boxed(),
        };
        let mut frames = object::unframe(name, size, first, object);
        let start = frames.try_next().await?.unwrap_or_default();
        let start = start.slice((offset - first * frame::SIZE as u64).min(start.len() as u64) as usize..);
        if first + 1 == frame::count(size) {
            return Ok(Some(Body::Whole(start)));
        }
        let (suspects, name) = (self.suspects.clone(), name.clone());
        let rest =
            frames.inspect_err(move |error| suspects.lock().extend((*error == Error::Damaged).then(|| name.clone())));
        Ok(Some(Body::Stream(stream::iter([Ok(start)]).chain(rest).boxed())))
    }

    /// Drops the objects in which a stream has met damage.
    fn drop_suspects(&self) {
        let suspects = std::mem::take(&mut *self.suspects.lock());
        suspects.iter().for_each(|name| self.drop_damaged(name));
    }

    async fn make_room(&self, charge: &mut TenantCharge, size: u64) -> Result<(), Error> {
        let grow = || {
            let (limits, more) = (self.limits(), object::length(size).saturating_sub(charge.bytes()));
            if size > limits.largest() {
                return Err(Refusal::TooLarge(limits.largest()));
            }
            if more > 0 && self.tenants.live().saturating_add(more) > limits.capacity {
                self.wanted.fetch_max(object::length(size), Relaxed);
                return Err(Refusal::Full);
            }
            charge.grow(more, &limits)
        };
        self.room.patiently(grow).await
    }

    /// Sends the object in one request, or in parts once it proves large.
    async fn send(&self, name: &Name, chunks: Chunks, charge: &mut TenantCharge) -> Result<u64, Error> {
        let (path, mut pieces) = (name.path(&self.prefix), object::pieces(chunks, frame::SIZE));
        let (mut buffer, mut size, mut number) = (MAGIC.to_vec(), 0, 0);
        let (Unfinished(parts), mut turn) = (&mut Unfinished(None), None);
        while let Some(piece) = pieces.try_next().await? {
            size += piece.len() as u64;
            self.make_room(charge, size).await?;
            if turn.is_none() && size > WHOLE as u64 {
                turn = Some(self.uploads.acquire().await);
            }
            buffer.extend_from_slice(&piece);
            buffer.extend(frame::checksum(name.key.id(), name.version, number, &piece));
            number += 1;
            if parts.is_none() && buffer.len() > PART {
                *parts = Some(WriteMultipart::new_with_chunk_size(self.s3.put_multipart(&path).await?, PART));
            }
            if let Some(parts) = parts {
                parts.wait_for_capacity(2).await?;
                parts.put(Bytes::from(std::mem::take(&mut buffer)));
            }
        }
        if object::length(size) != charge.bytes() {
            return Err(Error::Invalid("the body is shorter than was announced".into()));
        }
        match parts.take() {
            Some(parts) => parts.finish().await?,
            None => self.s3.put(&path, buffer.into()).await?,
        };
        Ok(size)
    }

    /// Deletes the objects that once held a key, so that a restart does not find an old value.
    async fn delete_old(&self, key: &Key) -> Result<(), Error> {
        let old: Vec<Name> = self
            .catalog
            .lock()
            .garbage
            .iter()
            .filter(|(name, _)| name.key == *key)
            .map(|(name, _)| name.clone())
            .collect();
        self.delete(&old).await.map(drop)
    }

    /// Deletes garbage, and says how many bytes that freed.
    pub(super) async fn delete(&self, names: &[Name]) -> Result<u64, Error> {
        let paths: Vec<_> = names.iter().map(|name| Ok(name.path(&self.prefix))).collect();
        let mut deleted = self.s3.delete_stream(stream::iter(paths).boxed());
        while let Some(result) = deleted.next().await {
            if !matches!(result, Err(object_store::Error::NotFound { .. })) {
                result?;
            }
        }
        let names: HashSet<&Name> = names.iter().collect();
        Ok(self.catalog.lock().garbage.extract_if(.., |(name, _)| names.contains(name)).map(|(_, length)| length).sum())
    }
}

#[async_trait]
impl Blobs for Bucket {
    async fn get(&self, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
        self.drop_suspects();
        // It goes round again only if the object was replaced while it was being asked for.
        while let Some((name, stat)) = self.look_up(key, read.renew, |object| !object.trashed) {
            match self.fetch(&name, stat.size, read.offset).await {
                Err(Error::Damaged) => self.drop_damaged(&name),
                Err(error) => return Err(error),
                Ok(None) if self.set_missing(&name, true) => break,
                Ok(None) => {}
                Ok(Some(body)) => {
                    self.set_missing(&name, false);
                    self.stats.lock().disk_hits += u64::from(read.renew);
                    return Ok(Some(Blob { stat, body }));
                }
            }
        }
        Ok(None)
    }

    async fn stat(&self, keys: &[Key], renew: bool) -> Result<Vec<Option<Stat>>, Error> {
        self.drop_suspects();
        Ok(keys.iter().map(|key| self.look_up(key, renew, Object::is_shown).map(|(_, stat)| stat)).collect())
    }

    async fn put(&self, key: &Key, version: u64, content: Content) -> Result<Put, Error> {
        self.drop_suspects();
        let (body, is_content) = (content.body.verified(key, wrong_digest)?, key.kind() == Kind::Content);
        if let Some((_, found)) =
            self.look_up(key, is_content, Object::is_shown).filter(|(_, found)| is_content || found.version >= version)
        {
            return body.drain().await.map(|()| if is_content { Put::Stored } else { Put::Superseded(found.version) });
        }
        let (name, mut charge) = (Name::new(key, version), self.tenants.admit(key.tenant())?);
        self.make_room(&mut charge, content.size.unwrap_or(0)).await?;
        if let Err(error) = self.send(&name, body.into_chunks(), &mut charge).await {
            // A request that failed may have been carried out all the same.
            self.catalog.lock().garbage.extend(matches!(error, Error::Unavailable(_)).then_some((name, 0)));
            return Err(error);
        }
        self.stats.lock().written_bytes += charge.bytes();
        let put = {
            let catalog = &mut *self.catalog.lock();
            let old = catalog.objects.get(&key.id());
            // A hidden value gives way to a copy of itself, but not to an older one.
            let stays = |old: &&Object| old.name.version > version || (old.name.version == version && old.is_shown());
            let uses = old.map_or(0, |old| old.uses);
            match old.filter(|old| !is_content && stays(old)).map(|old| old.name.version) {
                Some(newer) => {
                    catalog.garbage.push((name, charge.bytes()));
                    Put::Superseded(newer)
                }
                None => {
                    catalog.discard(key.id());
                    let object = Object { name, charge, touched: self.now(), uses, trashed: false, missing: false };
                    catalog.objects.insert(key.id(), object);
                    Put::Stored
                }
            }
        };
        // If this fails, the next job deletes them.
        let _ = self.delete_old(key).await;
        Ok(put)
    }

    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        let found = self.look_up(key, false, Object::is_shown).is_some();
        self.catalog.lock().discard(key.id());
        self.delete_old(key).await.map(|()| found)
    }
}

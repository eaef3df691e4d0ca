//! Serves reads, writes and deletes from a bucket, and keeps its catalog in step with what S3 holds.

use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use gleaner_store::{ExistingValue, Key, Kind, Put, Stat};

use super::Bucket;
use super::catalog::{Garbage, Object};
use super::object::{self, ObjectName};
use crate::digest::{self, Origin};
use crate::{Blob, BlobStore, Error, Payload, ReadOptions, RecordUse, Shard};

/// What the catalog said about a key's object at the moment of a lookup.
struct Lookup {
    name: ObjectName,
    stat: Stat,
    was_missing: bool,
    /// The value that `Bucket::times_marked_missing` had.
    times_marked_missing: u64,
}

impl Bucket {
    /// Finds a key's object in the catalog, if `is_eligible` accepts it.
    fn look_up(&self, key: &Key, record_use: RecordUse, is_eligible: fn(&Object) -> bool) -> Option<Lookup> {
        let catalog = &mut *self.catalog.lock();
        let object = catalog.objects.get_mut(&key.id()).filter(|object| is_eligible(object))?;
        if record_use.is_yes() {
            object.last_used = self.now();
            object.use_count = object.use_count.saturating_add(1);
            catalog.has_unsaved_changes = true;
        }
        Some(Lookup {
            name: object.name.clone(),
            stat: Stat { size: object::blob_size(object.charge.bytes()), version: object.name.version },
            was_missing: object.is_missing,
            times_marked_missing: self.times_marked_missing.load(Relaxed),
        })
    }

    /// Hides an object for which S3 answered 404. Returns false if the object is no longer its key's current one.
    fn mark_missing(&self, name: &ObjectName) -> bool {
        let mut catalog = self.catalog.lock();
        let Some(object) = catalog.find_by_name(name) else { return false };
        if !object.is_missing {
            object.is_missing = true;
            self.times_marked_missing.fetch_add(1, Relaxed);
            self.stats.lock().damaged_blobs += 1;
        }
        true
    }

    /// Makes an object visible again after S3 has served it.
    ///
    /// This runs on every hit, so it takes the catalog's lock only if the object can be marked as missing: it was
    /// marked at the lookup, or a concurrent read has marked some object since.
    fn clear_missing(&self, lookup: &Lookup) {
        let was_any_marked_since = self.times_marked_missing.load(Relaxed) != lookup.times_marked_missing;
        if !lookup.was_missing && !was_any_marked_since {
            return;
        }
        if let Some(object) = self.catalog.lock().find_by_name(&lookup.name) {
            object.is_missing = false;
        }
    }

    /// Moves a damaged object to the garbage, unless it has already been replaced.
    fn discard_damaged(&self, name: &ObjectName) {
        let mut catalog = self.catalog.lock();
        if catalog.find_by_name(name).is_some() {
            catalog.discard(name.key.id());
            self.stats.lock().damaged_blobs += 1;
        }
    }

    /// Discards the objects in which streamed reads have met damage.
    fn discard_reported_damage(&self) {
        let names = std::mem::take(&mut *self.reported_damage.lock());
        for name in &names {
            self.discard_damaged(name);
        }
    }

    /// Returns how a write ends if its bytes are not needed: the content is already here, or the key has a value that
    /// is no older. Writing content that is already here counts as a use of it.
    fn outcome_without_upload(&self, key: &Key, version: u64) -> Option<Put> {
        let is_content = key.kind() == Kind::Content;
        let existing = self.look_up(key, RecordUse::from(is_content), Object::is_visible)?;
        if is_content {
            Some(Put::Stored)
        } else if existing.stat.version >= version {
            Some(Put::Superseded(existing.stat.version))
        } else {
            None
        }
    }

    /// Deletes the objects that once held a key, so that a restart does not find an old value.
    async fn delete_old_values(&self, key: &Key) -> Result<(), Error> {
        let names: Vec<ObjectName> = {
            let catalog = self.catalog.lock();
            let old_values = catalog.garbage.iter().filter(|garbage| garbage.name.key == *key);
            old_values.map(|garbage| garbage.name.clone()).collect()
        };
        self.delete_garbage(&names).await?;
        Ok(())
    }
}

#[async_trait]
impl BlobStore for Bucket {
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        self.discard_reported_damage();

        // An object that is marked as missing is asked for again, since S3 may have recovered.
        // The loop finds a second object only if the first was replaced while it was being asked for.
        while let Some(lookup) = self.look_up(key, options.record_use, |object| !object.is_trashed) {
            match self.download(&lookup.name, lookup.stat.size, options.offset).await {
                Ok(Some(body)) => {
                    self.clear_missing(&lookup);
                    if options.record_use.is_yes() {
                        self.stats.lock().disk_hits += 1;
                    }
                    return Ok(Some(Blob { stat: lookup.stat, body }));
                }
                Ok(None) => {
                    let is_still_current = self.mark_missing(&lookup.name);
                    if is_still_current {
                        break;
                    }
                }
                Err(Error::Damaged) => self.discard_damaged(&lookup.name),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error> {
        self.discard_reported_damage();
        let stat_of = |key| self.look_up(key, record_use, Object::is_visible).map(|lookup| lookup.stat);
        Ok(keys.iter().map(stat_of).collect())
    }

    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error> {
        self.discard_reported_damage();
        let body = digest::verify(payload.body, key, Origin::Upload)?;
        if let Some(outcome) = self.outcome_without_upload(key, version) {
            body.drain().await?;
            return Ok(outcome);
        }

        let name = ObjectName::new(key, version);
        let mut charge = self.tenants.admit(key.tenant())?;
        self.reserve_space(&mut charge, payload.size.unwrap_or(0)).await?;
        if let Err(error) = self.upload(&name, body.into_chunks(), &mut charge).await {
            // S3 may have carried out a request that seemed to fail, so the object may exist and has to be deleted.
            if matches!(error, Error::Unavailable(_)) {
                self.catalog.lock().garbage.push(Garbage { name, length: 0 });
            }
            return Err(error);
        }
        self.stats.lock().written_bytes += charge.bytes();

        // The key may have a hidden value, or one that was written during the upload.
        let outcome = {
            let mut catalog = self.catalog.lock();
            let old = catalog.objects.get(&key.id());
            let old_value_stays = |old: &Object| {
                ExistingValue { version: old.name.version, is_hidden: !old.is_visible() }
                    .supersedes(key.kind(), version)
            };
            match old {
                Some(old) if old_value_stays(old) => {
                    let old_version = old.name.version;
                    catalog.garbage.push(Garbage { name, length: charge.bytes() });
                    Put::Superseded(old_version)
                }
                _ => {
                    let use_count = old.map_or(0, |old| old.use_count);
                    catalog.discard(key.id());
                    let object = Object { use_count, ..Object::new(name, charge, self.now()) };
                    catalog.objects.insert(key.id(), object);
                    Put::Stored
                }
            }
        };

        // If this fails, the old values stay on the list of garbage, and the next job deletes them.
        let _ = self.delete_old_values(key).await;
        Ok(outcome)
    }

    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        let was_visible = self.look_up(key, RecordUse::No, Object::is_visible).is_some();
        self.catalog.lock().discard(key.id());
        self.delete_old_values(key).await?;
        Ok(was_visible)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use gleaner_store::{Limits, system_clock};

    use super::*;

    async fn bucket_with_one_blob() -> (Bucket, Key) {
        let bucket = Bucket::in_memory(Limits::new(1 << 20), system_clock()).await;
        let key = Key::new(Kind::Opaque, "", "key").unwrap();
        bucket.put(&key, 1, Bytes::from("value").into()).await.unwrap();
        (bucket, key)
    }

    fn look_up_visible(bucket: &Bucket, key: &Key) -> Option<Lookup> {
        bucket.look_up(key, RecordUse::No, Object::is_visible)
    }

    #[tokio::test]
    async fn a_hit_makes_a_missing_object_visible_again() {
        let (bucket, key) = bucket_with_one_blob().await;
        bucket.mark_missing(&look_up_visible(&bucket, &key).unwrap().name);
        assert!(look_up_visible(&bucket, &key).is_none());

        let found = bucket.get(&key, ReadOptions { offset: 0, record_use: RecordUse::Yes }).await.unwrap();
        assert!(found.is_some());
        assert!(look_up_visible(&bucket, &key).is_some());
    }

    #[tokio::test]
    async fn a_hit_clears_a_mark_that_another_read_made_during_its_download() {
        let (bucket, key) = bucket_with_one_blob().await;
        let lookup = look_up_visible(&bucket, &key).unwrap();
        bucket.mark_missing(&lookup.name);

        bucket.clear_missing(&lookup);
        assert!(look_up_visible(&bucket, &key).is_some());
    }
}

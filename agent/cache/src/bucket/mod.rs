//! A shard in an S3 bucket, with the same protection of used blobs and the same limits as a shard on disk.
//!
//! Each shard has a prefix of its own, which only one process uses. That process lists the prefix when it starts, and
//! from then on tracks the objects in its `catalog`. `object` defines how a blob is stored. `blob_store` serves reads
//! and writes, with `download` and `upload` moving the bytes, and `eviction` deletes what the limits do not allow.

mod blob_store;
mod catalog;
mod download;
mod endpoint;
mod eviction;
mod object;
mod upload;

use std::collections::HashSet;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{Clock, Id, Limits, ListedBlob, Micros, Stats, Tenants, TrashAction, Usage};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub use endpoint::{Credentials, Endpoint};

use crate::shard::HOUSEKEEPING_INTERVAL;
use crate::{BlobPages, Error, RunningSurvey, Shard, SpaceWaiter};
use catalog::{Catalog, Garbage, Object, SaveKind};
use eviction::BucketSurvey;
use object::ObjectName;

/// The name of the object in which the blobs' uses are saved.
const USES_OBJECT: &str = "uses";
/// How often the uses are saved, if they have changed: every five minutes.
const SAVE_INTERVAL: Micros = 300_000_000;
/// How many objects a survey or a listing visits each time that it takes the catalog's lock.
const OBJECTS_PER_PAGE: usize = 1024;
/// Each upload in parts holds about three parts in memory.
const MAX_LARGE_UPLOADS: usize = 8;

/// A [`Shard`] that keeps each blob as an object under one prefix of an S3 bucket.
pub struct Bucket {
    s3: Arc<dyn ObjectStore>,
    prefix: Path,
    /// The blocking methods of [`Shard`] and of eviction run their S3 requests on this runtime.
    runtime: Handle,
    clock: Clock,
    limits: RwLock<Arc<Limits>>,
    tenants: Arc<Tenants>,
    catalog: Mutex<Catalog>,
    /// How many times an object has been marked as missing. It changes only under the catalog's lock.
    /// A read checks it without that lock, to learn whether its object may have been marked during the download.
    times_marked_missing: AtomicU64,
    /// The objects in which a streamed read has met damage. A stream outlives the call that started it and cannot
    /// reach the catalog, so it leaves the names here for the next request to discard.
    reported_damage: Arc<Mutex<Vec<ObjectName>>>,
    large_uploads: Semaphore,
    space_waiter: SpaceWaiter,
    /// The length of the largest write that has found the shard full since the last eviction ended, or zero.
    blocked_write_bytes: AtomicU64,
    stats: Mutex<Stats>,
    /// When the uses were last saved. This is `None` once the shard is closed.
    uses_saved_at: Mutex<Option<Micros>>,
}

impl Bucket {
    /// Connects to the bucket, and lists the whole prefix to find the shard's blobs.
    pub async fn open(endpoint: Endpoint, limits: Limits, clock: Clock) -> Result<Self, Error> {
        let prefix = endpoint.prefix.clone();
        let s3 = endpoint.connect()?;
        let prefix = Path::parse(prefix).map_err(|error| Error::Invalid(error.to_string()))?;
        Self::open_prefix(s3, prefix, limits, clock).await
    }

    /// An empty shard whose objects are kept in this process.
    #[cfg(test)]
    pub(crate) async fn in_memory(limits: Limits, clock: Clock) -> Self {
        let s3 = Arc::new(object_store::memory::InMemory::new());
        Self::open_prefix(s3, "shard".into(), limits, clock).await.unwrap()
    }

    async fn open_prefix(s3: Arc<dyn ObjectStore>, prefix: Path, limits: Limits, clock: Clock) -> Result<Self, Error> {
        let tenants = Arc::<Tenants>::default();
        let mut catalog = list_objects(&*s3, &prefix, &tenants, &clock).await?;
        let saved_uses = match s3.get(&uses_path(&prefix)).await {
            Ok(found) => found.bytes().await?,
            Err(object_store::Error::NotFound { .. }) => Bytes::new(),
            Err(error) => return Err(error.into()),
        };
        catalog.apply_saved_uses(&saved_uses, clock());

        let bucket = Self {
            runtime: Handle::current(),
            limits: RwLock::new(Arc::new(limits)),
            catalog: Mutex::new(catalog),
            times_marked_missing: AtomicU64::new(0),
            reported_damage: Arc::default(),
            large_uploads: Semaphore::new(MAX_LARGE_UPLOADS),
            space_waiter: SpaceWaiter::default(),
            blocked_write_bytes: AtomicU64::new(0),
            stats: Mutex::default(),
            uses_saved_at: Mutex::new(Some(clock())),
            s3,
            prefix,
            clock,
            tenants,
        };
        // This replaces the mark of a clean close. If the process is killed, the saved uses must not pass for complete.
        bucket.save_uses(SaveKind::WhileOpen).await?;
        Ok(bucket)
    }

    async fn save_uses(&self, kind: SaveKind) -> Result<(), Error> {
        let bytes = self.catalog.lock().encode_uses(kind);
        self.s3.put(&uses_path(&self.prefix), bytes.into()).await?;
        Ok(())
    }

    /// Calls `visit` for the next page of objects after `cursor`, with the catalog locked, and moves the cursor on.
    /// Returns false if there were no more objects.
    fn visit_page(&self, cursor: &mut Bound<Id>, mut visit: impl FnMut(&Catalog, &Object)) -> bool {
        let catalog = self.catalog.lock();
        let start = *cursor;
        for (id, object) in catalog.objects.range((start, Bound::Unbounded)).take(OBJECTS_PER_PAGE) {
            visit(&catalog, object);
            *cursor = Bound::Excluded(*id);
        }
        *cursor != start
    }

    /// Deletes objects that are on the catalog's list of garbage, and takes them off it. Returns the bytes freed.
    async fn delete_garbage(&self, names: &[ObjectName]) -> Result<u64, Error> {
        let paths: Vec<_> = names.iter().map(|name| Ok(name.path(&self.prefix))).collect();
        let mut results = self.s3.delete_stream(stream::iter(paths).boxed());
        while let Some(result) = results.next().await {
            match result {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }

        let deleted: HashSet<&ObjectName> = names.iter().collect();
        let mut catalog = self.catalog.lock();
        let removed = catalog.garbage.extract_if(.., |garbage| deleted.contains(&garbage.name));
        Ok(removed.map(|garbage| garbage.length).sum())
    }
}

fn uses_path(prefix: &Path) -> Path {
    prefix.clone().join(USES_OBJECT)
}

/// Builds a catalog from a listing of the prefix, and charges each object to its tenant.
/// Of several objects with one key, the one with the highest version is kept and the others are garbage.
async fn list_objects(
    s3: &dyn ObjectStore,
    prefix: &Path,
    tenants: &Arc<Tenants>,
    clock: &Clock,
) -> Result<Catalog, Error> {
    let mut catalog = Catalog::default();
    // What is already stored must be counted, even if it is over a quota.
    let no_quotas = Limits::new(u64::MAX);

    let mut listing = s3.list(Some(prefix));
    while let Some(listed) = listing.try_next().await? {
        let Some(name) = ObjectName::parse(prefix, &listed.location) else { continue };
        let id = name.key.id();
        let is_superseded = catalog.objects.get(&id).is_some_and(|other| other.name.version > name.version);
        if is_superseded {
            catalog.garbage.push(Garbage { name, length: listed.size });
            continue;
        }

        let mut charge = tenants.admit(name.key.tenant())?;
        charge.grow(listed.size, &no_quotas)?;
        let written_at: Micros = listed.last_modified.timestamp_micros().try_into().unwrap_or(0);
        let last_used = written_at.min(clock());
        catalog.discard(id);
        catalog.objects.insert(id, Object::new(name, charge, last_used));
    }
    Ok(catalog)
}

impl Shard for Bucket {
    fn limits(&self) -> Arc<Limits> {
        self.limits.read().clone()
    }

    fn set_limits(&self, limits: Limits) {
        *self.limits.write() = Arc::new(limits);
    }

    fn now(&self) -> Micros {
        (self.clock)()
    }

    fn stats(&self) -> Stats {
        let garbage_bytes = catalog::total_length(&self.catalog.lock().garbage);
        let live_bytes = self.tenants.live_bytes();
        Stats { live_bytes, disk_bytes: live_bytes + garbage_bytes, ..*self.stats.lock() }
    }

    fn usage(&self) -> Vec<Usage> {
        self.tenants.usage().into_iter().filter(|usage| usage.blobs > 0 || usage.refused_write_bytes > 0).collect()
    }

    fn space_waiter(&self) -> &SpaceWaiter {
        &self.space_waiter
    }

    fn refused_write_bytes(&self) -> u64 {
        self.blocked_write_bytes.load(Relaxed)
    }

    /// A bucket is on no filesystem, so none can need space back from it.
    fn survey(self: Arc<Self>, _bytes_to_free: u64) -> Box<dyn RunningSurvey> {
        Box::new(BucketSurvey::new(self))
    }

    fn list(self: Arc<Self>) -> BlobPages {
        let mut cursor = Bound::Unbounded;
        Box::new(std::iter::from_fn(move || {
            let mut page = Vec::new();
            let found_any = self.visit_page(&mut cursor, |catalog, object| page.push(catalog.describe(object)));
            found_any.then_some(Ok(page))
        }))
    }

    fn apply_trash_action(&self, blob: &ListedBlob, action: TrashAction) -> Result<bool, Error> {
        let mut catalog = self.catalog.lock();
        let id = blob.key.id();
        let now = self.now();

        let is_unchanged = catalog.objects.get(&id).is_some_and(|object| catalog.describe(object) == *blob);
        if !is_unchanged {
            return Ok(false);
        }
        let is_allowed = match action {
            TrashAction::Restore | TrashAction::Delete => blob.trashed,
            TrashAction::Trash | TrashAction::Evict => {
                !blob.trashed && !self.limits().is_protected(blob.last_used, now)
            }
        };
        if !is_allowed {
            return Ok(false);
        }

        if matches!(action, TrashAction::Evict | TrashAction::Delete) {
            catalog.discard(id);
        } else if let Some(object) = catalog.objects.get_mut(&id) {
            object.is_trashed = action == TrashAction::Trash;
            object.last_used = now;
        }
        catalog.has_unsaved_changes = true;
        Ok(true)
    }

    /// There is nothing to do: S3 keeps every write that it acknowledged, and a crash restores all of the trash.
    fn sync(&self) -> Result<(), Error> {
        Ok(())
    }

    fn wait_and_housekeep(&self) -> Result<(), Error> {
        std::thread::sleep(HOUSEKEEPING_INTERVAL);

        // The lock is held during the save, so that this save cannot overwrite the last one, which `close` makes.
        let mut saved_at = self.uses_saved_at.lock();
        let is_due = saved_at.is_some_and(|then| self.now().saturating_sub(then) > SAVE_INTERVAL);
        if !is_due {
            return Ok(());
        }
        let has_changes = std::mem::take(&mut self.catalog.lock().has_unsaved_changes);
        if !has_changes {
            return Ok(());
        }

        *saved_at = Some(self.now());
        let result = self.runtime.block_on(self.save_uses(SaveKind::WhileOpen));
        if result.is_err() {
            self.catalog.lock().has_unsaved_changes = true;
        }
        result
    }

    fn close(&self) -> Result<(), Error> {
        let mut saved_at = self.uses_saved_at.lock();
        let was_open = saved_at.take().is_some();
        if was_open {
            self.runtime.block_on(self.save_uses(SaveKind::OnClose))?;
        }
        Ok(())
    }
}

//! A shard in an S3 bucket, with the same leases and limits as one on a disk. One process has each prefix.

mod catalog;
mod collect;
mod endpoint;
mod object;
mod transfer;

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::TryStreamExt;
use gleaner_store::{Clock, Limits, ListedBlob, Micros, Stats, Tenants, TrashAction, Usage};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub use endpoint::{Credentials, Endpoint};

use crate::{Error, Listing, RunningSurvey, Shard, SpaceWaiter};
use catalog::{Catalog, Object};
use object::Name;

const USES: &str = "uses";
const SAVE_EVERY: Micros = 300_000_000;
const PAGE: usize = 1024;

pub struct Bucket {
    s3: Arc<dyn ObjectStore>,
    prefix: Path,
    runtime: Handle,
    clock: Clock,
    limits: RwLock<Arc<Limits>>,
    tenants: Arc<Tenants>,
    catalog: Mutex<Catalog>,
    /// Objects in which a stream has met damage. It outlives the call that started it, so it leaves them here.
    suspects: Arc<Mutex<Vec<Name>>>,
    /// Each upload in parts holds about three of them in memory.
    uploads: Semaphore,
    room: SpaceWaiter,
    wanted: AtomicU64,
    stats: Mutex<Stats>,
    /// When the uses were last saved. `None` once the shard is closed.
    saved: Mutex<Option<Micros>>,
}

impl Bucket {
    /// Lists the whole prefix.
    pub async fn open(endpoint: Endpoint, limits: Limits, clock: Clock) -> Result<Self, Error> {
        let (s3, prefix) = endpoint.connect()?;
        let (tenants, mut catalog, unlimited) = (Arc::<Tenants>::default(), Catalog::default(), Limits::new(u64::MAX));
        let mut listing = s3.list(Some(&prefix));
        while let Some(found) = listing.try_next().await? {
            let Some(name) = Name::parse(&prefix, &found.location) else { continue };
            let id = name.key.id();
            if catalog.objects.get(&id).is_some_and(|other| other.name.version > name.version) {
                catalog.garbage.push((name, found.size));
                continue;
            }
            let mut charge = tenants.admit(name.key.tenant())?;
            charge.grow(found.size, &unlimited)?;
            let touched = found.last_modified.timestamp_micros().try_into().unwrap_or(0).min(clock());
            catalog.discard(id);
            catalog.objects.insert(id, Object { name, charge, touched, uses: 0, trashed: false, missing: false });
        }
        let uses = match s3.get(&prefix.clone().join(USES)).await {
            Err(object_store::Error::NotFound { .. }) => Default::default(),
            found => found?.bytes().await?,
        };
        catalog.apply_uses(&uses, clock());
        let bucket = Self {
            runtime: Handle::current(),
            limits: RwLock::new(Arc::new(limits)),
            catalog: Mutex::new(catalog),
            suspects: Arc::default(),
            uploads: Semaphore::new(8),
            room: SpaceWaiter::default(),
            wanted: 0.into(),
            stats: Mutex::default(),
            saved: Mutex::new(Some(clock())),
            s3,
            prefix,
            clock,
            tenants,
        };
        // From here on, what is saved must not pass for complete.
        bucket.save_uses(false).await.map(|()| bucket)
    }

    async fn save_uses(&self, closing: bool) -> Result<(), Error> {
        let bytes = self.catalog.lock().encode_uses(closing);
        Ok(self.s3.put(&self.prefix.clone().join(USES), bytes.into()).await.map(drop)?)
    }

    /// Calls `visit` for the next objects after `cursor`, and says whether there were any.
    fn page(&self, cursor: &mut Bound<gleaner_store::Id>, mut visit: impl FnMut(&Catalog, &Object)) -> bool {
        let (catalog, from) = (self.catalog.lock(), *cursor);
        for (id, object) in catalog.objects.range((from, Bound::Unbounded)).take(PAGE) {
            visit(&catalog, object);
            *cursor = Bound::Excluded(*id);
        }
        *cursor != from
    }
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
        let garbage: u64 = self.catalog.lock().garbage.iter().map(|(_, length)| length).sum();
        Stats { live_bytes: self.tenants.live(), disk_bytes: self.tenants.live() + garbage, ..*self.stats.lock() }
    }

    fn usage(&self) -> Vec<Usage> {
        self.tenants.usage().into_iter().filter(|usage| usage.blobs > 0 || usage.wanted > 0).collect()
    }

    fn space_waiter(&self) -> &SpaceWaiter {
        &self.room
    }

    fn wanted(&self) -> u64 {
        self.wanted.load(Relaxed)
    }

    fn survey(self: Arc<Self>, _shed: u64) -> Box<dyn RunningSurvey> {
        Box::new(collect::Survey::new(self))
    }

    fn list(self: Arc<Self>) -> Listing {
        let mut cursor = Bound::Unbounded;
        Box::new(std::iter::from_fn(move || {
            let mut page = Vec::new();
            self.page(&mut cursor, |catalog, object| page.push(catalog.listed(object))).then_some(Ok(page))
        }))
    }

    fn apply_trash_action(&self, blob: &ListedBlob, how: TrashAction) -> Result<bool, Error> {
        let (mut catalog, id, now) = (self.catalog.lock(), blob.key.id(), self.now());
        let unchanged = catalog.objects.get(&id).is_some_and(|object| catalog.listed(object) == *blob);
        let restores = how == TrashAction::Restore;
        if !unchanged || blob.trashed != restores || (!restores && self.limits().is_leased(blob.touched, now)) {
            return Ok(false);
        }
        match catalog.objects.get_mut(&id).filter(|_| how != TrashAction::Evict) {
            Some(object) => (object.trashed, object.touched) = (!restores, now),
            None => catalog.discard(id),
        }
        catalog.changed = true;
        Ok(true)
    }

    /// S3 has what it acknowledged, and a crash restores all of a bucket's trash.
    fn sync(&self) -> Result<(), Error> {
        Ok(())
    }

    fn housekeep(&self) -> Result<(), Error> {
        std::thread::sleep(Duration::from_secs(1));
        let mut saved = self.saved.lock();
        let due = saved.is_some_and(|then| self.now().saturating_sub(then) > SAVE_EVERY);
        if !due || !std::mem::take(&mut self.catalog.lock().changed) {
            return Ok(());
        }
        *saved = Some(self.now());
        self.runtime.block_on(self.save_uses(false)).inspect_err(|_| self.catalog.lock().changed = true)
    }

    fn close(&self) -> Result<(), Error> {
        self.saved.lock().take().map_or(Ok(()), |_| self.runtime.block_on(self.save_uses(true)))
    }
}

//! The store on this node's disk.
//!
//! What is in memory or in the page cache is served on the caller's thread, and so is a small write,
//! which goes no further than the page cache. Whatever may wait for the disk gets a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{
    Cursor, Estimate, Key, Leftovers, Limits, ListedBlob, Micros, Plan, Put, Reader, Stat, Stats, Store, Survey,
    TrashAction, Usage, WorkDone, frame,
};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::body::wrong_digest;
use crate::{
    Blob, Blobs, Body, Content, Error, Listing, MaintenanceTask, Read, RunningSurvey, Shard, SpaceWaiter, SurveyResult,
};

type Shelf = Arc<Mutex<Leftovers>>;

pub struct DiskShard {
    store: Arc<Store>,
    room: SpaceWaiter,
    shelf: Shelf,
}

impl DiskShard {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, room: SpaceWaiter::default(), shelf: Shelf::default() }
    }

    async fn stat_one(&self, key: &Key, renew: bool) -> Result<Option<Stat>, Error> {
        if !self.store.is_unsure(key) {
            return Ok(self.store.stat(key, renew)?);
        }
        let (store, key) = (self.store.clone(), key.clone());
        Ok(spawn_blocking(move || store.stat(&key, renew)).await??)
    }
}

async fn read_frame(reader: &Arc<Reader>, number: u64) -> Result<Bytes, Error> {
    if let Some(data) = reader.read_at_once(number) {
        return Ok(data);
    }
    let reader = reader.clone();
    Ok(spawn_blocking(move || reader.read(number)).await??)
}

#[async_trait]
impl Blobs for DiskShard {
    async fn get(&self, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
        let Some(reader) = self.store.find(key, read.renew)?.map(Arc::new) else { return Ok(None) };
        let (stat, frames) = (reader.stat(), reader.frames());
        let number = (read.offset / frame::SIZE as u64).min(frames - 1);
        // Damage in the first frame is still in time to be a plain miss.
        let first = match read_frame(&reader, number).await {
            Err(Error::Damaged) => return Ok(None),
            result => result?,
        };
        let first = first.slice((read.offset - number * frame::SIZE as u64).min(first.len() as u64) as usize..);
        if number + 1 == frames {
            return Ok(Some(Blob { stat, body: Body::Whole(first) }));
        }
        let rest = stream::iter(number + 1..frames).then(move |number| {
            let reader = reader.clone();
            async move { read_frame(&reader, number).await }
        });
        Ok(Some(Blob { stat, body: Body::Stream(stream::iter([Ok(first)]).chain(rest).boxed()) }))
    }

    async fn stat(&self, keys: &[Key], renew: bool) -> Result<Vec<Option<Stat>>, Error> {
        let mut found = Vec::with_capacity(keys.len());
        for key in keys {
            found.push(self.stat_one(key, renew).await?);
            tokio::task::consume_budget().await;
        }
        Ok(found)
    }

    async fn put(&self, key: &Key, version: u64, content: Content) -> Result<Put, Error> {
        if self.store.is_unsure(key) {
            self.stat_one(key, false).await?;
        }
        let mut chunks = match content.body.verified(key, wrong_digest)? {
            Body::Whole(data) => return self.room.patiently(|| self.store.put(key, version, &data)).await,
            Body::Stream(chunks) => chunks,
        };
        if let Some(done) = self.store.settled(key, version)? {
            return Body::Stream(chunks).drain().await.map(|()| done);
        }
        let mut upload = self.room.patiently(|| self.store.upload(key, version, content.size)).await?;
        while let Some(chunk) = chunks.try_next().await? {
            self.room.patiently(|| upload.reserve(chunk.len() as u64)).await?;
            upload = spawn_blocking(move || upload.write(&chunk).map(|()| upload)).await??;
        }
        Ok(spawn_blocking(|| upload.finish()).await??)
    }

    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        Ok(self.store.remove(key)?)
    }
}

impl Shard for DiskShard {
    fn limits(&self) -> Arc<Limits> {
        self.store.limits()
    }

    fn set_limits(&self, limits: Limits) {
        self.store.set_limits(limits);
    }

    fn now(&self) -> Micros {
        self.store.now()
    }

    fn stats(&self) -> Stats {
        self.store.stats()
    }

    fn usage(&self) -> Vec<Usage> {
        self.store.usage()
    }

    fn space_waiter(&self) -> &SpaceWaiter {
        &self.room
    }

    fn wanted(&self) -> u64 {
        self.store.wanted()
    }

    fn survey(self: Arc<Self>, shed: u64) -> Box<dyn RunningSurvey> {
        Box::new(Looking(Survey::new(&self.store, shed), self.shelf.clone()))
    }

    fn list(self: Arc<Self>) -> Listing {
        let mut cursor = Cursor::default();
        Box::new(std::iter::from_fn(move || self.store.list(&mut cursor).map_err(Error::from).transpose()))
    }

    fn apply_trash_action(&self, blob: &ListedBlob, how: TrashAction) -> Result<bool, Error> {
        Ok(self.store.apply_trash_action(blob, how)?)
    }

    fn sync(&self) -> Result<(), Error> {
        Ok(self.store.sync()?)
    }

    fn housekeep(&self) -> Result<(), Error> {
        self.store.wait_for_chores(Duration::from_secs(1));
        self.store.evict_memory();
        Ok(self.store.housekeep()?)
    }

    fn close(&self) -> Result<(), Error> {
        Ok(self.store.close()?)
    }
}

struct Looking(Survey, Shelf);

impl RunningSurvey for Looking {
    fn advance(&mut self) -> Option<SurveyResult> {
        let plan = self.0.advance()?;
        Some(SurveyResult {
            totals: plan.totals,
            task: Box::new(Collecting { plan, shelf: self.1.clone(), begun: false }),
        })
    }
}

/// A plan that takes up what the one before it left half done.
struct Collecting {
    plan: Plan,
    shelf: Shelf,
    begun: bool,
}

impl MaintenanceTask for Collecting {
    fn is_done(&self) -> bool {
        self.plan.is_done()
    }

    fn estimate(&self, effort: u64) -> Estimate {
        self.plan.estimate(effort)
    }

    fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        if !std::mem::replace(&mut self.begun, true) {
            self.plan.resume(std::mem::take(&mut self.shelf.lock()));
        }
        Ok(self.plan.step(budget)?)
    }

    fn reclaims(&self) -> bool {
        self.plan.reclaims()
    }

    fn is_partial(&self) -> bool {
        self.plan.partial
    }

    fn pause(&mut self) {
        self.plan.pause();
    }
}

impl Drop for Collecting {
    fn drop(&mut self) {
        if self.begun {
            *self.shelf.lock() = self.plan.leftovers();
        }
    }
}

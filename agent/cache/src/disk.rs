//! A shard on this node's disk. It adapts the blocking [`Store`] to the server's async threads.
//!
//! What is in memory or in the page cache is served on the caller's thread. So is a small write, which goes no further
//! than the page cache. Whatever may wait for the disk runs on a blocking thread.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use gleaner_store::{
    Cursor, Estimate, Key, Limits, ListedBlob, Micros, Plan, Put, Reader, Stat, Stats, Store, Survey, TrashAction,
    UnfinishedWork, Usage, WorkDone,
};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use crate::body::Chunks;
use crate::digest::{self, Origin};
use crate::shard::{HOUSEKEEPING_INTERVAL, ReadStart};
use crate::{
    Blob, BlobPages, BlobStore, Body, Error, MaintenanceTask, Payload, ReadOptions, RecordUse, RunningSurvey, Shard,
    SpaceWaiter, SurveyResult,
};

/// The compaction or patrol that the last plan left half done, kept for the next plan to resume.
type SharedUnfinishedWork = Arc<Mutex<UnfinishedWork>>;

/// A [`Shard`] that keeps its blobs in a [`Store`] on disk.
pub struct DiskShard {
    store: Arc<Store>,
    space_waiter: SpaceWaiter,
    unfinished_work: SharedUnfinishedWork,
}

impl DiskShard {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, space_waiter: SpaceWaiter::default(), unfinished_work: SharedUnfinishedWork::default() }
    }

    async fn stat_one(&self, key: &Key, record_use: RecordUse) -> Result<Option<Stat>, Error> {
        let needs_disk_read = self.store.is_unverified(key);
        if !needs_disk_read {
            return Ok(self.store.stat(key, record_use.is_yes())?);
        }
        let store = self.store.clone();
        let key = key.clone();
        Ok(spawn_blocking(move || store.stat(&key, record_use.is_yes())).await??)
    }

    async fn put_stream(&self, key: &Key, version: u64, size: Option<u64>, mut chunks: Chunks) -> Result<Put, Error> {
        if let Some(outcome) = self.store.outcome_without_writing(key, version)? {
            // The store does not need these bytes, but the writer must still hear of any error in them.
            Body::Stream(chunks).drain().await?;
            return Ok(outcome);
        }

        let mut upload = self.space_waiter.retry_while_full(|| self.store.upload(key, version, size)).await?;
        while let Some(chunk) = chunks.try_next().await? {
            self.space_waiter.retry_while_full(|| upload.reserve(chunk.len() as u64)).await?;
            upload = spawn_blocking(move || upload.write(&chunk).map(|()| upload)).await??;
        }
        Ok(spawn_blocking(|| upload.finish()).await??)
    }
}

async fn read_frame(reader: &Arc<Reader>, frame_number: u64) -> Result<Bytes, Error> {
    if let Some(data) = reader.read_if_cached(frame_number) {
        return Ok(data);
    }
    let reader = reader.clone();
    Ok(spawn_blocking(move || reader.read(frame_number)).await??)
}

#[async_trait]
impl BlobStore for DiskShard {
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        let Some(reader) = self.store.find(key, options.record_use.is_yes())? else { return Ok(None) };
        let reader = Arc::new(reader);
        let stat = reader.stat();
        let frame_count = reader.frames();

        let start = ReadStart::new(options.offset, frame_count);
        let first_frame = match read_frame(&reader, start.frame_number).await {
            Ok(data) => data,
            // Nothing has been sent yet, so damage in the first frame can be reported as a plain miss.
            Err(Error::Damaged) => return Ok(None),
            Err(error) => return Err(error),
        };
        let first_chunk = start.skip_to_offset(&first_frame);
        if start.frame_number + 1 == frame_count {
            return Ok(Some(Blob { stat, body: Body::Whole(first_chunk) }));
        }

        let later_frames = stream::iter(start.frame_number + 1..frame_count).then(move |frame_number| {
            let reader = reader.clone();
            async move { read_frame(&reader, frame_number).await }
        });
        Ok(Some(Blob { stat, body: Body::starting_with(first_chunk, later_frames) }))
    }

    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error> {
        let mut stats = Vec::with_capacity(keys.len());
        for key in keys {
            stats.push(self.stat_one(key, record_use).await?);
            // Most lookups never wait, so a long list would otherwise hold up the other requests on this thread.
            tokio::task::consume_budget().await;
        }
        Ok(stats)
    }

    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error> {
        // The write looks up the key's present value. If that takes a disk read, do it on a blocking thread first.
        if self.store.is_unverified(key) {
            self.stat_one(key, RecordUse::No).await?;
        }

        match digest::verify(payload.body, key, Origin::Upload)? {
            Body::Whole(data) => self.space_waiter.retry_while_full(|| self.store.put(key, version, &data)).await,
            Body::Stream(chunks) => self.put_stream(key, version, payload.size, chunks).await,
        }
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
        &self.space_waiter
    }

    fn refused_write_bytes(&self) -> u64 {
        self.store.refused_write_bytes()
    }

    fn survey(self: Arc<Self>, bytes_to_free: u64) -> Box<dyn RunningSurvey> {
        let survey = Survey::new(&self.store, bytes_to_free);
        Box::new(DiskSurvey { survey, unfinished_work: self.unfinished_work.clone() })
    }

    fn list(self: Arc<Self>) -> BlobPages {
        let mut cursor = Cursor::default();
        Box::new(std::iter::from_fn(move || self.store.list(&mut cursor).map_err(Error::from).transpose()))
    }

    fn apply_trash_action(&self, blob: &ListedBlob, action: TrashAction) -> Result<bool, Error> {
        Ok(self.store.apply_trash_action(blob, action)?)
    }

    fn sync(&self) -> Result<(), Error> {
        Ok(self.store.sync()?)
    }

    fn wait_and_housekeep(&self) -> Result<(), Error> {
        self.store.wait_for_memory_pressure(HOUSEKEEPING_INTERVAL);
        self.store.evict_memory();
        Ok(self.store.housekeep()?)
    }

    fn close(&self) -> Result<(), Error> {
        Ok(self.store.close()?)
    }
}

struct DiskSurvey {
    survey: Survey,
    unfinished_work: SharedUnfinishedWork,
}

impl RunningSurvey for DiskSurvey {
    fn advance(&mut self) -> Option<SurveyResult> {
        let plan = self.survey.advance()?;
        let totals = plan.totals;
        let task = DiskMaintenance { plan, unfinished_work: self.unfinished_work.clone(), has_started: false };
        Some(SurveyResult { totals, task: Box::new(task) })
    }
}

/// Runs a store's plan of eviction, compaction and patrol.
///
/// At its first step it takes over what the plan before it left half done. When it is dropped it leaves its own
/// unfinished work for the next plan. A plan that never runs does neither.
struct DiskMaintenance {
    plan: Plan,
    unfinished_work: SharedUnfinishedWork,
    has_started: bool,
}

impl MaintenanceTask for DiskMaintenance {
    fn is_done(&self) -> bool {
        self.plan.is_done()
    }

    fn estimate(&self, max_effort: u64) -> Estimate {
        self.plan.estimate(max_effort)
    }

    fn step(&mut self, max_effort: u64) -> Result<WorkDone, Error> {
        if !self.has_started {
            self.has_started = true;
            self.plan.resume(std::mem::take(&mut self.unfinished_work.lock()));
        }
        Ok(self.plan.step(max_effort)?)
    }

    fn frees_space(&self) -> bool {
        self.plan.frees_space()
    }

    fn is_partial(&self) -> bool {
        self.plan.partial
    }

    fn pause(&mut self) {
        self.plan.pause();
    }
}

impl Drop for DiskMaintenance {
    fn drop(&mut self) {
        if self.has_started {
            *self.unfinished_work.lock() = self.plan.take_unfinished_work();
        }
    }
}

//! How a worker hears of its shard's changes, and of its end.

use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;

use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;
use tokio::sync::Notify;

use crate::host::lock;

pub struct Inbox {
    uid: Option<String>,
    /// `None` once the worker is to stop.
    shard: Mutex<Option<Arc<CacheShard>>>,
    pub(super) thread: OnceLock<Thread>,
    pub(super) done: Notify,
}

impl Inbox {
    pub(super) fn new(shard: Arc<CacheShard>) -> Self {
        Self {
            uid: shard.metadata.uid.clone(),
            shard: Mutex::new(Some(shard)),
            thread: OnceLock::new(),
            done: Notify::new(),
        }
    }

    /// False for a new object of the same name.
    pub fn is_for(&self, shard: &CacheShard) -> bool {
        self.uid == shard.metadata.uid
    }

    pub fn put(&self, shard: CacheShard) {
        self.set(Some(Arc::new(shard)));
    }

    pub fn close(&self) {
        self.set(None);
    }

    /// Waits for the worker to end, after `close`.
    pub async fn ended(&self) {
        self.done.notified().await;
    }

    fn set(&self, shard: Option<Arc<CacheShard>>) {
        *lock(&self.shard) = shard;
        self.thread.get().into_iter().for_each(Thread::unpark);
    }

    pub(super) fn latest(&self) -> Option<Arc<CacheShard>> {
        lock(&self.shard).clone()
    }

    /// Whether the shard still exists with the spec of `known`, and has the same orders for retain.
    pub(super) fn is_still(&self, known: &CacheShard) -> bool {
        lock(&self.shard).as_ref().is_some_and(|shard| {
            let same = |key: &&str| shard.annotations().get(*key) == known.annotations().get(*key);
            let orders = [names::RETAIN_FILTER, names::APPROVE_RETAIN, names::RESTORE];
            shard.metadata.generation == known.metadata.generation
                && (known.spec.config.retain.is_none() || orders.iter().all(same))
        })
    }
}

//! The channel from the supervisor to one worker: the latest CacheShard, or the request to stop.

use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};

use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;
use tokio::sync::Notify;

use crate::host::lock;

/// The annotations that tell retain what to do. A change in one of them stops a running job, as an edit of the spec does.
const RETAIN_ANNOTATIONS: [&str; 3] = [names::RETAIN_FILTER, names::APPROVE_RETAIN, names::RESTORE];

/// Holds only the latest version of one CacheShard, and wakes the worker's thread when that changes.
pub struct Inbox {
    uid: Option<String>,
    /// `None` once the worker has been told to stop.
    shard: Mutex<Option<Arc<CacheShard>>>,
    worker_thread: OnceLock<Thread>,
    worker_ended: Notify,
}

// The supervisor's side.
impl Inbox {
    /// Whether `shard` is the object that this worker is for, and not a new one of the same name.
    pub fn is_for(&self, shard: &CacheShard) -> bool {
        self.uid == shard.metadata.uid
    }

    pub fn update(&self, shard: CacheShard) {
        self.set(Some(Arc::new(shard)));
    }

    /// Tells the worker to stop.
    pub fn close(&self) {
        self.set(None);
    }

    /// Waits for the worker to end, after [`Self::close`].
    pub async fn worker_ended(&self) {
        self.worker_ended.notified().await;
    }

    fn set(&self, shard: Option<Arc<CacheShard>>) {
        *lock(&self.shard) = shard;
        if let Some(thread) = self.worker_thread.get() {
            thread.unpark();
        }
    }
}

// The worker's side.
impl Inbox {
    pub(super) fn new(shard: Arc<CacheShard>) -> Self {
        Self {
            uid: shard.metadata.uid.clone(),
            shard: Mutex::new(Some(shard)),
            worker_thread: OnceLock::new(),
            worker_ended: Notify::new(),
        }
    }

    pub(super) fn wake_this_thread_on_changes(&self) {
        self.worker_thread.get_or_init(thread::current);
    }

    /// The latest version of the shard, or `None` if the worker is to stop.
    pub(super) fn latest(&self) -> Option<Arc<CacheShard>> {
        lock(&self.shard).clone()
    }

    /// Whether a job that was planned for `known` is still what the shard asks for.
    pub(super) fn is_unchanged_since(&self, known: &CacheShard) -> bool {
        let latest = lock(&self.shard);
        let Some(latest) = latest.as_ref() else { return false };
        if latest.metadata.generation != known.metadata.generation {
            return false;
        }
        let is_same = |key: &&str| latest.annotations().get(*key) == known.annotations().get(*key);
        known.spec.config.retain.is_none() || RETAIN_ANNOTATIONS.iter().all(is_same)
    }

    pub(super) fn report_ended(&self) {
        self.worker_ended.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::run::testing::shard;

    #[test]
    fn a_job_is_stopped_by_an_edit_a_restore_request_or_the_end_of_the_shard() {
        let known = shard(json!({"retain": {"source": "catalog"}}));
        let inbox = Inbox::new(Arc::new(known.clone()));
        let survives = |change: &dyn Fn(&mut CacheShard)| {
            let mut changed = known.clone();
            change(&mut changed);
            inbox.update(changed);
            inbox.is_unchanged_since(&known)
        };
        let annotated = |key: &str| Some([(key.to_owned(), "1".to_owned())].into());

        assert!(survives(&|shard| shard.metadata.annotations = annotated(names::RUN_NOW)));
        assert!(!survives(&|shard| shard.metadata.annotations = annotated(names::RESTORE)));
        assert!(!survives(&|shard| shard.metadata.generation = Some(2)));
        assert!(survives(&|shard| shard.status = Some(Default::default())));
        inbox.close();
        assert!(!inbox.is_unchanged_since(&known));
    }
}

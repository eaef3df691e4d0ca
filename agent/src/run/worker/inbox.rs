//! The channel from the supervisor to one worker: the latest assignment, or the request to stop.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};

use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;

use crate::host::lock;
use crate::run::assignment::Assignment;

/// The annotations that tell retain what to do. A change in one of them stops a running job, as an edit of the spec does.
const RETAIN_ANNOTATIONS: [&str; 3] = [names::RETAIN_FILTER, names::APPROVE_RETAIN, names::RESTORE];

/// Holds only the latest assignment of one CacheShard, and wakes the worker's thread when that changes.
pub struct Inbox {
    uid: Option<String>,
    /// `None` once the worker has been told to stop.
    assignment: Mutex<Option<Arc<Assignment>>>,
    worker_thread: OnceLock<Thread>,
    has_worker_ended: AtomicBool,
}

// The supervisor's side.
impl Inbox {
    /// Whether `shard` is the object that this worker is for, and not a new one of the same name.
    pub fn is_for(&self, shard: &CacheShard) -> bool {
        self.uid == shard.metadata.uid
    }

    pub fn update(&self, assignment: Assignment) {
        let is_new = lock(&self.assignment).as_deref() != Some(&assignment);
        if is_new {
            self.set(Some(Arc::new(assignment)));
        }
    }

    /// Tells the worker to stop.
    pub fn close(&self) {
        self.set(None);
    }

    /// Whether the worker has ended and released all that it held, after [`Self::close`].
    pub fn has_worker_ended(&self) -> bool {
        self.has_worker_ended.load(Ordering::Acquire)
    }

    fn set(&self, assignment: Option<Arc<Assignment>>) {
        *lock(&self.assignment) = assignment;
        if let Some(thread) = self.worker_thread.get() {
            thread.unpark();
        }
    }
}

// The worker's side.
impl Inbox {
    pub(super) fn new(assignment: Arc<Assignment>) -> Self {
        Self {
            uid: assignment.shard.metadata.uid.clone(),
            assignment: Mutex::new(Some(assignment)),
            worker_thread: OnceLock::new(),
            has_worker_ended: AtomicBool::new(false),
        }
    }

    pub(super) fn wake_this_thread_on_changes(&self) {
        self.worker_thread.get_or_init(thread::current);
    }

    /// The latest assignment, or `None` if the worker is to stop.
    pub(super) fn latest(&self) -> Option<Arc<Assignment>> {
        lock(&self.assignment).clone()
    }

    /// Whether a job that was planned for `known` is still wanted and allowed.
    pub(super) fn is_unchanged_since(&self, known: &Assignment) -> bool {
        let latest = lock(&self.assignment);
        let Some(latest) = latest.as_ref() else { return false };
        if !latest.keeps_driver_of(known) || latest.no_jobs != known.no_jobs {
            return false;
        }
        let is_same = |key: &&str| latest.shard.annotations().get(*key) == known.shard.annotations().get(*key);
        known.shard.spec.config.retain.is_none() || RETAIN_ANNOTATIONS.iter().all(is_same)
    }

    pub(super) fn report_ended(&self) {
        self.has_worker_ended.store(true, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::conditions::{Problem, Reason};
    use serde_json::json;

    use super::*;
    use crate::run::testing::{assignment, shard};

    #[test]
    fn a_job_is_stopped_by_an_edit_a_restore_request_or_the_end_of_the_shard() {
        let known = assignment(shard(json!({"retain": {"source": "catalog"}})));
        let inbox = Inbox::new(Arc::new(known.clone()));
        let survives = |change: &dyn Fn(&mut CacheShard)| {
            let mut changed = CacheShard::clone(&known.shard);
            change(&mut changed);
            inbox.update(assignment(changed));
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

    #[test]
    fn a_job_is_stopped_by_a_switch_or_an_overlap_that_comes_with_no_edit() {
        let known = assignment(shard(json!({})));
        let problem = |reason| Some(Problem::new(reason, ""));
        for changed in [
            assignment(shard(json!({"suspend": true}))),
            assignment(shard(json!({"observe": true}))),
            assignment(shard(json!({"dryRun": true}))),
            Assignment { overlap: problem(Reason::PathOverlap), ..known.clone() },
            Assignment { no_jobs: problem(Reason::Progressing), ..known.clone() },
        ] {
            assert!(!Inbox::new(Arc::new(changed)).is_unchanged_since(&known));
        }
    }
}

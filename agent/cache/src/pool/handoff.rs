//! Hinted handoff: delivers the writes that an owner missed, once it is back.
//! No read has asked for these copies, so they wait for a token.

use std::sync::Arc;

use gleaner_store::{Estimate, Key, WorkDone};
use tokio::runtime::Handle;

use super::view::View;
use super::{Pool, replicas};
use crate::{Error, MaintenanceTask, RecordUse};

/// The effort that one hint counts as, apart from the bytes that are sent for it.
const HINT_EFFORT: u64 = 64 << 10;

impl Pool {
    /// Whether there are hints, and every member that they might be for is up.
    pub fn can_hand_off(&self) -> bool {
        !self.queues.hints.is_empty() && self.placement_fingerprint().is_some()
    }

    /// Returns a task that delivers the hints whose owners are all up, or `None` if there are no such hints.
    /// The task's steps block on `runtime`.
    pub fn handoff_task(self: &Arc<Self>, runtime: &Handle) -> Option<Box<dyn MaintenanceTask>> {
        let view = self.view().ok()?;
        let mut keys = self.queues.hints.to_vec();
        keys.retain(|key| view.candidates(key).owners().iter().all(|owner| view.members[*owner].is_up()));
        if keys.is_empty() {
            return None;
        }
        Some(Box::new(Handoff { pool: self.clone(), runtime: runtime.clone(), view, keys }))
    }
}

struct Handoff {
    pool: Arc<Pool>,
    runtime: Handle,
    view: Arc<View>,
    /// The hints that this task has yet to try. A hint stays in the pool's queue until it needs no retry.
    keys: Vec<Key>,
}

impl MaintenanceTask for Handoff {
    fn is_done(&self) -> bool {
        self.keys.is_empty()
    }

    fn estimate(&self, max_effort: u64) -> Estimate {
        Estimate { freed: 0, effort: max_effort.min(self.keys.len() as u64 * HINT_EFFORT) }
    }

    fn step(&mut self, max_effort: u64) -> Result<WorkDone, Error> {
        let mut effort = 0;
        while effort < max_effort {
            let Some(key) = self.keys.pop() else { break };
            self.pool.queues.hints.start(&key);
            let states = self.runtime.block_on(replicas::query_one(&self.view, &key, RecordUse::No));
            let outcome = self.runtime.block_on(self.pool.repair(&self.view, &key, &states, None));
            effort += HINT_EFFORT + outcome.bytes_sent;
            if !outcome.should_retry {
                self.pool.queues.hints.finish(&key);
            }
        }
        Ok(WorkDone { effort, ..WorkDone::default() })
    }
}

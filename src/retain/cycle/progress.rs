//! How far a cycle has got. The cycle's task writes this, and the manager reads it for statuses and metrics.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gleaner_crds::conditions::{safe_message, to_api_time};
use gleaner_crds::retain::{Cycle, CyclePhase, SkippedNode};
use parking_lot::Mutex;

use super::CycleError;
use super::assignment::{Assignment, Recipient};
use crate::retain::router::KeyCounters;

/// How many skipped nodes a status names. The CRD has the same limit.
const MAX_SKIPPED_NODES: usize = 20;

/// The shared record of one cycle, during it and after it.
pub struct CycleProgress {
    /// Everything but the counts of keys, which change too often to go behind a lock.
    status: Mutex<Cycle>,
    pub(super) key_counters: Arc<KeyCounters>,
}

impl CycleProgress {
    /// The progress of a cycle that is about to start.
    pub fn new(assignment: &Assignment) -> Self {
        let status = Cycle {
            source: assignment.source.name.clone(),
            session: Some(assignment.session.clone()),
            phase: CyclePhase::Reading,
            start_time: Some(to_api_time(assignment.start_time)),
            ..Cycle::default()
        };
        Self { status: Mutex::new(status), key_counters: Arc::default() }
    }

    /// The cycle as a policy's status shows it.
    pub fn status(&self) -> Cycle {
        let keys = self.key_counters.read.load(Relaxed) as i64;
        let unused_keys = self.key_counters.unused.load(Relaxed) as i64;
        Cycle { keys, unused_keys, ..self.status.lock().clone() }
    }

    /// How long it took to read the source and build the filters. `None` if the cycle has not got that far.
    pub(super) fn build_time(&self) -> Option<Duration> {
        let milliseconds = self.status.lock().build_milliseconds;
        (milliseconds > 0).then(|| Duration::from_millis(milliseconds as u64))
    }

    pub(super) fn set_build_time(&self, build_time: Duration) {
        self.status.lock().build_milliseconds = build_time.as_millis() as i64;
    }

    pub(super) fn set_phase(&self, phase: CyclePhase) {
        self.status.lock().phase = phase;
    }

    pub(super) fn set_worker_count(&self, workers: usize) {
        self.status.lock().workers = workers as i32;
    }

    pub(super) fn record_filter(&self, size_bytes: u64) {
        self.status.lock().filter_bytes += size_bytes as i64;
    }

    pub(super) fn record_published(&self) {
        self.status.lock().published += 1;
    }

    /// Records that a shard gets no filter from this cycle.
    pub(super) fn record_skipped(&self, recipient: &Recipient, cause: &impl Display) {
        let mut status = self.status.lock();
        status.skipped += 1;
        if status.skipped_nodes.len() < MAX_SKIPPED_NODES {
            let reason = safe_message(&cause.to_string());
            status.skipped_nodes.push(SkippedNode { node: recipient.node.clone(), reason });
        }
    }

    pub(super) fn record_result(&self, result: Result<(), CycleError>) {
        let mut status = self.status.lock();
        match result {
            Ok(()) => status.phase = CyclePhase::Complete,
            Err(error) => {
                status.phase = CyclePhase::Failed;
                status.message = Some(safe_message(&error.to_string()));
            }
        }
    }
}

//! The last stage of a plan: the patrol, which reads every blob back to find damage that no client has met.
//!
//! It goes through the segments in the order of their ids. Its progress is saved in the journal, so it resumes at the
//! segment that it had reached, even after a restart.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::verifier::Verifier;
use crate::journal::PatrolProgress;
use crate::{Store, micros};

/// A segment that the patrol has not reached.
struct PendingSegment {
    id: u32,
    live_bytes: u64,
}

/// What is left of one patrol of the whole store.
pub struct Patrol {
    /// The next to verify is last.
    pending: Vec<PendingSegment>,
    /// Verifies the batch of segments that was last taken from `pending`.
    verifier: Verifier,
}

impl Patrol {
    /// Returns the rest of the patrol that is under way, or a new patrol if one is due.
    pub fn start_if_due(store: &Store) -> Option<Self> {
        let progress = *store.patrol.lock();
        let is_under_way = progress.next_segment_id != 0;
        if !is_under_way && store.now().saturating_sub(progress.last_ended) < micros(store.limits().patrol_interval) {
            return None;
        }

        let mut pending = Vec::new();
        for segment in store.segments.list().into_iter().rev() {
            let live_bytes = segment.live_bytes.load(SeqCst);
            if segment.id >= progress.next_segment_id && live_bytes > 0 {
                pending.push(PendingSegment { id: segment.id, live_bytes });
            }
        }
        if pending.is_empty() {
            record_end_of_patrol(store);
            return None;
        }
        Some(Self { pending, verifier: Verifier::for_patrol(Vec::new()) })
    }

    pub fn bytes_left(&self) -> u64 {
        let pending_bytes: u64 = self.pending.iter().map(|segment| segment.live_bytes).sum();
        pending_bytes + self.verifier.bytes_left()
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty() && self.verifier.is_done()
    }

    /// Whether a batch of segments is partly verified. The saved progress does not cover that work, so dropping the
    /// patrol would lose it.
    pub fn is_mid_batch(&self) -> bool {
        !self.verifier.is_done()
    }

    /// Reads about `budget` bytes, and returns the effort that it spent.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> u64 {
        if self.verifier.is_done() {
            self.start_next_batch(store);
        }
        let effort = self.verifier.step(store, budget);
        if self.verifier.is_done() {
            match self.pending.last() {
                Some(next) => store.patrol.lock().next_segment_id = next.id,
                None => record_end_of_patrol(store),
            }
        }
        effort
    }

    /// Gives the verifier the records of the next segments. Finding them takes a scan of the whole index, so small
    /// segments are batched until they have a full segment's worth of live bytes.
    fn start_next_batch(&mut self, store: &Store) {
        let Some(first) = self.pending.last() else { return };
        let first_id = first.id;
        let mut last_id = first_id;
        let target_bytes = store.limits().segment_bytes();
        let mut batch_bytes = 0;
        while batch_bytes < target_bytes
            && let Some(segment) = self.pending.pop()
        {
            last_id = segment.id;
            batch_bytes += segment.live_bytes;
        }
        let entries = store.index.entries_in_segments(|id| (first_id..=last_id).contains(&id));
        self.verifier = Verifier::for_patrol(entries);
    }
}

fn record_end_of_patrol(store: &Store) {
    let progress = PatrolProgress { next_segment_id: 0, last_ended: store.now() };
    *store.patrol.lock() = progress;
}

//! The second stage of a plan: working through the chosen segments, and removing each one once it is empty.
//! `compact` does the copying.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::choose::Candidate;
use super::compact::Compaction;
use super::{Estimate, WorkDone};
use crate::clock::MINUTE;
use crate::{Error, Micros, Store};

/// The effort that removing one segment counts for.
const EFFORT_PER_REMOVAL: u64 = 64 << 10;
/// How long a segment is left alone after an I/O error has stopped its compaction.
const RETRY_INTERVAL: Micros = 10 * MINUTE;

/// The segments that a plan has still to compact.
pub struct CompactionQueue {
    /// The next to compact is at the front. A segment stays here until its file has been removed.
    segments: VecDeque<Candidate>,
    /// The work under way on the first of `segments`.
    current: Option<Compaction>,
    /// The error from a segment that could not be compacted. The plan reports it once the others are done.
    deferred_error: Option<Error>,
}

impl CompactionQueue {
    pub fn new(segments: VecDeque<Candidate>) -> Self {
        Self { segments, current: None, deferred_error: None }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Adds one segment after another to `estimate`, until its effort has reached `max_effort`.
    pub fn add_to_estimate(&self, estimate: &mut Estimate, max_effort: u64) {
        for candidate in &self.segments {
            if estimate.effort >= max_effort {
                break;
            }
            estimate.freed += candidate.garbage_bytes();
            estimate.effort += candidate.live_bytes + EFFORT_PER_REMOVAL;
        }
    }

    /// Takes the compaction that is half done, so that a later plan can resume it.
    pub fn take_current(&mut self) -> Option<Compaction> {
        self.current.take()
    }

    /// Goes on with an earlier plan's compaction before any other, if its segment is in this queue too.
    pub fn resume(&mut self, compaction: Compaction) {
        let is_its_source = |candidate: &Candidate| candidate.segment.id == compaction.source.id;
        if let Some(position) = self.segments.iter().position(is_its_source)
            && let Some(candidate) = self.segments.remove(position)
        {
            self.segments.push_front(candidate);
            self.current = Some(compaction);
        }
    }

    pub fn take_deferred_error(&mut self) -> Option<Error> {
        self.deferred_error.take()
    }

    /// Spends about `budget` of effort on emptying segments, and then removes the ones that are empty.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> Result<WorkDone, Error> {
        let mut work = WorkDone::default();
        // A finished compaction's segment stays in the queue until the end of this step.
        let mut finished: Vec<Compaction> = Vec::new();

        while work.effort < budget
            && let Some(candidate) = self.segments.get(finished.len())
        {
            // What is empty already must be freed before more is copied, or the reserve would not be enough.
            if !finished.is_empty() && candidate.segment.has_live_bytes() {
                break;
            }
            if is_spared_large_blob(candidate) {
                self.skip_first_segment();
                continue;
            }

            let compaction = self.current.get_or_insert_with(|| Compaction::new(store, candidate.segment.clone()));
            if !compaction.is_done() {
                match compaction.step(store, budget) {
                    Ok(effort) => work.effort += effort,
                    Err(error @ Error::Io(_)) => {
                        candidate.segment.retry_compaction_at.store(store.now() + RETRY_INTERVAL, SeqCst);
                        self.deferred_error = Some(error);
                        self.skip_first_segment();
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }

            let Some(compaction) = self.current.take_if(|compaction| compaction.is_done()) else { break };
            finished.push(compaction);
            work.effort += EFFORT_PER_REMOVAL;
        }

        if !finished.is_empty() {
            work.freed = self.remove_emptied_segments(store, finished)?;
        }
        Ok(work)
    }

    fn skip_first_segment(&mut self) {
        self.current = None;
        self.segments.pop_front();
    }

    /// Removes the sources of finished compactions. Returns the bytes freed, less the bytes that their copies take.
    fn remove_emptied_segments(&mut self, store: &Store, finished: Vec<Compaction>) -> Result<u64, Error> {
        // Whatever has replaced their records must be on the disk before those records leave it.
        store.sync()?;
        let mut freed = 0;
        for compaction in finished {
            let removed_bytes = store.segments.remove_if_dead(&store.dir, &compaction.source)?;
            freed += removed_bytes.saturating_sub(compaction.copied_bytes);
            self.segments.pop_front();
        }
        Ok(freed)
    }
}

/// Whether the plan meant to evict this segment's large blob, but spared it at the last moment.
/// The segment then has no garbage, so copying it would gain nothing.
fn is_spared_large_blob(candidate: &Candidate) -> bool {
    candidate.live_bytes == 0 && candidate.segment.is_dedicated() && candidate.segment.has_live_bytes()
}

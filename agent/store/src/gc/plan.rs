//! The result of a survey, and the steps that carry it out: eviction, then compaction, then the patrol.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::choose::Candidate;
use super::compact::Compaction;
use super::evict::{EFFORT_PER_EVICTION, Victim, evict_batch};
use super::patrol::Patrol;
use super::queue::CompactionQueue;
use super::{Estimate, Totals, WorkDone};
use crate::{Error, Store};

/// The work that one plan has left half done, for the next plan to resume.
/// Copying or verifying a large blob may take longer than any one plan lasts.
#[derive(Default)]
pub struct UnfinishedWork {
    compaction: Option<Compaction>,
    patrol: Option<Patrol>,
}

/// The garbage collection that a survey found to be due. It may be dropped between any two steps.
pub struct Plan {
    /// What the survey found.
    pub totals: Totals,
    /// Another survey will find more to do, even after this plan is done.
    pub partial: bool,
    store: Arc<Store>,
    /// The blobs that are still to be evicted, grouped by their partition of the index.
    victims: Vec<Victim>,
    compactions: CompactionQueue,
    patrol: Option<Patrol>,
    /// The disk was full, so this plan has freed the reserve. Writes are refused until it gives the reserve back.
    has_borrowed_reserve: bool,
}

impl Plan {
    pub(super) fn new(
        store: &Arc<Store>,
        totals: Totals,
        victims: Vec<Victim>,
        segments_to_compact: VecDeque<Candidate>,
        is_partial: bool,
    ) -> Self {
        // A writer that is waiting for space should not wait for the patrol too.
        let patrol = if store.refused_write_bytes() == 0 { Patrol::start_if_due(store) } else { None };
        Self {
            totals,
            partial: is_partial,
            store: store.clone(),
            victims,
            compactions: CompactionQueue::new(segments_to_compact),
            patrol,
            has_borrowed_reserve: false,
        }
    }

    pub fn is_done(&self) -> bool {
        !self.frees_space() && self.patrol.is_none()
    }

    /// Whether any eviction or compaction is left. If not, at most the patrol is.
    pub fn frees_space(&self) -> bool {
        !self.victims.is_empty() || !self.compactions.is_empty()
    }

    /// What the remaining steps would achieve within about `max_effort`, if nothing else changed.
    pub fn estimate(&self, max_effort: u64) -> Estimate {
        let mut estimate = Estimate { freed: 0, effort: self.victims.len() as u64 * EFFORT_PER_EVICTION };
        self.compactions.add_to_estimate(&mut estimate, max_effort);
        if let Some(patrol) = &self.patrol {
            let effort_left = max_effort.saturating_sub(estimate.effort);
            estimate.effort += patrol.bytes_left().min(effort_left);
        }
        estimate
    }

    /// Does about `budget` of effort. The caller sets the pace by how much it asks for, and how often.
    ///
    /// An I/O error in one segment does not stop the others from being compacted. The step that ends the compaction
    /// returns that error.
    pub fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let budget = budget.max(1);
        if self.frees_space() { self.reclaim_step(budget) } else { self.patrol_step(budget) }
    }

    fn reclaim_step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let work = if self.victims.is_empty() { self.compaction_step(budget)? } else { self.eviction_step(budget) };
        if !self.frees_space() {
            self.store.forget_refused_writes();
            self.return_reserve();
            if let Some(error) = self.compactions.take_deferred_error() {
                return Err(error);
            }
        }
        Ok(work)
    }

    fn eviction_step(&mut self, budget: u64) -> WorkDone {
        let batch_size = budget.div_ceil(EFFORT_PER_EVICTION) as usize;
        let batch = self.victims.split_off(self.victims.len().saturating_sub(batch_size));
        let outcome = evict_batch(&self.store, &batch);
        if outcome.has_spared_victims {
            self.partial = true;
        }
        outcome.work
    }

    fn compaction_step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        match self.compactions.step(&self.store, budget) {
            // The next step tries again, with the reserve's blocks to copy into.
            Err(Error::DiskFull) if !self.has_borrowed_reserve => {
                self.has_borrowed_reserve = true;
                self.store.reserve.lend(&self.store.dir)?;
                Ok(WorkDone::default())
            }
            result => result,
        }
    }

    fn patrol_step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let Some(patrol) = &mut self.patrol else { return Ok(WorkDone::default()) };
        let effort = patrol.step(&self.store, budget);
        if patrol.is_done() {
            self.patrol = None;
            // The next plan compacts any segment in which the patrol has found damage.
            if self.store.segments.list().iter().any(|segment| segment.is_damaged.load(SeqCst)) {
                self.partial = true;
            }
            // The sync point saves the time at which the patrol ended.
            self.store.sync()?;
        }
        Ok(WorkDone { effort, ..WorkDone::default() })
    }

    /// Takes the work that is half done out of this plan, for the next plan to [`Plan::resume`].
    pub fn take_unfinished_work(&mut self) -> UnfinishedWork {
        UnfinishedWork { compaction: self.compactions.take_current(), patrol: self.patrol.take() }
    }

    /// Takes over an earlier plan's unfinished work, as far as this plan has the same work to do.
    /// Call it before the first step.
    pub fn resume(&mut self, unfinished: UnfinishedWork) {
        if let Some(earlier_patrol) = unfinished.patrol
            && earlier_patrol.is_mid_batch()
            && self.patrol.is_some()
        {
            self.patrol = Some(earlier_patrol);
        }
        if let Some(compaction) = unfinished.compaction {
            self.compactions.resume(compaction);
        }
    }

    /// Gives the reserve back, so that writes can go on. Call it when no step is to follow soon.
    pub fn pause(&mut self) {
        self.return_reserve();
    }

    fn return_reserve(&mut self) {
        if self.has_borrowed_reserve {
            self.has_borrowed_reserve = false;
            self.store.reserve.end_loan();
        }
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        self.return_reserve();
    }
}

//! The interfaces through which the agent surveys a shard, and runs its background work in steps when it has a token.
//!
//! Work is measured as *effort*: a number of bytes copied, or the equivalent cost of work that copies nothing.

use gleaner_store::{Estimate, Totals, WorkDone};

use crate::Error;

/// Work that waits for a token: a shard's eviction, compaction and patrol, or a pool's handoff or rebalancing.
pub trait MaintenanceTask: Send {
    fn is_done(&self) -> bool;

    /// Predicts what the next steps would free and cost, up to `max_effort` in all.
    fn estimate(&self, max_effort: u64) -> Estimate;

    /// Does the next part of the work, and stops at about `max_effort`.
    fn step(&mut self, max_effort: u64) -> Result<WorkDone, Error>;

    /// Whether the work that is left frees space for writes.
    fn frees_space(&self) -> bool {
        false
    }

    /// Whether another survey will find more to do once this task is done.
    fn is_partial(&self) -> bool {
        false
    }

    /// Tells the task that no step will follow soon, so that it can release what it has reserved.
    fn pause(&mut self) {}
}

/// What a complete survey found.
pub struct SurveyResult {
    /// How many of the shard's bytes are protected, evictable, garbage and so on.
    pub totals: Totals,
    /// The work that the shard's limits call for. It is already done if they call for none.
    pub task: Box<dyn MaintenanceTask>,
}

/// A survey of a shard that is under way.
pub trait RunningSurvey: Send {
    /// Does a short part of the survey. Returns the result once the survey is complete.
    fn advance(&mut self) -> Option<SurveyResult>;
}

//! Work that is done under tokens.

use gleaner_store::{Estimate, Totals, WorkDone};

use crate::Error;

pub trait MaintenanceTask: Send {
    fn is_done(&self) -> bool;

    /// What the steps from here would achieve within `effort`.
    fn estimate(&self, effort: u64) -> Estimate;

    /// Does about `budget` bytes' worth of it.
    fn step(&mut self, budget: u64) -> Result<WorkDone, Error>;

    /// Whether what is left of it makes room for writes.
    fn reclaims(&self) -> bool {
        false
    }

    /// Whether another survey will find more.
    fn is_partial(&self) -> bool {
        false
    }

    /// No step is to follow soon.
    fn pause(&mut self) {}
}

pub struct SurveyResult {
    pub totals: Totals,
    pub task: Box<dyn MaintenanceTask>,
}

pub trait RunningSurvey: Send {
    /// Looks a little further.
    fn advance(&mut self) -> Option<SurveyResult>;
}

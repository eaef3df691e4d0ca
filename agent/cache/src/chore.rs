//! Work that is done under tokens.

use gleaner_store::{Totals, Work, Yield};

use crate::Error;

pub trait Chore: Send {
    fn is_done(&self) -> bool;

    /// What the steps from here would achieve within `effort`.
    fn outlook(&self, effort: u64) -> Yield;

    /// Does about `budget` bytes' worth of it.
    fn step(&mut self, budget: u64) -> Result<Work, Error>;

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

pub struct Findings {
    pub totals: Totals,
    pub chore: Box<dyn Chore>,
}

pub trait Surveying: Send {
    /// Looks a little further.
    fn advance(&mut self) -> Option<Findings>;
}

//! Gleaner's controller, scheduler and command line.
//!
//! This library exists for the `gleaner` binary and its tests, and is not a public interface.
#![doc(hidden)]

pub mod cli;
pub mod controller;
pub mod retain;
pub mod schedule;
pub mod scoreboard;
pub mod signals;
pub mod simulate;

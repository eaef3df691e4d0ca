//! Gleaner's node agent.
//!
//! This library exists for the `gleaner-agent` binary and its tests, and is not a public interface.
#![doc(hidden)]

pub mod cli;
pub mod config;
pub mod driver;
pub mod factory;
pub mod host;
mod run;
mod serve;
pub mod stores;
mod sweep;
mod targets;

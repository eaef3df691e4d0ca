//! Gleaner's controller, scheduler and command line.
//!
//! - [`cli`] parses the command line of `gleaner`, and has the commands that people type.
//! - [`controller`] watches the cluster, creates a CacheShard for each node and shard template, and grants tokens.
//! - [`schedule`] decides which shard gets the next token. It does no I/O.
//! - [`signals`] reads from Prometheus how busy each node's disks are.
//! - [`scoreboard`] is the format in which the controller publishes its ranking.
//! - [`retain`] turns a source's list of live keys into a filter for each shard.
//! - [`simulate`] runs the scheduler against a model of a fleet.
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

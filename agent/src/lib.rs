//! Gleaner's node agent: the program that measures and reclaims storage on one machine.
//!
//! Three commands do that work, with the same drivers:
//!
//! - `run` is the agent in a cluster. It works only while it holds a token.
//! - `sweep` applies a manifest to this machine once, with no cluster.
//! - `serve` runs a manifest's stores on this machine, with no cluster.
//!
//! A fourth, `scan`, only finds and measures caches.
//!
//! Each module below uses only those after it in this list:
//!
//! - [`factory`] builds the driver that a shard's configuration names.
//! - [`driver`] has the drivers: `directory`, `trim`, `hook` and `store`, and `retain`, which wraps two of them.
//! - [`stores`] keeps the stores and their servers open.
//! - [`config`] reads the agent's own configuration file.
//! - [`host`] is the drivers' way to the machine: its allowed paths, mounts, free space, disk load and clock.
//!
//! This library exists for the `gleaner-agent` binary and its tests, and is not a public interface.
#![doc(hidden)]

pub mod cli;
pub mod config;
pub mod driver;
pub mod factory;
pub mod host;
mod manifest_shards;
mod run;
mod scan;
mod serve;
pub mod stores;
mod sweep;

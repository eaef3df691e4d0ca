//! Reads from Prometheus how busy each node's disks are.
//!
//! At each re-score the controller sends a policy's [`Queries`] through the [`Prometheus`] client. It then matches the
//! [`Answers`] to nodes with a [`NodeIndex`], and gets [`Readings`], which give the pressure on any shard.
//! `docs/signals.md` has the user's view.

mod client;
mod error;
mod node_index;
mod options;
mod queries;
mod readings;
mod reply;

pub use client::Prometheus;
pub use node_index::NodeIndex;
pub use options::PrometheusOptions;
pub use queries::{Answers, Queries, SignalsError};
pub use readings::Readings;

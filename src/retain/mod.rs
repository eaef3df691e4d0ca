//! Retain's half in the controller: from a source of truth to a filter for each shard.
//!
//! The `manager` decides when a source is due. A `cycle` then reads the `source` once, and the `dealer`
//! sends each key's hash down a `link` to the `worker` that has its node. A filter is published only
//! if the listing proved complete and the worker's tally is the dealer's.

mod cycle;
mod dealer;
mod link;
mod manager;
mod metrics;
mod options;
mod roster;
mod source;
pub mod wire;
pub mod worker;

pub use manager::Manager;
pub use metrics::Metrics;
pub use options::{Options, Setup};

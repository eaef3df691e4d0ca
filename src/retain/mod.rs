//! The controller's half of retain: it turns a source of truth into a Bloom filter for each shard.
//!
//! The [`Manager`] decides when a source is due, and starts a `cycle` for it. The cycle finds the workers
//! (`discovery`) and reads the `source` once. The `router` sends each key's hash over a `connection` to the [`worker`]
//! that builds the filter for the key's node. A filter is published only if the listing proved complete, and the
//! worker's checksum of the keys matches the router's. It goes out with a `sample` of the listing, and is withdrawn
//! once the [`Definitions`] of the sources no longer include the one that it was read from.
//!
//! `proto/gleaner/v1/retain.proto` describes the protocol. The agent's half is its `driver::retain` module.

mod connection;
mod cycle;
mod definitions;
mod discovery;
mod manager;
mod metrics;
mod options;
mod random;
mod router;
mod sample;
mod setup;
mod signing;
mod source;
pub mod wire;
pub mod worker;

pub use definitions::Definitions;
pub use manager::Manager;
pub use metrics::Metrics;
pub use options::{Options, OptionsError};
pub use setup::Setup;

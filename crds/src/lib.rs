//! The contract between Gleaner's controller and its agents: the two resources,
//! the grant that a node's Lease carries, and a reader for manifests.
#![allow(clippy::duplicated_attributes, reason = "each printer column repeats the keys of the others")]

pub mod conditions;
pub mod definition;
pub mod grant;
pub mod manifest;
pub mod names;
pub mod policy;
mod reason;
pub mod reference;
pub mod retain;
pub mod shard;
pub mod units;

pub use policy::GcPolicy;
pub use shard::CacheShard;
pub use units::{Bytes, Span};

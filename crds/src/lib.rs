//! The contract between Gleaner's controller and its agents, which never import each other.
//!
//! - [`policy`] and [`shard`] define the two resources, [`GcPolicy`] and [`CacheShard`]. They are built from [`units`],
//!   [`conditions`] and [`names`].
//! - [`grant`] is how a node's Lease carries its tokens, and [`retain`] is how a shard learns which keys are live.
//! - [`definition`] generates the CRDs from the types, and [`mod@reference`] generates `docs/fields.md` from the CRDs.
//! - [`manifest`] checks a manifest by the CRDs' rules, without a cluster.
//!
//! # Doc comments that users read
//!
//! In a type that derives `JsonSchema`, a field's doc comment is the field's description in the CRD. `kubectl explain`
//! shows a description by itself, so each one names its field, and gives the unit, the meaning of each enum value and
//! the meaning of leaving the field unset. The doc comment of a spec, a status or a list's item is a description too.
//! A CRD has no place for the doc comment of an enum's variant, so the field that uses the enum explains its values.
//! Run `make crds` after changing any description.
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
pub use units::{Bytes, HumanDuration};

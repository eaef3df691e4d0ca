//! A blob store for one disk: a memory tier over append-only segments.
//!
//! A blob is a `record` in a `segment`. The `index` says where each is and when it was last used, and
//! the `journal` makes the index last. Using a blob leases it, and nothing leased is ever evicted.
//!
//! The store starts no thread and reclaims nothing by itself. Its owner calls [`Store::tend`] for the
//! chores, and collects garbage when it sees fit: a [`Survey`] yields a [`Plan`], which is carried out in steps.
//!
//! Locks are taken in this order: a head of the `log`, a part of the index, then any one of the others.
//!
//! This library exists for `gleaner-agent`, and is not a public interface. Its files are.
#![doc(hidden)]

mod clock;
mod dir;
mod error;
pub mod frame;
mod gc;
mod index;
mod inventory;
mod journal;
mod key;
mod limits;
mod log;
mod memory;
mod read;
mod record;
mod recover;
mod reserve;
mod segment;
mod slab;
mod store;
mod tenants;
mod write;

pub use clock::{Clock, Micros, micros, system_clock};
pub use dir::{Dir, Io};
pub use error::Error;
pub use gc::{Estimate, Leftovers, Plan, Survey, Totals, WorkDone};
pub use inventory::{Cursor, ListedBlob, TrashAction};
pub use key::{Id, Key, Kind};
pub use limits::{EvictionOrder, Limits, Need, SegmentChoice};
pub use memory::Cycle;
pub use read::{Reader, Stat};
pub use store::{Stats, Store};
pub use tenants::{TenantCharge, Tenants, Usage};
pub use write::{Put, Upload};

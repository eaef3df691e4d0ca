//! A blob store for one disk: a memory tier over append-only segments.
//!
//! Each blob is written as a *record* (module `record`) in a *segment* file (`segment`). Small blobs share segments,
//! and a large blob has a dedicated one. The in-memory *index* (`index`) says where each blob is and when it was last
//! used. The *journal* (`journal`) logs the changes to the index, so that the index can be rebuilt when the store is
//! next opened (`recover`). A blob that was used within [`Limits::min_age`] is *protected*, and is never evicted.
//!
//! The store starts no thread and reclaims nothing by itself. Its owner calls [`Store::housekeep`] and
//! [`Store::evict_memory`] regularly, and collects garbage when it sees fit: a [`Survey`] yields a [`Plan`], which is
//! carried out in steps.
//!
//! Locks are taken in this order: an open segment's (`open_segments`), then a partition's of the index, then any one
//! of the others.
//!
//! This library exists for `gleaner-agent`, and is not a public interface. The files that it writes are one, and
//! docs/store-format.md describes them.
#![doc(hidden)]

mod block_vec;
mod clock;
mod dir;
mod error;
pub mod frame;
mod gc;
mod index;
mod journal;
mod key;
mod limits;
mod memory;
mod open_segments;
mod overwrite;
mod record;
mod recover;
mod reserve;
mod resident;
mod segment;
mod store;
mod tenants;

pub use clock::{Clock, Micros, micros, system_clock};
pub use dir::{Dir, Io};
pub use error::Error;
pub use gc::{Estimate, Plan, Survey, Totals, UnfinishedWork, WorkDone};
pub use key::{Id, Key, Kind};
pub use limits::{CompactionLevels, EvictionGoal, EvictionOrder, EvictionRank, Limits, SegmentChoice};
pub use memory::MemoryEviction;
pub use overwrite::{ExistingValue, Put};
pub use store::{Cursor, ListedBlob, Reader, Stat, Stats, Store, TrashAction, Upload};
pub use tenants::{TenantCharge, Tenants, Usage};

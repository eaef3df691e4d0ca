//! Garbage collection: eviction, compaction and the patrol.
//!
//! A [`Survey`] changes nothing. It picks the blobs to evict, which are called *victims* (`selector`, `sample`). It
//! then works out what will be live in each segment once they are gone, and picks the segments to compact (`choose`).
//!
//! The result is a [`Plan`], whose steps do three things in turn:
//!
//! 1. Evict the victims (`evict`). This only turns their records into garbage.
//! 2. Compact the chosen segments (`queue`, `compact`). This is what gives space back to the filesystem.
//! 3. Go on with the patrol, if one is due (`patrol`, `verifier`).
//!
//! Work is measured as *effort*, in bytes read or copied. Work that moves no bytes is given a cost in the same unit.

mod choose;
mod compact;
mod evict;
mod patrol;
mod plan;
mod queue;
mod sample;
mod selector;
mod survey;
mod verifier;

pub use plan::{Plan, UnfinishedWork};
pub use survey::Survey;

/// What a survey found. The sizes are in bytes, and each blob counts towards one of the first four.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Blobs that are protected, because they were used within `min_age`.
    pub protected: u64,
    /// Blobs that are in the trash. Only [`crate::TrashAction::Delete`] removes one.
    pub trashed: u64,
    /// Blobs that are past `max_age`.
    pub expired: u64,
    /// All other blobs. They are evicted only if space is needed.
    pub evictable: u64,
    /// Bytes in the segments that the index no longer points to.
    pub garbage: u64,
    /// The blobs that may not be evicted are over the fill level by themselves.
    pub unreachable: bool,
}

/// What one step of a plan has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkDone {
    /// The bytes that were given back to the filesystem.
    pub freed: u64,
    /// How many blobs were evicted.
    pub evicted: u64,
    /// The step's cost, in bytes read or copied, or their equivalent.
    pub effort: u64,
    /// How many blobs were found, after their eviction, to have been protected. Anything but zero is a bug.
    pub evicted_while_protected: u64,
}

/// What some work would free, and what it would cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    /// The bytes that would be given back to the filesystem.
    pub freed: u64,
    /// The cost, in the unit of [`WorkDone::effort`].
    pub effort: u64,
}

//! A shard's status, from the worker's knowledge to the API server.
//!
//! The [`tracker`] works out what the status should say, and which Events go with it. [`significance`] decides whether
//! a change is worth a write. Neither does any I/O. The [`publisher`] passes their results on to the metrics, the Events
//! and the [`writer`], which runs as a task of its own so that a slow API server never holds up a job.

mod publisher;
mod significance;
mod tracker;
mod view;
mod writer;

pub use publisher::StatusPublisher;
pub use view::{DiskLoad, ShardView};
pub use writer::{PendingStatus, StatusWriter};

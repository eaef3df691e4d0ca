//! Gleaner's cache server. It knows nothing of Kubernetes.
//!
//! Everything that holds blobs is [`Blobs`]: the `local` store, an S3 `bucket`, a peer, and the `pool`
//! that spreads keys over those. The `server` takes HTTP and `grpc` requests, and both go through the
//! `front`, which gives them what build tools expect of a cache.
//!
//! This library exists for `gleaner-agent`, and is not a public interface. Its routes are.
#![doc(hidden)]

mod access;
mod actions;
mod blobs;
mod body;
mod bucket;
mod chore;
mod counters;
mod error;
mod front;
mod grpc;
mod keys;
mod local;
mod pool;
mod room;
mod server;
mod tls;
mod version;
mod wire;

pub use access::{Access, Secrets};
pub use blobs::{Blob, Blobs, Listing, Read, Shard};
pub use body::{Body, Content};
pub use bucket::{Bucket, Credentials, Endpoint};
pub use chore::{Chore, Findings, Surveying};
pub use counters::{Counters, Event};
pub use error::Error;
pub use local::Local;
pub use pool::{Health, Member, Pool, Rules, Seating};
pub use room::Room;
pub use server::{Bounds, Server};
pub use tls::Identity;

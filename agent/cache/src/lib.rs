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
mod counters;
mod error;
mod front;
mod grpc;
mod keys;
mod local;
mod maintenance;
mod pool;
mod server;
mod space_waiter;
mod tls;
mod version;
mod wire;

pub use access::{Access, Secrets};
pub use blobs::{Blob, Blobs, Listing, Read, Shard};
pub use body::{Body, Content};
pub use bucket::{Bucket, Credentials, Endpoint};
pub use counters::{Counters, Event};
pub use error::Error;
pub use local::DiskShard;
pub use maintenance::{MaintenanceTask, RunningSurvey, SurveyResult};
pub use pool::{Member, Peers, Pool, PoolHealth, ReplicationRules};
pub use server::{ConnectionLimits, Server};
pub use space_waiter::SpaceWaiter;
pub use tls::TlsIdentity;

//! Gleaner's cache server. It knows nothing of Kubernetes.
//!
//! A request passes through these layers:
//!
//! 1. The [`Server`] accepts HTTP and gRPC on one port, and checks the client's bearer token against [`Access`].
//! 2. The `CacheService` adds what build tools expect of a cache, such as that an action result is a hit only if its
//!    outputs are present.
//! 3. The [`Pool`] spreads keys over its members, and keeps their replicas in step.
//! 4. Each member keeps its blobs in a [`Shard`]: a [`DiskShard`] or an S3 [`Bucket`].
//!
//! The pool, its peers and both kinds of shard all implement [`BlobStore`]. Eviction and other background work is
//! offered to the agent as a [`MaintenanceTask`], which the agent runs when it has a token.
//!
//! This library exists for `gleaner-agent`, and is not a public interface. Its routes are.
#![doc(hidden)]

mod access;
mod blob_store;
mod body;
mod bucket;
mod counters;
mod digest;
mod disk;
mod error;
mod http_body;
mod keys;
mod maintenance;
mod pool;
mod server;
mod service;
mod shard;
mod space_waiter;
mod tls;
mod version;

pub use access::{Access, Secrets};
pub use blob_store::{Blob, BlobStore, ReadOptions, RecordUse};
pub use body::{Body, Payload};
pub use bucket::{Bucket, Credentials, Endpoint};
pub use counters::{Counters, Event};
pub use disk::DiskShard;
pub use error::Error;
pub use maintenance::{MaintenanceTask, RunningSurvey, SurveyResult};
pub use pool::{Member, Peers, Pool, PoolHealth, ReplicationRules};
pub use server::{ConnectionLimits, Server};
pub use shard::{BlobPages, Shard};
pub use space_waiter::SpaceWaiter;
pub use tls::{TlsError, TlsIdentity};

//! Gleaner's own cache: what a policy says of it, and what an agent reports.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::ShortName;
use crate::{Bytes, Span};

/// Gleaner's own cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.writeQuorum) || self.writeQuorum <= self.replicas",
    "message": "writeQuorum is above replicas, so no write could succeed: lower it",
}, {
    "rule": "self.scope == 'Pool' || (self.replicas == 1 && !self.hintedHandoff && self.rebalance == 'Lazy')",
    "message": "replicas, hintedHandoff and rebalance go with scope: Pool",
}, {
    "rule": "!has(self.bucket) || !has(self.memory)",
    "message": "a shard in a bucket has no memory tier: remove memory",
}]))]
pub struct Store {
    /// For HTTP and gRPC. 0 takes any free port, which the status then shows.
    #[schemars(range(min = 0, max = 65_535))]
    pub port: i32,
    /// The size of the memory tier. When unset, 64Mi. 0 turns it off.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "Bytes::or_zero")]
    pub memory: Option<Bytes>,
    /// Keeps the blobs in S3, in a bucket that the agent's own configuration defines, and not under `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<ShortName>,
    /// With `Pool` the shards of this entry are one cache. With `Node` each is a cache by itself.
    pub scope: Scope,
    /// How many of the pool's shards hold each blob.
    #[schemars(range(min = 1, max = 8))]
    pub replicas: i32,
    /// How many replicas must take a write. When unset, more than half.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 8))]
    pub write_quorum: Option<i32>,
    /// When shards come or go: `Lazy` moves a blob as it is read, and `Active` moves the rest under tokens.
    pub rebalance: Rebalance,
    /// Remembers the writes that a replica missed, and delivers them under tokens when it is back.
    pub hinted_handoff: bool,
    /// What is evicted first: the least recently used, or the least often.
    pub order: EvictionOrder,
    /// Limits for some tenants. A tenant is the first part of a URL's prefix or of an instance name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub tenants: Vec<Tenant>,
    /// A larger blob is refused, and so is one of more than half of `maxSize`.
    pub max_blob_size: Bytes,
    /// Further connections are turned away at once.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_connections: i32,
    /// A connection that gets nowhere for this long is closed. It is at least a second.
    pub idle_timeout: Span,
    /// How garbage is collected.
    pub gc: StoreGc,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            port: 8080,
            memory: None,
            bucket: None,
            scope: Scope::Pool,
            replicas: 1,
            write_quorum: None,
            rebalance: Rebalance::Lazy,
            hinted_handoff: false,
            order: EvictionOrder::Lru,
            tenants: Vec::new(),
            max_blob_size: Bytes(4 << 30),
            max_connections: 4096,
            idle_timeout: Span::seconds(120),
            gc: StoreGc::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Scope {
    Pool,
    Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Rebalance {
    Lazy,
    Active,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EvictionOrder {
    Lru,
    Lfu,
}

/// Limits for one tenant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    /// The empty name is for keys with no prefix.
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = [{
        "rule": "!self.contains('/')",
        "message": "a tenant is the first part of a prefix: leave out the '/' and what follows it",
    }]))]
    pub name: String,
    /// The most that it may hold on each shard. Its own blobs are evicted from 90% of that up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Bytes>,
    /// Keeps its blobs on this many of the pool's shards, or on `replicas` if that is more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub shards: Option<i32>,
}

/// How a store's garbage is collected. A shard in a bucket has no segments, and heeds only `fillPercent` and `maxRate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.fillPercent < self.compactPercent",
    "message": "fillPercent leaves no room for garbage below compactPercent: lower it",
}]))]
pub struct StoreGc {
    /// Eviction starts when live blobs take this share of `maxSize`. The rest is over-provisioning.
    #[schemars(range(min = 10, max = 90))]
    pub fill_percent: i32,
    /// Compaction starts when the files take this share of `maxSize`. What is above it is the time to wait for a token.
    #[schemars(range(min = 20, max = 99))]
    pub compact_percent: i32,
    /// Which segment is compacted next: the emptiest, or the best by emptiness and age.
    pub choice: SegmentChoice,
    /// The most that a job copies or checks in a second, for each of its tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_rate: Option<Bytes>,
    /// The time from one check of every blob to the next. It is at least a second.
    pub patrol_interval: Span,
    /// A segment that was written this long ago is copied afresh. It is at least a minute.
    pub rotate_after: Span,
}

impl Default for StoreGc {
    fn default() -> Self {
        Self {
            fill_percent: 75,
            compact_percent: 90,
            choice: SegmentChoice::CostBenefit,
            max_rate: None,
            patrol_interval: Span::seconds(7 * 86_400),
            rotate_after: Span::seconds(90 * 86_400),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SegmentChoice {
    Greedy,
    CostBenefit,
}

/// How a store stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoreStatus {
    /// Where clients and peers reach it.
    #[schemars(length(max = 64))]
    pub address: String,
    /// Its weight in the pool: `maxSize`, or about the size of its filesystem if that is less.
    pub capacity_bytes: i64,
    /// How many blobs it holds.
    pub blobs: i64,
    /// The bytes of those blobs.
    pub physical_bytes: i64,
    /// That, over the number of replicas. Summed over a pool, it counts each blob once.
    pub logical_bytes: i64,
    /// The sixteen tenants that hold the most here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub tenants: Vec<TenantUsage>,
    /// A hash of the pool's members when this shard last finished rebalancing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub rebalanced_for: Option<String>,
}

/// What one tenant holds on one shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TenantUsage {
    /// The tenant.
    #[schemars(length(max = 128))]
    pub name: String,
    /// With keys and checksums.
    pub bytes: i64,
    /// How many blobs.
    pub blobs: i64,
}

//! The settings and the status of the `store` driver, which serves Gleaner's own build cache.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::ShortName;
use crate::{Bytes, HumanDuration};

/// How a store is served, replicated and collected.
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
    /// `port` is the TCP port on which the store serves both HTTP and gRPC. With 0 the store takes any free port, which
    /// the CacheShard's `status.store.address` then shows.
    #[schemars(range(min = 0, max = 65_535))]
    pub port: i32,
    /// `memory` is the size of the store's memory tier, which keeps copies of small blobs, as a size such as `256Mi`.
    /// When unset, the size is `64Mi`, and 0 turns the tier off. A store in a bucket has no memory tier, and may not
    /// set the field.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "Bytes::schema_allowing_zero")]
    pub memory: Option<Bytes>,
    /// `bucket` names the S3 bucket in which the store keeps its blobs. The agent's configuration file must define a
    /// bucket by the same name. When unset, the blobs are on the node's disk, under the shard's `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<ShortName>,
    /// `scope` says whether stores on different nodes act together. With `Pool`, the stores of one shard template are
    /// one cache, and any member answers for any key. With `Node`, each store is a separate cache.
    pub scope: Scope,
    /// `replicas` is how many members of the pool hold a copy of each blob. A value above 1 needs `store.scope` to be
    /// `Pool`.
    #[schemars(range(min = 1, max = 8))]
    pub replicas: i32,
    /// `writeQuorum` is how many replicas must take a write before the write is acknowledged, and may not exceed
    /// `store.replicas`. When unset, the quorum is the smallest majority of the replicas.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 8))]
    pub write_quorum: Option<i32>,
    /// `rebalance` says how blobs reach their new owners when members join or leave the pool. `Lazy` moves a blob only
    /// when a client reads the blob. `Active` also moves all the other blobs, in jobs that take tokens, and needs
    /// `store.scope` to be `Pool`.
    pub rebalance: Rebalance,
    /// When `hintedHandoff` is true, the store remembers the writes that another member of the pool missed, and
    /// delivers the writes in a job once the member is back. Hinted handoff needs `store.scope` to be `Pool`.
    pub hinted_handoff: bool,
    /// `order` says which blobs the store evicts first. `Lru` evicts the least recently used. `Lfu` evicts the least
    /// frequently used, and halves a blob's count of uses for each day without a use.
    pub order: EvictionOrder,
    /// `tenants` sets limits for individual tenants of the store. A tenant is the first part of a blob's URL prefix or
    /// gRPC instance name. A tenant that is not listed has no limits of its own.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub tenants: Vec<Tenant>,
    /// `maxBlobSize` is the largest blob that the store accepts, as a size such as `4Gi`. The store also refuses a blob
    /// that is larger than half of `eviction.maxSize`.
    pub max_blob_size: Bytes,
    /// `maxConnections` is the most client connections that the store keeps open. Further connections are refused at
    /// once, with HTTP status 503.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_connections: i32,
    /// `idleTimeout` is how long a connection may make no progress before the store closes the connection, as a
    /// duration such as `2m`. `0s` counts as `1s`.
    pub idle_timeout: HumanDuration,
    /// `gc` sets when and how fast the store evicts, compacts and verifies its blobs. A store in a bucket has no
    /// segments, and uses only `gc.fillPercent` and `gc.maxRate`.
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
            idle_timeout: HumanDuration::minutes(2),
            gc: StoreGc::default(),
        }
    }
}

/// Whether the stores of one shard template act as one cache. [`Store::scope`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Scope {
    Pool,
    Node,
}

/// How blobs move when a pool's members change. [`Store::rebalance`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Rebalance {
    Lazy,
    Active,
}

/// Which blobs a store evicts first. [`Store::order`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EvictionOrder {
    Lru,
    Lfu,
}

/// Each item of `tenants` sets the limits of one tenant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    /// `name` is the tenant to limit: the first part of a URL prefix or gRPC instance name, with no `/`. The empty name
    /// is the tenant of keys that have no prefix.
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = [{
        "rule": "!self.contains('/')",
        "message": "a tenant is the first part of a prefix: leave out the '/' and what follows it",
    }]))]
    pub name: String,
    /// `quota` is the most that the tenant may hold in each store, as a size such as `50Gi`. The tenant's own blobs are
    /// evicted above 90% of the quota, and a write that would exceed the quota is refused. When unset, the tenant has
    /// no quota.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Bytes>,
    /// `shards` is how many members of the pool the tenant's blobs are confined to. A number below `store.replicas`
    /// counts as `store.replicas`. When unset, the tenant's blobs are spread over every member.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub shards: Option<i32>,
}

/// When and how fast a store evicts, compacts and verifies its blobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.fillPercent < self.compactPercent",
    "message": "fillPercent leaves no room for garbage below compactPercent: lower it",
}]))]
pub struct StoreGc {
    /// `fillPercent` is the percentage of `eviction.maxSize` that live blobs may take before the store starts to evict.
    /// The remaining space holds garbage until compaction, so the value must be below `gc.compactPercent`. Without a
    /// `maxSize`, the field has no effect.
    #[schemars(range(min = 10, max = 90))]
    pub fill_percent: i32,
    /// `compactPercent` is the percentage of `eviction.maxSize` that the store's files, garbage included, may take
    /// before the store starts to compact. The remaining space absorbs writes while the shard waits for a token.
    /// Without a `maxSize`, the percentage is of the filesystem's size.
    #[schemars(range(min = 20, max = 99))]
    pub compact_percent: i32,
    /// `choice` says which segment the store compacts next. `Greedy` picks the segment with the largest share of
    /// garbage. `CostBenefit` also favours older segments, whose garbage has stopped growing.
    pub choice: SegmentChoice,
    /// `maxRate` is the most data that a job copies or verifies per second, for each token that the job holds, as a
    /// size such as `100Mi`. A rate below `1Ki` counts as `1Ki`. When unset, the rate has no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_rate: Option<Bytes>,
    /// `patrolInterval` is the time from one patrol to the next, as a duration such as `7d`. A patrol reads every blob
    /// and verifies its checksums. `0s` counts as `1s`.
    pub patrol_interval: HumanDuration,
    /// `rotateAfter` is the age at which a segment is rewritten even without garbage, as a duration such as `90d`. A
    /// duration below `1m` counts as `1m`.
    pub rotate_after: HumanDuration,
}

impl Default for StoreGc {
    fn default() -> Self {
        Self {
            fill_percent: 75,
            compact_percent: 90,
            choice: SegmentChoice::CostBenefit,
            max_rate: None,
            patrol_interval: HumanDuration::days(7),
            rotate_after: HumanDuration::days(90),
        }
    }
}

/// Which segment a store compacts next. [`StoreGc::choice`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SegmentChoice {
    Greedy,
    CostBenefit,
}

/// What a store holds, and what its peers need to know about it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoreStatus {
    /// `address` is the IP address and port at which clients and peers reach the store.
    #[schemars(length(max = 64))]
    pub address: String,
    /// `capacityBytes` is the most that the store may hold, in bytes, and is the store's weight when a pool places
    /// keys. The capacity is `eviction.maxSize`, or roughly the filesystem's size if the filesystem is smaller or no
    /// `maxSize` is set. A store in a bucket with no `maxSize` reports 1 EiB.
    pub capacity_bytes: i64,
    /// `blobs` is the number of blobs in the store on this node.
    pub blobs: i64,
    /// `physicalBytes` is the size of the blobs in the store on this node, in bytes, not counting garbage.
    pub physical_bytes: i64,
    /// `logicalBytes` is the size of the store's blobs divided by the number of replicas, in bytes. The sum over a pool
    /// estimates the pool's contents with each blob counted once.
    pub logical_bytes: i64,
    /// `tenants` lists the tenants that hold the most bytes in the store on this node, largest first, up to sixteen.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub tenants: Vec<TenantUsage>,
    /// `rebalancedFor` is a hash of the pool's members and placement settings at the time when the store last finished
    /// rebalancing. The field is absent until the store has rebalanced with `store.rebalance: Active`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub rebalanced_for: Option<String>,
}

/// Each item of `tenants` says how much one tenant holds in the store on this node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TenantUsage {
    /// `name` is the tenant's name. The empty name is the tenant of keys that have no prefix.
    #[schemars(length(max = 128))]
    pub name: String,
    /// `bytes` is the size of the tenant's blobs in the store on this node, in bytes, including their keys and
    /// checksums.
    pub bytes: i64,
    /// `blobs` is the number of the tenant's blobs in the store on this node.
    pub blobs: i64,
}

//! Translates a store shard's spec into the settings of the storage engine, the pool and the server.

use std::time::Duration;

use gleaner_cache::{ConnectionLimits, ReplicationRules};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{Eviction, EvictionOrder, Scope, SegmentChoice, Store};
use gleaner_crds::{Bytes, CacheShard, names};
use gleaner_daemon::metrics::Labels;
use gleaner_store::Limits;
use kube::ResourceExt;

use crate::host::ShardDir;
use crate::host::stat::FileId;

const DEFAULT_MEMORY: Bytes = Bytes(64 << 20);
/// The capacity of a bucket that has no `maxSize`.
const UNLIMITED_BYTES: u64 = 1 << 60;
/// How many leading bits of a filesystem's size count towards a store's capacity.
const SIGNIFICANT_SIZE_BITS: u32 = 5;

/// The shard that a store is wanted for.
pub struct StoreRequest<'a> {
    pub name: &'a str,
    pub spec: &'a Store,
    pub eviction: Eviction,
    /// The CacheShard itself. There is none outside a cluster.
    pub object: Option<&'a CacheShard>,
    /// A store in a bucket may have no directory.
    pub shard_dir: Option<&'a ShardDir>,
}

/// Where a store's blobs are. The store stays open for as long as this stays the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// The directory, by its identity and not its path, since a path can come to lead somewhere else.
    Disk(FileId),
    /// The name of a bucket in the agent's configuration.
    Bucket(String),
}

/// Everything that a store is opened and served with.
pub struct Settings {
    pub shard_name: String,
    pub location: Location,
    pub limits: Limits,
    pub port: u16,
    pub connection_limits: ConnectionLimits,
    pub replication: ReplicationRules,
    /// The store's name among the members of its pool: its node's name, or outside a cluster, its shard's.
    pub member_name: String,
    /// The label selector that finds the pool's shards, if the store is in a pool.
    pub pool_selector: Option<String>,
    pub metric_labels: Labels,
}

impl Settings {
    pub fn new(request: &StoreRequest<'_>) -> Result<Self, Problem> {
        let spec = request.spec;
        let (location, space) = match (&spec.bucket, request.shard_dir) {
            (Some(bucket), _) => (Location::Bucket(bucket.0.clone()), UNLIMITED_BYTES),
            (None, Some(dir)) => {
                (Location::Disk(dir.root.stat.id), round_size_down(dir.refresh_usage()?.capacity.bytes))
            }
            (None, None) => return Err(Problem::new(Reason::PathMissing, "a store needs a path or a bucket")),
        };
        let capacity = request.eviction.max_size.map_or(space, |max_size| max_size.0.min(space));
        if capacity < Limits::MIN_CAPACITY {
            let smallest = Bytes(Limits::MIN_CAPACITY);
            let message = format!("a store needs {smallest}, and this has {}: raise maxSize", Bytes(capacity));
            return Err(Problem::new(Reason::TooSmall, message));
        }

        Ok(Self {
            shard_name: request.name.into(),
            location,
            limits: engine_limits(spec, &request.eviction, capacity),
            port: spec.port.clamp(0, u16::MAX.into()) as u16,
            connection_limits: ConnectionLimits {
                connections: at_least_one(spec.max_connections),
                idle_timeout: spec.idle_timeout.0.max(Duration::from_secs(1)),
            },
            replication: replication_rules(spec),
            member_name: request.object.map_or(request.name, |shard| &shard.spec.node_name).into(),
            pool_selector: match spec.scope {
                Scope::Pool => request.object.and_then(CacheShard::template_selector),
                Scope::Node => None,
            },
            metric_labels: metric_labels(request),
        })
    }
}

fn engine_limits(spec: &Store, eviction: &Eviction, capacity: u64) -> Limits {
    let percent = |value: i32| value.clamp(0, 100) as u8;
    Limits {
        capacity,
        // With no `maxSize`, nothing is evicted for the store's size.
        fill_percent: eviction.max_size.is_some().then(|| percent(spec.gc.fill_percent)),
        compact_percent: percent(spec.gc.compact_percent),
        headroom_percent: percent(eviction.headroom_percent),
        min_age: eviction.min_age.0,
        max_age: eviction.max_age.map(|age| age.0),
        order: match spec.order {
            EvictionOrder::Lru => gleaner_store::EvictionOrder::Lru,
            EvictionOrder::Lfu => gleaner_store::EvictionOrder::Lfu,
        },
        segment_choice: match spec.gc.choice {
            SegmentChoice::Greedy => gleaner_store::SegmentChoice::Greedy,
            SegmentChoice::CostBenefit => gleaner_store::SegmentChoice::CostBenefit,
        },
        memory: spec.memory.unwrap_or(DEFAULT_MEMORY).0,
        max_blob_size: spec.max_blob_size.0,
        quotas: spec.tenants.iter().filter_map(|tenant| Some((tenant.name.clone(), tenant.quota?.0))).collect(),
        patrol_interval: spec.gc.patrol_interval.0.max(Duration::from_secs(1)),
        rotate_after: spec.gc.rotate_after.0.max(Duration::from_secs(60)),
    }
}

fn replication_rules(spec: &Store) -> ReplicationRules {
    let majority = spec.replicas / 2 + 1;
    ReplicationRules {
        replicas: at_least_one(spec.replicas),
        write_quorum: at_least_one(spec.write_quorum.unwrap_or(majority)),
        hinted_handoff: spec.hinted_handoff,
        shards_per_tenant: spec
            .tenants
            .iter()
            .filter_map(|tenant| Some((tenant.name.clone(), at_least_one(tenant.shards?))))
            .collect(),
    }
}

fn metric_labels(request: &StoreRequest<'_>) -> Labels {
    let policy = request.object.and_then(|shard| shard.spec.policy.clone());
    let template_name = request.object.and_then(|shard| shard.labels().get(names::TEMPLATE_LABEL).cloned());
    vec![
        ("cache_shard", request.name.into()),
        ("policy", policy.unwrap_or_default()),
        ("shard", template_name.unwrap_or_else(|| request.name.into())),
    ]
}

fn at_least_one(count: i32) -> usize {
    count.max(1) as usize
}

/// Some filesystems report a size that drifts. A store's capacity is its weight in the pool, and every change of
/// weight would move keys between members.
fn round_size_down(bytes: u64) -> u64 {
    let bits = u64::BITS - bytes.leading_zeros();
    let dropped_bits = bits.saturating_sub(SIGNIFICANT_SIZE_BITS);
    bytes >> dropped_bits << dropped_bits
}

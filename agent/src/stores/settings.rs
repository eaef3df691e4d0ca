//! A store shard's spec, in the terms of the engine and the server.

use std::time::Duration;

use gleaner_cache::{ConnectionLimits, ReplicationRules};
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{EvictionOrder, Scope, SegmentChoice, Store};
use gleaner_crds::{Bytes, names};
use gleaner_store::{EvictionOrder as Rank, Limits, SegmentChoice as Choice};
use kube::ResourceExt;

use crate::host::ShardDir;
use crate::host::stat::FileId;

const DEFAULT_MEMORY: Bytes = Bytes(64 << 20);
/// For a bucket with no `maxSize`.
const BOUNDLESS: u64 = 1 << 60;

/// Where the blobs are. While this stays the same, the store stays open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    Disk(FileId),
    Bucket(String),
}

pub struct StoreRequest<'a> {
    pub name: &'a str,
    pub spec: &'a Store,
    pub eviction: gleaner_crds::shard::Eviction,
    pub object: Option<&'a gleaner_crds::CacheShard>,
    pub shard_dir: Option<&'a ShardDir>,
}

pub struct Settings {
    pub place: Place,
    pub limits: Limits,
    pub port: u16,
    pub bounds: ConnectionLimits,
    pub rules: ReplicationRules,
    pub node: String,
    /// The label selector that finds the pool's shards, if it is in one.
    pub pool: Option<String>,
    /// For its metrics.
    pub labels: Vec<(&'static str, String)>,
}

impl Settings {
    pub fn new(order: &StoreRequest<'_>) -> Result<Self, Problem> {
        let (spec, eviction, shard_dir) = (order.spec, &order.eviction, order.shard_dir);
        let (place, room) = match (&spec.bucket, shard_dir) {
            (Some(bucket), _) => (Place::Bucket(bucket.0.clone()), BOUNDLESS),
            (None, Some(shard_dir)) => {
                (Place::Disk(shard_dir.root.stat.id), roughly(shard_dir.observe()?.capacity.bytes))
            }
            (None, None) => return Err(Problem::new(Reason::PathMissing, "a store needs a path or a bucket")),
        };
        let capacity = eviction.max_size.map_or(room, |size| size.0.min(room));
        if capacity < Limits::SMALLEST_CAPACITY {
            let least = Bytes(Limits::SMALLEST_CAPACITY);
            return Err(Problem::new(
                Reason::TooSmall,
                format!("a store needs {least}, and this has {}: raise maxSize", Bytes(capacity)),
            ));
        }
        let percent = |value: i32| value.clamp(0, 100) as u8;
        let count = |value: i32| value.max(1) as usize;
        let limits = Limits {
            fill_percent: eviction.max_size.map(|_| percent(spec.gc.fill_percent)),
            compact_percent: percent(spec.gc.compact_percent),
            headroom_percent: percent(eviction.headroom_percent),
            min_age: eviction.min_age.0,
            max_age: eviction.max_age.map(|age| age.0),
            order: if spec.order == EvictionOrder::Lfu { Rank::Lfu } else { Rank::Lru },
            segment_choice: if spec.gc.choice == SegmentChoice::Greedy { Choice::Greedy } else { Choice::CostBenefit },
            memory: spec.memory.unwrap_or(DEFAULT_MEMORY).0,
            largest_blob: spec.max_blob_size.0,
            quotas: spec.tenants.iter().filter_map(|tenant| Some((tenant.name.clone(), tenant.quota?.0))).collect(),
            patrol_every: spec.gc.patrol_interval.0.max(Duration::from_secs(1)),
            rotate_after: spec.gc.rotate_after.0.max(Duration::from_secs(60)),
            // Only retain's sweeper shortens this, so where there is none, nothing in the trash is deleted.
            trash_for: Duration::MAX,
            capacity,
        };
        let rules = ReplicationRules {
            replicas: count(spec.replicas),
            write_quorum: count(spec.write_quorum.unwrap_or(spec.replicas / 2 + 1)),
            hinted_handoff: spec.hinted_handoff,
            pins: spec.tenants.iter().filter_map(|tenant| Some((tenant.name.clone(), count(tenant.shards?)))).collect(),
        };
        let label = |key: &str| order.object?.labels().get(key).cloned();
        let policy = order.object.and_then(|shard| shard.spec.policy.clone()).unwrap_or_default();
        Ok(Self {
            port: spec.port.clamp(0, u16::MAX.into()) as u16,
            bounds: ConnectionLimits {
                connections: count(spec.max_connections),
                idle: spec.idle_timeout.0.max(Duration::from_secs(1)),
            },
            node: order.object.map_or(order.name, |shard| &shard.spec.node_name).into(),
            pool: order.object.filter(|_| spec.scope == Scope::Pool).and_then(|shard| shard.siblings()),
            labels: vec![
                ("cache_shard", order.name.into()),
                ("policy", policy),
                ("shard", label(names::SHARD_LABEL).unwrap_or_else(|| order.name.into())),
            ],
            place,
            limits,
            rules,
        })
    }
}

/// To five bits. Some filesystems' sizes drift, and each change of weight would move keys.
fn roughly(bytes: u64) -> u64 {
    let spare_bits = (u64::BITS - bytes.leading_zeros()).saturating_sub(5);
    bytes >> spare_bits << spare_bits
}

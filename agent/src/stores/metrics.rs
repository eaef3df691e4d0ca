//! The stores' metrics, read from them at each scrape.

use std::fmt;
use std::sync::Arc;

use gleaner_cache::{Event, PoolHealth};
use gleaner_store::{Stats, Usage};
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};

use super::Stores;
use super::service::Serving;
use crate::host::lock;

/// The largest tenants get series of their own. Writers choose the names, so there could be thousands.
const MOST_TENANTS: usize = 32;

pub struct Collector(pub Arc<Stores>);

impl fmt::Debug for Collector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Collector")
    }
}

struct Reading {
    serving: Serving,
    stats: Stats,
    health: PoolHealth,
    /// The largest first.
    usage: Vec<Usage>,
}

/// Each with one more label, if the family has one.
type Series = Vec<(Option<(&'static str, String)>, u64)>;
type Family = (&'static str, MetricType, &'static str, fn(&Reading) -> Series);

fn one(value: u64) -> Series {
    vec![(None, value)]
}

fn by<const N: usize>(label: &'static str, values: [(&str, u64); N]) -> Series {
    values.map(|(name, value)| (Some((label, name.into())), value)).into()
}

impl Reading {
    fn count(&self, event: Event) -> u64 {
        self.serving.server.counters().get(event)
    }

    fn tenants(&self) -> Series {
        self.usage
            .iter()
            .take(MOST_TENANTS)
            .map(|usage| (Some(("tenant", usage.tenant.clone())), usage.bytes))
            .collect()
    }
}

const FAMILIES: [Family; 19] = [
    ("store_requests", Counter, "Clients' requests, by how they ended", |store| {
        Event::RESULTS.map(|event| (Some(("result", format!("{event:?}"))), store.count(event))).into()
    }),
    ("store_reads", Counter, "Blobs read from this shard, by tier", |Reading { stats, .. }| {
        by("tier", [("Memory", stats.memory_hits), ("Disk", stats.disk_hits)])
    }),
    ("store_connections", Gauge, "Open connections", |store| one(store.serving.server.connections() as u64)),
    ("store_blobs", Gauge, "Blobs in this shard", |store| one(store.usage.iter().map(|usage| usage.blobs).sum())),
    ("store_physical_bytes", Gauge, "The bytes of those blobs", |store| one(store.stats.live_bytes)),
    ("store_logical_bytes", Gauge, "That, over the number of replicas", |store| {
        one(store.stats.live_bytes / store.health.replicas.max(1) as u64)
    }),
    ("store_tenant_bytes", Gauge, "What the largest tenants hold in this shard", Reading::tenants),
    ("store_memory_bytes", Gauge, "Bytes resident in the memory tier", |store| one(store.stats.memory_bytes)),
    ("store_memory_evicted_bytes", Counter, "Bytes that cycles took out of the memory tier", |store| {
        one(store.stats.memory_evicted_bytes)
    }),
    ("store_written_bytes", Counter, "Bytes of new blobs", |store| one(store.stats.written_bytes)),
    ("store_copied_bytes", Counter, "Bytes that compaction has copied", |store| one(store.stats.copied_bytes)),
    ("store_damaged_blobs", Counter, "Blobs that failed their check and were dropped", |store| {
        one(store.stats.damaged_blobs)
    }),
    ("pool_members", Gauge, "The pool's shards, by whether this one reaches them", |Reading { health, .. }| {
        by("state", [("Up", health.reachable as u64), ("Down", (health.members - health.reachable) as u64)])
    }),
    ("pool_ready", Gauge, "1 while this shard reaches a quorum of its pool", |store| {
        one(store.health.shortfall.is_none().into())
    }),
    ("pool_peer_lookups", Counter, "Calls in which peers asked which blobs are here", |store| {
        one(store.count(Event::PeerLookup))
    }),
    ("pool_peer_timeouts", Counter, "Calls that waited for a peer in vain", |store| {
        one(store.count(Event::PeerTimeout))
    }),
    ("pool_repairs", Counter, "Copies that this shard has sent to replicas that lacked them", |store| {
        one(store.count(Event::Repaired))
    }),
    ("pool_hints", Gauge, "Writes that wait to be handed to a replica", |store| one(store.health.hints as u64)),
    ("pool_dropped_errands", Counter, "Renewals, repairs and hints that found their queue full", |store| {
        one(store.count(Event::Dropped))
    }),
];

impl prometheus_client::collector::Collector for Collector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let services: Vec<_> = lock(&self.0.open).values().cloned().collect();
        let read = |service: &Arc<super::Service>| {
            let (serving, mut usage) = (service.serving()?, service.shard.usage());
            usage.sort_by_key(|usage| std::cmp::Reverse(usage.bytes));
            Some(Reading { stats: service.shard.stats(), health: serving.pool.health(), serving, usage })
        };
        let readings: Vec<Reading> = services.iter().filter_map(read).collect();
        for (name, kind, help, series) in FAMILIES.into_iter().filter(|_| !readings.is_empty()) {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for reading in &readings {
                for (extra, value) in series(reading) {
                    let labels: Vec<_> = reading.serving.labels.iter().cloned().chain(extra).collect();
                    let mut metric = family.encode_family(&labels)?;
                    match kind {
                        Counter => metric.encode_counter::<NoLabelSet, _, u64>(&value, None)?,
                        _ => metric.encode_gauge(&i64::try_from(value).unwrap_or(i64::MAX))?,
                    }
                }
            }
        }
        Ok(())
    }
}

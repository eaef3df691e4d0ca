//! The stores' metrics. They are read from the open stores at each scrape.

use std::fmt;
use std::sync::Arc;

use gleaner_cache::{Event, PoolHealth};
use gleaner_store::{Stats, Usage};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::Stores;
use super::open_store::OpenStore;
use super::server::ServerHandle;

/// Only this many of the largest tenants get a series. Clients choose tenants' names, so there could be thousands.
const MAX_TENANT_SERIES: usize = 32;

/// Adds the metrics of every store that is being served to a Prometheus registry.
pub struct StoreCollector(pub Arc<Stores>);

impl fmt::Debug for StoreCollector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("StoreCollector")
    }
}

impl Collector for StoreCollector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let snapshots: Vec<Snapshot> = self.0.all().iter().filter_map(|store| Snapshot::of(store)).collect();
        if snapshots.is_empty() {
            return Ok(());
        }
        for family in FAMILIES {
            let mut family_encoder = encoder.encode_descriptor(family.name, family.help, None, family.kind)?;
            for snapshot in &snapshots {
                for sample in (family.samples)(snapshot) {
                    let mut labels = snapshot.server.metric_labels.clone();
                    labels.extend(sample.extra_label);
                    let mut metric = family_encoder.encode_family(&labels)?;
                    match family.kind {
                        MetricType::Counter => metric.encode_counter::<NoLabelSet, _, u64>(&sample.value, None)?,
                        _ => metric.encode_gauge(&i64::try_from(sample.value).unwrap_or(i64::MAX))?,
                    }
                }
            }
        }
        Ok(())
    }
}

/// One store at the moment of a scrape.
struct Snapshot {
    server: ServerHandle,
    stats: Stats,
    pool: PoolHealth,
    /// What each tenant holds, the largest first.
    tenants: Vec<Usage>,
}

impl Snapshot {
    fn of(store: &OpenStore) -> Option<Self> {
        let server = store.server()?;
        let mut tenants = store.blobs.usage();
        tenants.sort_by_key(|tenant| std::cmp::Reverse(tenant.bytes));
        Some(Self { stats: store.blobs.stats(), pool: server.pool.health(), server, tenants })
    }

    fn count(&self, event: Event) -> u64 {
        self.server.server.counters().get(event)
    }
}

/// One series of a family, for one store.
struct Sample {
    /// The name and value of the label that tells the store's series in this family apart.
    extra_label: Option<(&'static str, String)>,
    value: u64,
}

fn single(value: u64) -> Vec<Sample> {
    vec![Sample { extra_label: None, value }]
}

fn labelled(label: &'static str, label_value: impl Into<String>, value: u64) -> Sample {
    Sample { extra_label: Some((label, label_value.into())), value }
}

struct Family {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    samples: fn(&Snapshot) -> Vec<Sample>,
}

const fn counter(name: &'static str, help: &'static str, samples: fn(&Snapshot) -> Vec<Sample>) -> Family {
    Family { name, kind: MetricType::Counter, help, samples }
}

const fn gauge(name: &'static str, help: &'static str, samples: fn(&Snapshot) -> Vec<Sample>) -> Family {
    Family { name, kind: MetricType::Gauge, help, samples }
}

const FAMILIES: &[Family] = &[
    counter("store_requests", "Clients' requests, by how they ended", |store| {
        Event::RESULTS.map(|result| labelled("result", format!("{result:?}"), store.count(result))).into()
    }),
    counter("store_reads", "Blobs read from this shard, by tier", |store| {
        vec![labelled("tier", "Memory", store.stats.memory_hits), labelled("tier", "Disk", store.stats.disk_hits)]
    }),
    gauge("store_connections", "Open connections", |store| single(store.server.server.connections() as u64)),
    gauge("store_blobs", "Blobs in this shard", |store| single(store.tenants.iter().map(|tenant| tenant.blobs).sum())),
    gauge("store_physical_bytes", "Bytes of the blobs in this shard", |store| single(store.stats.live_bytes)),
    gauge("store_logical_bytes", "Bytes of the blobs in this shard, divided by the number of replicas", |store| {
        single(store.stats.live_bytes / store.pool.replicas.max(1) as u64)
    }),
    gauge("store_tenant_bytes", "What the largest tenants hold in this shard", |store| {
        let largest = store.tenants.iter().take(MAX_TENANT_SERIES);
        largest.map(|usage| labelled("tenant", &usage.tenant, usage.bytes)).collect()
    }),
    gauge("store_memory_bytes", "Bytes resident in the memory tier", |store| single(store.stats.memory_bytes)),
    counter("store_memory_evicted_bytes", "Bytes evicted from the memory tier", |store| {
        single(store.stats.memory_evicted_bytes)
    }),
    counter("store_written_bytes", "Bytes of new blobs", |store| single(store.stats.written_bytes)),
    counter("store_copied_bytes", "Bytes that compaction has copied", |store| single(store.stats.copied_bytes)),
    counter("store_damaged_blobs", "Blobs that failed their check and were dropped", |store| {
        single(store.stats.damaged_blobs)
    }),
    gauge("pool_members", "The pool's shards, by whether this one reaches them", |store| {
        let unreachable = store.pool.members - store.pool.reachable;
        vec![labelled("state", "Up", store.pool.reachable as u64), labelled("state", "Down", unreachable as u64)]
    }),
    gauge("pool_ready", "1 while this shard reaches a quorum of its pool", |store| {
        single(store.pool.not_ready_cause.is_none().into())
    }),
    counter("pool_peer_lookups", "Calls in which peers asked which blobs are here", |store| {
        single(store.count(Event::PeerLookup))
    }),
    counter("pool_peer_timeouts", "Calls to a peer that timed out", |store| single(store.count(Event::PeerTimeout))),
    counter("pool_repairs", "Copies that this shard has sent to replicas that lacked them", |store| {
        single(store.count(Event::Repaired))
    }),
    gauge("pool_hints", "Writes that wait to be handed to a replica", |store| single(store.pool.hints as u64)),
    counter("pool_dropped_errands", "Renewals, repairs and hints that found their queue full", |store| {
        single(store.count(Event::Dropped))
    }),
];

//! The controller's metrics for retain: how each source's cycles went, and how many shards are in each state.

use std::collections::BTreeMap;

use gleaner_crds::retain::{Cycle, CyclePhase};
use gleaner_daemon::metrics::{Labels, register};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

/// The number of shards in each retain state, by the state's name.
pub(super) type CountsByState = BTreeMap<String, i32>;
/// One policy's counts of shards, by the source's name.
pub(super) type CountsBySource = BTreeMap<String, CountsByState>;
/// The whole fleet's counts of shards, by the policy's name.
pub(super) type CountsByPolicy = BTreeMap<String, CountsBySource>;

/// Handles to retain's metrics. Clones share the same values.
#[derive(Clone)]
pub struct Metrics {
    cycles: Family<Labels, Counter>,
    last_complete: Family<Labels, Gauge>,
    running: Family<Labels, Gauge>,
    keys: Family<Labels, Gauge>,
    workers: Family<Labels, Gauge>,
    skipped: Family<Labels, Gauge>,
    shards: Family<Labels, Gauge>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        Self {
            cycles: register(registry, "retain_cycles", "Cycles, by how they ended"),
            last_complete: register(
                registry,
                "retain_last_complete_timestamp_seconds",
                "When the last cycle that completed began",
            ),
            running: register(registry, "retain_cycle_running", "1 while a cycle is under way"),
            keys: register(registry, "retain_cycle_keys", "Keys that the latest cycle has read"),
            workers: register(registry, "retain_cycle_workers", "Workers in the latest cycle"),
            skipped: register(registry, "retain_cycle_skipped_shards", "Shards that the latest cycle gave no filter"),
            shards: register(registry, "retain_shards", "Shards with retain, by state"),
        }
    }

    pub(super) fn record_ended_cycle(&self, cycle: &Cycle) {
        // Both series are created, so that the first cycle with the other result shows as an increase from zero.
        for result in [CyclePhase::Complete, CyclePhase::Failed] {
            let labels = vec![("source", cycle.source.clone()), ("result", format!("{result:?}"))];
            let counter = self.cycles.get_or_create(&labels);
            if cycle.phase == result {
                counter.inc();
            }
        }
        if cycle.phase == CyclePhase::Complete
            && let Some(start_time) = &cycle.start_time
        {
            self.last_complete.get_or_create(&vec![("source", cycle.source.clone())]).set(start_time.0.as_second());
        }
    }

    /// Replaces the gauges with those for each source's latest cycle, and for these counts of shards.
    pub(super) fn set_gauges(&self, latest_cycles: impl Iterator<Item = Cycle>, shard_counts: &CountsByPolicy) {
        self.clear();
        for cycle in latest_cycles {
            let labels = vec![("source", cycle.source.clone())];
            let has_ended = matches!(cycle.phase, CyclePhase::Complete | CyclePhase::Failed);
            self.running.get_or_create(&labels).set(i64::from(!has_ended));
            self.keys.get_or_create(&labels).set(cycle.keys);
            self.workers.get_or_create(&labels).set(cycle.workers.into());
            self.skipped.get_or_create(&labels).set(cycle.skipped.into());
        }
        for (policy, by_source) in shard_counts {
            for (source, by_state) in by_source {
                for (state, count) in by_state {
                    let labels = vec![("policy", policy.clone()), ("source", source.clone()), ("state", state.clone())];
                    self.shards.get_or_create(&labels).set((*count).into());
                }
            }
        }
    }

    /// Removes the gauges that describe the present, which only a leader knows. The record of ended cycles stays.
    pub fn clear(&self) {
        for gauges in [&self.running, &self.keys, &self.workers, &self.skipped, &self.shards] {
            gauges.clear();
        }
    }
}

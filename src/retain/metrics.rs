//! The manager's metrics.

use std::collections::BTreeMap;

use gleaner_crds::retain::{Cycle, CyclePhase};
use gleaner_daemon::metrics::{Labels, add};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

#[derive(Clone)]
pub struct Metrics {
    cycles: Family<Labels, Counter>,
    completed: Family<Labels, Gauge>,
    running: Family<Labels, Gauge>,
    keys: Family<Labels, Gauge>,
    workers: Family<Labels, Gauge>,
    skipped: Family<Labels, Gauge>,
    shards: Family<Labels, Gauge>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        Self {
            cycles: add(registry, "retain_cycles", "Cycles, by how they ended"),
            completed: add(
                registry,
                "retain_last_complete_timestamp_seconds",
                "When the last cycle that completed began",
            ),
            running: add(registry, "retain_cycle_running", "1 while a cycle is under way"),
            keys: add(registry, "retain_cycle_keys", "Keys that the latest cycle has read"),
            workers: add(registry, "retain_cycle_workers", "Workers in the latest cycle"),
            skipped: add(registry, "retain_cycle_skipped_shards", "Shards that the latest cycle gave no filter"),
            shards: add(registry, "retain_shards", "Shards with retain, by state"),
        }
    }

    pub(super) fn count(&self, cycle: &Cycle) {
        let source = ("source", cycle.source.clone());
        for result in [CyclePhase::Complete, CyclePhase::Failed] {
            self.cycles
                .get_or_create(&vec![source.clone(), ("result", format!("{result:?}"))])
                .inc_by((cycle.phase == result).into());
        }
        if let Some(time) = cycle.start_time.as_ref().filter(|_| cycle.phase == CyclePhase::Complete) {
            self.completed.get_or_create(&vec![source]).set(time.0.as_second());
        }
    }

    pub(super) fn show(
        &self,
        cycles: impl Iterator<Item = Cycle>,
        states: &BTreeMap<String, BTreeMap<String, BTreeMap<String, i32>>>,
    ) {
        self.clear();
        for cycle in cycles {
            let set = |family: &Family<Labels, Gauge>, value: i64| {
                _ = family.get_or_create(&vec![("source", cycle.source.clone())]).set(value)
            };
            set(&self.running, (!matches!(cycle.phase, CyclePhase::Complete | CyclePhase::Failed)).into());
            set(&self.keys, cycle.keys);
            set(&self.workers, cycle.workers.into());
            set(&self.skipped, cycle.skipped.into());
        }
        for (policy, by_source) in states {
            for (source, (state, count)) in
                by_source.iter().flat_map(|(source, counts)| counts.iter().map(move |count| (source, count)))
            {
                let labels = vec![("policy", policy.clone()), ("source", source.clone()), ("state", state.clone())];
                self.shards.get_or_create(&labels).set((*count).into());
            }
        }
    }

    pub fn clear(&self) {
        [&self.running, &self.keys, &self.workers, &self.skipped, &self.shards].into_iter().for_each(Family::clear);
    }
}

//! The agent's metrics for its shards. The registry adds the label `node` to every series.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use gleaner_crds::shard::Outcome;
use gleaner_crds::{Bytes, CacheShard, names};
use gleaner_daemon::metrics::{Labels, register};
use kube::ResourceExt;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::driver::{Report, WorkDone};

type GaugeFamily = Family<Labels, Gauge<f64, AtomicU64>>;
type CounterFamily = Family<Labels, Counter<f64, AtomicU64>>;

const OUTCOMES: [Outcome; 5] =
    [Outcome::Finished, Outcome::Hot, Outcome::Locked, Outcome::Interrupted, Outcome::Failed];

/// The metric families of one agent. A clone shares the same series.
#[derive(Clone)]
pub struct Metrics {
    used: GaugeFamily,
    protected: GaugeFamily,
    reclaimable: GaugeFamily,
    unrecognized: GaugeFamily,
    orphans: GaugeFamily,
    trash: GaugeFamily,
    filesystem_used: GaugeFamily,
    pressure: GaugeFamily,
    stalled: GaugeFamily,
    active_jobs: GaugeFamily,
    tokens: GaugeFamily,
    waiting: GaugeFamily,
    reclaimed: CounterFamily,
    evicted_entries: CounterFamily,
    failed_entries: CounterFamily,
    evicted_while_protected: CounterFamily,
    jobs_by_outcome: CounterFamily,
    job_seconds: CounterFamily,
    emergency_jobs: CounterFamily,
    pauses: CounterFamily,
    surveys: CounterFamily,
    survey_seconds: CounterFamily,
    api_writes: CounterFamily,
    per_shard: PerShardFamilies,
}

/// Every family that has one series for each shard, so that a shard's series can be created and removed together.
#[derive(Clone, Default)]
struct PerShardFamilies {
    gauges: Vec<GaugeFamily>,
    counters: Vec<CounterFamily>,
}

impl PerShardFamilies {
    fn gauge(&mut self, registry: &mut Registry, name: &str, help: &str) -> GaugeFamily {
        let family: GaugeFamily = register(registry, name, help);
        self.gauges.push(family.clone());
        family
    }

    fn counter(&mut self, registry: &mut Registry, name: &str, help: &str) -> CounterFamily {
        let family: CounterFamily = register(registry, name, help);
        self.counters.push(family.clone());
        family
    }
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let mut per_shard = PerShardFamilies::default();
        Self {
            used: per_shard.gauge(registry, "shard_used_bytes", "Allocated bytes in the shard"),
            protected: per_shard.gauge(registry, "shard_protected_bytes", "Bytes that are young, pinned or in use"),
            reclaimable: per_shard.gauge(
                registry,
                "shard_reclaimable_bytes",
                "Bytes that the limits ask to have removed now",
            ),
            unrecognized: per_shard.gauge(registry, "shard_unrecognized_bytes", "Bytes that do not fit the layout"),
            orphans: per_shard.gauge(
                registry,
                "shard_orphan_bytes",
                "Bytes that retain has found and not yet moved to the trash",
            ),
            trash: per_shard.gauge(registry, "shard_trash_bytes", "Bytes in retain's trash"),
            filesystem_used: per_shard.gauge(
                registry,
                "shard_filesystem_used_ratio",
                "How full the filesystem is, as df counts",
            ),
            pressure: per_shard.gauge(
                registry,
                "shard_pressure_ratio",
                "Load on the disk apart from the shard's own job, where 0.8 is hot",
            ),
            stalled: per_shard.gauge(registry, "shard_stalled", "1 while the shard cannot work"),
            active_jobs: per_shard.gauge(registry, "shard_active_jobs", "Jobs running now"),
            tokens: per_shard.gauge(registry, "shard_tokens", "Tokens that the running job holds"),
            waiting: per_shard.gauge(registry, "shard_waiting_seconds", "How long the shard has had work and no job"),
            reclaimed: per_shard.counter(registry, "shard_reclaimed_bytes", "Bytes given back"),
            evicted_entries: per_shard.counter(registry, "shard_evicted_entries", "Entries removed"),
            failed_entries: per_shard.counter(registry, "shard_failed_entries", "Entries that could not be removed"),
            evicted_while_protected: per_shard.counter(
                registry,
                "shard_evicted_while_protected",
                "Entries found to have been protected after their removal; it stays at zero",
            ),
            jobs_by_outcome: register(registry, "shard_jobs", "Jobs, by how they ended"),
            job_seconds: per_shard.counter(registry, "shard_job_seconds", "Time spent in jobs"),
            emergency_jobs: per_shard.counter(registry, "shard_emergency_jobs", "Jobs run without a token"),
            pauses: per_shard.counter(registry, "shard_pauses", "Times that a job paused for a busy disk"),
            surveys: per_shard.counter(registry, "shard_surveys", "Surveys completed"),
            survey_seconds: per_shard.counter(
                registry,
                "shard_survey_seconds",
                "Time spent in surveys, less their rests",
            ),
            api_writes: register(registry, "agent_api_writes", "Status writes"),
            per_shard,
        }
    }

    pub fn count_status_write(&self, succeeded: bool) {
        let result = if succeeded { "Ok" } else { "Error" };
        self.api_writes.get_or_create(&vec![("result", result.into())]).inc();
    }
}

/// One shard's series. Dropping this removes them.
pub struct ShardMetrics {
    families: Metrics,
    labels: Labels,
}

impl ShardMetrics {
    pub fn new(families: &Metrics, shard: &CacheShard) -> Self {
        let metrics = Self { families: families.clone(), labels: labels_of(shard) };
        // A counter must exist at zero, or PromQL's `increase` misses its first rise.
        for counter in &families.per_shard.counters {
            metrics.add(counter, 0.0);
        }
        for outcome in OUTCOMES {
            families.jobs_by_outcome.get_or_create(&metrics.labels_with(outcome)).inc_by(0.0);
        }
        metrics.set_no_job();
        metrics
    }

    /// Starts new series if an edit has changed the shard's labels, such as its policy or its driver.
    pub fn relabel(&mut self, shard: &CacheShard) {
        if self.labels != labels_of(shard) {
            *self = Self::new(&self.families, shard);
        }
    }

    /// Sets the gauges that come from the driver. With no report their series are removed, since they are unknown.
    pub fn set_report(&self, report: Option<&Report>) {
        let families = &self.families;
        let size = |pick: fn(&Report) -> Bytes| report.map(|report| pick(report).0 as f64);
        self.set(&families.used, size(|report| report.used));
        self.set(&families.protected, size(|report| report.protected));
        self.set(&families.reclaimable, size(|report| report.reclaimable));
        self.set(&families.unrecognized, size(|report| report.unrecognized));

        let retain = report.and_then(|report| report.details.retain.as_ref());
        self.set(&families.orphans, retain.map(|retain| retain.orphan_bytes as f64));
        self.set(&families.trash, retain.map(|retain| retain.trash_bytes as f64));

        let usage = report.and_then(|report| report.usage);
        let used_ratio = usage.map(|usage| usage.used.bytes as f64 / usage.capacity.bytes.max(1) as f64);
        self.set(&families.filesystem_used, used_ratio);
    }

    pub fn set_pressure(&self, percent: Option<f64>) {
        self.set(&self.families.pressure, percent.map(|percent| percent / 100.0));
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        self.set(&self.families.stalled, Some(is_stalled.into()));
    }

    pub fn set_time_waiting(&self, time: Duration) {
        self.set(&self.families.waiting, Some(time.as_secs_f64()));
    }

    /// Shows that a job is running. An emergency job holds no tokens.
    pub fn set_job_running(&self, tokens: u32) {
        self.set(&self.families.active_jobs, Some(1.0));
        self.set(&self.families.tokens, Some(tokens.into()));
    }

    pub fn set_no_job(&self) {
        self.set(&self.families.active_jobs, Some(0.0));
        self.set(&self.families.tokens, Some(0.0));
    }

    pub fn count_step(&self, done: WorkDone) {
        self.add(&self.families.reclaimed, done.freed as f64);
        self.add(&self.families.evicted_entries, done.removed as f64);
        self.add(&self.families.failed_entries, done.failed as f64);
        self.add(&self.families.evicted_while_protected, done.evicted_while_protected as f64);
    }

    pub fn count_job(&self, outcome: Outcome, duration: Duration, pauses: u64) {
        self.families.jobs_by_outcome.get_or_create(&self.labels_with(outcome)).inc();
        self.add(&self.families.job_seconds, duration.as_secs_f64());
        self.add(&self.families.pauses, pauses as f64);
    }

    pub fn count_emergency_job(&self) {
        self.add(&self.families.emergency_jobs, 1.0);
    }

    pub fn count_survey(&self, busy: Duration) {
        self.add(&self.families.surveys, 1.0);
        self.add(&self.families.survey_seconds, busy.as_secs_f64());
    }

    fn set(&self, gauge: &GaugeFamily, value: Option<f64>) {
        if let Some(value) = value {
            gauge.get_or_create(&self.labels).set(value);
        } else {
            gauge.remove(&self.labels);
        }
    }

    fn add(&self, counter: &CounterFamily, amount: f64) {
        counter.get_or_create(&self.labels).inc_by(amount);
    }

    fn labels_with(&self, outcome: Outcome) -> Labels {
        let mut labels = self.labels.clone();
        labels.push(("outcome", format!("{outcome:?}")));
        labels
    }
}

impl Drop for ShardMetrics {
    fn drop(&mut self) {
        for gauge in &self.families.per_shard.gauges {
            gauge.remove(&self.labels);
        }
        for counter in &self.families.per_shard.counters {
            counter.remove(&self.labels);
        }
        for outcome in OUTCOMES {
            self.families.jobs_by_outcome.remove(&self.labels_with(outcome));
        }
    }
}

fn labels_of(shard: &CacheShard) -> Labels {
    let template_name = shard.labels().get(names::TEMPLATE_LABEL).cloned();
    vec![
        ("cache_shard", shard.name_any()),
        ("policy", shard.spec.policy.clone().unwrap_or_default()),
        ("shard", template_name.unwrap_or_else(|| shard.name_any())),
        ("driver", shard.spec.config.driver.name().into()),
    ]
}

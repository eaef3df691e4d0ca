//! The agent's metrics. Every series carries `node`.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use gleaner_crds::shard::Outcome;
use gleaner_crds::{CacheShard, names};
use gleaner_daemon::metrics::{Labels, add};
use kube::ResourceExt;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::driver::{Report, WorkDone};

type Level = Family<Labels, Gauge<f64, AtomicU64>>;
type Total = Family<Labels, Counter<f64, AtomicU64>>;

const OUTCOMES: [Outcome; 5] =
    [Outcome::Finished, Outcome::Hot, Outcome::Locked, Outcome::Interrupted, Outcome::Failed];

#[derive(Clone)]
pub struct Metrics {
    used: Level,
    protected: Level,
    reclaimable: Level,
    unrecognized: Level,
    orphans: Level,
    trash: Level,
    fullness: Level,
    pressure: Level,
    stalled: Level,
    active_jobs: Level,
    tokens: Level,
    waiting: Level,
    reclaimed: Total,
    removed: Total,
    failed: Total,
    evicted_while_protected: Total,
    jobs: Total,
    job_seconds: Total,
    emergencies: Total,
    pauses: Total,
    surveys: Total,
    survey_seconds: Total,
    writes: Total,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        Self {
            used: add(registry, "shard_used_bytes", "Allocated bytes in the shard"),
            protected: add(registry, "shard_protected_bytes", "Bytes that are young, pinned or in use"),
            reclaimable: add(registry, "shard_reclaimable_bytes", "Bytes that the limits ask to have removed now"),
            unrecognized: add(registry, "shard_unrecognized_bytes", "Bytes that do not fit the layout"),
            orphans: add(registry, "shard_orphan_bytes", "Bytes that retain has found and not yet moved to the trash"),
            trash: add(registry, "shard_trash_bytes", "Bytes in retain's trash"),
            fullness: add(registry, "shard_filesystem_used_ratio", "How full the filesystem is, as df counts"),
            pressure: add(
                registry,
                "shard_pressure_ratio",
                "Load on the disk apart from the shard's own job, where 0.8 is hot",
            ),
            stalled: add(registry, "shard_stalled", "1 while the shard cannot work"),
            active_jobs: add(registry, "shard_active_jobs", "Jobs running now"),
            tokens: add(registry, "shard_tokens", "Tokens that the running job holds"),
            waiting: add(registry, "shard_waiting_seconds", "How long the shard has had work and no job"),
            reclaimed: add(registry, "shard_reclaimed_bytes", "Bytes given back"),
            removed: add(registry, "shard_evicted_entries", "Entries removed"),
            failed: add(registry, "shard_failed_entries", "Entries that could not be removed"),
            evicted_while_protected: add(
                registry,
                "shard_evicted_while_protected",
                "Entries found to have been protected after their removal; it stays at zero",
            ),
            jobs: add(registry, "shard_jobs", "Jobs, by how they ended"),
            job_seconds: add(registry, "shard_job_seconds", "Time spent in jobs"),
            emergencies: add(registry, "shard_emergency_jobs", "Jobs run without a token"),
            pauses: add(registry, "shard_pauses", "Times that a job paused for a busy disk"),
            surveys: add(registry, "shard_surveys", "Surveys completed"),
            survey_seconds: add(registry, "shard_survey_seconds", "Time spent in surveys, less their rests"),
            writes: add(registry, "agent_api_writes", "Status writes"),
        }
    }

    pub fn count_write(&self, ok: bool) {
        self.writes.get_or_create(&vec![("result", if ok { "Ok" } else { "Error" }.into())]).inc();
    }

    pub fn of(&self, shard: &CacheShard) -> ShardMetrics {
        let metrics = ShardMetrics { all: self.clone(), labels: labels(shard) };
        // A counter must exist at zero, or `increase` misses its first step.
        metrics.totals().into_iter().for_each(|total| metrics.add(total, 0.0));
        OUTCOMES.into_iter().for_each(|outcome| drop(self.jobs.get_or_create(&metrics.with(outcome))));
        metrics
    }
}

fn labels(shard: &CacheShard) -> Labels {
    vec![
        ("cache_shard", shard.name_any()),
        ("policy", shard.spec.policy.clone().unwrap_or_default()),
        ("shard", shard.labels().get(names::SHARD_LABEL).cloned().unwrap_or_else(|| shard.name_any())),
        ("driver", shard.spec.config.driver.name().into()),
    ]
}

/// One shard's series. They go when it does.
pub struct ShardMetrics {
    all: Metrics,
    labels: Labels,
}

impl ShardMetrics {
    pub fn are_for(&self, shard: &CacheShard) -> bool {
        self.labels == labels(shard)
    }

    fn set(&self, level: &Level, value: Option<f64>) {
        match value {
            Some(value) => _ = level.get_or_create(&self.labels).set(value),
            None => _ = level.remove(&self.labels),
        }
    }

    fn add(&self, total: &Total, amount: f64) {
        total.get_or_create(&self.labels).inc_by(amount);
    }

    fn with(&self, outcome: Outcome) -> Labels {
        self.labels.iter().cloned().chain([("outcome", format!("{outcome:?}"))]).collect()
    }

    fn totals(&self) -> [&Total; 9] {
        let all = &self.all;
        [
            &all.reclaimed,
            &all.removed,
            &all.failed,
            &all.evicted_while_protected,
            &all.job_seconds,
            &all.emergencies,
            &all.pauses,
            &all.surveys,
            &all.survey_seconds,
        ]
    }

    pub fn show(&self, report: Option<&Report>, pressure: Option<f64>, stalled: bool, waited: Duration) {
        let size = |pick: fn(&Report) -> gleaner_crds::Bytes| report.map(|report| pick(report).0 as f64);
        self.set(&self.all.used, size(|report| report.used));
        self.set(&self.all.protected, size(|report| report.protected));
        self.set(&self.all.reclaimable, size(|report| report.reclaimable));
        self.set(&self.all.unrecognized, size(|report| report.unrecognized));
        let retain = report.and_then(|report| report.details.retain.as_ref());
        self.set(&self.all.orphans, retain.map(|retain| retain.orphan_bytes as f64));
        self.set(&self.all.trash, retain.map(|retain| retain.trash_bytes as f64));
        let usage = report.and_then(|report| report.usage);
        self.set(&self.all.fullness, usage.map(|usage| usage.used.bytes as f64 / usage.capacity.bytes.max(1) as f64));
        self.set(&self.all.pressure, pressure.map(|percent| percent / 100.0));
        self.set(&self.all.stalled, Some(stalled.into()));
        self.set(&self.all.waiting, Some(waited.as_secs_f64()));
    }

    pub fn show_job(&self, tokens: Option<u32>) {
        self.set(&self.all.active_jobs, Some(tokens.is_some().into()));
        self.set(&self.all.tokens, Some(tokens.unwrap_or(0).into()));
    }

    pub fn count_step(&self, done: WorkDone) {
        self.add(&self.all.reclaimed, done.freed as f64);
        self.add(&self.all.removed, done.removed as f64);
        self.add(&self.all.failed, done.failed as f64);
        self.add(&self.all.evicted_while_protected, done.evicted_while_protected as f64);
    }

    pub fn count_job(&self, outcome: Outcome, took: Duration, pauses: u64, emergency: bool) {
        self.all.jobs.get_or_create(&self.with(outcome)).inc();
        self.add(&self.all.job_seconds, took.as_secs_f64());
        self.add(&self.all.pauses, pauses as f64);
        self.add(&self.all.emergencies, emergency.into());
    }

    pub fn count_survey(&self, busy: Duration) {
        self.add(&self.all.surveys, 1.0);
        self.add(&self.all.survey_seconds, busy.as_secs_f64());
    }
}

impl Drop for ShardMetrics {
    fn drop(&mut self) {
        let all = &self.all;
        let levels =
            [&all.used, &all.protected, &all.reclaimable, &all.unrecognized, &all.orphans, &all.trash, &all.fullness];
        let states = [&all.pressure, &all.stalled, &all.active_jobs, &all.tokens, &all.waiting];
        levels.into_iter().chain(states).for_each(|level| self.set(level, None));
        self.totals().into_iter().for_each(|total| _ = total.remove(&self.labels));
        OUTCOMES.into_iter().for_each(|outcome| _ = all.jobs.remove(&self.with(outcome)));
    }
}

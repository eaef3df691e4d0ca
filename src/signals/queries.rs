//! The queries of one policy. There is one for each signal, and each covers the whole fleet.
//!
//! The default queries use `irate`, which takes only the last two scrapes. So they work at any scrape interval, and
//! soon forget the load of Gleaner's own jobs. They end in `and` with a bare metric, which drops a node as soon as its
//! exporter fails a scrape.

use std::time::Duration;

use futures::future::join_all;
use gleaner_crds::policy::GcPolicySpec;

use super::client::Prometheus;
use super::error::QueryError;
use super::reply::Series;

/// A disk that is almost idle counts as having no latency, since one slow request would be mistaken for load.
const DEFAULT_LATENCY: &str = "(irate(node_disk_read_time_seconds_total[5m]) + irate(node_disk_write_time_seconds_total[5m])) \
    / (irate(node_disk_reads_completed_total[5m]) + irate(node_disk_writes_completed_total[5m])) \
    * (irate(node_disk_io_time_seconds_total[5m]) > bool 0.2) and node_disk_io_time_seconds_total";
const DEFAULT_QUEUE_DEPTH: &str =
    "irate(node_disk_io_time_weighted_seconds_total[5m]) and node_disk_io_time_weighted_seconds_total";
/// Pressure stall information (PSI) is for the whole node. It is weighted by each disk's busy time, so that a busy disk
/// does not make an idle one on the same node seem hot.
const DEFAULT_STALL: &str = "irate(node_disk_io_time_seconds_total[5m]) \
    * ignoring(device) group_left() irate(node_pressure_io_waiting_seconds_total[5m]) and node_disk_io_time_seconds_total";
const DEFAULT_PRESSURE: &str = "gleaner_shard_pressure_ratio";

/// A query's timeout is this or the policy's `rescoreInterval`, whichever is shorter.
const MAX_QUERY_TIME: Duration = Duration::from_secs(10);

/// What a query measures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The mean time of a disk request, in seconds.
    Latency,
    /// The mean number of disk requests in flight.
    QueueDepth,
    /// The share of the time that tasks wait for I/O, from 0 to 1.
    Stall,
    /// A pressure that needs no scaling, from 0 to 1.
    Pressure,
    /// The 99th percentile of the foreground workload's latency, in seconds. Only the tuner uses it.
    P99,
    /// The bytes that the hook of this shard template could reclaim.
    Reclaimable { template: String },
}

impl Signal {
    /// Whether the signal counts towards a shard's pressure.
    pub fn measures_load(&self) -> bool {
        !matches!(self, Self::P99 | Self::Reclaimable { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Query {
    signal: Signal,
    promql: String,
    /// The field of the policy that the query comes from, for messages. A default query has none.
    policy_field: Option<String>,
}

impl Query {
    /// The query that the policy has in `spec.signals.<name>`, or else the default.
    fn for_load(signal: Signal, name: &str, custom: Option<String>, default: &str) -> Self {
        match custom {
            Some(promql) => Self { signal, promql, policy_field: Some(format!("spec.signals.{name}")) },
            None => Self { signal, promql: default.into(), policy_field: None },
        }
    }
}

/// Everything that one policy asks Prometheus at each re-score.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queries {
    queries: Vec<Query>,
    node_label: Option<String>,
    /// The policy's `rescoreInterval`, which is how often the queries run.
    pub interval: Duration,
}

/// What Prometheus returned for all of a policy's [`Queries`].
#[derive(Debug, Default)]
pub struct Answers {
    pub signals: Vec<SignalSeries>,
    /// The first warning that the server gave.
    pub warning: Option<String>,
}

/// One signal's series for the whole fleet.
#[derive(Debug)]
pub struct SignalSeries {
    pub signal: Signal,
    pub series: Vec<Series>,
}

/// Why a policy's [`Queries`] have no answers. Each variant holds a message for the policy's status.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignalsError {
    /// A query that the policy gives can never work.
    #[error("{0}")]
    InvalidQuery(String),
    /// The server could not evaluate a query that the policy gives, although it answered the others.
    #[error("{0}")]
    Unevaluated(String),
    /// The server did not answer, or failed a default query.
    #[error("{0}")]
    Unavailable(String),
}

impl Queries {
    /// Collects a policy's queries: the four for load, the tuner's, and those of its hooks.
    pub fn for_policy(spec: &GcPolicySpec) -> Self {
        let custom = spec.signals.clone().unwrap_or_default();
        let mut queries = vec![
            Query::for_load(Signal::Latency, "latency", custom.latency, DEFAULT_LATENCY),
            Query::for_load(Signal::QueueDepth, "queueDepth", custom.queue_depth, DEFAULT_QUEUE_DEPTH),
            Query::for_load(Signal::Stall, "stall", custom.stall, DEFAULT_STALL),
            Query::for_load(Signal::Pressure, "pressure", custom.pressure, DEFAULT_PRESSURE),
        ];
        if let Some(tuner) = &spec.scheduling.tuner {
            queries.push(Query {
                signal: Signal::P99,
                promql: tuner.query.clone(),
                policy_field: Some("spec.scheduling.tuner.query".into()),
            });
        }
        for (index, template) in spec.shards.iter().enumerate() {
            if let Some(promql) = template.config.driver.reclaimable_query() {
                queries.push(Query {
                    signal: Signal::Reclaimable { template: template.name.0.clone() },
                    promql: promql.to_owned(),
                    policy_field: Some(format!("spec.shards[{index}].hook.reclaimableQuery")),
                });
            }
        }

        // A policy turns a signal off by giving an empty query for it.
        queries.retain(|query| !query.promql.trim().is_empty());
        Self { queries, node_label: custom.node_label, interval: spec.scheduling.rescore_interval.0 }
    }

    /// Whether `other` asks the same questions, so that its answers can be used for these queries.
    pub fn is_equivalent_to(&self, other: &Self) -> bool {
        let is_same = |(own, other): (&Query, &Query)| own.signal == other.signal && own.promql == other.promql;
        self.node_label == other.node_label
            && self.queries.len() == other.queries.len()
            && self.queries.iter().zip(&other.queries).all(is_same)
    }

    /// Runs all the queries at once.
    ///
    /// If any of them fails there are no answers at all, since the missing signal could be the one that shows a node
    /// to be hot.
    pub async fn run(&self, prometheus: &Prometheus) -> Result<Answers, SignalsError> {
        let timeout = self.interval.min(MAX_QUERY_TIME);
        let node_label = self.node_label.as_deref();
        let results = join_all(self.queries.iter().map(|query| prometheus.query(&query.promql, node_label, timeout)));

        let mut answers = Answers::default();
        let mut outage = None;
        let mut unevaluated = None;
        for (query, result) in self.queries.iter().zip(results.await) {
            match (result, &query.policy_field) {
                (Ok(answer), _) => {
                    if answers.warning.is_none() {
                        answers.warning = answer.warnings.into_iter().next();
                    }
                    answers.signals.push(SignalSeries { signal: query.signal.clone(), series: answer.series });
                }
                (Err(QueryError::Invalid(message)), Some(field)) => {
                    return Err(SignalsError::InvalidQuery(format!("{field}: {message}")));
                }
                (Err(QueryError::Unevaluated(message)), Some(field)) => {
                    unevaluated = Some(format!("{field}: {message}"));
                }
                (Err(error), _) => outage = Some(error.to_string()),
            }
        }

        // A query that was not evaluated is blamed only if the server is otherwise well.
        if let Some(message) = outage {
            return Err(SignalsError::Unavailable(message));
        }
        if let Some(message) = unevaluated {
            return Err(SignalsError::Unevaluated(message));
        }
        Ok(answers)
    }
}

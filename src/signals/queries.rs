//! The queries of one policy: one for each signal, each for the whole fleet.

use std::time::Duration;

use futures::future::join_all;
use gleaner_crds::policy::GcPolicySpec;

use super::client::{Prometheus, QueryError, Series};

// `irate` takes the last two scrapes, so it works at any scrape interval and forgets our own
// jobs soon. `and` with the bare metric drops a node as soon as its exporter fails a scrape.

/// On a disk that is almost idle, one slow request would pass for load, so those are left out.
const LATENCY: &str = "(irate(node_disk_read_time_seconds_total[5m]) + irate(node_disk_write_time_seconds_total[5m])) \
    / (irate(node_disk_reads_completed_total[5m]) + irate(node_disk_writes_completed_total[5m])) \
    * (irate(node_disk_io_time_seconds_total[5m]) > bool 0.2) and node_disk_io_time_seconds_total";
const QUEUE_DEPTH: &str =
    "irate(node_disk_io_time_weighted_seconds_total[5m]) and node_disk_io_time_weighted_seconds_total";
/// PSI is for the whole node. Weighting it by each disk's busy time keeps a busy disk from condemning its idle neighbour.
const STALL: &str = "irate(node_disk_io_time_seconds_total[5m]) \
    * ignoring(device) group_left() irate(node_pressure_io_waiting_seconds_total[5m]) and node_disk_io_time_seconds_total";
const PRESSURE: &str = "gleaner_shard_pressure_ratio";

const LONGEST_QUERY: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signal {
    Latency,
    QueueDepth,
    Stall,
    Pressure,
    P99,
    /// For the named entry of `shards`.
    Reclaimable(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Query {
    signal: Signal,
    promql: String,
    /// The field that it came from, unless it is a default.
    field: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queries {
    queries: Vec<Query>,
    node_label: Option<String>,
    pub interval: Duration,
}

#[derive(Debug, Default)]
pub struct Answers {
    pub series: Vec<(Signal, Vec<Series>)>,
    pub warning: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    InvalidQuery(String),
    /// A query of the policy's own failed on the data, while the server answered the rest.
    Unevaluated(String),
    Unavailable(String),
}

impl Queries {
    pub fn of(spec: &GcPolicySpec) -> Self {
        let own = spec.signals.clone().unwrap_or_default();
        let load = [
            (Signal::Latency, "latency", own.latency, LATENCY),
            (Signal::QueueDepth, "queueDepth", own.queue_depth, QUEUE_DEPTH),
            (Signal::Stall, "stall", own.stall, STALL),
            (Signal::Pressure, "pressure", own.pressure, PRESSURE),
        ]
        .map(|(signal, name, own, default)| {
            let field = own.as_ref().map(|_| format!("spec.signals.{name}"));
            Query { signal, promql: own.unwrap_or_else(|| default.into()), field }
        });
        let tuner = spec.scheduling.tuner.iter().map(|tuner| Query {
            signal: Signal::P99,
            promql: tuner.query.clone(),
            field: Some("spec.scheduling.tuner.query".into()),
        });
        let hooks = spec.shards.iter().enumerate().filter_map(|(index, shard)| {
            let promql = shard.config.driver.reclaimable_query()?.to_owned();
            let field = Some(format!("spec.shards[{index}].hook.reclaimableQuery"));
            Some(Query { signal: Signal::Reclaimable(shard.name.0.clone()), promql, field })
        });
        let queries =
            load.into_iter().chain(tuner).chain(hooks).filter(|query| !query.promql.trim().is_empty()).collect();
        Self { queries, node_label: own.node_label, interval: spec.scheduling.rescore_interval.0 }
    }

    /// Whether the answers to `other` would serve for these.
    pub fn ask_the_same(&self, other: &Self) -> bool {
        let same = |(a, b): (&Query, &Query)| a.signal == b.signal && a.promql == b.promql;
        self.node_label == other.node_label
            && self.queries.len() == other.queries.len()
            && self.queries.iter().zip(&other.queries).all(same)
    }

    /// All the answers or none: a missing signal could be the one that shows a node to be hot.
    pub async fn run(&self, prometheus: &Prometheus) -> Result<Answers, Failure> {
        let limit = self.interval.min(LONGEST_QUERY);
        let ask = |query: &'_ Query| {
            let promql = query.promql.clone();
            async move { prometheus.query(&promql, self.node_label.as_deref(), limit).await }
        };
        let mut answers = Answers::default();
        let (mut outage, mut suspect) = (None, None);
        for (query, result) in self.queries.iter().zip(join_all(self.queries.iter().map(ask)).await) {
            match (result, &query.field) {
                (Ok(answer), _) => {
                    answers.warning = answers.warning.or(answer.warnings.into_iter().next());
                    answers.series.push((query.signal.clone(), answer.series));
                }
                (Err(QueryError::Invalid(error)), Some(field)) => {
                    return Err(Failure::InvalidQuery(format!("{field}: {error}")));
                }
                (Err(QueryError::Unevaluated(error)), Some(field)) => suspect = Some(format!("{field}: {error}")),
                (Err(error), _) => outage = Some(error.to_string()),
            }
        }
        // A query is to blame for not evaluating only if the server is otherwise well.
        outage.map(Failure::Unavailable).or(suspect.map(Failure::Unevaluated)).map_or(Ok(answers), Err)
    }
}

//! Sorts the answers to a policy's queries by node, and turns them into one pressure for each shard.

use std::collections::HashMap;

use gleaner_crds::Bytes;
use gleaner_crds::shard::HotWhen;

use super::node_index::NodeIndex;
use super::queries::{Answers, Signal, SignalSeries};
use super::reply::Series;
use crate::schedule::Name;

/// The signals of every node, as read for one re-score of one policy.
#[derive(Debug, Default)]
pub struct Readings {
    signals: Vec<SignalReadings>,
    /// The first warning that the server gave.
    pub warning: Option<String>,
}

#[derive(Debug)]
struct SignalReadings {
    signal: Signal,
    by_node: HashMap<Name, Vec<Series>>,
}

impl SignalReadings {
    fn new(fleet: SignalSeries, nodes: &NodeIndex) -> Self {
        // Readings are kept until the next re-score, so labels and spare capacity are freed here.
        let mut by_node: HashMap<Name, Vec<Series>> = HashMap::new();
        for series in fleet.series {
            if let Some(node) = nodes.find(&series.node_labels) {
                by_node.entry(node.clone()).or_default().push(Series { node_labels: Vec::new(), ..series });
            }
        }
        for node_series in by_node.values_mut() {
            node_series.shrink_to_fit();
        }
        Self { signal: fleet.signal, by_node }
    }
}

impl Readings {
    /// Matches each series to its node. A series that matches no node is dropped.
    pub fn new(answers: Answers, nodes: &NodeIndex) -> Self {
        let signals = answers.signals.into_iter().map(|fleet| SignalReadings::new(fleet, nodes)).collect();
        Self { signals, warning: answers.warning }
    }

    /// Whether the policy asks Prometheus about disk load at all. It may have turned all those signals off.
    pub fn has_load_signals(&self) -> bool {
        self.signals.iter().any(|readings| readings.signal.measures_load())
    }

    /// The pressure on the CacheShard `shard`, in percent: the worst of the signals for its disks, `devices`.
    /// Returns `None` if no signal has a value for the node.
    pub fn pressure(&self, node: &str, shard: &str, devices: &[String], hot_when: HotWhen) -> Option<f64> {
        let pressures = self.signals.iter().filter_map(|readings| {
            let value = highest_for_shard(readings.by_node.get(node)?, shard, devices);
            match readings.signal {
                // An idle disk's latency is NaN. That still shows that the node is being scraped, so it counts as zero.
                Signal::Latency => Some(hot_when.pressure_from_latency(value.unwrap_or(0.0))),
                Signal::QueueDepth => value.map(|depth| hot_when.pressure_from_queue_depth(depth)),
                Signal::Stall => value.map(|share| hot_when.pressure_from_stall(share)),
                Signal::Pressure => value.map(|ratio| (ratio * 100.0).min(100.0)),
                Signal::P99 | Signal::Reclaimable { .. } => None,
            }
        });
        pressures.reduce(f64::max)
    }

    /// The 99th percentile of the foreground workload's latency on `node`, in seconds.
    pub fn p99(&self, node: &str) -> Option<f64> {
        // The tuner acts on a whole node, so no shard or disk is singled out.
        highest_for_shard(self.series_of(&Signal::P99, node)?, "", &[])
    }

    /// What the hook of the shard template `template` could reclaim on `node`. This is the sum of the node's series.
    pub fn reclaimable(&self, template: &str, node: &str) -> Option<Bytes> {
        let node_series = self.series_of(&Signal::Reclaimable { template: template.into() }, node)?;
        let sizes = node_series.iter().map(|series| series.value).filter(|size| size.is_finite() && *size >= 0.0);
        let total = sizes.reduce(|total, size| total + size)?;
        Some(Bytes(total as u64))
    }

    fn series_of(&self, signal: &Signal, node: &str) -> Option<&Vec<Series>> {
        self.signals.iter().find(|readings| readings.signal == *signal)?.by_node.get(node)
    }
}

/// The highest value among those of a node's series that apply to one shard. Negative values and NaN are ignored.
///
/// A series applies if it names the shard or one of its disks, or if it is about the whole node. If no series names
/// the shard or its disks, they all apply, so the node's busiest disk counts. The values are never added up, since that
/// would count a RAID and its members twice.
fn highest_for_shard(node_series: &[Series], shard: &str, devices: &[String]) -> Option<f64> {
    let is_about_shard = |series: &Series| {
        series.cache_shard.as_deref() == Some(shard)
            || series.device.as_deref().is_some_and(|device| devices.iter().any(|own| own == device))
    };
    let is_about_whole_node = |series: &Series| series.device.is_none() && series.cache_shard.is_none();
    let has_own_series = node_series.iter().any(is_about_shard);

    node_series
        .iter()
        .filter(|series| !has_own_series || is_about_shard(series) || is_about_whole_node(series))
        .map(|series| series.value)
        .filter(|value| *value >= 0.0)
        .reduce(f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signals::node_index::tests::index;

    fn series_on_node_a(device: Option<&str>, value: f64) -> Series {
        Series { node_labels: vec!["a".into()], device: device.map(Into::into), cache_shard: None, value }
    }

    fn readings_of(signal: Signal, series: Vec<Series>) -> Readings {
        Readings::new(Answers { signals: vec![SignalSeries { signal, series }], warning: None }, &index())
    }

    #[test]
    fn a_shard_s_pressure_is_that_of_its_own_disk() {
        let depths = vec![series_on_node_a(Some("sda"), 64.0), series_on_node_a(Some("nvme0n1"), 4.0)];
        let readings = readings_of(Signal::QueueDepth, depths);
        let pressure = |node, device: &str| readings.pressure(node, "s", &[device.into()], HotWhen::default());
        assert_eq!(pressure("a", "nvme0n1"), Some(10.0));
        assert_eq!(pressure("a", "sda"), Some(100.0));
        assert_eq!(pressure("a", "unlisted"), Some(100.0));
        assert_eq!(pressure("b", "sda"), None);
    }

    #[test]
    fn nan_is_idle_for_latency_and_unknown_for_the_rest() {
        for (signal, expected) in [(Signal::Latency, Some(0.0)), (Signal::Pressure, None), (Signal::QueueDepth, None)] {
            let readings = readings_of(signal, vec![series_on_node_a(None, f64::NAN)]);
            assert_eq!(readings.pressure("a", "s", &[], HotWhen::default()), expected);
        }
    }
}

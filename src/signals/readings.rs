//! Series matched to nodes, and turned into one pressure for each shard.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use gleaner_crds::Bytes;
use gleaner_crds::shard::HotWhen;

use super::client::Series;
use super::queries::{Answers, Signal};
use crate::schedule::Name;

/// Finds a Node by its name or by one of its addresses.
#[derive(Debug, Default)]
pub struct NodeIndex(HashMap<String, Option<Name>>);

impl NodeIndex {
    pub fn new<'a>(nodes: impl Iterator<Item = (&'a Name, &'a [String])> + Clone) -> Self {
        let mut index = HashMap::new();
        for (name, addresses) in nodes.clone() {
            for address in addresses {
                // An address that two nodes share identifies neither.
                let owner = index.entry(host(address)).or_insert_with(|| Some(name.clone()));
                owner.take_if(|owner| owner != name);
            }
        }
        index.extend(nodes.map(|(name, _)| (name.to_string(), Some(name.clone()))));
        Self(index)
    }

    fn find(&self, series: &Series) -> Option<&Name> {
        series.node_hints.iter().find_map(|hint| self.0.get(&host(hint))?.as_ref())
    }
}

/// `text` without its port, and with an IP address in its one canonical spelling.
fn host(text: &str) -> String {
    let ip =
        text.parse().map(|socket: SocketAddr| socket.ip()).or_else(|_| text.trim_matches(['[', ']']).parse::<IpAddr>());
    ip.map_or_else(|_| text.split(':').next().unwrap_or(text).to_lowercase(), |ip| ip.to_canonical().to_string())
}

/// One re-score's signals.
#[derive(Debug, Default)]
pub struct Readings {
    signals: Vec<(Signal, HashMap<Name, Vec<Series>>)>,
    /// The first warning that the server gave.
    pub warning: Option<String>,
}

impl Readings {
    pub fn new(answers: Answers, nodes: &NodeIndex) -> Self {
        let by_node = |(signal, all): (Signal, Vec<Series>)| {
            let mut by_node: HashMap<Name, Vec<Series>> = HashMap::new();
            for series in all {
                if let Some(node) = nodes.find(&series) {
                    by_node.entry(node.clone()).or_default().push(Series { node_hints: Vec::new(), ..series });
                }
            }
            by_node.values_mut().for_each(Vec::shrink_to_fit);
            (signal, by_node)
        };
        Self { signals: answers.series.into_iter().map(by_node).collect(), warning: answers.warning }
    }

    /// Whether the policy asks Prometheus about load at all.
    pub fn cover_load(&self) -> bool {
        self.signals.iter().any(|(signal, _)| !matches!(signal, Signal::P99 | Signal::Reclaimable(_)))
    }

    /// The worst of the signals for the disks under one shard, in percent.
    pub fn pressure(&self, node: &str, shard: &str, devices: &[String], hot_when: HotWhen) -> Option<f64> {
        let percents = self.signals.iter().filter_map(|(signal, by_node)| {
            let value = worst(by_node.get(node)?, shard, devices);
            match signal {
                // An idle disk's latency is NaN. It shows that the node is there, and no more.
                Signal::Latency => Some(hot_when.of_latency(value.unwrap_or(0.0))),
                Signal::QueueDepth => value.map(|depth| hot_when.of_queue_depth(depth)),
                Signal::Stall => value.map(|share| hot_when.of_stall(share)),
                Signal::Pressure => value.map(|ratio| (ratio * 100.0).min(100.0)),
                Signal::P99 | Signal::Reclaimable(_) => None,
            }
        });
        percents.reduce(f64::max)
    }

    /// The foreground p99 of `node`, in seconds.
    pub fn p99(&self, node: &str) -> Option<f64> {
        worst(self.series(&Signal::P99, node)?, "", &[])
    }

    /// What the hook named `entry` could reclaim on `node`: the sum of its series.
    pub fn reclaimable(&self, entry: &str, node: &str) -> Option<Bytes> {
        let series = self.series(&Signal::Reclaimable(entry.into()), node)?;
        let sizes = series.iter().map(|series| series.value).filter(|value| value.is_finite() && *value >= 0.0);
        sizes.reduce(|a, b| a + b).map(|bytes| Bytes(bytes as u64))
    }

    fn series(&self, wanted: &Signal, node: &str) -> Option<&Vec<Series>> {
        self.signals.iter().find(|(signal, _)| signal == wanted)?.1.get(node)
    }
}

/// The highest value among the series that are about this shard. Never a sum, which would count
/// a RAID's members twice. Where none names its disk, the node's busiest has to stand in.
fn worst(all: &[Series], shard: &str, devices: &[String]) -> Option<f64> {
    let own = |series: &Series| {
        series.cache_shard.as_deref() == Some(shard)
            || series.device.as_deref().is_some_and(|device| devices.iter().any(|own| own == device))
    };
    let any_own = all.iter().any(own);
    let relevant = all
        .iter()
        .filter(|series| !any_own || own(series) || (series.device.is_none() && series.cache_shard.is_none()));
    relevant.map(|series| series.value).filter(|value| *value >= 0.0).reduce(f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(hints: &[&str], device: Option<&str>, value: f64) -> Series {
        Series {
            node_hints: hints.iter().map(|hint| (*hint).into()).collect(),
            device: device.map(Into::into),
            cache_shard: None,
            value,
        }
    }

    fn index() -> NodeIndex {
        let addresses = |list: &[&str]| list.iter().map(|address| address.to_string()).collect::<Vec<_>>();
        let nodes: [(Name, _); 2] = [
            ("a".into(), addresses(&["192.0.2.1", "198.51.100.9"])),
            ("b".into(), addresses(&["2001:db8:0::2", "B.lan", "198.51.100.9"])),
        ];
        NodeIndex::new(nodes.iter().map(|(name, addresses)| (name, &addresses[..])))
    }

    #[test]
    fn series_match_nodes_by_name_or_address() {
        let index = index();
        for (hints, node) in [
            (&["a"][..], Some("a")),
            (&["192.0.2.1:9100"], Some("a")),
            (&["[2001:db8::2]:9100"], Some("b")),
            (&["2001:db8::2"], Some("b")),
            (&["b.lan:9100"], Some("b")),
            (&["b", "192.0.2.1:9100"], Some("b")),
            (&["other", "192.0.2.1:9100"], Some("a")),
            (&["198.51.100.9:9100"], None),
        ] {
            assert_eq!(index.find(&series(hints, None, 0.0)).map(|name| &**name), node, "{hints:?}");
        }
    }

    #[test]
    fn a_shard_is_judged_by_its_own_disk() {
        let depths = vec![series(&["a"], Some("sda"), 64.0), series(&["a"], Some("nvme0n1"), 4.0)];
        let readings = Readings::new(Answers { series: vec![(Signal::QueueDepth, depths)], warning: None }, &index());
        let pressure = |node, device: &str| readings.pressure(node, "s", &[device.into()], HotWhen::default());
        assert_eq!(pressure("a", "nvme0n1"), Some(10.0));
        assert_eq!(pressure("a", "sda"), Some(100.0));
        assert_eq!(pressure("a", "unlisted"), Some(100.0));
        assert_eq!(pressure("b", "sda"), None);
    }

    #[test]
    fn nan_is_idle_for_latency_and_unknown_for_the_rest() {
        for (signal, expected) in [(Signal::Latency, Some(0.0)), (Signal::Pressure, None), (Signal::QueueDepth, None)] {
            let answers = Answers { series: vec![(signal, vec![series(&["a"], None, f64::NAN)])], warning: None };
            assert_eq!(Readings::new(answers, &index()).pressure("a", "s", &[], HotWhen::default()), expected);
        }
    }
}

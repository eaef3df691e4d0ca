//! A policy's `signals` block, which replaces the controller's default PromQL queries.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The queries that say how busy each node's disks are. Each query runs once per re-score for the whole fleet, and
/// returns series for every node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signals {
    /// `nodeLabel` names the Prometheus label whose value is a Node's name or address. The controller tries the named
    /// label first, then `node`, then `instance`. When unset, only `node` and `instance` are tried.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128))]
    pub node_label: Option<String>,
    /// `latency` is a PromQL query for the mean time per disk request, in seconds, by node and `device`. Each shard
    /// compares the result with its `hotWhen.latencyMilliseconds`. When unset, the default query reads node_exporter.
    /// The empty string turns the signal off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub latency: Option<String>,
    /// `queueDepth` is a PromQL query for the mean number of disk requests in flight, by node and `device`. Each shard
    /// compares the result with its `hotWhen.queueDepth`. When unset, the default query reads node_exporter. The empty
    /// string turns the signal off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub queue_depth: Option<String>,
    /// `stall` is a PromQL query for the share of time, from 0 to 1, that tasks wait for I/O, by node and `device`.
    /// Each shard compares the result with its `hotWhen.stallPercent`. When unset, the default query reads
    /// node_exporter. The empty string turns the signal off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub stall: Option<String>,
    /// `pressure` is a PromQL query for any measure of a node's load, from 0 to 1, where 0.8 and above is hot. When
    /// unset, the default query reads the agent's metric `gleaner_shard_pressure_ratio`. The empty string turns the
    /// signal off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub pressure: Option<String>,
}

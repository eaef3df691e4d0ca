//! A policy's own PromQL.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Each query runs once per re-score for the whole fleet and returns series for
/// each node. One that is left out has a default, and `""` turns it off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signals {
    /// The series label that holds a Node's name. `node` and then `instance` are tried after it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128))]
    pub node_label: Option<String>,
    /// Mean seconds per request, by `device`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub latency: Option<String>,
    /// Mean requests in flight, by `device`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub queue_depth: Option<String>,
    /// The share of time, from 0 to 1, that tasks wait for I/O, by `device`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub stall: Option<String>,
    /// Any measure of load from 0 to 1, where 0.8 is hot. The default is the agent's own reading.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub pressure: Option<String>,
}

//! What the controller reports about a policy.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::conditions::{self, Condition};
use crate::retain::Cycle;
use crate::shard::Display;

/// What the controller last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GcPolicyStatus {
    /// The generation that this status describes.
    #[serde(default = "conditions::unobserved")]
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled`, then any warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Nodes that have a shard of this policy.
    #[serde(default)]
    pub nodes: i32,
    /// CacheShards under this policy.
    #[serde(default)]
    pub shards: i32,
    /// Jobs that hold a token.
    #[serde(default)]
    pub active_jobs: i32,
    /// The sum over the policy's shards.
    #[serde(default)]
    pub used_bytes: i64,
    /// The sum over the policy's shards.
    #[serde(default)]
    pub reclaimable_bytes: i64,
    /// The sum over the policy's present shards.
    #[serde(default)]
    pub reclaimed_bytes: i64,
    /// The sizes above, rounded for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub display: Option<Display>,
    /// Where pressure is read from at present.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signal_source: Option<SignalSource>,
    /// How many shards hold no token, by reason.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32))]
    pub skipped: BTreeMap<String, i32>,
    /// The twenty best-scored shards that have work.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20))]
    pub ranking: Vec<Ranked>,
    /// The latest retain cycle of each source that its shards name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub retain: Vec<Cycle>,
    /// The ConfigMap, as NAMESPACE/NAME, with the whole ranking that `gleaner status` and `gleaner explain` read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317))]
    pub scoreboard: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SignalSource {
    Prometheus,
    Agents,
}

/// One place in the ranking.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Ranked {
    /// The node.
    #[schemars(length(max = 253))]
    pub node: String,
    /// The CacheShard.
    #[schemars(length(max = 253))]
    pub shard: String,
    /// From 0 to 1000.
    pub score: i32,
    /// What the shard could give back.
    pub reclaimable_bytes: i64,
    /// The load on its disk, where 80 is hot. Absent when there is no signal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pressure_percent: Option<i32>,
    /// `Working`, or why it holds no token.
    #[schemars(length(max = 64))]
    pub state: String,
}

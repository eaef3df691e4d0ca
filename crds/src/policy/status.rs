//! A GcPolicy's status, which only the controller writes.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::conditions::{self, Condition};
use crate::retain::Cycle;
use crate::shard::Display;

/// `status` is the controller's latest report on the policy and its shards.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GcPolicyStatus {
    /// `observedGeneration` is the `metadata.generation` of the policy that the status describes. The value is -1 until
    /// the controller first reports.
    #[serde(default = "conditions::unobserved_generation")]
    pub observed_generation: i64,
    /// `conditions` says whether the policy works. `Ready` is true while the policy works, which includes waiting for a
    /// token or a window. `Reconciling` is true while the policy is expected to become ready without help, and
    /// `Stalled` is true when a person must change something. Any further conditions are warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// `nodes` is the number of nodes that have a CacheShard under the policy.
    #[serde(default)]
    pub nodes: i32,
    /// `shards` is the number of CacheShards under the policy.
    #[serde(default)]
    pub shards: i32,
    /// `activeJobs` is the number of the policy's shards that hold a token for a job.
    #[serde(default)]
    pub active_jobs: i32,
    /// `usedBytes` is the space that the policy's shards take, in bytes, summed over all nodes.
    #[serde(default)]
    pub used_bytes: i64,
    /// `reclaimableBytes` is the space that the policy's shards could give back now, in bytes, summed over all nodes.
    /// Trim shards count only if the policy does nothing but trim.
    #[serde(default)]
    pub reclaimable_bytes: i64,
    /// `reclaimedBytes` is the space that the policy's existing shards have given back, in bytes, so the sum falls when
    /// a CacheShard is deleted. Trim shards count only if the policy does nothing but trim.
    #[serde(default)]
    pub reclaimed_bytes: i64,
    /// `display` holds the policy's used, reclaimable and reclaimed sizes as rounded text, for the columns of
    /// `kubectl get`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub display: Option<Display>,
    /// `signalSource` says where the controller gets each disk's pressure. `Prometheus` means from the policy's
    /// queries. `Agents` means from the shards' statuses, because Prometheus is not configured or has failed, or every
    /// signal is turned off. The field is absent before the first reading, and while Prometheus refuses a query as
    /// invalid.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signal_source: Option<SignalSource>,
    /// `skipped` counts the policy's shards that hold no token. Each key is a reason, such as `Hot` or
    /// `NothingToReclaim`, and each value is a number of shards.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32))]
    pub skipped: BTreeMap<String, i32>,
    /// `ranking` lists the policy's best-scored shards that have work, best first, up to twenty.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20))]
    pub ranking: Vec<RankedShard>,
    /// `retain` describes the latest retain cycle of each source that the policy's shards name. The field is absent if
    /// no shard uses retain.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub retain: Vec<Cycle>,
    /// `scoreboard` names the ConfigMap, as NAMESPACE/NAME, that holds the policy's whole ranking. `gleaner status` and
    /// `gleaner explain` read the ConfigMap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317))]
    pub scoreboard: Option<String>,
}

/// Where the controller gets each disk's pressure. [`GcPolicyStatus::signal_source`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SignalSource {
    Prometheus,
    Agents,
}

/// Each item of the ranking describes one shard that has work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RankedShard {
    /// `node` is the name of the ranked shard's node.
    #[schemars(length(max = 253))]
    pub node: String,
    /// `shard` is the name of the ranked CacheShard.
    #[schemars(length(max = 253))]
    pub shard: String,
    /// `score` says how much the shard deserves the next token, from 0 (least) to 1000 (most).
    pub score: i32,
    /// `reclaimableBytes` is the space that the shard could give back now, in bytes.
    pub reclaimable_bytes: i64,
    /// `pressurePercent` says how busy the shard's disk is, from 0 to 100, where 80 and above is hot. The field is
    /// absent when the disk has no signal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pressure_percent: Option<i32>,
    /// `state` is `Working` if the shard holds a token. Otherwise `state` is the reason that the shard holds none, such
    /// as `Hot` or `NoTokens`.
    #[schemars(length(max = 64))]
    pub state: String,
}

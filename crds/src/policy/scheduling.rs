//! The `scheduling` block of a policy.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Window;
use crate::Span;

/// How tokens are shared out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": format!("!{} || {} >= 5", Span::cel_valid("self.rescoreInterval"), Span::cel_seconds("self.rescoreInterval")),
    "message": "rescoreInterval must be 5s or longer",
    "fieldPath": ".rescoreInterval",
}, {
    "rule": "!has(self.tuner) || self.tuner.maxBase >= self.nodeTokens.base",
    "message": "tuner.maxBase is below nodeTokens.base: raise it, or lower the base",
}]))]
pub struct Scheduling {
    /// `Observe` only scores. `Uniform` has nodes take turns. `Targeted` serves the best scores first.
    pub mode: Mode,
    /// How often Prometheus is read and every node is scored again.
    pub rescore_interval: Span,
    /// Jobs at once, across the policy's nodes.
    #[schemars(range(min = 1, max = 10_000))]
    pub fleet_tokens: i32,
    /// How many of the best scores share the tokens. When unset, twice `fleetTokens`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 20_000))]
    pub top_k: Option<i32>,
    /// The node label that names a failure domain, for `spread` and for a store's replicas.
    #[schemars(length(min = 1, max = 317))]
    pub topology_key: String,
    /// Limits on the tokens in each failure domain.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread: Option<Spread>,
    /// Jobs at once on one node.
    pub node_tokens: NodeTokens,
    /// The weight of each term of the score.
    pub weights: Weights,
    /// How long a node rests after a medium or heavy job.
    pub cooldown: Span,
    /// A shard that has waited this long goes ahead of every score.
    pub max_wait: Span,
    /// How growing garbage and a filling disk move a shard forward.
    pub forecast: Forecast,
    /// Moves each node's base tokens to hold a latency target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuner: Option<Tuner>,
    /// When jobs may run. With none listed, they always may.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub windows: Vec<Window>,
    /// Whether a cordoned node gets tokens.
    pub cordoned: Cordoned,
}

impl Default for Scheduling {
    fn default() -> Self {
        Self {
            mode: Mode::Targeted,
            rescore_interval: Span::seconds(60),
            fleet_tokens: 10,
            top_k: None,
            topology_key: "topology.kubernetes.io/zone".into(),
            spread: None,
            node_tokens: NodeTokens::default(),
            weights: Weights::default(),
            cooldown: Span::seconds(0),
            max_wait: Span::seconds(6 * 3600),
            forecast: Forecast::default(),
            tuner: None,
            windows: Vec::new(),
            cordoned: Cordoned::Skip,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    Observe,
    Uniform,
    Targeted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Cordoned {
    Skip,
    Run,
}

/// Jobs at once on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.floor <= self.base",
    "message": "floor is above base: lower floor, or raise base",
}]))]
pub struct NodeTokens {
    /// The tokens of a cool node.
    #[schemars(range(min = 1, max = 64))]
    pub base: i32,
    /// The tokens of a node that is hot or has no signal.
    #[schemars(range(min = 0, max = 64))]
    pub floor: i32,
    /// How strongly pressure takes tokens away. At 100 a hot node is at the floor; 0 ignores pressure.
    #[schemars(range(min = 0, max = 1000))]
    pub sensitivity_percent: i32,
}

impl Default for NodeTokens {
    fn default() -> Self {
        Self { base: 2, floor: 0, sensitivity_percent: 100 }
    }
}

/// Each term runs from 0 to 1, and only the ratios between the weights matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Weights {
    /// Raises a shard whose next job frees many bytes per second of work.
    #[serde(rename = "yield")]
    #[schemars(range(min = 0, max = 10_000))]
    pub yield_: i32,
    /// Lowers a node whose disk is busy, with the foreground or with other jobs.
    #[schemars(range(min = 0, max = 10_000))]
    pub pressure: i32,
    /// Lowers a node that has just run jobs.
    #[schemars(range(min = 0, max = 10_000))]
    pub recent_gc: i32,
    /// Raises a shard as its wait nears `maxWait`.
    #[schemars(range(min = 0, max = 10_000))]
    pub age: i32,
}

impl Default for Weights {
    fn default() -> Self {
        Self { yield_: 300, pressure: 30, recent_gc: 1, age: 10 }
    }
}

/// Limits on the tokens in each failure domain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Spread {
    /// Serves first any domain that has work and holds no token.
    pub at_least_one: bool,
    /// The most tokens that one domain may hold.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub max_tokens: Option<i32>,
}

/// How growing garbage and a filling disk move a shard forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Forecast {
    /// How far ahead to look. A disk that will be full within this time is urgent. `0s` turns the forecast off.
    pub horizon: Span,
    /// The share of grants that go to the longest wait, whatever its score, to correct stale estimates.
    #[schemars(range(min = 0, max = 50))]
    pub exploration_percent: i32,
}

impl Default for Forecast {
    fn default() -> Self {
        Self { horizon: Span::seconds(1800), exploration_percent: 1 }
    }
}

/// Moves each node's base tokens to hold a latency target.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tuner {
    /// PromQL for each node's foreground p99, in seconds.
    #[schemars(length(min = 1, max = 4096))]
    pub query: String,
    /// The p99 to hold.
    #[schemars(range(min = 1, max = 3_600_000))]
    pub target_milliseconds: i32,
    /// The most tokens that the tuner gives a node. The least is `nodeTokens.floor`.
    #[serde(default = "Tuner::default_max_base")]
    #[schemars(range(min = 1, max = 64))]
    pub max_base: i32,
}

impl Tuner {
    fn default_max_base() -> i32 {
        4
    }
}

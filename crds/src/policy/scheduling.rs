//! A policy's `scheduling` block: the budgets, the score's weights and the other settings that the planner follows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Window;
use crate::HumanDuration;

/// How the controller shares tokens among a policy's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": format!(
        "!{} || {} >= 5",
        HumanDuration::cel_is_valid("self.rescoreInterval"),
        HumanDuration::cel_seconds("self.rescoreInterval"),
    ),
    "message": "rescoreInterval must be 5s or longer",
    "fieldPath": ".rescoreInterval",
}, {
    "rule": "!has(self.tuner) || self.tuner.maxBase >= self.nodeTokens.base",
    "message": "tuner.maxBase is below nodeTokens.base: raise it, or lower the base",
}]))]
pub struct Scheduling {
    /// `mode` says how the controller picks the next shard to work. `Observe` surveys and scores the shards, and runs
    /// no jobs, even in an emergency. `Uniform` has the nodes take turns. `Targeted` serves the best-scored shards
    /// first.
    pub mode: Mode,
    /// `rescoreInterval` is how often the controller reads Prometheus and scores every shard again, as a duration of at
    /// least `5s`.
    pub rescore_interval: HumanDuration,
    /// `fleetTokens` is the most tokens that may be in use at once across all of the policy's nodes. A job takes one
    /// token, and a heavy job up to two.
    #[schemars(range(min = 1, max = 10_000))]
    pub fleet_tokens: i32,
    /// `topK` is how many of the best-scored shards share the tokens in `Targeted` mode. When unset, the number is
    /// twice `scheduling.fleetTokens`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 20_000))]
    pub top_k: Option<i32>,
    /// `topologyKey` is the node label whose value names a node's failure domain. `scheduling.spread` counts tokens by
    /// failure domain, and a pool of stores puts a blob's replicas in different failure domains.
    #[schemars(length(min = 1, max = 317))]
    pub topology_key: String,
    /// `spread` controls how tokens are divided among failure domains, which `scheduling.topologyKey` defines. When
    /// unset, no domain has a limit or is served first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread: Option<Spread>,
    /// `nodeTokens` sets how many tokens one node may hold at once, and how that number falls as the node's disk gets
    /// busy.
    pub node_tokens: NodeTokens,
    /// `weights` sets how much each of the four terms counts in a shard's score. Each term runs from 0 to 1, and only
    /// the ratios between the weights matter.
    pub weights: Weights,
    /// `cooldown` is how long a node gets no new token after finishing a medium or heavy job, as a duration such as
    /// `30s`. A light job starts no cooldown, and `0s` means none at all.
    pub cooldown: HumanDuration,
    /// `maxWait` is how long a shard with work may wait for a token before the shard becomes urgent, as a duration such
    /// as `6h`. Urgent shards go ahead of all others, whatever their scores.
    pub max_wait: HumanDuration,
    /// `forecast` sets how the controller favours a shard whose garbage is growing or whose disk is filling, and how the
    /// controller corrects stale estimates.
    pub forecast: Forecast,
    /// `tuner` lets the controller raise and lower each node's base number of tokens in order to hold a latency target.
    /// When unset, every node's base is `scheduling.nodeTokens.base`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuner: Option<Tuner>,
    /// `windows` lists the times of the week at which jobs may run. Running jobs are stopped when no window is open.
    /// Emergency jobs, and runs requested with the annotation `gleaner.dev/run-now`, ignore windows. When unset or
    /// empty, jobs may run at any time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub windows: Vec<Window>,
    /// `cordoned` says whether a cordoned node gets tokens. `Skip` gives a cordoned node none, and `Run` treats a
    /// cordoned node like any other.
    pub cordoned: Cordoned,
}

impl Default for Scheduling {
    fn default() -> Self {
        Self {
            mode: Mode::Targeted,
            rescore_interval: HumanDuration::from_secs(60),
            fleet_tokens: 10,
            top_k: None,
            topology_key: "topology.kubernetes.io/zone".into(),
            spread: None,
            node_tokens: NodeTokens::default(),
            weights: Weights::default(),
            cooldown: HumanDuration::from_secs(0),
            max_wait: HumanDuration::hours(6),
            forecast: Forecast::default(),
            tuner: None,
            windows: Vec::new(),
            cordoned: Cordoned::Skip,
        }
    }
}

/// How the controller picks the next shard to work. [`Scheduling::mode`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    Observe,
    Uniform,
    Targeted,
}

/// Whether a cordoned node gets tokens. [`Scheduling::cordoned`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Cordoned {
    Skip,
    Run,
}

/// The budget of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.floor <= self.base",
    "message": "floor is above base: lower floor, or raise base",
}]))]
pub struct NodeTokens {
    /// `base` is the most tokens that a node may hold while its disk is cool, which means a pressure of 50 or less.
    /// Policies that share a node share its budget, and the smallest budget among the policies with work there applies.
    #[schemars(range(min = 1, max = 64))]
    pub base: i32,
    /// `floor` is the number of tokens that a node may still hold when its disk is hot or has no signal. The floor may
    /// not exceed `nodeTokens.base`. With 0, pressure can take all of a node's tokens.
    #[schemars(range(min = 0, max = 64))]
    pub floor: i32,
    /// `sensitivityPercent` is the percentage of its base tokens that a node loses as its disk's pressure rises from 50
    /// (cool) to 80 (hot). With 100, a hot node is down to `nodeTokens.floor`. A higher value reaches the floor sooner,
    /// and 0 ignores pressure.
    #[schemars(range(min = 0, max = 1000))]
    pub sensitivity_percent: i32,
}

impl Default for NodeTokens {
    fn default() -> Self {
        Self { base: 2, floor: 0, sensitivity_percent: 100 }
    }
}

/// The weight of each term of a shard's score.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Weights {
    /// `yield` is the relative weight of the score term that favours a shard whose next job frees many bytes per second
    /// of work. 0 leaves the term out.
    #[serde(rename = "yield")]
    #[schemars(range(min = 0, max = 10_000))]
    pub yield_: i32,
    /// `pressure` is the relative weight of the score term that penalises a shard whose disk is busy, with the node's
    /// own workload or with other jobs. 0 leaves the term out.
    #[schemars(range(min = 0, max = 10_000))]
    pub pressure: i32,
    /// `recentGc` is the relative weight of the score term that penalises a shard whose node has finished jobs in the
    /// last few minutes. 0 leaves the term out.
    #[schemars(range(min = 0, max = 10_000))]
    pub recent_gc: i32,
    /// `age` is the relative weight of the score term that favours a shard as its wait for a token nears
    /// `scheduling.maxWait`. 0 leaves the term out.
    #[schemars(range(min = 0, max = 10_000))]
    pub age: i32,
}

impl Default for Weights {
    fn default() -> Self {
        Self { yield_: 300, pressure: 30, recent_gc: 1, age: 10 }
    }
}

/// How tokens are divided among failure domains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Spread {
    /// When `atLeastOne` is true, a failure domain that has work and holds no token is served before the other domains.
    /// Urgent shards still go first.
    pub at_least_one: bool,
    /// `maxTokens` is the most tokens that the policy's shards in one failure domain may hold at once. When unset, a
    /// domain has no limit of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub max_tokens: Option<i32>,
}

/// How growing garbage, a filling disk and a long wait move a shard forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Forecast {
    /// `horizon` is how far ahead the controller projects each shard's garbage and free space, as a duration such as
    /// `30m`. Growing garbage raises a shard's score, and a shard whose disk will be full within the horizon is urgent.
    /// `0s` turns the forecast off.
    pub horizon: HumanDuration,
    /// `explorationPercent` is the percentage of turns that go to the shard which has waited longest, whatever its
    /// score, in case the shard's estimate is stale. Only `Targeted` mode explores, and 0 turns exploration off.
    #[schemars(range(min = 0, max = 50))]
    pub exploration_percent: i32,
}

impl Default for Forecast {
    fn default() -> Self {
        Self { horizon: HumanDuration::minutes(30), exploration_percent: 1 }
    }
}

/// The latency target that the controller holds by moving each node's base tokens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tuner {
    /// `query` is a PromQL query for the 99th-percentile latency of each node's own workload, in seconds. A node with
    /// no result has `nodeTokens.base` as its base.
    #[schemars(length(min = 1, max = 4096))]
    pub query: String,
    /// `targetMilliseconds` is the 99th-percentile latency, in milliseconds, that the tuner tries to hold on each node.
    /// The tuner takes tokens from a slower node, and gives more to a faster one.
    #[schemars(range(min = 1, max = 3_600_000))]
    pub target_milliseconds: i32,
    /// `maxBase` is the most tokens that the tuner gives a node, and may not be below `nodeTokens.base`. The fewest
    /// tokens that the tuner gives is `nodeTokens.floor`.
    #[serde(default = "Tuner::default_max_base")]
    #[schemars(range(min = 1, max = 64))]
    pub max_base: i32,
}

impl Tuner {
    fn default_max_base() -> i32 {
        4
    }
}

//! A policy's `scheduling` block, checked once and put in the planner's units.

use std::time::Duration;

use gleaner_crds::policy::{Mode, Scheduling, Skip, Weights};

use super::Tokens;
use super::window::{WindowError, Windows};

/// Unless a policy sets `topK`, this many of the best-scored shards compete for each of its tokens.
const DEFAULT_CONTENDERS_PER_TOKEN: u32 = 2;

/// How the planner schedules one policy. `docs/scheduling.md` describes each setting.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    /// Why the whole policy gets no token, if that is so.
    pub paused: Option<Skip>,
    pub(super) mode: Mode,
    pub(super) rescore_interval: Duration,
    /// The budget across all of the policy's nodes.
    pub(super) fleet_tokens: Tokens,
    /// How many of the best-scored shards take part in the round-robin. It is at least one.
    pub(super) top_k: usize,
    /// The budget in one failure domain.
    pub(super) domain_tokens: Tokens,
    /// Whether a failure domain that holds no token goes ahead of the others.
    pub(super) wants_one_in_each_domain: bool,
    /// The tokens that a node has under no pressure, unless the tuner moves that number.
    pub(super) base_node_tokens: Tokens,
    /// The tokens that a node keeps under any pressure.
    pub(super) min_node_tokens: Tokens,
    /// The most tokens that a node can ever have, even with the tuner.
    pub(super) max_node_tokens: Tokens,
    /// The share of its base tokens that a hot node loses, where 1 is all of them.
    pub(super) sensitivity: f64,
    pub(super) weights: Weights,
    /// How long a node rests after a job.
    pub(super) cooldown: Duration,
    /// How long a shard waits before it becomes urgent.
    pub(super) max_wait: Duration,
    /// How far ahead the forecast looks. Zero turns it off.
    pub(super) horizon: Duration,
    /// The share of grants that go to the longest wait and not to the best score.
    pub(super) exploration_percent: u32,
    /// The p99 latency that the tuner holds. `None` turns the tuner off.
    pub(super) target_p99_seconds: Option<f64>,
    pub(super) windows: Windows,
}

impl Rules {
    /// Checks and converts `spec`. The API server has checked everything but the maintenance windows.
    pub fn new(spec: &Scheduling) -> Result<Self, WindowError> {
        let spread = spec.spread.unwrap_or_default();
        let tuner = spec.tuner.as_ref();
        let fleet_tokens = non_negative(spec.fleet_tokens);
        let base_node_tokens = non_negative(spec.node_tokens.base);

        Ok(Self {
            paused: (spec.mode == Mode::Observe).then_some(Skip::Observing),
            mode: spec.mode,
            rescore_interval: spec.rescore_interval.0,
            fleet_tokens,
            top_k: spec.top_k.map_or(DEFAULT_CONTENDERS_PER_TOKEN * fleet_tokens, non_negative).max(1) as usize,
            domain_tokens: spread.max_tokens.map_or(Tokens::MAX, non_negative),
            wants_one_in_each_domain: spread.at_least_one,
            base_node_tokens,
            min_node_tokens: non_negative(spec.node_tokens.floor).min(base_node_tokens),
            max_node_tokens: tuner.map_or(base_node_tokens, |tuner| non_negative(tuner.max_base).max(base_node_tokens)),
            sensitivity: f64::from(spec.node_tokens.sensitivity_percent) / 100.0,
            weights: spec.weights,
            cooldown: spec.cooldown.0,
            max_wait: spec.max_wait.0,
            horizon: spec.forecast.horizon.0,
            exploration_percent: non_negative(spec.forecast.exploration_percent),
            target_p99_seconds: tuner.map(|tuner| f64::from(tuner.target_milliseconds) / 1000.0),
            windows: Windows::new(&spec.windows)?,
        })
    }
}

/// Reads a count from the API, which has only signed integers.
fn non_negative(value: i32) -> u32 {
    value.max(0).unsigned_abs()
}

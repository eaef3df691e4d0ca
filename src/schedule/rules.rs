//! A policy's `scheduling` block, checked once and put in the planner's units.

use std::time::Duration;

use gleaner_crds::policy::{Mode, Scheduling, Skip, Weights};

use super::Tokens;
use super::window::{WindowError, Windows};

#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    /// Why the whole policy gets no token, if so.
    pub paused: Option<Skip>,
    pub(super) mode: Mode,
    pub(super) rescore_interval: Duration,
    pub(super) fleet_tokens: Tokens,
    pub(super) top_k: usize,
    pub(super) domain_tokens: Tokens,
    pub(super) one_in_each_domain: bool,
    pub(super) base: Tokens,
    pub(super) floor: Tokens,
    pub(super) sensitivity: f64,
    pub(super) weights: Weights,
    pub(super) cooldown: Duration,
    pub(super) max_wait: Duration,
    pub(super) horizon: Duration,
    pub(super) exploration_percent: u32,
    /// The p99 to hold, in seconds.
    pub(super) target_p99: Option<f64>,
    /// The most tokens that one node can ever have.
    pub(super) ceiling: Tokens,
    pub(super) windows: Windows,
}

impl Rules {
    pub fn new(spec: &Scheduling) -> Result<Self, WindowError> {
        let count = |value: i32| value.max(0).unsigned_abs();
        let spread = spec.spread.unwrap_or_default();
        let (fleet_tokens, base) = (count(spec.fleet_tokens), count(spec.node_tokens.base));
        Ok(Self {
            paused: (spec.mode == Mode::Observe).then_some(Skip::Observing),
            mode: spec.mode,
            rescore_interval: spec.rescore_interval.0,
            fleet_tokens,
            top_k: spec.top_k.map_or(2 * fleet_tokens, count).max(1) as usize,
            domain_tokens: spread.max_tokens.map_or(Tokens::MAX, count),
            one_in_each_domain: spread.at_least_one,
            base,
            floor: count(spec.node_tokens.floor).min(base),
            sensitivity: f64::from(spec.node_tokens.sensitivity_percent) / 100.0,
            weights: spec.weights,
            cooldown: spec.cooldown.0,
            max_wait: spec.max_wait.0,
            horizon: spec.forecast.horizon.0,
            exploration_percent: count(spec.forecast.exploration_percent),
            target_p99: spec.tuner.as_ref().map(|tuner| f64::from(tuner.target_milliseconds) / 1000.0),
            ceiling: spec.tuner.as_ref().map_or(base, |tuner| count(tuner.max_base).max(base)),
            windows: Windows::new(&spec.windows)?,
        })
    }
}

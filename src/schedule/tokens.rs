//! How many tokens a node may hold, and how many a job takes.

use gleaner_crds::shard::{HOT_PERCENT, JobSize, NextJob, WARM_PERCENT};

use super::{Rules, Tokens};

/// A node that lost its tokens to heat gets them back only this far below
/// where it lost them. GC raises the pressure that it is judged by, and one
/// threshold would make it start and stop on every reading.
const COOLING_MARGIN_PERCENT: f64 = 10.0;

/// A signal as a percentage. What is not a number from zero up says nothing.
pub fn sane(pressure: Option<f64>) -> Option<f64> {
    pressure.filter(|percent| *percent >= 0.0).map(|percent| percent.min(100.0))
}

/// The share of its base tokens that a node keeps under `pressure`.
pub fn scale(rules: &Rules, pressure: f64, was_hot: bool) -> f64 {
    let at = |percent: f64| {
        let heat = ((percent - WARM_PERCENT) / (HOT_PERCENT - WARM_PERCENT)).clamp(0.0, 1.0);
        (1.0 - rules.sensitivity * heat).max(0.0)
    };
    let cooling = was_hot && pressure > WARM_PERCENT && at(pressure + COOLING_MARGIN_PERCENT) == 0.0;
    if cooling { 0.0 } else { at(pressure) }
}

/// Rounds up, so that the slightest pressure does not take a node's only token.
pub fn for_node(rules: &Rules, base: Tokens, scale: f64) -> Tokens {
    ((f64::from(base) * scale).ceil() as Tokens).max(rules.floor)
}

/// The fewest tokens that `job` can run on. Where a budget is a single token, a heavy job takes all of it.
pub fn needed(rules: &Rules, job: &NextJob, node_budget: Tokens) -> Tokens {
    let whole = job.size == JobSize::Heavy && !job.divisible;
    if whole { node_budget.min(rules.fleet_tokens).min(rules.domain_tokens).clamp(1, 2) } else { 1 }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::policy::Scheduling;

    use super::*;

    #[test]
    fn tokens_fall_with_pressure_and_only_past_the_cool_band() {
        let rules = Rules::new(&Scheduling::default()).unwrap();
        let tokens =
            |base| [0.0, 50.0, 64.0, 66.0, 79.0, 80.0].map(|p| for_node(&rules, base, scale(&rules, p, false)));
        assert_eq!(tokens(2), [2, 2, 2, 1, 1, 0]);
        assert_eq!(tokens(1), [1, 1, 1, 1, 1, 0]);
    }

    #[test]
    fn a_hot_node_must_cool_further_than_it_warmed() {
        let rules = Rules::new(&Scheduling::default()).unwrap();
        assert_eq!(scale(&rules, 75.0, true), 0.0);
        assert!(scale(&rules, 75.0, false) > 0.0 && scale(&rules, 69.0, true) > 0.0);
    }
}

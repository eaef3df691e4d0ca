//! How many tokens a node may hold under pressure, and how many a job takes.

use gleaner_crds::shard::{HOT_PERCENT, JobSize, NextJob, WARM_PERCENT};

use super::{Rules, Tokens};

/// The tokens that a heavy job takes if it is not cut smaller. Any other job takes one.
pub const HEAVY_JOB_TOKENS: Tokens = 2;

/// A node that lost all its tokens to pressure gets them back only this far below where it lost them. A job raises
/// the pressure on its own disk, so with a single threshold the node would start and stop on every reading.
const COOLING_MARGIN_PERCENT: f64 = 10.0;

/// A reported pressure as a percentage from 0 to 100. A negative value or NaN counts as no reading.
pub fn valid_pressure(pressure: Option<f64>) -> Option<f64> {
    pressure.filter(|percent| *percent >= 0.0).map(|percent| percent.min(100.0))
}

/// The share of its base tokens that a node keeps, from 0 to 1. `was_hot` says that its last share was 0.
pub fn share_under_pressure(rules: &Rules, pressure_percent: f64, was_hot: bool) -> f64 {
    let share_at = |percent: f64| {
        let heat = ((percent - WARM_PERCENT) / (HOT_PERCENT - WARM_PERCENT)).clamp(0.0, 1.0);
        (1.0 - rules.sensitivity * heat).max(0.0)
    };
    let is_within_margin = share_at(pressure_percent + COOLING_MARGIN_PERCENT) == 0.0;
    let is_still_cooling = was_hot && pressure_percent > WARM_PERCENT && is_within_margin;
    if is_still_cooling { 0.0 } else { share_at(pressure_percent) }
}

/// The tokens that a node may hold if it keeps `share` of `base`.
/// The result is rounded up, so that the slightest pressure does not take a node's only token.
pub fn for_node(rules: &Rules, base: Tokens, share: f64) -> Tokens {
    let tokens = (f64::from(base) * share).ceil() as Tokens;
    tokens.max(rules.min_node_tokens)
}

/// The fewest tokens that `job` can run on. Where a budget is a single token, even a heavy job runs on that one.
pub fn needed_by_job(rules: &Rules, job: &NextJob, node_budget: Tokens) -> Tokens {
    if job.size != JobSize::Heavy || job.divisible {
        return 1;
    }
    let smallest_budget = node_budget.min(rules.fleet_tokens).min(rules.domain_tokens);
    smallest_budget.clamp(1, HEAVY_JOB_TOKENS)
}

#[cfg(test)]
mod tests {
    use gleaner_crds::policy::Scheduling;

    use super::*;

    #[test]
    fn tokens_fall_with_pressure_and_only_past_the_cool_band() {
        let rules = Rules::new(&Scheduling::default()).unwrap();
        let pressures = [0.0, 50.0, 64.0, 66.0, 79.0, 80.0];
        let shares = pressures.map(|percent| share_under_pressure(&rules, percent, false));
        assert_eq!(shares.map(|share| for_node(&rules, 2, share)), [2, 2, 2, 1, 1, 0]);
        assert_eq!(shares.map(|share| for_node(&rules, 1, share)), [1, 1, 1, 1, 1, 0]);
    }

    #[test]
    fn a_hot_node_must_cool_further_than_it_warmed() {
        let rules = Rules::new(&Scheduling::default()).unwrap();
        assert_eq!(share_under_pressure(&rules, 75.0, true), 0.0);
        assert!(share_under_pressure(&rules, 75.0, false) > 0.0);
        assert!(share_under_pressure(&rules, 69.0, true) > 0.0);
    }
}

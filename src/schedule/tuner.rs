//! The tuner: a PID controller that moves a node's base tokens to hold the p99 latency of its foreground work.
//!
//! It takes one step at each re-score. Its *error* is how far the p99 is below the target, as a share of the target.
//! A positive error therefore means that the node has room for more tokens.

use super::{Rules, Tokens};

// The gains are in tokens per unit of error.
const PROPORTIONAL_GAIN: f64 = 0.5;
const INTEGRAL_GAIN: f64 = 1.5;
const DERIVATIVE_GAIN: f64 = 0.1;

/// A p99 of more than twice the target counts as twice the target.
const MIN_ERROR: f64 = -1.0;
/// Below this error, one step may take two tokens away and not just one.
const SEVERE_ERROR: f64 = -0.9;

/// A rise that missed the target is tried again once the p99 is down to this share of what it was before that rise.
const RETRY_AT_P99_SHARE: f64 = 0.5;
/// Such a rise is also tried again after this many steps, whatever the p99.
const RETRY_AFTER_STEPS: u32 = 360;

/// The controller's state for one shard's node.
///
/// It is in velocity form: each step adds a change to the last output. Clamping the output therefore leaves no
/// integral to wind up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuner {
    /// The base before rounding. `None` until there is a reading.
    output: Option<f64>,
    last_error: f64,
    error_before_last: f64,
    /// The latest rise, until the p99 misses the target.
    last_rise: Option<Rise>,
    failed_rise: Option<FailedRise>,
}

/// A step that added a token.
#[derive(Clone, Copy, Debug)]
struct Rise {
    base_before: Tokens,
    p99_before: f64,
}

/// A rise after which the p99 missed the target.
#[derive(Clone, Copy, Debug)]
struct FailedRise {
    rise: Rise,
    steps_since: u32,
}

impl Tuner {
    /// The tokens that the node has under no pressure.
    pub fn base(&self, rules: &Rules) -> Tokens {
        match self.output {
            Some(output) if rules.target_p99_seconds.is_some() => {
                (output.round() as Tokens).clamp(rules.min_node_tokens, rules.max_node_tokens)
            }
            _ => rules.base_node_tokens,
        }
    }

    /// Takes one step. `peak_tokens` is the most tokens that the node has held since the last step.
    pub fn observe(&mut self, rules: &Rules, p99_seconds: Option<f64>, peak_tokens: Tokens) {
        let reading = p99_seconds.filter(|p99| p99.is_finite() && *p99 >= 0.0);
        let (Some(target), Some(p99)) = (rules.target_p99_seconds, reading) else {
            // With no reading, the node goes back to the base that the policy gives.
            *self = Self::default();
            return;
        };
        let base = self.base(rules);
        self.track_failed_rise(p99 > target);

        let error = ((target - p99) / target).max(MIN_ERROR);
        let output = self.output.unwrap_or(f64::from(base)) + self.pid_step(error);

        // Tokens come whole, so the target usually lies between two levels, and a plain PID would swing between them
        // for ever. The base rises only if the node used the tokens it had, and not if the same rise has just failed.
        let may_rise = peak_tokens >= base && error > 0.0 && !self.would_repeat_failed_rise(base, p99);
        let max_rise = if may_rise { 1 } else { 0 };
        let highest = (base + max_rise).min(rules.max_node_tokens);
        let lowest = base.saturating_sub(max_fall(error)).max(rules.min_node_tokens);
        self.output = Some(output.clamp(f64::from(lowest), f64::from(highest)));

        if self.base(rules) > base {
            self.last_rise = Some(Rise { base_before: base, p99_before: p99 });
        }
    }

    /// Blames a missed target on the latest rise, and forgets a failed rise once it is old.
    fn track_failed_rise(&mut self, has_missed_target: bool) {
        if has_missed_target && let Some(rise) = self.last_rise.take() {
            self.failed_rise = Some(FailedRise { rise, steps_since: 0 });
        } else if let Some(failed) = &mut self.failed_rise {
            failed.steps_since += 1;
            if failed.steps_since >= RETRY_AFTER_STEPS {
                self.failed_rise = None;
            }
        }
    }

    /// Whether a rise from `base` has failed, and the p99 has not improved enough since to try it again.
    fn would_repeat_failed_rise(&self, base: Tokens, p99: f64) -> bool {
        let Some(FailedRise { rise, .. }) = self.failed_rise else { return false };
        rise.base_before == base && p99 > rise.p99_before * RETRY_AT_P99_SHARE
    }

    /// Records `error`, and returns the change that it calls for in the output.
    fn pid_step(&mut self, error: f64) -> f64 {
        let proportional = PROPORTIONAL_GAIN * (error - self.last_error);
        let integral = INTEGRAL_GAIN * error;
        let derivative = DERIVATIVE_GAIN * (error - 2.0 * self.last_error + self.error_before_last);

        self.error_before_last = self.last_error;
        self.last_error = error;
        proportional + integral + derivative
    }
}

/// The most tokens that one step may take away.
fn max_fall(error: f64) -> Tokens {
    if error < SEVERE_ERROR {
        2
    } else if error < 0.0 {
        1
    } else {
        0
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::policy::{self, Scheduling};

    use super::*;

    fn rules() -> Rules {
        let tuner = policy::Tuner { query: "p99".into(), target_milliseconds: 100, max_base: 8 };
        Rules::new(&Scheduling { tuner: Some(tuner), ..Scheduling::default() }).unwrap()
    }

    /// Steps the tuner on a node that uses all its tokens, with `p99` a function of those. Returns each new base.
    fn run(tuner: &mut Tuner, steps: usize, p99: impl Fn(f64) -> f64) -> Vec<Tokens> {
        let rules = rules();
        let step = |_| {
            let base = tuner.base(&rules);
            tuner.observe(&rules, Some(p99(f64::from(base))), base);
            tuner.base(&rules)
        };
        (0..steps).map(step).collect()
    }

    #[test]
    fn it_settles_on_the_most_tokens_that_hold_the_target() {
        for (idle, per_token, best) in [(0.02, 0.018, 4), (0.05, 0.04, 1), (0.01, 0.005, 8), (0.08, 0.05, 0)] {
            let bases = run(&mut Tuner::default(), 100, |base| idle + per_token * base);
            assert!(bases[30..].iter().all(|base| *base == best), "{idle} {per_token}: {bases:?}");
        }
    }

    #[test]
    fn it_does_not_swing_around_a_cliff() {
        let bases = run(&mut Tuner::default(), 100, |base| if base > 1.0 { 0.5 } else { 0.03 });
        assert!(bases[10..].iter().all(|base| *base == 1), "{bases:?}");
    }

    #[test]
    fn a_long_calm_or_a_long_storm_winds_nothing_up() {
        let mut tuner = Tuner::default();
        run(&mut tuner, 1000, |_| 0.001);
        assert!(run(&mut tuner, 1, |_| 0.3)[0] < 8);
        run(&mut tuner, 1000, |_| 5.0);
        assert!(run(&mut tuner, 3, |_| 0.01)[2] >= 2);
    }

    #[test]
    fn an_idle_node_earns_no_tokens() {
        let mut tuner = Tuner::default();
        for _ in 0..100 {
            tuner.observe(&rules(), Some(0.001), 0);
        }
        assert_eq!(tuner.base(&rules()), 2);
    }
}

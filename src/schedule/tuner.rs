//! A PID controller that moves a node's base tokens to hold a foreground p99.

use super::{Rules, Tokens};

/// Gains, in tokens per unit of relative error.
const PROPORTIONAL: f64 = 0.5;
const INTEGRAL: f64 = 1.5;
const DERIVATIVE: f64 = 0.1;
/// A rise that missed the target is tried again once p99 is down to this share of what it was, or after this many steps.
const RETRY_BELOW: f64 = 0.5;
const RETRY_AFTER: u32 = 360;

/// In velocity form: the state is the output itself, so clamping it leaves no integral to wind up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuner {
    output: Option<f64>,
    errors: [f64; 2],
    /// The base that it last rose from, and the p99 there.
    last_rise: Option<(Tokens, f64)>,
    /// Such a rise that then missed the target, and the steps since.
    undone: Option<((Tokens, f64), u32)>,
}

impl Tuner {
    pub fn base(&self, rules: &Rules) -> Tokens {
        match self.output.filter(|_| rules.target_p99.is_some()) {
            Some(output) => (output.round() as Tokens).clamp(rules.floor, rules.ceiling),
            None => rules.base,
        }
    }

    /// One step, at a re-score. `peak` is the most tokens that the node held since the last one.
    pub fn observe(&mut self, rules: &Rules, p99: Option<f64>, peak: Tokens) {
        let (Some(target), Some(p99)) = (rules.target_p99, p99.filter(|p99| p99.is_finite() && *p99 >= 0.0)) else {
            // With no reading, the node goes back to the base that the policy gives.
            return *self = Self::default();
        };
        let base = self.base(rules);
        let missed = self.last_rise.take_if(|_| p99 > target).map(|rise| (rise, 0));
        self.undone =
            missed.or(self.undone.map(|(rise, steps)| (rise, steps + 1)).filter(|(_, steps)| *steps < RETRY_AFTER));

        let error = ((target - p99) / target).max(-1.0);
        let [previous, earlier] = std::mem::replace(&mut self.errors, [error, 0.0]);
        self.errors[1] = previous;
        let change =
            PROPORTIONAL * (error - previous) + INTEGRAL * error + DERIVATIVE * (error - 2.0 * previous + earlier);

        // Tokens come whole, so the target usually lies between two levels, and a plain PID would
        // swing between them for ever. Rise only if the tokens were used, and not to where it has just come back from.
        let was_undone = self.undone.is_some_and(|((from, then), _)| from == base && p99 > then * RETRY_BELOW);
        let may_rise = peak >= base && error > 0.0 && !was_undone;
        let lowest = base.saturating_sub(Tokens::from(error < 0.0) + Tokens::from(error < -0.9));
        let highest = base + Tokens::from(may_rise);
        let output = self.output.unwrap_or(f64::from(base)) + change;
        self.output = Some(output.clamp(f64::from(lowest.max(rules.floor)), f64::from(highest.min(rules.ceiling))));
        if self.base(rules) > base {
            self.last_rise = Some((base, p99));
        }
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
        (0..100).for_each(|_| tuner.observe(&rules(), Some(0.001), 0));
        assert_eq!(tuner.base(&rules()), 2);
    }
}

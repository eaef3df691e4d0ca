//! When to survey, and how hard.

use std::time::{Duration, Instant};

/// Routine surveys may take one part in this many of one core.
const CPU_SHARE: u32 = 400;
/// Even when a glance calls for surveys, they take at most one part in this many of the time.
const EARLY_SHARE: u32 = 10;
/// A survey this short runs without rests. A longer one then waits up to `SPREAD`, so that a
/// policy applied to a whole fleet does not send every node through its disks at once.
const SPRINT: Duration = Duration::from_secs(1);
const SPREAD: Duration = Duration::from_secs(30);
/// How often the interval may double while surveys find nothing new: further if the filesystem is still too.
const MAX_DOUBLINGS: [u32; 2] = [2, 5];

/// What one survey has taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub busy: Duration,
    pub cpu: Duration,
}

#[derive(Debug)]
pub struct Cadence {
    base: Duration,
    random: fastrand::Rng,
    /// The survey under way.
    current: Option<Cost>,
    /// When the last one ended, what it took, and its interval before any backing off.
    last: Option<(Instant, Cost, Duration)>,
    /// Surveys in a row that found nothing new.
    quiet: u32,
    hurried: bool,
    rest_until: Option<Instant>,
}

impl Cadence {
    pub fn new(base: Duration, random: fastrand::Rng) -> Self {
        Self { base, random, current: None, last: None, quiet: 0, hurried: false, rest_until: None }
    }

    /// Makes a survey due at once.
    pub fn hurry(&mut self) {
        (self.hurried, self.rest_until) = (true, None);
    }

    /// Forgets the survey under way, which a job has spoilt.
    pub fn interrupt(&mut self) {
        (self.current, self.quiet) = (None, 0);
    }

    /// Whether a survey that a glance calls for may start.
    pub fn allows_early(&self, now: Instant) -> bool {
        self.last
            .is_none_or(|(ended, cost, _)| now >= ended + cost.busy * (EARLY_SHARE << self.quiet.min(MAX_DOUBLINGS[1])))
    }

    /// When to call the driver's `survey` next. `still` says that the filesystem has not changed since the last.
    pub fn next(&self, still: bool, now: Instant) -> Instant {
        match self.last {
            Some((ended, cost, interval)) if self.current.is_none() && !self.hurried => {
                let backed_off = interval * (1 << self.quiet.min(MAX_DOUBLINGS[usize::from(still)]));
                ended + backed_off.max((cost.cpu * CPU_SHARE).mul_f64(1.0 + interval.div_duration_f64(self.base) / 4.0))
            }
            _ => self.rest_until.unwrap_or(now),
        }
    }

    /// Notes one call of `survey` that did not finish it. `rest` is how many times as long to pause.
    pub fn paused(&mut self, cost: Cost, rest: u32, now: Instant) {
        let before = self.current.unwrap_or_default().busy;
        let total = self.add(cost).busy;
        let spread = before < SPRINT && self.last.is_none() && !self.hurried && rest > 0;
        self.rest_until =
            (total >= SPRINT).then(|| now + if spread { SPREAD.mul_f64(self.random.f64()) } else { cost.busy * rest });
    }

    pub fn finished(&mut self, cost: Cost, found_news: bool, now: Instant) -> Cost {
        let total = self.add(cost);
        self.last = Some((now, total, self.base.mul_f64(0.75 + self.random.f64() / 2.0)));
        self.quiet = if found_news { 0 } else { self.quiet.saturating_add(1) };
        (self.current, self.hurried, self.rest_until) = (None, false, None);
        total
    }

    fn add(&mut self, cost: Cost) -> Cost {
        let total = self.current.get_or_insert_default();
        *total = Cost { busy: total.busy + cost.busy, cpu: total.cpu + cost.cpu };
        *total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: Duration = Duration::from_secs(10);

    fn cost(millis: u64) -> Cost {
        Cost { busy: Duration::from_millis(millis), cpu: Duration::from_millis(millis) }
    }

    fn gap_after(surveys: u32, millis: u64, still: bool, seed: u64) -> f64 {
        let (mut cadence, now) = (Cadence::new(BASE, fastrand::Rng::with_seed(seed)), Instant::now());
        for survey in 0..surveys {
            cadence.finished(cost(millis), survey == 0, now);
        }
        (cadence.next(still, now) - now).as_secs_f64()
    }

    #[test]
    fn surveys_back_off_while_nothing_changes() {
        assert!((7.5..12.5).contains(&gap_after(1, 1, true, 0)));
        assert!((240.0..400.0).contains(&gap_after(20, 1, true, 0)));
        assert!((30.0..50.0).contains(&gap_after(20, 1, false, 0)));
    }

    #[test]
    fn a_costly_survey_is_rare_enough_to_stay_under_a_quarter_percent_of_a_core() {
        assert!(gap_after(1, 2000, false, 0) >= 800.0);
    }

    #[test]
    fn a_fleet_does_not_survey_in_step() {
        let now = Instant::now();
        let resumes = |seed| {
            let mut cadence = Cadence::new(BASE, fastrand::Rng::with_seed(seed));
            cadence.paused(cost(1000), 1, now);
            (cadence.next(false, now) - now).as_secs()
        };
        let distinct = |values: Vec<u64>| values.into_iter().collect::<std::collections::BTreeSet<_>>().len();
        assert!(distinct((0..200).map(resumes).collect()) > 25);
        assert!(distinct((0..200).map(|seed| gap_after(1, 2000, false, seed) as u64).collect()) > 50);
    }
}

//! Decides when a shard is surveyed, and how long a survey rests between its calls.
//!
//! Surveys need no token, so this is what keeps them cheap. A costly survey is repeated less often, and so is one that
//! keeps finding the same thing. Intervals are randomised, so that a fleet does not walk its disks all at once.

use std::time::{Duration, Instant};

/// The gap after a routine survey is at least this many times the CPU time that it took: 0.25% of one core.
const MIN_GAP_PER_CPU_TIME: u32 = 400;
/// A survey that the driver asks for waits at least this many times as long as the last survey took.
const MIN_EARLY_GAP_PER_BUSY_TIME: u32 = 10;
/// A survey runs without rests until it has worked for this long.
const TIME_WITHOUT_RESTS: Duration = Duration::from_secs(1);
/// The first rest of a shard's first survey is a random time up to this. A new policy starts a survey on every node at once.
const MAX_FIRST_REST: Duration = Duration::from_secs(30);
/// How many times the interval may double while surveys find nothing new.
const MAX_DOUBLINGS: u32 = 2;
/// The same, when the filesystem's usage has not changed either.
const MAX_DOUBLINGS_WHEN_UNCHANGED: u32 = 5;

/// The time that a survey, or one call of it, has taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct SurveyCost {
    /// Time spent in the driver, without the rests.
    pub busy: Duration,
    pub cpu: Duration,
}

/// One shard's survey timing. It reads no clock: the time is passed in.
#[derive(Debug)]
pub struct SurveySchedule {
    /// The interval between routine surveys, before any randomising or backing off.
    base_interval: Duration,
    random: fastrand::Rng,
    /// The cost so far of the survey under way.
    running: Option<SurveyCost>,
    /// When the survey under way may go on.
    resting_until: Option<Instant>,
    last: Option<FinishedSurvey>,
    /// How many surveys in a row have found nothing new.
    unchanged_surveys: u32,
    /// A survey has been asked for, and starts at once.
    is_requested: bool,
}

#[derive(Clone, Copy, Debug)]
struct FinishedSurvey {
    ended_at: Instant,
    cost: SurveyCost,
    /// The base interval, randomised.
    interval: Duration,
}

impl SurveySchedule {
    pub fn new(base_interval: Duration, random: fastrand::Rng) -> Self {
        Self {
            base_interval,
            random,
            running: None,
            resting_until: None,
            last: None,
            unchanged_surveys: 0,
            is_requested: false,
        }
    }

    /// Makes a survey due at once.
    pub fn request_survey(&mut self) {
        self.is_requested = true;
        self.resting_until = None;
    }

    /// Forgets the survey under way and ends any back-off, because a job has changed the shard.
    pub fn job_ended(&mut self) {
        self.running = None;
        self.unchanged_surveys = 0;
    }

    /// Whether a survey that the driver asks for may start ahead of its time.
    pub fn allows_early_survey(&self, now: Instant) -> bool {
        let Some(last) = self.last else { return true };
        let doublings = self.unchanged_surveys.min(MAX_DOUBLINGS_WHEN_UNCHANGED);
        now >= last.ended_at + last.cost.busy * (MIN_EARLY_GAP_PER_BUSY_TIME << doublings)
    }

    /// When to call the driver's `survey` next, to start a survey or to go on with one.
    pub fn next_call(&self, filesystem_unchanged: bool, now: Instant) -> Instant {
        match self.last {
            Some(last) if self.running.is_none() && !self.is_requested => {
                last.ended_at + self.gap_after(last, filesystem_unchanged)
            }
            _ => self.resting_until.unwrap_or(now),
        }
    }

    fn gap_after(&self, last: FinishedSurvey, filesystem_unchanged: bool) -> Duration {
        let max_doublings = if filesystem_unchanged { MAX_DOUBLINGS_WHEN_UNCHANGED } else { MAX_DOUBLINGS };
        let backed_off = last.interval * (1 << self.unchanged_surveys.min(max_doublings));

        // The interval's random factor is reused to stretch this gap too, by 1.19 to 1.31.
        let stretch = 1.0 + last.interval.div_duration_f64(self.base_interval) / 4.0;
        let within_cpu_share = (last.cost.cpu * MIN_GAP_PER_CPU_TIME).mul_f64(stretch);
        backed_off.max(within_cpu_share)
    }

    /// Records a call that did not finish the survey. The survey then rests `rest_factor` times as long as the call took.
    /// A factor of zero is for an emergency, in which the survey does not rest at all.
    pub fn paused(&mut self, cost: SurveyCost, rest_factor: u32, now: Instant) {
        let busy_before = self.running.unwrap_or_default().busy;
        let busy_after = self.add_cost(cost).busy;
        if busy_after < TIME_WITHOUT_RESTS {
            self.resting_until = None;
            return;
        }
        let is_first_rest = busy_before < TIME_WITHOUT_RESTS && self.last.is_none();
        let is_urgent = self.is_requested || rest_factor == 0;
        let rest = if is_first_rest && !is_urgent {
            MAX_FIRST_REST.mul_f64(self.random.f64())
        } else {
            cost.busy * rest_factor
        };
        self.resting_until = Some(now + rest);
    }

    /// Records the call that finished the survey, and returns the cost of the whole survey.
    pub fn finished(&mut self, cost: SurveyCost, found_changes: bool, now: Instant) -> SurveyCost {
        let total = self.add_cost(cost);
        let interval = self.base_interval.mul_f64(0.75 + self.random.f64() / 2.0);
        self.last = Some(FinishedSurvey { ended_at: now, cost: total, interval });
        self.unchanged_surveys = if found_changes { 0 } else { self.unchanged_surveys.saturating_add(1) };
        self.running = None;
        self.resting_until = None;
        self.is_requested = false;
        total
    }

    fn add_cost(&mut self, cost: SurveyCost) -> SurveyCost {
        let total = self.running.get_or_insert_default();
        total.busy += cost.busy;
        total.cpu += cost.cpu;
        *total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: Duration = Duration::from_secs(10);

    fn cost(millis: u64) -> SurveyCost {
        SurveyCost { busy: Duration::from_millis(millis), cpu: Duration::from_millis(millis) }
    }

    fn gap_after(surveys: u32, millis: u64, filesystem_unchanged: bool, seed: u64) -> f64 {
        let mut schedule = SurveySchedule::new(BASE, fastrand::Rng::with_seed(seed));
        let now = Instant::now();
        for survey in 0..surveys {
            schedule.finished(cost(millis), survey == 0, now);
        }
        (schedule.next_call(filesystem_unchanged, now) - now).as_secs_f64()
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
            let mut schedule = SurveySchedule::new(BASE, fastrand::Rng::with_seed(seed));
            schedule.paused(cost(1000), 1, now);
            (schedule.next_call(false, now) - now).as_secs()
        };
        let distinct = |values: Vec<u64>| values.into_iter().collect::<std::collections::BTreeSet<_>>().len();
        assert!(distinct((0..200).map(resumes).collect()) > 25);
        assert!(distinct((0..200).map(|seed| gap_after(1, 2000, false, seed) as u64).collect()) > 50);
    }
}

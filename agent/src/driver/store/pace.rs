//! How much of a store's work goes into one step.

use std::time::{Duration, Instant};

use gleaner_cache::Error;
use gleaner_crds::Bytes;
use gleaner_store::WorkDone;

use crate::driver::StepLimits;

/// In bytes a second, until a job has measured it.
const FIRST_GUESS: f64 = 100e6;
/// Each step ends in a sync, so a smaller one would waste the disk's time. A larger one would fill its queue.
const STEP_BYTES: (f64, f64) = (64.0 * 1024.0, 4.0 * 1024.0 * 1024.0);

pub struct Pace {
    /// For each token, in bytes a second.
    limit: Option<f64>,
    measured: f64,
    /// With a limit, when the work so far will have been paid for.
    paid_until: Instant,
    tokens: f64,
}

impl Pace {
    pub fn new(limit: Option<Bytes>) -> Self {
        Self {
            limit: limit.map(|limit| limit.0.max(1024) as f64),
            measured: FIRST_GUESS,
            paid_until: Instant::now(),
            tokens: 1.0,
        }
    }

    /// In bytes a second.
    pub fn rate(&self) -> f64 {
        self.limit.map_or(self.measured, |limit| self.measured.min(limit * self.tokens))
    }

    /// Waits for the limit to allow more, and gives the next step's budget. `None` if the permit ends first.
    pub fn budget(&mut self, step_limits: &StepLimits<'_>) -> Option<u64> {
        self.tokens = step_limits.threads.max(1) as f64;
        let time = step_limits.deadline.saturating_duration_since(Instant::now());
        std::thread::sleep(self.paid_until.saturating_duration_since(Instant::now()).min(time));
        let allowed = self.paid_until <= Instant::now() && (step_limits.may_continue)();
        allowed.then(|| (self.rate() * time.as_secs_f64()).clamp(STEP_BYTES.0, STEP_BYTES.1) as u64)
    }

    pub fn time(&mut self, step: impl FnOnce() -> Result<WorkDone, Error>) -> Result<WorkDone, Error> {
        let began = Instant::now();
        let work = step()?;
        if work.effort as f64 >= STEP_BYTES.0 {
            self.measured = (self.measured * 7.0 + work.effort as f64 / began.elapsed().as_secs_f64().max(1e-4)) / 8.0;
        }
        let cost = self.limit.map_or(0.0, |limit| work.effort as f64 / (limit * self.tokens));
        self.paid_until = began + Duration::from_secs_f64(cost);
        Ok(work)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_beyond_the_rate_is_paid_for_by_waiting_and_tokens_multiply_the_rate() {
        let step_limits =
            |threads| StepLimits { deadline: Instant::now(), threads, winding_down: false, may_continue: &|| true };
        let mut pace = Pace::new(Some(Bytes(1 << 20)));
        assert!(pace.budget(&step_limits(2)).is_some());
        assert_eq!(pace.rate(), f64::from(2 << 20));
        let before = Instant::now();
        pace.time(|| Ok(WorkDone { effort: 2000 << 20, ..WorkDone::default() })).unwrap();
        assert!((before..=Instant::now()).contains(&(pace.paid_until - Duration::from_secs(1000))));
        assert_eq!(pace.budget(&step_limits(2)), None);
    }
}

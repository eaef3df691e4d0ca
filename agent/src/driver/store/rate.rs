//! Sizes the steps of a store's job, and holds the job to `store.gc.maxRate`.

use std::time::{Duration, Instant};

use gleaner_cache::Error;
use gleaner_crds::Bytes;
use gleaner_store::WorkDone;

use crate::driver::StepLimits;

/// The speed that is assumed until a job has measured it.
const INITIAL_BYTES_PER_SECOND: f64 = 100e6;
/// The lowest `maxRate` that is honoured.
const MIN_BYTES_PER_SECOND: u64 = 1024;
/// Each step ends in a sync, so a smaller step would waste the disk's time.
const MIN_STEP_BYTES: f64 = 64.0 * 1024.0;
/// A larger step would fill the disk's queue.
const MAX_STEP_BYTES: f64 = 4.0 * 1024.0 * 1024.0;

/// Measures how fast a store's maintenance goes, and slows it to the configured rate. All rates are in bytes a second.
pub struct RateLimiter {
    limit_per_token: Option<f64>,
    /// How many tokens the present job holds.
    tokens: f64,
    /// A moving average of the speed of the steps so far.
    measured_rate: f64,
    /// With a limit, the next step may not start before this.
    next_step_at: Instant,
}

impl RateLimiter {
    pub fn new(limit_per_token: Option<Bytes>) -> Self {
        Self {
            limit_per_token: limit_per_token.map(|limit| limit.0.max(MIN_BYTES_PER_SECOND) as f64),
            tokens: 1.0,
            measured_rate: INITIAL_BYTES_PER_SECOND,
            next_step_at: Instant::now(),
        }
    }

    /// The speed that a job is expected to reach.
    pub fn rate(&self) -> f64 {
        self.limit().map_or(self.measured_rate, |limit| self.measured_rate.min(limit))
    }

    /// Sleeps until the limit allows another step, and returns how many bytes that step may copy or check.
    /// Returns `None` if the call's deadline comes first, or if the job may not continue.
    pub fn wait_for_step(&mut self, limits: &StepLimits<'_>) -> Option<u64> {
        self.tokens = limits.threads.max(1) as f64;
        let time_left = limits.deadline.saturating_duration_since(Instant::now());
        let time_to_wait = self.next_step_at.saturating_duration_since(Instant::now());
        std::thread::sleep(time_to_wait.min(time_left));

        if Instant::now() < self.next_step_at || !(limits.may_continue)() {
            return None;
        }
        let bytes = self.rate() * time_left.as_secs_f64();
        Some(bytes.clamp(MIN_STEP_BYTES, MAX_STEP_BYTES) as u64)
    }

    /// Runs `step`, measures its speed, and works out when the next one may start.
    pub fn run_step(&mut self, step: impl FnOnce() -> Result<WorkDone, Error>) -> Result<WorkDone, Error> {
        let started_at = Instant::now();
        let done = step()?;
        let bytes = done.effort as f64;

        // A very small step is mostly overhead, and says little about the speed.
        if bytes >= MIN_STEP_BYTES {
            let rate = bytes / started_at.elapsed().as_secs_f64().max(1e-4);
            self.measured_rate = (self.measured_rate * 7.0 + rate) / 8.0;
        }
        let seconds_at_limit = self.limit().map_or(0.0, |limit| bytes / limit);
        self.next_step_at = started_at + Duration::from_secs_f64(seconds_at_limit);
        Ok(done)
    }

    fn limit(&self) -> Option<f64> {
        self.limit_per_token.map(|limit| limit * self.tokens)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_beyond_the_rate_is_paid_for_by_waiting_and_tokens_multiply_the_rate() {
        let step_limits =
            |threads| StepLimits { deadline: Instant::now(), threads, winding_down: false, may_continue: &|| true };
        let mut limiter = RateLimiter::new(Some(Bytes(1 << 20)));
        assert!(limiter.wait_for_step(&step_limits(2)).is_some());
        assert_eq!(limiter.rate(), f64::from(2 << 20));
        let before = Instant::now();
        limiter.run_step(|| Ok(WorkDone { effort: 2000 << 20, ..WorkDone::default() })).unwrap();
        assert!((before..=Instant::now()).contains(&(limiter.next_step_at - Duration::from_secs(1000))));
        assert_eq!(limiter.wait_for_step(&step_limits(2)), None);
    }
}

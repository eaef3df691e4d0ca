//! The time since something was last done, across restarts.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

/// The default has never begun, and so is over.
#[derive(Clone, Copy, Debug, Default)]
pub struct Interval(Option<(Instant, Duration)>);

impl Interval {
    /// Counts from a stored time. The wall clock is read this once, and a time in the future counts as now.
    pub fn after(stored: Option<&Time>, now: Timestamp) -> Self {
        Self(stored.map(|Time(then)| (Instant::now(), now.duration_since(*then).try_into().unwrap_or_default())))
    }

    pub fn is_over(self, length: Duration) -> bool {
        self.0.is_none_or(|(since, earlier)| earlier + since.elapsed() >= length)
    }

    pub fn restart(&mut self) {
        self.0 = Some((Instant::now(), Duration::ZERO));
    }

    pub fn expire(&mut self) {
        self.0 = None;
    }
}

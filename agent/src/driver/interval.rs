//! Times the wait between two runs of some periodic work, even across a restart of the agent.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

/// The time since some work was last done. By default the work has never been done, so it is due at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Interval {
    start: Option<Start>,
}

#[derive(Clone, Copy, Debug)]
struct Start {
    /// When this process began to count.
    counting_since: Instant,
    /// How much of the interval had passed by then.
    already_elapsed: Duration,
}

impl Interval {
    /// Counts from `last_done`, a time that was stored in a status.
    ///
    /// The wall clock matters only here, since the rest is counted on the monotonic clock.
    /// A time in the future counts as `now`.
    pub fn after(last_done: Option<&Time>, now: Timestamp) -> Self {
        let Some(Time(last_done)) = last_done else { return Self::default() };
        let already_elapsed = now.duration_since(*last_done).try_into().unwrap_or_default();
        Self { start: Some(Start { counting_since: Instant::now(), already_elapsed }) }
    }

    /// Whether at least `length` has passed since the work was last done.
    pub fn is_over(self, length: Duration) -> bool {
        self.start.is_none_or(|start| start.already_elapsed + start.counting_since.elapsed() >= length)
    }

    /// Records that the work has just been done.
    pub fn restart(&mut self) {
        self.start = Some(Start { counting_since: Instant::now(), already_elapsed: Duration::ZERO });
    }

    /// Makes the work due at once.
    pub fn expire(&mut self) {
        self.start = None;
    }
}

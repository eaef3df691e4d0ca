//! What the planner remembers about one node. All the policies with shards on the node share this state.

use std::time::Duration;

use super::{Name, Tokens};

/// After this long, a finished job counts half as much against its node's score.
const RECENT_JOB_HALF_LIFE: Duration = Duration::from_secs(60);
/// An agent that leaves a token unanswered is offered another after this long. Each further miss doubles the wait.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(10);
const MAX_RETRY_DOUBLINGS: u32 = 3;

/// One node's shards, tokens and recent history.
#[derive(Debug, Default)]
pub struct Node {
    pub shards: Vec<Name>,
    /// The tokens that the node's jobs hold.
    pub held: Tokens,
    /// The most tokens that the node may hold: the smallest limit among the policies that have work on it.
    pub budget: Tokens,
    /// When the node last got a token.
    pub last_granted: Duration,
    /// The node gets no token before this time.
    pub rests_until: Duration,
    /// Set from when the agent leaves a token unanswered until it next shows a sign of life.
    backoff: Option<Backoff>,
    /// A count of finished jobs that fades with time, as it was at `recent_jobs_counted_at`.
    recent_jobs: f64,
    recent_jobs_counted_at: Duration,
}

/// The wait before a silent agent is offered another token.
#[derive(Clone, Copy, Debug)]
struct Backoff {
    doublings: u32,
    until: Duration,
}

impl Node {
    /// How many jobs the node has finished, with each job counting for less as it gets older.
    pub fn recent_jobs(&self, now: Duration) -> f64 {
        let half_lives = now.saturating_sub(self.recent_jobs_counted_at).div_duration_f64(RECENT_JOB_HALF_LIFE);
        self.recent_jobs * (-half_lives).exp2()
    }

    pub fn count_finished_job(&mut self, now: Duration) {
        self.recent_jobs = self.recent_jobs(now) + 1.0;
        self.recent_jobs_counted_at = now;
    }

    /// Keeps tokens from the node for at least `length`. Returns when its rest ends, or `None` if `length` is zero.
    pub fn rest(&mut self, length: Duration, now: Duration) -> Option<Duration> {
        if length.is_zero() {
            return None;
        }
        self.rests_until = self.rests_until.max(now + length);
        Some(self.rests_until)
    }

    /// Records that the agent left a token unanswered. Returns when it may be offered another.
    pub fn back_off(&mut self, now: Duration) -> Duration {
        let doublings = self.backoff.map_or(0, |backoff| backoff.doublings + 1).min(MAX_RETRY_DOUBLINGS);
        let until = now + FIRST_RETRY_DELAY * (1 << doublings);
        self.backoff = Some(Backoff { doublings, until });
        until
    }

    /// Forgets the tokens that the agent left unanswered. Returns true if there were any.
    pub fn clear_backoff(&mut self) -> bool {
        self.backoff.take().is_some()
    }

    pub fn is_backing_off(&self, now: Duration) -> bool {
        self.backoff.is_some_and(|backoff| now < backoff.until)
    }
}

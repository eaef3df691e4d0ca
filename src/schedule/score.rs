//! A shard's score, which says how much it deserves the next token.
//!
//! The score is the weighted mean of four terms. A high yield and a long wait raise it. Pressure on the disk and the
//! node's recent jobs lower it.

use std::ops::Range;
use std::time::Duration;

use gleaner_crds::policy::Weights;
use gleaner_crds::shard::NextJob;
use serde::{Deserialize, Serialize};

use super::Tokens;

/// The yield term runs from 1 KiB/s to 1 TiB/s, given here as powers of two. On a fixed log scale, equal steps of
/// score are equal ratios of yield on any fleet, and one shard's report never moves another's score.
const YIELD_RANGE_LOG2: Range<f64> = 10.0..40.0;
/// The pressure term reaches 1 when a job would take eight times as long as on an idle disk.
const MAX_SLOWDOWN_LOG2: f64 = 3.0;
/// However busy its disk is, a job is taken to run at this share of its full speed or more.
const MIN_SPEED: f64 = 0.01;
const FULL_SPEED: f64 = 1.0;
/// What every job costs before it does any work: the grant, the claim and the report.
const JOB_OVERHEAD: Duration = Duration::from_secs(1);

/// The four terms of a score, each from 0 to 1. They are stored in the scoreboard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Terms {
    /// Rises with the bytes that the next job frees per second of work.
    #[serde(rename = "yield")]
    pub yield_: f64,
    /// A penalty that rises with how much the disk's load would slow the job.
    pub pressure: f64,
    /// A penalty that rises with the jobs that the node has finished lately.
    pub recent_gc: f64,
    /// Rises with the shard's wait.
    pub age: f64,
}

/// What one term adds to a score. `gleaner explain` shows these.
pub struct ScorePart {
    /// The term's name in a policy's `weights`.
    pub name: &'static str,
    /// The term's value, from 0 to 1.
    pub term: f64,
    pub weight: i32,
    /// The term's contribution. The points of the four parts add up to the score.
    pub points: f64,
}

impl Terms {
    /// The score, from 0 to 1.
    pub fn score(self, weights: Weights) -> f64 {
        self.parts(weights).iter().map(|part| part.points).sum()
    }

    /// Splits the score by term. A penalty counts as credit that is lost, so that no score is negative.
    pub fn parts(self, weights: Weights) -> [ScorePart; 4] {
        let total_weight = f64::from(weights.yield_ + weights.pressure + weights.recent_gc + weights.age).max(1.0);
        let points = |weight: i32, credit: f64| f64::from(weight) * credit / total_weight;
        let reward = |name, term: f64, weight| ScorePart { name, term, weight, points: points(weight, term) };
        let penalty = |name, term: f64, weight| ScorePart { name, term, weight, points: points(weight, 1.0 - term) };
        [
            reward("yield", self.yield_, weights.yield_),
            penalty("pressure", self.pressure, weights.pressure),
            penalty("recentGc", self.recent_gc, weights.recent_gc),
            reward("age", self.age, weights.age),
        ]
    }
}

/// The term for the bytes that `job` frees per second of work. `growth_factor` raises it where garbage is growing.
pub fn yield_term(job: &NextJob, growth_factor: f64) -> f64 {
    let bytes_per_second = job.free_bytes.max(1) as f64 * growth_factor / cost_seconds(job, FULL_SPEED);
    let Range { start, end } = YIELD_RANGE_LOG2;
    ((bytes_per_second.log2() - start) / (end - start)).clamp(0.0, 1.0)
}

/// The term for how much longer `job` would take on the disk as it is than on an idle one.
///
/// The job has only the capacity that the foreground and the node's other jobs leave. A disk with no reading counts
/// as fully busy, not as idle.
pub fn pressure_term(job: &NextJob, pressure_percent: Option<f64>, node_tokens_held: Tokens) -> f64 {
    let job_load_percent = f64::from(job.load_percent.clamp(1, 100));
    let other_jobs_percent = job_load_percent * f64::from(node_tokens_held);
    let spare_percent = 100.0 - pressure_percent.unwrap_or(100.0) - other_jobs_percent;

    let speed = (spare_percent / job_load_percent).clamp(MIN_SPEED, FULL_SPEED);
    let slowdown = cost_seconds(job, speed) / cost_seconds(job, FULL_SPEED);
    (slowdown.log2() / MAX_SLOWDOWN_LOG2).min(1.0)
}

/// What `job` costs the fleet if it runs at `speed`, which is a share of its full speed.
fn cost_seconds(job: &NextJob, speed: f64) -> f64 {
    let local_seconds = job.work_milliseconds.max(0) as f64 / 1000.0;
    let fleet_seconds = local_seconds * f64::from(job.cost_percent.max(1)) / 100.0;
    JOB_OVERHEAD.as_secs_f64() + fleet_seconds / speed
}

/// The term for a node's fading count of finished jobs.
pub fn recent_gc_term(recent_jobs: f64) -> f64 {
    recent_jobs / (recent_jobs + 1.0)
}

/// The term for a shard's wait. It reaches 1 at `max_wait`.
pub fn age_term(waited: Duration, max_wait: Duration) -> f64 {
    if waited >= max_wait { 1.0 } else { waited.div_duration_f64(max_wait) }
}

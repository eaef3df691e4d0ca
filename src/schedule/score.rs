//! The score: yield, less pressure, less recent work, plus age.

use std::time::Duration;

use gleaner_crds::policy::Weights;
use gleaner_crds::shard::NextJob;
use serde::{Deserialize, Serialize};

use super::Tokens;

/// Yield runs from 1 KiB to 1 TiB a second, as powers of two. On a fixed log
/// scale, equal steps of score are equal ratios of yield on any fleet, and one
/// shard's report never moves another's score.
const YIELD_LOG2: std::ops::Range<f64> = 10.0..40.0;
/// Pressure runs up to a job taking eight times as long.
const SLOWDOWN_LOG2: f64 = 3.0;
/// What every job costs before it does any work: the grant, the claim and the report.
const OVERHEAD: Duration = Duration::from_secs(1);

/// The four terms, each from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Terms {
    #[serde(rename = "yield")]
    pub yield_: f64,
    pub pressure: f64,
    pub recent_gc: f64,
    pub age: f64,
}

/// What one term adds to a score.
pub struct Part {
    pub name: &'static str,
    pub term: f64,
    pub weight: i32,
    pub points: f64,
}

impl Terms {
    /// From 0 to 1.
    pub fn score(self, weights: Weights) -> f64 {
        self.parts(weights).iter().map(|part| part.points).sum()
    }

    /// A penalty counts as credit that is lost, so no score is negative.
    pub fn parts(self, weights: Weights) -> [Part; 4] {
        let total = f64::from(weights.yield_ + weights.pressure + weights.recent_gc + weights.age).max(1.0);
        let part =
            |name, term, weight, credit: f64| Part { name, term, weight, points: f64::from(weight) * credit / total };
        [
            part("yield", self.yield_, weights.yield_, self.yield_),
            part("pressure", self.pressure, weights.pressure, 1.0 - self.pressure),
            part("recentGc", self.recent_gc, weights.recent_gc, 1.0 - self.recent_gc),
            part("age", self.age, weights.age, self.age),
        ]
    }
}

/// Bytes freed per second of work, raised by `boost` where garbage is growing.
pub fn yield_term(job: &NextJob, boost: f64) -> f64 {
    let rate = job.free_bytes.max(1) as f64 * boost / seconds(job, 1.0);
    ((rate.log2() - YIELD_LOG2.start) / (YIELD_LOG2.end - YIELD_LOG2.start)).clamp(0.0, 1.0)
}

/// How much longer the job would take on the disk as it is than on an idle one. It has only
/// the room that the foreground and the node's `running` jobs leave. Unknown is not idle.
pub fn pressure_term(job: &NextJob, percent: Option<f64>, running: Tokens) -> f64 {
    let load = f64::from(job.load_percent.clamp(1, 100));
    let room = 100.0 - percent.unwrap_or(100.0) - load * f64::from(running);
    let slowdown = seconds(job, (room / load).clamp(0.01, 1.0)) / seconds(job, 1.0);
    (slowdown.log2() / SLOWDOWN_LOG2).min(1.0)
}

/// What the job costs the fleet, at this share of its full speed.
fn seconds(job: &NextJob, speed: f64) -> f64 {
    let work = job.work_milliseconds.max(0) as f64 / 1000.0 * f64::from(job.cost_percent.max(1)) / 100.0;
    OVERHEAD.as_secs_f64() + work / speed
}

/// From a fading count of the node's finished jobs.
pub fn recent_gc_term(jobs: f64) -> f64 {
    jobs / (jobs + 1.0)
}

pub fn age_term(waited: Duration, max_wait: Duration) -> f64 {
    if waited >= max_wait { 1.0 } else { waited.div_duration_f64(max_wait) }
}

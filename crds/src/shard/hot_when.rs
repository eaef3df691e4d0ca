//! x

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Pressure is scaled so that a disk is hot from here up.
pub const HOT_PERCENT: f64 = 80.0;
/// Below this, pressure takes no token away.
pub const WARM_PERCENT: f64 = 50.0;

/// A disk is hot when any one of these is reached. 0 turns one off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct HotWhen {
    /// Mean time per request.
    #[schemars(range(min = 0, max = 60_000))]
    pub latency_milliseconds: i32,
    /// Mean requests in flight.
    #[schemars(range(min = 0, max = 65_536))]
    pub queue_depth: i32,
    /// The share of time that tasks wait for I/O (PSI), times the share of time that this disk is in use.
    #[schemars(range(min = 0, max = 100))]
    pub stall_percent: i32,
}

impl Default for HotWhen {
    fn default() -> Self {
        Self { latency_milliseconds: 50, queue_depth: 32, stall_percent: 50 }
    }
}

impl HotWhen {
    /// Pressure, in percent, from a mean latency in seconds.
    pub fn of_latency(self, seconds: f64) -> f64 {
        pressure(seconds * 1000.0, self.latency_milliseconds)
    }

    /// Pressure, in percent, from a mean queue depth.
    pub fn of_queue_depth(self, depth: f64) -> f64 {
        pressure(depth, self.queue_depth)
    }

    /// Pressure, in percent, from a stall share between 0 and 1.
    pub fn of_stall(self, share: f64) -> f64 {
        pressure(share * 100.0, self.stall_percent)
    }
}

/// An idle disk's latency is NaN, which means neither busy nor unknown.
fn pressure(value: f64, hot_at: i32) -> f64 {
    if hot_at <= 0 || value.is_nan() { 0.0 } else { (HOT_PERCENT * value / f64::from(hot_at)).clamp(0.0, 100.0) }
}

//! When a shard's disk counts as hot, and how a reading of the disk's load becomes a pressure from 0 to 100.
//!
//! The controller and the agent both convert their readings here, so that they agree on what is hot.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The pressure from which a disk is hot. Each signal is scaled so that its threshold gives this pressure.
pub const HOT_PERCENT: f64 = 80.0;
/// The pressure above which a node starts to lose tokens.
pub const WARM_PERCENT: f64 = 50.0;

/// The thresholds of a disk's load. The disk is hot when any one of them is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct HotWhen {
    /// `latencyMilliseconds` is the mean time per request, in milliseconds, at which the shard's disk is hot. Latency
    /// counts only while the disk is in use for over a fifth of the time. 0 turns the threshold off.
    #[schemars(range(min = 0, max = 60_000))]
    pub latency_milliseconds: i32,
    /// `queueDepth` is the mean number of requests in flight at which the shard's disk is hot. 0 turns the threshold
    /// off.
    #[schemars(range(min = 0, max = 65_536))]
    pub queue_depth: i32,
    /// `stallPercent` is the I/O stall, in percent, at which the shard's disk is hot. The stall is the share of time
    /// that the node's tasks wait for I/O (PSI), multiplied by the share of time that the disk is in use. 0 turns the
    /// threshold off.
    #[schemars(range(min = 0, max = 100))]
    pub stall_percent: i32,
}

impl Default for HotWhen {
    fn default() -> Self {
        Self { latency_milliseconds: 50, queue_depth: 32, stall_percent: 50 }
    }
}

impl HotWhen {
    /// Converts a mean latency in seconds to a pressure in percent.
    pub fn pressure_from_latency(self, seconds: f64) -> f64 {
        pressure(seconds * 1000.0, self.latency_milliseconds)
    }

    /// Converts a mean queue depth to a pressure in percent.
    pub fn pressure_from_queue_depth(self, depth: f64) -> f64 {
        pressure(depth, self.queue_depth)
    }

    /// Converts a stalled share of time, from 0 to 1, to a pressure in percent.
    pub fn pressure_from_stall(self, share: f64) -> f64 {
        pressure(share * 100.0, self.stall_percent)
    }
}

/// Scales `reading` to a pressure from 0 to 100, so that a reading equal to `threshold` is just hot.
fn pressure(reading: f64, threshold: i32) -> f64 {
    let is_turned_off = threshold <= 0;
    // An idle disk's latency is NaN, which means neither busy nor unknown.
    if is_turned_off || reading.is_nan() {
        return 0.0;
    }
    (HOT_PERCENT * reading / f64::from(threshold)).clamp(0.0, 100.0)
}

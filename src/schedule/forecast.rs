//! Short-term trends of one shard: how fast its garbage grows, and how fast its disk fills.
//!
//! Growing garbage raises the shard's yield, and a disk that will soon be full makes the shard urgent.

use std::time::Duration;

use gleaner_crds::Bytes;

use super::ShardReport;

/// However fast garbage grows, a yield counts for at most this many times its present value.
const MAX_GROWTH_FACTOR: f64 = 2.0;
/// The horizon is this many times the time constant of the moving averages.
const TIME_CONSTANTS_PER_HORIZON: f64 = 6.0;

/// The two trends of one shard, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    garbage: Trend,
    disk_usage: Trend,
}

impl Forecast {
    /// Takes one sample from `report`. The planner calls this at every re-score.
    pub fn observe(&mut self, report: &ShardReport, now: Duration, horizon: Duration) {
        // Adding back what was reclaimed keeps Gleaner's own work out of both trends.
        let reclaimed = report.reclaimed.0 as f64;
        self.garbage.observe(report.reclaimable.0 as f64 + reclaimed, now, horizon);
        if let Some(available) = report.available {
            self.disk_usage.observe(reclaimed - available.0 as f64, now, horizon);
        }
    }

    /// How many times its present garbage the shard will hold at the horizon.
    pub fn growth_factor(&self, reclaimable: Bytes, horizon: Duration) -> f64 {
        let relative_growth = self.garbage.growth_over(horizon) / reclaimable.0.max(1) as f64;
        (1.0 + relative_growth).min(MAX_GROWTH_FACTOR)
    }

    /// Whether the disk will have used up its `available` space by the horizon.
    pub fn is_full_within(&self, available: Option<Bytes>, horizon: Duration) -> bool {
        available.is_some_and(|available| self.disk_usage.growth_over(horizon) > available.0 as f64)
    }
}

/// An exponentially weighted moving average of a value's rate of change.
#[derive(Clone, Copy, Debug, Default)]
struct Trend {
    last_sample: Option<Sample>,
    change_per_second: f64,
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    at: Duration,
    value: f64,
}

impl Trend {
    fn observe(&mut self, value: f64, now: Duration, horizon: Duration) {
        let Some(previous) = self.last_sample.replace(Sample { at: now, value }) else { return };
        if now <= previous.at || horizon.is_zero() {
            return;
        }

        let interval_seconds = (now - previous.at).as_secs_f64();
        let time_constant_seconds = horizon.as_secs_f64() / TIME_CONSTANTS_PER_HORIZON;
        let weight = 1.0 - (-interval_seconds / time_constant_seconds).exp();
        let latest_rate = (value - previous.value) / interval_seconds;
        self.change_per_second += weight * (latest_rate - self.change_per_second);
    }

    /// How much the value will grow in `horizon`. A falling value counts as a steady one.
    fn growth_over(&self, horizon: Duration) -> f64 {
        self.change_per_second.max(0.0) * horizon.as_secs_f64()
    }
}

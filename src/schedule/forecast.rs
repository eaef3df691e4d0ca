//! Short-term trends: how fast garbage grows, and how fast a disk fills.

use std::time::Duration;

use gleaner_crds::Bytes;

use super::Report;

/// However fast garbage grows, a yield counts for at most this many times what it is now.
const MAX_BOOST: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    garbage: Trend,
    fill: Trend,
}

impl Forecast {
    /// Takes one sample. Called at every re-score.
    pub fn observe(&mut self, report: &Report, now: Duration, horizon: Duration) {
        // Counting what was reclaimed back in keeps our own work out of both trends.
        let reclaimed = report.reclaimed.0 as f64;
        self.garbage.observe(report.reclaimable.0 as f64 + reclaimed, now, horizon);
        if let Some(available) = report.available {
            self.fill.observe(reclaimed - available.0 as f64, now, horizon);
        }
    }

    /// How many times its present garbage the shard will hold at the horizon.
    pub fn boost(&self, reclaimable: Bytes, horizon: Duration) -> f64 {
        (1.0 + self.garbage.over(horizon) / reclaimable.0.max(1) as f64).min(MAX_BOOST)
    }

    pub fn full_within(&self, available: Option<Bytes>, horizon: Duration) -> bool {
        available.is_some_and(|available| self.fill.over(horizon) > available.0 as f64)
    }
}

/// An exponentially weighted moving average of a value's rate of change.
#[derive(Clone, Copy, Debug, Default)]
struct Trend {
    last: Option<(Duration, f64)>,
    per_second: f64,
}

impl Trend {
    fn observe(&mut self, value: f64, now: Duration, horizon: Duration) {
        if let Some((then, before)) = self.last.replace((now, value))
            && now > then
            && !horizon.is_zero()
        {
            let seconds = (now - then).as_secs_f64();
            let memory = horizon.as_secs_f64() / 6.0;
            let weight = 1.0 - (-seconds / memory).exp();
            self.per_second += weight * ((value - before) / seconds - self.per_second);
        }
    }

    fn over(&self, horizon: Duration) -> f64 {
        self.per_second.max(0.0) * horizon.as_secs_f64()
    }
}

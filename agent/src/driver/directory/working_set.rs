//! Tracks how much of a shard is protected at once, to warn when `maxSize` is too small for that.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};

/// One peak is kept for each period of this length.
const PERIOD: Duration = Duration::from_secs(600);
/// How many periods are remembered. They make one week.
const MAX_PERIODS: u32 = 1008;
/// The working set is this percentile of the peaks, so that a rare spike does not count.
const PERCENTILE: usize = 99;

/// The peaks of a shard's protected bytes over the past week of this process's life.
#[derive(Debug, Default)]
pub struct WorkingSet {
    /// Oldest first.
    peaks: VecDeque<Peak>,
}

#[derive(Debug)]
struct Peak {
    period_start: Instant,
    bytes: u64,
}

impl WorkingSet {
    /// Records what a survey found to be protected.
    pub fn record(&mut self, protected_bytes: u64, now: Instant) {
        match self.peaks.back_mut() {
            Some(peak) if now < peak.period_start + PERIOD => peak.bytes = peak.bytes.max(protected_bytes),
            _ => self.peaks.push_back(Peak { period_start: now, bytes: protected_bytes }),
        }
        self.peaks.retain(|peak| now < peak.period_start + PERIOD * MAX_PERIODS);
    }

    /// Warns if `max_size` is less than twice the working set. With so little room, a burst of builds finds nothing
    /// that may be evicted.
    pub fn undersized_warning(&self, max_size: Bytes) -> Option<Problem> {
        let working_set = self.size()?;
        let recommended = Bytes(working_set.0.saturating_mul(2));
        if max_size >= recommended {
            return None;
        }
        let message = format!(
            "maxSize is {max_size}, and up to {working_set} is protected at once: raise it to {recommended}, \
             or lower minAge"
        );
        Some(Problem::new(Reason::Undersized, message))
    }

    /// The size of the working set, or `None` before the first survey.
    fn size(&self) -> Option<Bytes> {
        let mut peak_bytes: Vec<u64> = self.peaks.iter().map(|peak| peak.bytes).collect();
        peak_bytes.sort_unstable();
        let rank = (peak_bytes.len() * PERCENTILE).div_ceil(100);
        let index = rank.checked_sub(1)?;
        peak_bytes.get(index).copied().map(Bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_in_a_week_is_not_the_working_set() {
        let mut working_set = WorkingSet::default();
        let start = Instant::now();
        for period in 0..1000 {
            let protected_bytes = if period == 500 { 900 } else { 100 };
            working_set.record(protected_bytes, start + PERIOD * period);
        }
        assert_eq!(working_set.undersized_warning(Bytes(200)), None);
        assert!(working_set.undersized_warning(Bytes(199)).unwrap().message.contains("raise it to 200 B"));
    }
}

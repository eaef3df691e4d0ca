//! What a directory's status tells its owner beyond the sizes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};

use super::layout_specs::Stamp;
use super::scan::Cache;
use crate::host::mounts::Mount;

/// A week of samples, one for each ten minutes.
const SLOT: Duration = Duration::from_secs(600);
const SLOTS: usize = 1008;

/// How much has been protected at once, over the past week of this process's life.
#[derive(Debug, Default)]
pub struct WorkingSet {
    peaks: VecDeque<(Instant, u64)>,
}

impl WorkingSet {
    pub fn observe(&mut self, protected: u64, now: Instant) {
        match self.peaks.back_mut() {
            Some((start, peak)) if now < *start + SLOT => *peak = protected.max(*peak),
            _ => self.peaks.push_back((now, protected)),
        }
        self.peaks.retain(|(start, _)| now < *start + SLOT * SLOTS as u32);
    }

    /// With less room than twice the working set, a burst of builds finds nothing that it may evict.
    pub fn advise(&self, max_size: Bytes) -> Option<Problem> {
        let mut peaks: Vec<u64> = self.peaks.iter().map(|(_, peak)| *peak).collect();
        peaks.sort_unstable();
        let p99 = Bytes(*peaks.get((peaks.len() * 99).div_ceil(100).checked_sub(1)?)?);
        let wanted = Bytes(p99.0.saturating_mul(2));
        let message = || {
            format!(
                "maxSize is {max_size}, and up to {p99} is protected at once: raise it to {wanted}, or lower minAge"
            )
        };
        (max_size < wanted).then(|| Problem::new(Reason::Undersized, message()))
    }
}

/// Which signs of use can be seen here.
pub fn guarantee(cache: &Cache, mount: &Mount) -> String {
    let reads = match cache.layout.description.stamp {
        Stamp::Touched { .. } => "The cache's owner marks each hit, so minAge covers reads and writes.",
        Stamp::Either if mount.has_option("noatime") => "Reads leave no trace (noatime), so minAge covers only writes.",
        Stamp::Either if mount.has_option("relatime") => {
            "Reads leave a trace once a day (relatime), so minAge covers writes, and reads less 24h. Reads through a read-only mount leave none."
        }
        Stamp::Either => "minAge covers reads and writes, except reads through a read-only mount.",
    };
    format!("{reads} {}", cache.probe.promise())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_spike_in_a_week_is_not_the_working_set() {
        let (mut set, start) = (WorkingSet::default(), Instant::now());
        for slot in 0..1000 {
            set.observe(if slot == 500 { 900 } else { 100 }, start + SLOT * slot);
        }
        assert_eq!(set.advise(Bytes(200)), None);
        assert!(set.advise(Bytes(199)).unwrap().message.contains("raise it to 200 B"));
    }
}

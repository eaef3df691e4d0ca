//! Which segments to collect, and in what order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::segment::{HEADER, Segment};
use crate::{Kind, Limits, Micros, SegmentChoice, micros};

/// Rotation frees nothing, so it is done a little at a time.
const ROTATIONS_AT_ONCE: usize = 4;

/// A segment as it will be after eviction.
pub struct Candidate {
    pub segment: Arc<Segment>,
    pub length: u64,
    pub live: u64,
    written: Micros,
}

impl Candidate {
    pub fn new(doomed: u64, segment: Arc<Segment>) -> Self {
        let live = segment.live.load(SeqCst).saturating_sub(doomed);
        Self { length: segment.length.load(SeqCst).max(live), written: segment.written.load(SeqCst), live, segment }
    }

    /// What collecting it gives back.
    pub fn garbage(&self) -> u64 {
        self.length - self.live
    }

    fn merit(&self, segment_choice: SegmentChoice, now: Micros) -> f64 {
        let live = self.live as f64 / self.length as f64;
        match segment_choice {
            SegmentChoice::Greedy => 1.0 - live,
            SegmentChoice::CostBenefit => (1.0 - live) * (now.saturating_sub(self.written) + 1) as f64 / (1.0 + live),
        }
    }
}

/// The sealed segments of one placement ID, the best to collect last.
#[derive(Default)]
struct Placement {
    ranked: Vec<Candidate>,
    garbage: u64,
    length: u64,
}

/// Dead segments, those marked for maintenance, and then as many as it takes to free `need`.
/// Also says whether more are due for rotation.
pub fn rounds(
    candidates: Vec<Candidate>,
    need: u64,
    limits: &Limits,
    now: Micros,
    may_rotate: bool,
) -> (VecDeque<Candidate>, bool) {
    let (mut dead, mut maintenance, mut rotations) = (Vec::new(), Vec::new(), 0);
    let mut placements: [Placement; Kind::ALL.len()] = Default::default();
    for candidate in candidates {
        let Segment { placement, sealed, damaged, live, resting_until, .. } = &*candidate.segment;
        let sealed = sealed.load(SeqCst);
        let stale = may_rotate && sealed && now.saturating_sub(candidate.written) > micros(limits.rotate_after);
        // An open segment is worth sealing only for what this plan evicts from it, or when room is short.
        let settled =
            sealed || (placement.is_some() && candidate.length > HEADER && (need > 0 || live.load(SeqCst) > 0));
        if candidate.live == 0 && settled {
            dead.push(candidate);
        } else if resting_until.load(SeqCst) > now {
            continue;
        } else if damaged.load(SeqCst) && (sealed || placement.is_some()) {
            maintenance.push(candidate);
        } else if stale && rotations < ROTATIONS_AT_ONCE {
            rotations += 1;
            maintenance.push(candidate);
        } else if let Some(kind) = placement.filter(|_| sealed) {
            rotations += usize::from(stale);
            let placement = &mut placements[kind as usize];
            placement.length += candidate.length;
            if candidate.garbage() > HEADER {
                placement.garbage += candidate.garbage();
                placement.ranked.push(candidate);
            }
        } else {
            rotations += usize::from(stale);
        }
    }

    let mut rounds: VecDeque<Candidate> = dead.into_iter().chain(maintenance).collect();
    let mut freed: u64 = rounds.iter().map(Candidate::garbage).sum();
    let merit = |candidate: &Candidate| candidate.merit(limits.segment_choice, now);
    placements.iter_mut().for_each(|placement| placement.ranked.sort_by(|a, b| merit(a).total_cmp(&merit(b))));
    while freed < need {
        // With less than a segment's worth of garbage, a placement would be copied and no segment gained.
        let worthwhile = placements.iter_mut().filter(|placement| placement.garbage >= limits.segment());
        let ratio = |placement: &Placement| placement.garbage as f64 / placement.length as f64;
        let Some(placement) = worthwhile.max_by(|a, b| ratio(a).total_cmp(&ratio(b))) else { break };
        let Some(best) = placement.ranked.pop() else { break };
        placement.garbage -= best.garbage();
        placement.length -= best.garbage();
        freed += best.garbage();
        rounds.push_back(best);
    }
    (rounds, rotations > ROTATIONS_AT_ONCE)
}

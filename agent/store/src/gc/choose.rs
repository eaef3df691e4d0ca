//! Chooses which segments a plan compacts, and in what order.
//!
//! Dead segments come first, because they cost nothing to free. Those that need maintenance follow: the damaged ones,
//! and the ones that are due for rotation. Last come as many others as it takes to free the space that is needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::segment::{self, Segment};
use crate::{Kind, Limits, Micros, SegmentChoice, micros};

/// Rotation frees nothing, so it is done a little at a time.
const MAX_ROTATIONS_PER_PLAN: usize = 4;

/// A segment as it will be once the plan's victims have been evicted.
pub struct Candidate {
    pub segment: Arc<Segment>,
    pub live_bytes: u64,
    length: u64,
    last_written: Micros,
}

impl Candidate {
    /// `victim_bytes` is how much of the segment the plan will evict.
    pub fn new(segment: Arc<Segment>, victim_bytes: u64) -> Self {
        let live_bytes = segment.live_bytes.load(SeqCst).saturating_sub(victim_bytes);
        // A writer may change both counts between the two loads.
        let length = segment.length.load(SeqCst).max(live_bytes);
        let last_written = segment.last_written.load(SeqCst);
        Self { segment, live_bytes, length, last_written }
    }

    /// How many bytes compacting the segment gives back.
    pub fn garbage_bytes(&self) -> u64 {
        self.length - self.live_bytes
    }

    /// Whether a segment that is still open may be sealed so that it can be removed. That is worthwhile only for what
    /// this plan evicts from it, or when space is short. An open dedicated segment is still being written.
    fn is_worth_sealing(&self, goal: Goal) -> bool {
        let has_records = self.length > segment::HEADER_LENGTH;
        self.segment.is_shared() && has_records && (goal.bytes_to_free > 0 || self.segment.has_live_bytes())
    }

    /// How worthwhile it is to compact the segment. Higher is better.
    fn benefit(&self, segment_choice: SegmentChoice, now: Micros) -> f64 {
        let live_share = self.live_bytes as f64 / self.length as f64;
        let garbage_share = 1.0 - live_share;
        match segment_choice {
            SegmentChoice::Greedy => garbage_share,
            SegmentChoice::CostBenefit => {
                let age = (now.saturating_sub(self.last_written) + 1) as f64;
                // The cost is that of reading the whole segment, and of writing its live share.
                garbage_share * age / (1.0 + live_share)
            }
        }
    }
}

/// What a plan's compaction is for.
#[derive(Clone, Copy)]
pub struct Goal {
    pub bytes_to_free: u64,
    /// False while a write is waiting for space, since rotation would only delay it.
    pub may_rotate: bool,
}

/// The result of [`segments_to_compact`].
pub struct Chosen {
    /// The first to compact is at the front.
    pub segments: VecDeque<Candidate>,
    /// More segments are due for rotation than one plan takes.
    pub has_more_to_rotate: bool,
}

/// The sealed shared segments of one kind.
#[derive(Default)]
struct Placement {
    /// The segments that have garbage. Once they are sorted, the best to compact is last.
    candidates: Vec<Candidate>,
    garbage_bytes: u64,
    /// The length of all the segments, with or without garbage.
    length: u64,
}

impl Placement {
    fn add(&mut self, candidate: Candidate) {
        self.length += candidate.length;
        // A segment's header is never live, so it does not count as having garbage by itself.
        if candidate.garbage_bytes() > segment::HEADER_LENGTH {
            self.garbage_bytes += candidate.garbage_bytes();
            self.candidates.push(candidate);
        }
    }

    fn sort(&mut self, segment_choice: SegmentChoice, now: Micros) {
        self.candidates.sort_by(|a, b| a.benefit(segment_choice, now).total_cmp(&b.benefit(segment_choice, now)));
    }

    fn garbage_share(&self) -> f64 {
        self.garbage_bytes as f64 / self.length as f64
    }

    /// Takes the best segment, and updates the totals as if it had been compacted.
    fn take_best(&mut self) -> Option<Candidate> {
        let best = self.candidates.pop()?;
        self.garbage_bytes -= best.garbage_bytes();
        self.length -= best.garbage_bytes();
        Some(best)
    }
}

/// The candidates, grouped by the reason for compacting them.
#[derive(Default)]
struct Groups {
    /// Segments that will have nothing live in them.
    dead: Vec<Candidate>,
    /// Segments that are damaged, or that this plan rotates.
    maintenance: Vec<Candidate>,
    /// The rest, by kind. They are compacted only for their garbage.
    placements: [Placement; Kind::ALL.len()],
    /// How many segments are due for rotation, including those that this plan leaves.
    due_for_rotation: usize,
}

impl Groups {
    /// Puts a candidate in its group, or in none if it is to be left alone.
    fn add(&mut self, candidate: Candidate, goal: Goal, limits: &Limits, now: Micros) {
        let segment = &candidate.segment;
        let is_sealed = segment.is_sealed();
        let may_be_removed = is_sealed || candidate.is_worth_sealing(goal);
        if candidate.live_bytes == 0 && may_be_removed {
            self.dead.push(candidate);
            return;
        }
        if segment.retry_compaction_at.load(SeqCst) > now {
            return;
        }
        if segment.is_damaged.load(SeqCst) && (is_sealed || segment.is_shared()) {
            self.maintenance.push(candidate);
            return;
        }
        if !is_sealed {
            return;
        }

        if goal.may_rotate && now.saturating_sub(candidate.last_written) > micros(limits.rotate_after) {
            self.due_for_rotation += 1;
            if self.due_for_rotation <= MAX_ROTATIONS_PER_PLAN {
                self.maintenance.push(candidate);
                return;
            }
        }
        if let Some(kind) = segment.placement {
            self.placements[kind as usize].add(candidate);
        }
    }
}

/// Chooses among all of a store's segments.
pub fn segments_to_compact(candidates: Vec<Candidate>, goal: Goal, limits: &Limits, now: Micros) -> Chosen {
    let mut groups = Groups::default();
    for candidate in candidates {
        groups.add(candidate, goal, limits, now);
    }
    let Groups { dead, maintenance, mut placements, due_for_rotation } = groups;
    for placement in &mut placements {
        placement.sort(limits.segment_choice, now);
    }

    let mut segments: VecDeque<Candidate> = dead.into_iter().chain(maintenance).collect();
    let mut bytes_freed: u64 = segments.iter().map(Candidate::garbage_bytes).sum();
    while bytes_freed < goal.bytes_to_free {
        let Some(best) = take_best_segment(&mut placements, limits) else { break };
        bytes_freed += best.garbage_bytes();
        segments.push_back(best);
    }
    Chosen { segments, has_more_to_rotate: due_for_rotation > MAX_ROTATIONS_PER_PLAN }
}

/// Takes the best segment of the placement that has the largest share of garbage.
fn take_best_segment(placements: &mut [Placement], limits: &Limits) -> Option<Candidate> {
    // With less than a segment's worth of garbage, a placement would be copied and no segment gained.
    let worthwhile = placements.iter_mut().filter(|placement| placement.garbage_bytes >= limits.segment_bytes());
    let placement = worthwhile.max_by(|a, b| a.garbage_share().total_cmp(&b.garbage_share()))?;
    placement.take_best()
}

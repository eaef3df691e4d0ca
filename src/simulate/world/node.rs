//! One simulated node: its garbage, and the disk that its jobs share with the foreground workload.

use std::collections::BinaryHeap;

use gleaner_crds::shard::{HOT_PERCENT, JobSize, NextJob};

use crate::simulate::scenario::{Node, Scenario};

/// The foreground p99 on a disk with nothing else to do. It grows as the disk's spare share shrinks.
const IDLE_P99_SECONDS: f64 = 0.010;
/// The p99 of a saturated disk is computed as if this share of the disk were spare, which keeps it finite.
const MIN_SPARE_SHARE: f64 = 0.02;
/// The `costPercent` of a job that moves only plain local data.
const PLAIN_COST_PERCENT: u16 = 100;
/// A job spends this long starting, before it moves any data.
const JOB_START_SECONDS: f64 = 1.0;

/// The state of one node during a replay.
pub struct NodeState<'a> {
    scenario: &'a Scenario,
    pub spec: &'a Node,
    pub(super) zone_index: usize,
    /// The garbage bytes in each segment that is worth compacting, and that no job has taken yet.
    pub(super) waiting_segments: BinaryHeap<u64>,
    /// The garbage in the waiting segments and in those that are being compacted.
    pub reclaimable_bytes: u64,
    pub reclaimed_bytes: u64,
    /// The room left on the disk. It is `None` if the scenario sets no limit.
    pub available_bytes: Option<u64>,
    pub running_jobs: usize,
    pub(super) job_seconds: u64,
    /// The combined speed of the node's jobs, in the last second in which it had any.
    pub(super) job_bytes_per_second: f64,
    /// The second in which the node last ended a job, or got work after having none.
    pub(super) waiting_since: u32,
}

impl<'a> NodeState<'a> {
    /// A node that has no segments yet.
    pub(super) fn new(scenario: &'a Scenario, spec: &'a Node, zone_index: usize) -> Self {
        Self {
            scenario,
            spec,
            zone_index,
            waiting_segments: BinaryHeap::new(),
            reclaimable_bytes: 0,
            reclaimed_bytes: 0,
            available_bytes: spec.available_bytes,
            running_jobs: 0,
            job_seconds: 0,
            job_bytes_per_second: 0.0,
            waiting_since: 0,
        }
    }

    /// The pressure that the foreground workload puts on the disk at `second`, in percent.
    pub fn pressure(&self, second: u32) -> f64 {
        let by_minute = &self.spec.pressure_percent;
        if by_minute.is_empty() {
            return 0.0;
        }
        let minute = second as usize / 60;
        by_minute[minute % by_minute.len()]
    }

    pub fn is_hot(&self, second: u32) -> bool {
        self.pressure(second) >= HOT_PERCENT
    }

    /// The share of the disk that the foreground workload leaves for jobs, from 0 to 1.
    fn share_left_for_jobs(&self, second: u32) -> f64 {
        1.0 - self.pressure(second) / 100.0
    }

    /// The 99th percentile of the foreground workload's latency at `second`, which must be the present second.
    pub fn p99_seconds(&self, second: u32) -> f64 {
        // A job that has only just ended still counts.
        let has_recent_jobs = self.running_jobs > 0 || self.waiting_since == second;
        let share_used_by_jobs =
            if has_recent_jobs { self.job_bytes_per_second / self.scenario.disk_bytes_per_second as f64 } else { 0.0 };
        let spare_share = self.share_left_for_jobs(second) - share_used_by_jobs;
        IDLE_P99_SECONDS / spare_share.max(MIN_SPARE_SHARE)
    }

    /// The bytes per second that a job on `tokens` moves, when it is one of `concurrent_jobs` on the node.
    pub(super) fn job_speed(&self, second: u32, concurrent_jobs: usize, tokens: u32) -> f64 {
        let disk_speed = self.scenario.disk_bytes_per_second as f64 * self.share_left_for_jobs(second);
        let top_speed = self.scenario.job_bytes_per_second as f64 * f64::from(tokens);
        top_speed.min(disk_speed / concurrent_jobs as f64)
    }

    /// The bytes that a job moves to compact a segment, if its data is plain and local.
    /// The segment's live data is read and then written again.
    fn plain_bytes_to_move(&self, garbage_bytes: u64) -> f64 {
        2.0 * self.scenario.segment_bytes.saturating_sub(garbage_bytes) as f64
    }

    /// The bytes that a job really moves to compact a segment on this node.
    pub(super) fn bytes_to_move(&self, garbage_bytes: u64) -> f64 {
        self.plain_bytes_to_move(garbage_bytes) * f64::from(self.true_cost_percent()) / 100.0
    }

    fn true_cost_percent(&self) -> u16 {
        self.spec.cost_percent.unwrap_or(PLAIN_COST_PERCENT)
    }

    /// The agent may report a wrong cost until its first job has ended.
    fn reported_cost_percent(&self) -> u16 {
        match self.spec.guessed_cost_percent {
            Some(guess) if self.reclaimed_bytes == 0 => guess,
            _ => self.true_cost_percent(),
        }
    }

    /// The next job as the node's agent would report it. The agent's estimate assumes an idle disk.
    pub fn reported_next_job(&self) -> Option<NextJob> {
        let garbage_bytes = *self.waiting_segments.peek()?;
        let bytes_to_move = self.plain_bytes_to_move(garbage_bytes);
        let speed = self.scenario.job_bytes_per_second.min(self.scenario.disk_bytes_per_second) as f64;
        let is_heavy = self.scenario.heavy_job_bytes.is_some_and(|limit| bytes_to_move > limit as f64);
        Some(NextJob {
            free_bytes: garbage_bytes as i64,
            work_milliseconds: (bytes_to_move / speed * 1000.0) as i64,
            size: if is_heavy { JobSize::Heavy } else { JobSize::Medium },
            divisible: true,
            cost_percent: self.reported_cost_percent().into(),
            load_percent: (100.0 * speed / self.scenario.disk_bytes_per_second as f64).round() as i32,
        })
    }

    /// The bytes per second that one more job would really free, if it started at `second` and nothing else changed.
    pub fn true_reclaim_rate(&self, second: u32) -> Option<f64> {
        let garbage_bytes = *self.waiting_segments.peek()?;
        let speed = self.job_speed(second, self.running_jobs + 1, 1).max(f64::MIN_POSITIVE);
        let moving_seconds = self.bytes_to_move(garbage_bytes) / speed;
        Some(garbage_bytes as f64 / (JOB_START_SECONDS + moving_seconds))
    }
}

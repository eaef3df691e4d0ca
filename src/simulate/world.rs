//! The fleet model: segments, jobs, and disks that they share with the foreground.

use std::collections::{BTreeMap, BinaryHeap};

use gleaner_crds::policy::Scheduling;
use gleaner_crds::shard::{HOT_PERCENT, JobSize, NextJob};
use serde::Serialize;

use super::scenario::{self, Scenario};

/// The foreground p99, in seconds, on a disk with nothing else to do. It grows as the disk's spare time shrinks.
const IDLE_P99: f64 = 0.010;
const POINTS: u32 = 120;

/// The most jobs that can ever run on one node.
pub fn lanes(scheduling: &Scheduling) -> usize {
    scheduling.tuner.as_ref().map_or(scheduling.node_tokens.base, |tuner| tuner.max_base) as usize
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Totals {
    pub reclaimed_bytes: u64,
    pub hot_job_seconds: u64,
    pub max_concurrent_jobs: usize,
    pub max_jobs_on_a_node: usize,
    pub max_jobs_in_a_zone: usize,
    pub jobs: u64,
    pub job_seconds: u64,
    /// Tokens that an agent gave back because its disk was hot.
    pub refused_jobs: u64,
    /// The longest that any node had work and no job.
    pub longest_wait_seconds: u32,
    /// The same for a whole zone.
    pub longest_zone_wait_seconds: u32,
    /// Job-seconds on the node that had most.
    pub busiest_node_job_seconds: u64,
    /// The most garbage that any node was left with.
    pub most_garbage_left_bytes: u64,
    /// New segments that arrived on a disk with no room for them.
    pub full_disk_writes: u64,
    /// Node-seconds in which jobs ran and the foreground p99 was above 100 ms.
    pub slow_node_seconds: u64,
    /// The second, and the bytes reclaimed by then.
    #[serde(skip)]
    pub timeline: Vec<(u32, u64)>,
}

pub struct Node<'a> {
    pub spec: &'a scenario::Node,
    zone: usize,
    /// The garbage bytes of each segment that is worth cleaning and not being cleaned.
    segments: BinaryHeap<u64>,
    pub reclaimable: u64,
    pub reclaimed: u64,
    pub available: Option<u64>,
    pub jobs: usize,
    job_seconds: u64,
    /// Bytes a second that its jobs moved in the last second.
    moving: f64,
    idle_since: u32,
}

struct Job {
    node: usize,
    lane: usize,
    tokens: u32,
    frees: u64,
    /// `None` during its first second.
    to_move: Option<f64>,
}

#[derive(Clone, Copy, Default)]
struct Zone {
    jobs: usize,
    segments: usize,
    idle_since: u32,
}

pub struct World<'a> {
    pub scenario: &'a Scenario,
    pub second: u32,
    pub nodes: Vec<Node<'a>>,
    pub totals: Totals,
    jobs: Vec<Job>,
    zones: Vec<Zone>,
    /// The nodes that get new segments, by how often.
    growing: BTreeMap<u32, Vec<usize>>,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let (nodes, totals, jobs, zones, growing) = Default::default();
        let mut world = Self { scenario, second: 0, nodes, totals, jobs, zones, growing };
        let mut zone_numbers = BTreeMap::new();
        for spec in scenario.nodes.iter().flat_map(|spec| std::iter::repeat_n(spec, spec.copies.unwrap_or(1) as usize))
        {
            let (index, next) = (world.nodes.len(), zone_numbers.len());
            let zone = *zone_numbers.entry(&spec.zone).or_insert(next);
            world.zones.resize(zone_numbers.len(), Zone::default());
            let (segments, available) = (BinaryHeap::new(), spec.available_bytes);
            world.nodes.push(Node {
                spec,
                zone,
                segments,
                available,
                reclaimable: 0,
                reclaimed: 0,
                jobs: 0,
                job_seconds: 0,
                moving: 0.0,
                idle_since: 0,
            });
            let held = spec.garbage_percent.len() * spec.repeat.unwrap_or(1) as usize;
            spec.garbage_percent.iter().cycle().take(held).for_each(|percent| world.add_segment(index, *percent));
            spec.new_segment_seconds.into_iter().for_each(|every| world.growing.entry(every).or_default().push(index));
        }
        world
    }

    fn add_segment(&mut self, node: usize, percent: f64) {
        let garbage = (self.scenario.segment_bytes as f64 * percent / 100.0) as u64;
        if percent < self.scenario.min_garbage_percent || garbage == 0 {
            return;
        }
        let node = &mut self.nodes[node];
        let zone = &mut self.zones[node.zone];
        if node.segments.is_empty() {
            node.idle_since = self.second;
        }
        if zone.segments == 0 {
            zone.idle_since = self.second;
        }
        node.segments.push(garbage);
        (node.reclaimable, zone.segments) = (node.reclaimable + garbage, zone.segments + 1);
    }

    pub fn is_over(&self) -> bool {
        self.second >= self.scenario.seconds
    }

    pub fn running(&self) -> usize {
        self.jobs.len()
    }

    pub fn pressure(&self, node: usize, second: u32) -> f64 {
        let minutes = &self.nodes[node].spec.pressure_percent;
        (second as usize / 60).checked_rem(minutes.len()).map_or(0.0, |minute| minutes[minute])
    }

    pub fn is_hot(&self, node: usize) -> bool {
        self.pressure(node, self.second) >= HOT_PERCENT
    }

    pub fn p99(&self, node: usize) -> f64 {
        let Node { jobs, moving, idle_since, .. } = self.nodes[node];
        let own = if jobs > 0 || idle_since == self.second {
            moving / self.scenario.disk_bytes_per_second as f64
        } else {
            0.0
        };
        IDLE_P99 / (1.0 - self.pressure(node, self.second) / 100.0 - own).max(0.02)
    }

    /// Bytes a second for a job on `tokens`, among `jobs` on the node.
    fn speed(&self, node: usize, jobs: usize, tokens: u32) -> f64 {
        let spare = self.scenario.disk_bytes_per_second as f64 * (1.0 - self.pressure(node, self.second) / 100.0);
        (self.scenario.job_bytes_per_second as f64 * f64::from(tokens)).min(spare / jobs as f64)
    }

    /// Live data is read and written again.
    fn plain_move(&self, garbage: u64) -> f64 {
        2.0 * self.scenario.segment_bytes.saturating_sub(garbage) as f64
    }

    fn true_move(&self, node: usize, garbage: u64) -> f64 {
        self.plain_move(garbage) * f64::from(self.nodes[node].spec.cost_percent.unwrap_or(100)) / 100.0
    }

    /// What the node's agent would report.
    pub fn next_job(&self, node: usize) -> Option<NextJob> {
        let Node { spec, segments, reclaimed, .. } = &self.nodes[node];
        let garbage = *segments.peek()?;
        let moved = self.plain_move(garbage);
        let speed = self.scenario.job_bytes_per_second.min(self.scenario.disk_bytes_per_second) as f64;
        Some(NextJob {
            free_bytes: garbage as i64,
            work_milliseconds: (moved / speed * 1000.0) as i64,
            size: if self.scenario.heavy_job_bytes.is_some_and(|limit| moved > limit as f64) {
                JobSize::Heavy
            } else {
                JobSize::Medium
            },
            divisible: true,
            cost_percent: spec
                .guessed_cost_percent
                .filter(|_| *reclaimed == 0)
                .or(spec.cost_percent)
                .unwrap_or(100)
                .into(),
            load_percent: (100.0 * speed / self.scenario.disk_bytes_per_second as f64).round() as i32,
        })
    }

    /// What one more job on the node would really free per second, were nothing to change.
    pub fn true_rate(&self, node: usize) -> Option<f64> {
        let garbage = *self.nodes[node].segments.peek()?;
        let seconds =
            self.true_move(node, garbage) / self.speed(node, self.nodes[node].jobs + 1, 1).max(f64::MIN_POSITIVE);
        Some(garbage as f64 / (1.0 + seconds))
    }

    /// Starts a job on the node's dirtiest segment, if it has one.
    pub fn start(&mut self, index: usize, lane: usize, tokens: u32) -> bool {
        self.note_wait(index);
        let node = &mut self.nodes[index];
        let Some(frees) = node.segments.pop() else { return false };
        let zone = &mut self.zones[node.zone];
        (node.jobs, zone.jobs, zone.segments) = (node.jobs + 1, zone.jobs + 1, zone.segments - 1);
        self.jobs.push(Job { node: index, lane, tokens, frees, to_move: None });
        let totals = &mut self.totals;
        totals.max_concurrent_jobs = totals.max_concurrent_jobs.max(self.jobs.len());
        totals.max_jobs_on_a_node = totals.max_jobs_on_a_node.max(node.jobs);
        totals.max_jobs_in_a_zone = totals.max_jobs_in_a_zone.max(zone.jobs);
        true
    }

    fn note_wait(&mut self, node: usize) {
        let (node, totals) = (&self.nodes[node], &mut self.totals);
        let zone = self.zones[node.zone];
        if node.jobs == 0 && !node.segments.is_empty() {
            totals.longest_wait_seconds = totals.longest_wait_seconds.max(self.second - node.idle_since);
        }
        if zone.jobs == 0 && zone.segments > 0 {
            totals.longest_zone_wait_seconds = totals.longest_zone_wait_seconds.max(self.second - zone.idle_since);
        }
    }

    /// Lets one second pass. Returns the node and lane of each job that ended, and the nodes that got a segment.
    pub fn tick(&mut self) -> (Vec<(usize, usize)>, Vec<usize>) {
        let mut jobs = std::mem::take(&mut self.jobs);
        let mut busy: Vec<usize> = jobs.iter().map(|job| job.node).collect();
        busy.sort_unstable();
        busy.dedup();
        busy.iter().for_each(|node| self.nodes[*node].moving = 0.0);
        for job in &mut jobs {
            let speed = self.speed(job.node, self.nodes[job.node].jobs, job.tokens);
            job.to_move = Some(job.to_move.map_or_else(|| self.true_move(job.node, job.frees), |left| left - speed));
            self.totals.hot_job_seconds += u64::from(self.is_hot(job.node));
            self.totals.job_seconds += 1;
            self.nodes[job.node].job_seconds += 1;
            self.nodes[job.node].moving += speed;
        }
        self.totals.slow_node_seconds += busy.iter().filter(|node| self.p99(**node) > 0.1).count() as u64;
        self.second += 1;
        let ended = jobs.extract_if(.., |job| job.to_move <= Some(0.0)).map(|job| self.end(&job)).collect();
        self.jobs = jobs;
        if self.second.is_multiple_of(self.scenario.seconds.div_ceil(POINTS)) || self.is_over() {
            self.totals.timeline.push((self.second, self.totals.reclaimed_bytes));
        }
        (ended, self.grow())
    }

    fn end(&mut self, job: &Job) -> (usize, usize) {
        let node = &mut self.nodes[job.node];
        let zone = &mut self.zones[node.zone];
        (node.jobs, node.idle_since, zone.jobs, zone.idle_since) =
            (node.jobs - 1, self.second, zone.jobs - 1, self.second);
        (node.reclaimable, node.reclaimed) = (node.reclaimable - job.frees, node.reclaimed + job.frees);
        node.available = node.available.map(|bytes| bytes.saturating_add(job.frees));
        (self.totals.jobs, self.totals.reclaimed_bytes) =
            (self.totals.jobs + 1, self.totals.reclaimed_bytes + job.frees);
        (job.node, job.lane)
    }

    fn grow(&mut self) -> Vec<usize> {
        let due = self.growing.iter().filter(|(every, _)| self.second.is_multiple_of(**every));
        let due: Vec<(usize, u32)> =
            due.flat_map(|(every, nodes)| nodes.iter().map(|node| (*node, self.second / *every))).collect();
        for (index, turn) in &due {
            let node = &mut self.nodes[*index];
            let Some(percent) = node.spec.garbage_percent.get(*turn as usize % node.spec.garbage_percent.len().max(1))
            else {
                continue;
            };
            // Old data expires as new data comes, so the disk grows by the garbage alone.
            let garbage = (self.scenario.segment_bytes as f64 * percent / 100.0) as u64;
            if node.available.is_some_and(|available| available < garbage) {
                self.totals.full_disk_writes += 1;
                continue;
            }
            node.available = node.available.map(|available| available - garbage);
            self.add_segment(*index, *percent);
        }
        due.into_iter().map(|(node, _)| node).collect()
    }

    pub fn finish(mut self) -> Totals {
        (0..self.nodes.len()).for_each(|node| self.note_wait(node));
        self.totals.busiest_node_job_seconds = self.nodes.iter().map(|node| node.job_seconds).max().unwrap_or(0);
        self.totals.most_garbage_left_bytes = self.nodes.iter().map(|node| node.reclaimable).max().unwrap_or(0);
        self.totals
    }
}

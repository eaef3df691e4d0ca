//! The model of a fleet: nodes that hold segments with garbage in them, and jobs that compact those segments.
//!
//! A scheduler calls [`World::start_job`] and [`World::tick`] in turn until the scenario is over. The model enforces no
//! budget of its own. It only records what happens, in [`Totals`].

mod node;
mod totals;

use std::collections::BTreeMap;

use super::scenario::{Node, Scenario};
pub use node::NodeState;
pub use totals::{TimelinePoint, Totals};

/// A node counts as slow while its foreground p99 is above this.
const SLOW_P99_SECONDS: f64 = 0.1;
const MAX_TIMELINE_POINTS: u32 = 120;

/// One of a node's shards. The shards of a node all take their work from the node's segments.
#[derive(Clone, Copy, Debug)]
pub struct ShardId {
    /// The index in [`World::nodes`].
    pub node: usize,
    pub index_on_node: usize,
}

/// The compaction of one segment.
struct Job {
    shard: ShardId,
    tokens: u32,
    /// What the job frees when it ends.
    garbage_bytes: u64,
    /// This is `None` during the job's first second, which it spends starting.
    bytes_left_to_move: Option<f64>,
}

impl Job {
    fn is_done(&self) -> bool {
        self.bytes_left_to_move.is_some_and(|bytes| bytes <= 0.0)
    }
}

/// The totals for the nodes of one failure domain.
#[derive(Clone, Copy, Default)]
struct Zone {
    running_jobs: usize,
    waiting_segments: usize,
    /// The second in which the zone last ended a job, or got work after having none.
    waiting_since: u32,
}

/// What changed in one second.
pub struct Tick {
    /// The shards whose jobs ended.
    pub ended_jobs: Vec<ShardId>,
    /// The nodes that were due a new segment.
    pub written_nodes: Vec<usize>,
}

/// A fleet at one second of a replay.
pub struct World<'a> {
    scenario: &'a Scenario,
    /// The time since the replay began.
    pub second: u32,
    pub nodes: Vec<NodeState<'a>>,
    pub totals: Totals,
    jobs: Vec<Job>,
    zones: Vec<Zone>,
    /// The nodes that get new segments, keyed by the seconds from one segment to the next.
    nodes_by_write_interval: BTreeMap<u32, Vec<usize>>,
}

impl<'a> World<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut world = Self {
            scenario,
            second: 0,
            nodes: Vec::new(),
            totals: Totals::default(),
            jobs: Vec::new(),
            zones: Vec::new(),
            nodes_by_write_interval: BTreeMap::new(),
        };

        let mut zone_indexes = BTreeMap::new();
        for spec in &scenario.nodes {
            let zone_index = *zone_indexes.entry(&spec.zone).or_insert_with(|| {
                world.zones.push(Zone::default());
                world.zones.len() - 1
            });
            for _ in 0..spec.copy_count() {
                world.add_node(spec, zone_index);
            }
        }
        world
    }

    fn add_node(&mut self, spec: &'a Node, zone_index: usize) {
        let node_index = self.nodes.len();
        self.nodes.push(NodeState::new(self.scenario, spec, zone_index));

        let segment_count = spec.garbage_percent.len() * spec.repeat_count() as usize;
        for garbage_percent in spec.garbage_percent.iter().cycle().take(segment_count) {
            self.add_segment(node_index, *garbage_percent);
        }
        if let Some(interval) = spec.new_segment_seconds {
            self.nodes_by_write_interval.entry(interval).or_default().push(node_index);
        }
    }

    /// Gives a node one more segment to compact, unless it has too little garbage to be worth a job.
    fn add_segment(&mut self, node_index: usize, garbage_percent: f64) {
        let garbage_bytes = self.scenario.garbage_bytes(garbage_percent);
        if garbage_percent < self.scenario.min_garbage_percent || garbage_bytes == 0 {
            return;
        }

        let node = &mut self.nodes[node_index];
        if node.waiting_segments.is_empty() {
            node.waiting_since = self.second;
        }
        node.waiting_segments.push(garbage_bytes);
        node.reclaimable_bytes += garbage_bytes;

        let zone = &mut self.zones[node.zone_index];
        if zone.waiting_segments == 0 {
            zone.waiting_since = self.second;
        }
        zone.waiting_segments += 1;
    }

    pub fn is_over(&self) -> bool {
        self.second >= self.scenario.seconds
    }

    pub fn running_jobs(&self) -> usize {
        self.jobs.len()
    }

    /// Starts a job on the segment of the shard's node that has most garbage. Returns false if the node has none left.
    pub fn start_job(&mut self, shard: ShardId, tokens: u32) -> bool {
        self.record_wait(shard.node);
        let node = &mut self.nodes[shard.node];
        let Some(garbage_bytes) = node.waiting_segments.pop() else { return false };

        let zone = &mut self.zones[node.zone_index];
        node.running_jobs += 1;
        zone.running_jobs += 1;
        zone.waiting_segments -= 1;
        self.jobs.push(Job { shard, tokens, garbage_bytes, bytes_left_to_move: None });

        let totals = &mut self.totals;
        totals.max_concurrent_jobs = totals.max_concurrent_jobs.max(self.jobs.len());
        totals.max_jobs_on_a_node = totals.max_jobs_on_a_node.max(node.running_jobs);
        totals.max_jobs_in_a_zone = totals.max_jobs_in_a_zone.max(zone.running_jobs);
        true
    }

    /// Records how long a node, and its zone, have had work and no job.
    fn record_wait(&mut self, node_index: usize) {
        let totals = &mut self.totals;
        let node = &self.nodes[node_index];
        if node.running_jobs == 0 && !node.waiting_segments.is_empty() {
            totals.longest_wait_seconds = totals.longest_wait_seconds.max(self.second - node.waiting_since);
        }

        let zone = &self.zones[node.zone_index];
        if zone.running_jobs == 0 && zone.waiting_segments > 0 {
            totals.longest_zone_wait_seconds = totals.longest_zone_wait_seconds.max(self.second - zone.waiting_since);
        }
    }

    /// Lets one second pass.
    pub fn tick(&mut self) -> Tick {
        let mut busy_nodes: Vec<usize> = self.jobs.iter().map(|job| job.shard.node).collect();
        busy_nodes.sort_unstable();
        busy_nodes.dedup();
        self.advance_jobs(&busy_nodes);
        self.count_slow_nodes(&busy_nodes);

        self.second += 1;
        let ended_jobs = self.end_finished_jobs();
        self.extend_timeline();
        let written_nodes = self.write_new_segments();
        Tick { ended_jobs, written_nodes }
    }

    /// Does one second of every job. `busy_nodes` are the nodes that have any.
    fn advance_jobs(&mut self, busy_nodes: &[usize]) {
        for node_index in busy_nodes {
            self.nodes[*node_index].job_bytes_per_second = 0.0;
        }

        for job in &mut self.jobs {
            let node = &mut self.nodes[job.shard.node];
            let speed = node.job_speed(self.second, node.running_jobs, job.tokens);
            job.bytes_left_to_move = match job.bytes_left_to_move {
                None => Some(node.bytes_to_move(job.garbage_bytes)),
                Some(bytes) => Some(bytes - speed),
            };

            node.job_bytes_per_second += speed;
            node.job_seconds += 1;
            self.totals.job_seconds += 1;
            if node.is_hot(self.second) {
                self.totals.hot_job_seconds += 1;
            }
        }
    }

    fn count_slow_nodes(&mut self, busy_nodes: &[usize]) {
        for node_index in busy_nodes {
            if self.nodes[*node_index].p99_seconds(self.second) > SLOW_P99_SECONDS {
                self.totals.slow_node_seconds += 1;
            }
        }
    }

    fn end_finished_jobs(&mut self) -> Vec<ShardId> {
        let mut shards = Vec::new();
        for job in self.jobs.extract_if(.., |job| job.is_done()) {
            let node = &mut self.nodes[job.shard.node];
            node.running_jobs -= 1;
            node.waiting_since = self.second;
            node.reclaimable_bytes -= job.garbage_bytes;
            node.reclaimed_bytes += job.garbage_bytes;
            node.available_bytes = node.available_bytes.map(|bytes| bytes.saturating_add(job.garbage_bytes));

            let zone = &mut self.zones[node.zone_index];
            zone.running_jobs -= 1;
            zone.waiting_since = self.second;

            self.totals.jobs += 1;
            self.totals.reclaimed_bytes += job.garbage_bytes;
            shards.push(job.shard);
        }
        shards
    }

    fn extend_timeline(&mut self) {
        let seconds_per_point = self.scenario.seconds.div_ceil(MAX_TIMELINE_POINTS);
        if self.second.is_multiple_of(seconds_per_point) || self.is_over() {
            let point = TimelinePoint { second: self.second, reclaimed_bytes: self.totals.reclaimed_bytes };
            self.totals.timeline.push(point);
        }
    }

    /// Writes a new segment to each node that is due one in this second, and returns those nodes.
    fn write_new_segments(&mut self) -> Vec<usize> {
        let mut due_nodes = Vec::new();
        for (interval, nodes) in &self.nodes_by_write_interval {
            if self.second.is_multiple_of(*interval) {
                due_nodes.extend(nodes);
            }
        }
        for node_index in &due_nodes {
            self.write_new_segment(*node_index);
        }
        due_nodes
    }

    fn write_new_segment(&mut self, node_index: usize) {
        let node = &mut self.nodes[node_index];
        let Some(garbage_percent) = node.spec.new_segment_garbage_percent(self.second) else { return };

        // Old data expires as new data arrives, so only the garbage takes up more of the disk.
        let garbage_bytes = self.scenario.garbage_bytes(garbage_percent);
        if let Some(available_bytes) = &mut node.available_bytes {
            if *available_bytes < garbage_bytes {
                self.totals.full_disk_writes += 1;
                return;
            }
            *available_bytes -= garbage_bytes;
        }
        self.add_segment(node_index, garbage_percent);
    }

    /// Ends the replay. A node that is still waiting for a job counts as having waited until now.
    pub fn finish(mut self) -> Totals {
        for node_index in 0..self.nodes.len() {
            self.record_wait(node_index);
        }
        self.totals.busiest_node_job_seconds = self.nodes.iter().map(|node| node.job_seconds).max().unwrap_or(0);
        self.totals.most_garbage_left_bytes = self.nodes.iter().map(|node| node.reclaimable_bytes).max().unwrap_or(0);
        self.totals
    }
}

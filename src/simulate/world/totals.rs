//! The figures that a replay produces.

use serde::Serialize;

/// What happened in a whole replay. These are the fields that `gleaner simulate -o json` prints.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Totals {
    pub reclaimed_bytes: u64,
    /// The part of `job_seconds` that was spent on hot nodes.
    pub hot_job_seconds: u64,
    /// The most jobs that ran at once in the whole fleet.
    pub max_concurrent_jobs: usize,
    pub max_jobs_on_a_node: usize,
    pub max_jobs_in_a_zone: usize,
    /// The jobs that ran to their end.
    pub jobs: u64,
    /// The running time of all the jobs, added up.
    pub job_seconds: u64,
    /// How many tokens an agent gave back because its disk was hot.
    pub refused_jobs: u64,
    /// The longest that any node had work and no job.
    pub longest_wait_seconds: u32,
    /// The longest that any zone had work and no job on any of its nodes.
    pub longest_zone_wait_seconds: u32,
    /// The most job-seconds that any one node had.
    pub busiest_node_job_seconds: u64,
    /// The most garbage that any node was left with.
    pub most_garbage_left_bytes: u64,
    /// How many new segments arrived on a disk that had no room for them.
    pub full_disk_writes: u64,
    /// The seconds, added up over nodes, in which a node ran jobs and its foreground p99 was above 100 ms.
    pub slow_node_seconds: u64,
    /// The progress of the replay, for the plot.
    #[serde(skip)]
    pub timeline: Vec<TimelinePoint>,
}

/// How much had been reclaimed by one second of a replay.
#[derive(Clone, Copy, Debug, Default)]
pub struct TimelinePoint {
    pub second: u32,
    pub reclaimed_bytes: u64,
}

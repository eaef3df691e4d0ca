//! Catches an agent in the middle of a job, so that a fault can begin at that point.
//!
//! Most jobs last only milliseconds, which is less than it takes to cause a fault. So the agent is stopped with SIGSTOP
//! until the fault has begun.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::testbed::NODES;
use super::workload::Work;
use crate::WAIT_TIMEOUT;
use crate::process::Daemon;

const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Waits for a job of this kind, and stops its agent at a random point within it. Returns the agent's node.
/// The caller must continue or kill the agent well within one lease duration.
pub fn stop_agent_during_job(
    agents: &BTreeMap<String, Daemon>,
    work: Work,
    random: &mut fastrand::Rng,
) -> &'static str {
    let mut followers = NODES.map(|node| JobFollower::new(&agents[node], work));
    let mut max_delay = match work {
        Work::Compaction | Work::Pool => Duration::from_millis(100),
        Work::Eviction | Work::Trim | Work::Retain => Duration::from_millis(4),
    };

    let began = Instant::now();
    loop {
        for (node, follower) in NODES.into_iter().zip(&mut followers) {
            if !follower.is_in_job() {
                continue;
            }
            thread::sleep(max_delay.mul_f64(random.f64()));
            follower.agent.signal(Signal::STOP);
            if follower.is_in_job() {
                return node;
            }
            follower.agent.signal(Signal::CONT);
            max_delay /= 2;
        }
        assert!(began.elapsed() < WAIT_TIMEOUT, "gave up waiting for a job of the kind {work:?}");
        thread::sleep(POLL_INTERVAL);
    }
}

/// Follows one agent's log for the starts and ends of one shard's jobs.
struct JobFollower<'a> {
    agent: &'a Daemon,
    shard_field: String,
    bytes_read: u64,
    is_in_job: bool,
}

impl<'a> JobFollower<'a> {
    fn new(agent: &'a Daemon, work: Work) -> Self {
        let shard_field = format!("\"shard\":\"{}", work.shard_prefix());
        Self { agent, shard_field, bytes_read: agent.log_bytes(), is_in_job: false }
    }

    fn is_in_job(&mut self) -> bool {
        let lines = self.agent.log_lines_from(self.bytes_read);
        self.bytes_read += lines.len() as u64;
        for line in lines.lines().filter(|line| line.contains(&self.shard_field)) {
            if line.contains("job started") {
                self.is_in_job = true;
            } else if line.contains("job ended") {
                self.is_in_job = false;
            }
        }
        self.is_in_job
    }
}

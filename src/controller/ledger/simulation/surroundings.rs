//! All that a simulated process can reach: the network, the schedule, and the checker that watches its jobs.

use super::checker::{Checker, Step, Violation};
use super::network::Network;
use super::schedule::{Millis, Schedule};

pub struct Surroundings {
    pub network: Network,
    pub schedule: Schedule,
    /// By shard.
    pub is_suspended: Vec<bool>,
    pub checker: Checker,
    pub violation: Option<Violation>,
    /// When each policy last started a job.
    pub last_job_starts: Vec<Millis>,
}

impl Surroundings {
    pub fn new(network: Network, schedule: Schedule) -> Self {
        Self {
            network,
            is_suspended: vec![false; schedule.shards.len()],
            checker: Checker::new(schedule.shards.len()),
            violation: None,
            last_job_starts: vec![0; schedule.fleet_tokens.len()],
            schedule,
        }
    }

    pub fn job_started(&mut self, shard: usize) {
        self.network.totals.jobs += 1;
        self.last_job_starts[self.schedule.shards[shard].policy] = self.network.now;
    }

    pub fn step_started(&mut self, step: Step) {
        if let Err(violation) = self.checker.start_step(&self.schedule, step, self.network.now) {
            self.violation = Some(violation);
        }
    }
}

//! Adds up the work that is going on at each instant. It knows nothing of Leases, claims or the ledger.

use super::schedule::{Millis, NODES, POLICIES, Schedule};

/// What went wrong in a schedule.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("at {at} ms, jobs use {tokens} tokens of the policy {policy}")]
    FleetBudget { at: Millis, policy: &'static str, tokens: u32 },
    #[error("at {at} ms, jobs use {tokens} tokens on the node {node}")]
    NodeBudget { at: Millis, node: &'static str, tokens: u32 },
    #[error("at {at} ms, two jobs run on the shard {shard}")]
    TwoJobs { at: Millis, shard: String },
    #[error("some policy has started no job since the faults ended")]
    NoProgress,
}

/// One step of a job, which nothing can cut short.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub shard: usize,
    pub tokens: u32,
    pub ends_at: Millis,
}

#[derive(Default)]
pub struct Checker {
    running: Vec<Step>,
}

impl Checker {
    /// The work grows only when a step starts, so a check at each start covers every instant.
    pub fn start_step(&mut self, schedule: &Schedule, step: Step, at: Millis) -> Result<(), Violation> {
        self.running.retain(|running| running.ends_at > at);
        let shard = &schedule.shards[step.shard];
        let mut in_policy = step.tokens;
        let mut on_node = step.tokens;
        for running in &self.running {
            if running.shard == step.shard {
                return Err(Violation::TwoJobs { at, shard: shard.name.to_string() });
            }
            if schedule.shards[running.shard].policy == shard.policy {
                in_policy += running.tokens;
            }
            if schedule.shards[running.shard].node == shard.node {
                on_node += running.tokens;
            }
        }

        if in_policy > schedule.fleet_tokens[shard.policy] {
            return Err(Violation::FleetBudget { at, policy: POLICIES[shard.policy], tokens: in_policy });
        }
        if on_node > schedule.node_tokens {
            return Err(Violation::NodeBudget { at, node: NODES[shard.node], tokens: on_node });
        }
        self.running.push(step);
        Ok(())
    }
}

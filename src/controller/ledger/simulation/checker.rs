//! Adds up the work that is going on at each instant, and holds each step against the last renewal of its token.
//! It knows nothing of claims, of the ledger, or of any process's clock.

use gleaner_crds::grant::{Grant, Stage};

use super::schedule::{LEASE, MICROS_PER_MILLI, Millis, NODES, POLICIES, Schedule};

/// How long a lease lasts on the slowest clock.
const LONGEST_LEASE: Millis = LEASE * 1000 / *MICROS_PER_MILLI.start();

/// What went wrong in a schedule.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("at {at} ms, jobs use {tokens} tokens of the policy {policy}")]
    FleetBudget { at: Millis, policy: &'static str, tokens: u32 },
    #[error("at {at} ms, jobs use {tokens} tokens on the node {node}")]
    NodeBudget { at: Millis, node: &'static str, tokens: u32 },
    #[error("at {at} ms, two jobs run on the shard {shard}")]
    TwoJobs { at: Millis, shard: String },
    #[error("at {at} ms, a step starts on the shard {shard}, whose token has not been renewed for a whole lease")]
    Expired { at: Millis, shard: String },
    #[error("at {at} ms, a replica takes the leader's Lease while another still leads")]
    TwoLeaders { at: Millis },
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

pub struct Checker {
    running: Vec<Step>,
    /// By shard: when a grant was last stored that had its token confirmed.
    renewed_at: Vec<Option<Millis>>,
}

impl Checker {
    pub fn new(shard_count: usize) -> Self {
        Self { running: Vec::new(), renewed_at: vec![None; shard_count] }
    }

    /// Takes in a grant that the API server has just stored.
    pub fn record_grant(&mut self, schedule: &Schedule, grant: &Grant, at: Millis) {
        for (name, token) in &grant.shards {
            if matches!(token.stage, Stage::Confirmed { .. }) {
                let shard = schedule.shards.iter().position(|shard| *shard.name == **name).unwrap();
                self.renewed_at[shard] = Some(at);
            }
        }
    }

    /// The work grows only when a step starts, so a check at each start covers every instant.
    pub fn start_step(&mut self, schedule: &Schedule, step: Step, at: Millis) -> Result<(), Violation> {
        self.running.retain(|running| running.ends_at > at);
        let shard = &schedule.shards[step.shard];
        if self.renewed_at[step.shard].is_none_or(|renewed_at| at > renewed_at + LONGEST_LEASE) {
            return Err(Violation::Expired { at, shard: shard.name.to_string() });
        }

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

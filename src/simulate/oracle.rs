//! The scheduler that the others are measured against.
//!
//! The oracle sees the true state of every node without delay, and always starts the job that frees most bytes per
//! second. It keeps to the fleet's and the nodes' budgets and avoids hot nodes, but makes no attempt to be fair.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use gleaner_crds::policy::Scheduling;

use super::world::{ShardId, World};

/// A scenario gives one pressure for each minute, so every node's rate may change this often.
const PRESSURE_CHANGE_SECONDS: u32 = 60;
const TOKENS_PER_JOB: u32 = 1;

/// Runs `world` to its end.
pub fn run(world: &mut World<'_>, scheduling: &Scheduling) {
    let max_jobs_in_fleet = scheduling.fleet_tokens as usize;
    let mut ranking = Ranking::new(world.nodes.len(), scheduling.node_tokens.base as usize);

    while !world.is_over() {
        if world.second.is_multiple_of(PRESSURE_CHANGE_SECONDS) {
            for node in 0..world.nodes.len() {
                ranking.update(world, node);
            }
        }

        while world.running_jobs() < max_jobs_in_fleet
            && let Some(node) = ranking.best_node()
        {
            // The oracle does not tell a node's shards apart.
            world.start_job(ShardId { node, index_on_node: 0 }, TOKENS_PER_JOB);
            ranking.update(world, node);
        }

        let tick = world.tick();
        for shard in tick.ended_jobs {
            ranking.update(world, shard.node);
        }
        for node in tick.written_nodes {
            ranking.update(world, node);
        }
    }
}

/// A node that could start a job. Candidates sort by rate, highest first, and then by node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The bits of the bytes per second that the job would free. A positive float's bits sort as the float does.
    rate_bits: Reverse<u64>,
    node: usize,
}

/// The nodes that could start a job, best first.
struct Ranking {
    candidates: BTreeSet<Candidate>,
    /// Each node's item in `candidates`, so that it can be found and removed.
    by_node: Vec<Option<Candidate>>,
    max_jobs_per_node: usize,
}

impl Ranking {
    fn new(node_count: usize, max_jobs_per_node: usize) -> Self {
        Self { candidates: BTreeSet::new(), by_node: vec![None; node_count], max_jobs_per_node }
    }

    fn best_node(&self) -> Option<usize> {
        self.candidates.first().map(|candidate| candidate.node)
    }

    /// Ranks one node again, after a change in its state.
    fn update(&mut self, world: &World<'_>, node_index: usize) {
        if let Some(outdated) = self.by_node[node_index].take() {
            self.candidates.remove(&outdated);
        }

        let node = &world.nodes[node_index];
        if node.running_jobs >= self.max_jobs_per_node || node.is_hot(world.second) {
            return;
        }
        if let Some(rate) = node.true_reclaim_rate(world.second) {
            let candidate = Candidate { rate_bits: Reverse(rate.to_bits()), node: node_index };
            self.candidates.insert(candidate);
            self.by_node[node_index] = Some(candidate);
        }
    }
}

//! Refreshing: after a change, the planner assesses the affected shards again and updates the queues.
//!
//! The shards of one node share its tokens, so they are always refreshed together.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use gleaner_crds::policy::Skip;

use super::{Job, Planner};
use crate::schedule::node::Node;
use crate::schedule::policy_queue::{Candidate, PolicyQueue};
use crate::schedule::shard::Shard;
use crate::schedule::{Name, Now, Tokens};

impl Planner {
    /// Refreshes the nodes on which a rest or a backoff has ended.
    pub(super) fn refresh_woken_nodes(&mut self, now: Now) {
        while let Some(wakeup) = self.wakeups.first()
            && wakeup.at <= now.elapsed
        {
            let node = wakeup.node.clone();
            self.wakeups.pop_first();
            self.refresh_node(&node, now);
        }
    }

    /// Refreshes `policy` if its maintenance window has opened or closed since it was last refreshed.
    pub(super) fn refresh_if_window_changed(&mut self, policy: &Name, now: Now) {
        let queue = &self.queues[policy];
        if queue.rules.is_some() && queue.has_open_window_at(now.wall) != queue.is_window_open {
            self.refresh_policy(policy, now);
        }
    }

    /// Refreshes every node that has a shard of `policy`.
    pub(super) fn refresh_policy(&mut self, policy: &Name, now: Now) {
        let Some(queue) = self.queues.get_mut(policy) else { return };
        queue.is_window_open = queue.has_open_window_at(now.wall);

        let nodes: BTreeSet<Name> = queue.shards.iter().map(|name| self.shards[name].report.node.clone()).collect();
        for node in &nodes {
            self.refresh_node(node, now);
        }
    }

    /// Assesses every shard of one node, queues those that pass the gates, and revokes the jobs that must stop.
    pub(super) fn refresh_node(&mut self, node_name: &Name, now: Now) {
        let Some(node) = self.nodes.get_mut(node_name) else { return };
        if node.shards.is_empty() && node.held == 0 {
            self.nodes.remove(node_name);
            return;
        }
        node.budget = node_budget(node, &self.shards, &self.queues, &self.jobs);

        // This has one item for each of the node's shards, which is `None` unless the shard lacks only tokens.
        let mut candidates = Vec::new();
        let mut must_stop = Vec::new();
        for name in &node.shards {
            let shard = self.shards.get_mut(name).expect("every name on a node is a shard");
            let queue = &self.queues[&shard.report.policy];
            let has_job = self.jobs.contains_key(name);
            if has_job && shard.stop_reason(queue).is_some() {
                must_stop.push(name.clone());
            }
            let candidate = shard.assess(queue, node, has_job, now.elapsed);
            let lacks_only_tokens = matches!(shard.assessment.skip, Some(Skip::NoTokens | Skip::NodeBusy));
            candidates.push(if lacks_only_tokens { candidate } else { None });
        }

        // The tokens that the node's most overdue shard needs are kept for it, whichever policy it is under.
        let overdue = most_overdue(&candidates, now.elapsed);
        for (name, candidate) in node.shards.iter().zip(candidates) {
            let shard = self.shards.get_mut(name).expect("every name on a node is a shard");
            if let Some(candidate) = &candidate
                && let Some(overdue) = &overdue
                && would_delay(candidate, overdue, node)
            {
                shard.assessment.skip = Some(Skip::NodeBusy);
            }
            let queue = self.queues.get_mut(&shard.report.policy).expect("every shard's policy has a queue");
            shard.requeue(name, candidate, queue);
            self.changed.insert(name.clone());
        }

        for name in &must_stop {
            self.revoke(name);
        }
    }
}

/// The most tokens that `node` may hold. Policies that share a node share its budget, so the strictest policy that
/// has work there sets it.
fn node_budget(
    node: &Node,
    shards: &HashMap<Name, Shard>,
    queues: &BTreeMap<Name, PolicyQueue>,
    jobs: &BTreeMap<Name, Job>,
) -> Tokens {
    let mut budget = Tokens::MAX;
    for name in &node.shards {
        let shard = &shards[name];
        let queue = &queues[&shard.report.policy];
        let Some(rules) = &queue.rules else { continue };
        let wants_token = shard.report.next_job.is_some() && shard.stop_reason(queue).is_none();
        if wants_token || jobs.contains_key(name) {
            budget = budget.min(rules.max_node_tokens);
        }
    }
    budget
}

/// The candidate with the earliest deadline, if that deadline has passed.
fn most_overdue(candidates: &[Option<Candidate>], now: Duration) -> Option<Candidate> {
    let overdue = candidates.iter().flatten().filter(|candidate| candidate.deadline <= now);
    overdue.min_by_key(|candidate| (candidate.deadline, candidate.tokens_needed, candidate.node_tokens)).copied()
}

/// Whether `candidate` is less urgent than `overdue`, and its job would leave `node` too few tokens for that one's.
fn would_delay(candidate: &Candidate, overdue: &Candidate, node: &Node) -> bool {
    let tokens_with_both = node.held + candidate.tokens_needed + overdue.tokens_needed;
    candidate.deadline > overdue.deadline && tokens_with_both > overdue.node_tokens
}

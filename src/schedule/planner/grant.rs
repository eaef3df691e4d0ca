//! Granting: the planner takes shards from each policy's queue until a budget or the queue runs out.

use gleaner_crds::shard::JobSize;

use super::Planner;
use crate::schedule::tokens::{self, HEAVY_JOB_TOKENS};
use crate::schedule::{Decision, Holding, Name, Now};

impl Planner {
    /// Grants whatever the budgets allow. Returns the revocations since the last call, followed by the new grants.
    pub fn plan(&mut self, now: Now) -> Vec<Decision> {
        self.refresh_woken_nodes(now);

        let mut grants = Vec::new();
        let policies: Vec<Name> = self.queues.keys().cloned().collect();
        for policy in &policies {
            self.refresh_if_window_changed(policy, now);
            let mut full_domains = Vec::new();
            while let Some(grant) = self.grant_next(policy, &mut full_domains, now) {
                grants.push(grant);
            }
        }

        self.queues.retain(|_, queue| queue.is_in_use());
        self.revocations.drain(..).chain(grants).collect()
    }

    /// Makes one grant under `policy`, if any can be made.
    ///
    /// A domain that has too few tokens left for its next job is added to `full_domains`, and is then passed over.
    fn grant_next(&mut self, policy: &Name, full_domains: &mut Vec<Name>, now: Now) -> Option<Decision> {
        let queue = self.queues.get_mut(policy)?;
        if queue.free_tokens() == 0 || queue.is_deferred {
            return None;
        }
        let is_still_queued = |name: &Name| {
            self.shards.get(name).is_some_and(|shard| shard.position.is_some() && shard.report.policy == *policy)
        };

        loop {
            let name = match queue.reserved_for.take() {
                Some(reserved) if is_still_queued(&reserved) => reserved,
                _ => queue.choose_next(now.elapsed, full_domains)?,
            };
            let shard = &self.shards[&name];
            let node = &self.nodes[&shard.report.node];
            let job = shard.report.next_job?;

            let tokens_needed = tokens::needed_by_job(queue.rules.as_ref()?, &job, node.budget);
            if tokens_needed > queue.free_tokens() {
                // A heavy job keeps its turn until its tokens are free. Otherwise light jobs would starve it.
                queue.reserved_for = Some(name);
                return None;
            }

            let free_on_node = shard.assessment.node_tokens - node.held;
            let free_for_shard = queue.free_tokens_in(&shard.report.domain).min(free_on_node);
            if tokens_needed > free_for_shard {
                full_domains.push(shard.report.domain.clone());
                continue;
            }

            // A heavy job that can be cut smaller gets its second token only if no other shard could use it.
            let has_spare_token = queue.free_tokens() as usize > queue.waiting_count();
            let gets_second_token = job.size == JobSize::Heavy && has_spare_token && free_for_shard >= HEAVY_JOB_TOKENS;
            let tokens = if gets_second_token { HEAVY_JOB_TOKENS } else { tokens_needed };

            let waited = now.elapsed.saturating_sub(shard.waiting_since.unwrap_or(now.elapsed));
            let holding = Holding { shard: name, node: shard.report.node.clone(), policy: policy.clone(), tokens };
            self.hold(holding.clone(), now);
            return Some(Decision::Grant { holding, waited });
        }
    }
}

//! The tokens that jobs hold: counting them against the budgets, revoking them and releasing them.

use std::collections::HashMap;
use std::time::Duration;

use gleaner_crds::shard::JobSize;

use super::{Job, Planner, Wakeup};
use crate::schedule::{Decision, Holding, Name, Now, ReleaseReason, Tokens};

/// How long a node or a shard rests after its agent gives a job up. A shorter `rescoreInterval` takes its place.
const MAX_REST_AFTER_GIVING_UP: Duration = Duration::from_secs(30);

impl Planner {
    /// Counts a job's tokens against the budgets. A new leader calls this for the tokens that it inherits.
    ///
    /// If the planner does not know the job's shard, it counts the tokens and revokes the job.
    pub fn hold(&mut self, holding: Holding, now: Now) {
        let shard_name = holding.shard.clone();
        let node_name = holding.node.clone();
        // A shard runs one job at a time, so this job replaces any earlier one.
        self.release(&shard_name, ReleaseReason::Withdrawn, now);

        let report = self.report(&shard_name);
        let is_shard_known = report.is_some();
        let domain = report.map_or_else(Name::default, |report| report.domain.clone());
        let is_light = report.and_then(|report| report.next_job).is_some_and(|job| job.size == JobSize::Light);

        let queue = self.queues.entry(holding.policy.clone()).or_default();
        queue.take_tokens(&domain, holding.tokens);
        let node = self.nodes.entry(node_name.clone()).or_default();
        node.held += holding.tokens;
        node.last_granted = now.elapsed;
        self.jobs.insert(shard_name.clone(), Job { holding, domain, is_light, is_revoked: false });

        if !is_shard_known {
            self.revoke(&shard_name);
        }
        self.refresh_node(&node_name, now);
    }

    /// Frees the tokens of `shard`'s job. The caller must be sure that the job has stopped.
    pub fn release(&mut self, shard: &str, why: ReleaseReason, now: Now) {
        let Some(Job { holding, domain, is_light, .. }) = self.jobs.remove(shard) else { return };

        let queue = self.queues.entry(holding.policy).or_default();
        queue.return_tokens(&domain, holding.tokens);
        let node = self.nodes.entry(holding.node.clone()).or_default();
        node.held -= holding.tokens;

        let rules = queue.rules.as_ref();
        let cooldown = rules.map_or(Duration::ZERO, |rules| rules.cooldown);
        let short_rest = rules.map_or(Duration::ZERO, |rules| rules.rescore_interval.min(MAX_REST_AFTER_GIVING_UP));
        let wake_at = match why {
            ReleaseReason::Finished => {
                node.count_finished_job(now.elapsed);
                if is_light { None } else { node.rest(cooldown, now.elapsed) }
            }
            ReleaseReason::Hot => node.rest(short_rest, now.elapsed),
            ReleaseReason::Blocked => self.shards.get_mut(shard).and_then(|shard| shard.rest(short_rest, now.elapsed)),
            ReleaseReason::Withdrawn => None,
            ReleaseReason::Unanswered => Some(node.back_off(now.elapsed)),
        };
        if let Some(at) = wake_at {
            self.wakeups.insert(Wakeup { at, node: holding.node.clone() });
        }

        self.refresh_node(&holding.node, now);
    }

    /// Revokes the jobs that do not fit `policy`'s budgets, which an edit may have lowered.
    pub fn revoke_over_budget(&mut self, policy: &Name) {
        let Some(rules) = self.queues.get(policy).and_then(|queue| queue.rules.as_ref()) else { return };

        let mut kept_in_fleet: Tokens = 0;
        let mut kept_by_domain: HashMap<&Name, Tokens> = HashMap::new();
        let mut kept_by_node: HashMap<&Name, Tokens> = HashMap::new();
        let mut over_budget = Vec::new();
        for job in self.jobs.values().filter(|job| job.holding.policy == *policy && !job.is_revoked) {
            let tokens = job.holding.tokens;
            let kept_in_domain = kept_by_domain.entry(&job.domain).or_default();
            let kept_on_node = kept_by_node.entry(&job.holding.node).or_default();
            let fits = kept_in_fleet + tokens <= rules.fleet_tokens
                && *kept_in_domain + tokens <= rules.domain_tokens
                && *kept_on_node + tokens <= rules.max_node_tokens;
            if fits {
                kept_in_fleet += tokens;
                *kept_in_domain += tokens;
                *kept_on_node += tokens;
            } else {
                over_budget.push(job.holding.shard.clone());
            }
        }

        for shard in &over_budget {
            self.revoke(shard);
        }
    }

    /// Has the next [`Planner::plan`] revoke `shard`'s job, unless there is none or it is revoked already.
    pub(super) fn revoke(&mut self, shard: &str) {
        if let Some(job) = self.jobs.get_mut(shard)
            && !job.is_revoked
        {
            job.is_revoked = true;
            self.revocations.push(Decision::Revoke(job.holding.clone()));
        }
    }
}

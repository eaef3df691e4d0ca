//! The planner's state, and the calls that keep it up to date.
//!
//! Every change ends in `refresh`, which assesses the affected nodes' shards and queues them. `grant` takes shards
//! from the queues, and `jobs` counts the tokens that they then hold.

mod grant;
mod jobs;
mod refresh;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use gleaner_crds::policy::Skip;

use super::node::Node;
use super::policy_queue::PolicyQueue;
use super::shard::Shard;
use super::{Assessment, Decision, Holding, Name, Now, Rules, ShardReport, Tokens};

/// Keeps every budget, and decides every grant.
#[derive(Debug, Default)]
pub struct Planner {
    /// By policy. Every shard's policy has a queue.
    queues: BTreeMap<Name, PolicyQueue>,
    nodes: HashMap<Name, Node>,
    shards: HashMap<Name, Shard>,
    /// By shard, since a shard runs one job at a time.
    jobs: BTreeMap<Name, Job>,
    wakeups: BTreeSet<Wakeup>,
    /// The revocations that the next [`Planner::plan`] will return.
    revocations: Vec<Decision>,
    /// The shards that the next [`Planner::take_changed`] will return.
    changed: BTreeSet<Name>,
}

/// A job whose tokens count against the budgets.
#[derive(Debug)]
struct Job {
    holding: Holding,
    /// The failure domain that the tokens were counted in. The shard may since have moved to another.
    domain: Name,
    /// A light job starts no cooldown.
    is_light: bool,
    is_revoked: bool,
}

/// A time at which a node must be assessed again, because a rest or a backoff ends. The earliest sorts first.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Wakeup {
    at: Duration,
    node: Name,
}

impl Planner {
    /// Sets or removes a policy's rules, and revokes the jobs that they no longer allow.
    pub fn set_rules(&mut self, policy: &Name, rules: Option<Rules>, now: Now) {
        let queue = self.queues.entry(policy.clone()).or_default();
        if queue.rules != rules {
            queue.rules = rules;
            self.refresh_policy(policy, now);
            self.revoke_over_budget(policy);
        }
    }

    /// Sets or removes what is known about a shard. Only the shards on its node are assessed again.
    pub fn set_report(&mut self, name: &Name, report: Option<ShardReport>, now: Now) {
        let Some(report) = report else {
            self.remove_shard(name, now);
            return;
        };
        match self.shards.get_mut(name) {
            Some(shard) if shard.report == report => {
                // The caller may show more of the shard than its report holds, so it still counts as changed.
                self.changed.insert(name.clone());
            }
            Some(shard) if shard.has_same_node_and_policy(&report) => {
                let node = report.node.clone();
                shard.report = report;
                self.refresh_node(&node, now);
            }
            Some(_) => {
                self.remove_shard(name, now);
                self.add_shard(name, report, now);
            }
            None => self.add_shard(name, report, now),
        }
    }

    fn add_shard(&mut self, name: &Name, report: ShardReport, now: Now) {
        let node = report.node.clone();
        self.nodes.entry(node.clone()).or_default().shards.push(name.clone());
        self.queues.entry(report.policy.clone()).or_default().shards.insert(name.clone());
        self.shards.insert(name.clone(), Shard::new(report));
        self.refresh_node(&node, now);
    }

    fn remove_shard(&mut self, name: &Name, now: Now) {
        let Some(shard) = self.shards.remove(name) else { return };

        let queue = self.queues.entry(shard.report.policy).or_default();
        queue.shards.remove(name);
        if let Some(position) = &shard.position {
            queue.dequeue(position);
        }
        let node = self.nodes.entry(shard.report.node.clone()).or_default();
        node.shards.retain(|other| other != name);

        self.revoke(name);
        self.refresh_node(&shard.report.node, now);
    }

    /// Samples the trends, steps the tuners and scores every shard of `policy` again.
    pub fn rescore(&mut self, policy: &Name, now: Now) {
        let Some(queue) = self.queues.get(policy) else { return };
        let Some(rules) = &queue.rules else { return };
        for name in &queue.shards {
            let shard = self.shards.get_mut(name).expect("every name in a policy is a shard");
            shard.sample_trends(rules, now.elapsed);
        }
        self.refresh_policy(policy, now);
    }

    /// Does the same as [`Self::set_report`] for each of the named shards, followed by [`Self::rescore`].
    ///
    /// New signals change most reports. This assesses each node once, where separate calls would also assess it after
    /// each report on one of its shards.
    pub fn rescore_with_reports(
        &mut self,
        policy: &Name,
        reports: impl IntoIterator<Item = (Name, Option<ShardReport>)>,
        now: Now,
    ) {
        let has_rules = self.queues.get(policy).is_some_and(|queue| queue.rules.is_some());
        for (name, report) in reports {
            let will_be_rescored = has_rules && report.as_ref().is_some_and(|report| report.policy == *policy);
            match (self.shards.get_mut(&name), report) {
                (Some(shard), Some(report)) if will_be_rescored && shard.has_same_node_and_policy(&report) => {
                    shard.report = report;
                }
                (_, report) => self.set_report(&name, report, now),
            }
        }
        self.rescore(policy, now);
    }

    /// While `policy` is deferred it gets no new grants, and it loses none.
    pub fn set_deferred(&mut self, policy: &str, is_deferred: bool) {
        if let Some(queue) = self.queues.get_mut(policy) {
            queue.is_deferred = is_deferred;
        }
    }

    /// Records a sign of life from `node`'s agent, which ends any wait after an unanswered token.
    pub fn mark_agent_alive(&mut self, node: &Name, now: Now) {
        let was_silent = self.nodes.get_mut(node).is_some_and(Node::clear_backoff);
        if was_silent {
            self.refresh_node(node, now);
        }
    }

    /// The latest report on `shard`.
    pub fn report(&self, shard: &str) -> Option<&ShardReport> {
        self.shards.get(shard).map(|shard| &shard.report)
    }

    /// The score of `shard`, and why it holds no token.
    pub fn assessment(&self, shard: &str) -> Option<Assessment> {
        let shard = self.shards.get(shard)?;
        let mut assessment = shard.assessment;
        // A domain fills up through grants to other nodes, which do not assess this shard again.
        if assessment.skip == Some(Skip::NoTokens)
            && self.queues[&shard.report.policy].free_tokens_in(&shard.report.domain) == 0
        {
            assessment.skip = Some(Skip::DomainFull);
        }
        Some(assessment)
    }

    /// The shards whose report or assessment may have changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.changed)
    }

    /// The tokens that `policy`'s jobs hold.
    pub fn tokens_held(&self, policy: &str) -> Tokens {
        self.queues.get(policy).map_or(0, |queue| queue.held)
    }
}

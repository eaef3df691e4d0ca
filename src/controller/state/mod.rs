//! What the leader knows, and how each change in the cluster alters it.
//!
//! A change to a node, a policy or a shard has up to three effects. Shards that now need a write go into the backlog,
//! the planner gets a new report on each shard that is affected, and the ledger learns what agents have said about
//! their tokens. Nothing here makes a call or reads a clock.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use gleaner_crds::grant::{self, Grant, GrantError};
use gleaner_crds::policy::Skip;
use gleaner_crds::{CacheShard, GcPolicy};
use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::backlog::Backlog;
use super::fleet::{Fleet, Node, scheduling_policy};
use super::ledger::{LeaseVersion, Ledger};
use super::policy::{Policy, Signals};
use super::shard_report;
use super::shard_write::{self, Origin, ShardWrite};
use super::summary::ShardSummary;
use crate::retain::Definitions;
use crate::schedule::{Name, Now, Planner, ShardReport};

/// For how long after a policy's edit its grants may wait for its agents to report.
const MAX_DEFERRAL: Duration = Duration::from_secs(5);

/// The leader's whole picture of the cluster. Each term builds one from nothing.
pub struct State {
    pub fleet: Fleet,
    /// By name. The *default policy* has the empty name, and schedules the shards that name no policy.
    pub policies: BTreeMap<Name, Policy>,
    pub planner: Planner,
    pub ledger: Ledger,
    pub backlog: Backlog,
    /// The definitions of retain's sources, which do not change while the process runs.
    pub definitions: Definitions,
    /// The shards whose spec has yet to catch up with their policy, or that may use a void filter. They get no token.
    outdated_shards: HashSet<Name>,
}

impl State {
    pub fn new(ledger: Ledger, now: Now) -> Self {
        let default_policy = Policy::new(Policy::blank_object(ObjectMeta::default()), now.elapsed);
        Self {
            fleet: Fleet::default(),
            policies: BTreeMap::from([(Name::default(), default_policy)]),
            planner: Planner::default(),
            ledger,
            backlog: Backlog::default(),
            definitions: Definitions::default(),
            outdated_shards: HashSet::new(),
        }
    }

    /// Adds, changes or removes a node.
    pub fn set_node(&mut self, name: Name, node: Option<Node>, now: Now) {
        if self.fleet.nodes.get(&name) == node.as_ref() {
            return;
        }
        if let Some(node) = node {
            self.fleet.nodes.insert(name.clone(), node);
        } else {
            self.fleet.nodes.remove(&name);
        }

        let policies: Vec<Name> = self.policies.keys().cloned().collect();
        for policy in &policies {
            self.queue_missing_shards(policy, &name);
        }
        for shard in self.fleet.shards_on(&name) {
            self.reconcile_shard(&shard, now);
        }
    }

    /// Adds, changes or removes a policy.
    pub fn set_policy(&mut self, name: Name, object: Option<GcPolicy>, now: Now) {
        self.store_policy(name, object, None, now);
    }

    /// Records a policy of which only the metadata could be read. The policy stalls, and its shards stay as they are.
    pub fn set_unreadable_policy(&mut self, metadata: ObjectMeta, error: &str, now: Now) {
        let object = Policy::blank_object(metadata);
        self.store_policy(object.name_any().into(), Some(object), Some(error), now);
    }

    /// Records the revision that a write of the policy's scoreboard stored, which is `None` if the write failed.
    pub fn finish_scoreboard_write(&mut self, name: &str, uid: &str, stored_revision: Option<u64>) {
        let Some(policy) = self.policies.get_mut(name) else { return };
        // The policy may have been deleted and created again while the write was in flight.
        if policy.object.uid().as_deref() == Some(uid) {
            policy.published.finish_scoreboard_write(stored_revision);
        }
    }

    fn store_policy(&mut self, name: Name, object: Option<GcPolicy>, read_error: Option<&str>, now: Now) {
        // A policy that is being deleted counts as gone.
        let object = object.filter(|object| object.metadata.deletion_timestamp.is_none());
        let is_unreadable = read_error.is_some();
        match (self.policies.get_mut(&name), object) {
            (Some(known), Some(object))
                if known.object.uid() == object.uid() && known.is_unreadable == is_unreadable =>
            {
                let affects_shards = known.update(object, now.elapsed);
                if !affects_shards {
                    return;
                }
            }
            (_, Some(object)) => {
                self.policies.insert(name.clone(), Policy::new(object, now.elapsed));
            }
            (_, None) => {
                self.policies.remove(&name);
            }
        }
        if let Some(error) = read_error
            && let Some(policy) = self.policies.get_mut(&name)
        {
            policy.mark_unreadable(error);
        }
        self.reconcile_policy(&name, now);
    }

    /// Adds, changes or removes a shard. This is also how an agent's claims and outcomes reach the ledger.
    pub fn set_shard(&mut self, name: Name, shard: Option<CacheShard>, now: Now) {
        self.backlog.mark_seen(&name);
        let old = self.fleet.set_shard(&name, shard);
        if let Some(old) = &old {
            self.forget_if_replaced(&name, old, now);
            self.queue_if_origin_lost(&name, old);
        }
        self.observe_status(&name, old.as_deref(), now);
        self.reconcile_shard(&name, now);
    }

    /// Stores the result of a policy's queries, and scores its shards again.
    pub fn set_signals(&mut self, name: &Name, signals: Signals, now: Now) {
        let Some(policy) = self.policies.get_mut(name) else { return };
        policy.set_signals(signals, now.elapsed);
        self.planner.set_rules(name, policy.planner_rules(), now);

        // Signals have no bearing on which shards should exist, so the shards are not reconciled.
        let mut reports = Vec::new();
        for shard_name in self.fleet.shards_under(name) {
            let report = self.fleet.shard(&shard_name).and_then(|shard| self.build_report(&shard_name, shard));
            reports.push((shard_name, report));
        }
        self.planner.rescore_with_reports(name, reports, now);
    }

    /// Takes over a Lease from an earlier leader, and counts its tokens against the budgets.
    pub fn adopt_lease(&mut self, lease: &Lease, now: Now) -> Result<(), GrantError> {
        let Some(node) = grant::lease_holder(lease) else { return Ok(()) };
        let Some(version) = LeaseVersion::of(lease) else { return Ok(()) };
        let grant = Grant::from_lease(lease)?;

        for holding in self.ledger.adopt(node.into(), grant, grant::lease_duration(lease), version, now.elapsed) {
            // The job may have ended while there was no leader.
            if let Some(status) = self.fleet.shard(&holding.shard).and_then(|shard| shard.status.as_ref()) {
                self.ledger.observe_status(node, &holding.shard, status, now.elapsed);
            }
            let policy = holding.policy.clone();
            self.planner.hold(holding, now);
            self.planner.revoke_over_budget(&policy);
        }
        Ok(())
    }

    /// The write that the shard called `name` needs, if any.
    pub fn needed_write(&self, name: &str, origin: &Origin) -> Option<ShardWrite> {
        let policy = self.policies.get(&origin.policy);
        if policy.is_some_and(|policy| policy.is_unreadable) {
            return None;
        }
        let write = shard_write::needed(name, origin, policy.map(|policy| &policy.object), &self.fleet)?;

        // In an emergency the agent needs no token, so a void filter must go before a dry run or a suspension ends.
        let allows_changes = matches!(&write, ShardWrite::Update(updated) if updated.spec.allows_changes());
        let must_wait = allows_changes && self.definitions.publishes_void_filter(self.fleet.shard(name)?);
        (!must_wait).then_some(write)
    }

    /// Whether any policy's first queries are still running.
    pub fn is_awaiting_first_signals(&self) -> bool {
        self.policies.values().any(Policy::is_awaiting_first_signals)
    }

    /// Holds back the grants of each policy that has just been edited, until all its shards have reported.
    /// Otherwise its tokens would go to the quickest agent, and not to the best node.
    pub fn defer_unreported_policies(&mut self, now: Now) {
        for (name, policy) in &self.policies {
            let is_incomplete =
                self.backlog.has_work_for(name) || policy.summary.count_in_state(Some(Skip::NotReported)) > 0;
            let was_just_edited = now.elapsed < policy.edited_at + MAX_DEFERRAL;
            self.planner.set_deferred(name, is_incomplete && was_just_edited);
        }
    }

    /// Brings each policy's summary up to date with the planner.
    pub fn update_summaries(&mut self) {
        for name in self.planner.take_changed() {
            if let Some(shard) = self.fleet.shard(&name)
                && let Some(report) = self.planner.report(&name)
                && let Some(assessment) = self.planner.assessment(&name)
                && let Some(policy) = self.policies.get_mut(&report.policy)
            {
                let summary = ShardSummary::new(&name, shard, &policy.object.spec, report, assessment);
                policy.summary.set_shard(&name, Some(summary));
            }
        }
    }

    /// Takes a shard out of the planner and its policy's summary if it has been deleted, created again or moved to
    /// another policy. That revokes its token, which was granted to the shard as it was in `old`.
    fn forget_if_replaced(&mut self, name: &Name, old: &CacheShard, now: Now) {
        let is_same_shard =
            |new: &CacheShard| new.uid() == old.uid() && scheduling_policy(new) == scheduling_policy(old);
        if self.fleet.shard(name).is_some_and(is_same_shard) {
            return;
        }
        self.planner.set_report(name, None, now);
        if let Some(policy) = self.policies.get_mut(scheduling_policy(old)) {
            policy.summary.set_shard(name, None);
        }
    }

    /// Queues a shard that a policy created, if it has been deleted or has lost its owner or its template's label.
    /// The policy may still want it.
    fn queue_if_origin_lost(&mut self, name: &Name, old: &CacheShard) {
        let Some(old_origin) = Origin::of(old) else { return };
        let new_origin = self.fleet.shard(name).and_then(Origin::of);
        if new_origin.as_ref() != Some(&old_origin) {
            self.backlog.push(name.clone(), old_origin);
        }
    }

    /// Shows a shard's status to the ledger. A status that differs from the one in `old` proves its agent alive.
    fn observe_status(&mut self, name: &Name, old: Option<&CacheShard>, now: Now) {
        let Some(shard) = self.fleet.shard(name) else { return };
        let Some(status) = &shard.status else { return };
        let node = shard.spec.node_name.as_str();

        self.ledger.observe_status(node, name, status, now.elapsed);
        if old.is_some_and(|old| old.status.as_ref() != Some(status)) {
            self.planner.mark_agent_alive(&node.into(), now);
        }
    }

    /// Queues the shards that a policy wants on a node and does not own yet.
    fn queue_missing_shards(&mut self, policy_name: &Name, node_name: &Name) {
        let Some(policy) = self.policies.get(policy_name) else { return };
        let Some(node) = self.fleet.nodes.get(node_name) else { return };
        if !policy.object.spec.node_selector.matches(&node.labels) {
            return;
        }

        for template in &policy.object.spec.shards {
            let origin = Origin {
                policy: policy_name.clone(),
                template: template.name.0.as_str().into(),
                node: node_name.clone(),
            };
            let name = origin.shard_name();
            let existing_origin = self.fleet.shard(&name).and_then(Origin::of);
            if existing_origin.as_ref() != Some(&origin) {
                self.backlog.push(name, origin);
            }
        }
    }

    /// Brings the backlog and the planner into line with a policy that has been added, changed or removed.
    fn reconcile_policy(&mut self, name: &Name, now: Now) {
        let nodes: Vec<Name> = self.fleet.nodes.keys().cloned().collect();
        for node in &nodes {
            self.queue_missing_shards(name, node);
        }

        let rules = self.policies.get(name).and_then(Policy::planner_rules);
        self.planner.set_rules(name, rules, now);
        for shard in self.fleet.shards_under(name) {
            self.reconcile_shard(&shard, now);
        }
    }

    /// Queues a shard if it is not what its policy wants, and reports on it to the planner.
    fn reconcile_shard(&mut self, name: &Name, now: Now) {
        self.outdated_shards.remove(name);
        let Some(shard) = self.fleet.shard(name) else { return };

        if let Some(origin) = Origin::of(shard)
            && let Some(write) = self.needed_write(name, &origin)
        {
            if write.invalidates_spec_of(shard) {
                self.outdated_shards.insert(name.clone());
            }
            self.backlog.push(name.clone(), origin);
        }
        if self.definitions.may_use_void_filter(shard) {
            self.outdated_shards.insert(name.clone());
        }
        let report = self.build_report(name, shard);
        self.planner.set_report(name, report, now);
    }

    /// The planner's input for `shard`. It is `None` if the shard's policy does not exist, which takes the shard out
    /// of the planner.
    fn build_report(&self, name: &Name, shard: &CacheShard) -> Option<ShardReport> {
        let policy = self.policies.get(scheduling_policy(shard))?;
        let node = self.fleet.nodes.get(shard.spec.node_name.as_str());
        Some(shard_report::build(shard, node, policy, self.outdated_shards.contains(name)))
    }
}

#[cfg(test)]
mod tests;

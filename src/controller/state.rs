//! What the leader knows, and how each change in the cluster alters it. No I/O happens here.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use gleaner_crds::policy::Skip;
use gleaner_crds::{CacheShard, GcPolicy};
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::board::Line;
use super::fleet::{Fleet, Node, scheduler_of};
use super::ledger::Ledger;
use super::policy::{Policy, Signals};
use super::stamp::{self, Backlog, Origin, Stamp};
use super::view;
use crate::schedule::{Name, Now, Planner};

const GATHER: Duration = Duration::from_secs(5);

pub struct State {
    pub fleet: Fleet,
    /// The one with the empty name schedules the shards that name no policy.
    pub policies: BTreeMap<Name, Policy>,
    pub planner: Planner,
    pub ledger: Ledger,
    pub backlog: Backlog,
    /// Shards whose spec has yet to catch up with their policy.
    outdated: HashSet<Name>,
}

impl State {
    pub fn new(ledger: Ledger, now: Now) -> Self {
        let standalone = Policy::new(Policy::blank(ObjectMeta::default()), now.elapsed);
        let policies = [(Name::default(), standalone)].into();
        Self {
            fleet: Fleet::default(),
            policies,
            planner: Planner::default(),
            ledger,
            backlog: Backlog::default(),
            outdated: HashSet::new(),
        }
    }

    pub fn set_node(&mut self, name: Name, node: Option<Node>, now: Now) {
        if self.fleet.nodes.get(&name) == node.as_ref() {
            return;
        }
        match node {
            Some(node) => self.fleet.nodes.insert(name.clone(), node),
            None => self.fleet.nodes.remove(&name),
        };
        for policy in self.policies.keys().cloned().collect::<Vec<_>>() {
            self.stamp_missing(&policy, &name);
        }
        self.fleet.shards_on(&name).iter().for_each(|shard| self.review(shard, now));
    }

    /// `unreadable` is the error, for a policy of which only the metadata could be read.
    pub fn set_policy(&mut self, name: Name, object: Option<GcPolicy>, unreadable: Option<&str>, now: Now) {
        let object = object.filter(|object| object.metadata.deletion_timestamp.is_none());
        match (self.policies.get_mut(&name), object) {
            (Some(policy), Some(object))
                if policy.object.uid() == object.uid() && policy.unreadable == unreadable.is_some() =>
            {
                if !policy.update(object, now.elapsed) {
                    return;
                }
            }
            (_, Some(object)) => drop(self.policies.insert(name.clone(), Policy::new(object, now.elapsed))),
            (_, None) => drop(self.policies.remove(&name)),
        }
        if let Some((policy, error)) = self.policies.get_mut(&name).zip(unreadable) {
            policy.mark_unreadable(error);
        }
        for node in self.fleet.nodes.keys().cloned().collect::<Vec<_>>() {
            self.stamp_missing(&name, &node);
        }
        self.review_policy(&name, now);
    }

    pub fn set_shard(&mut self, name: Name, shard: Option<CacheShard>, now: Now) {
        self.backlog.seen(&name);
        let old = self.fleet.set_shard(&name, shard);
        let new = self.fleet.shard(&name);
        if let Some(old) = &old {
            if new.is_none_or(|new| new.uid() != old.uid() || scheduler_of(new) != scheduler_of(old)) {
                // Its token was for what it used to be.
                self.planner.set_report(&name, None, now);
                self.policies.get_mut(scheduler_of(old)).into_iter().for_each(|policy| policy.board.set(&name, None));
            }
            if let Some(origin) = Origin::of(old).filter(|origin| Some(origin) != new.and_then(Origin::of).as_ref()) {
                self.backlog.push(name.clone(), origin);
            }
        }
        if let Some((node, status)) = new.and_then(|new| Some((&new.spec.node_name, new.status.as_ref()?))) {
            self.ledger.observe(node, &name, status, now.elapsed);
            if old.is_some_and(|old| old.status.as_ref() != Some(status)) {
                self.planner.heard_from(&node.as_str().into(), now);
            }
        }
        self.review(&name, now);
    }

    pub fn set_signals(&mut self, name: &Name, signals: Signals, now: Now) {
        let Some(policy) = self.policies.get_mut(name) else { return };
        policy.set_signals(signals, now.elapsed);
        self.planner.set_rules(name, policy.rules(), now);
        self.fleet.shards_under(name).iter().for_each(|shard| self.report(shard, now));
        self.planner.rescore(name, now);
    }

    /// The write that the shard called `name` needs, if any.
    pub fn stamp(&self, name: &str, origin: &Origin) -> Option<Stamp> {
        match self.policies.get(&origin.policy) {
            Some(policy) if policy.unreadable => None,
            policy => stamp::needed(name, origin, policy.map(|policy| &policy.object), &self.fleet),
        }
    }

    /// Just after an edit, holds a policy's tokens back until its shards have reported.
    /// Otherwise they would go to the quickest agent, and not to the best node.
    pub fn gather(&mut self, now: Now) {
        for (name, policy) in &self.policies {
            let incomplete = self.backlog.busy_with(name) || policy.board.states.contains_key(&Some(Skip::NotReported));
            self.planner.defer(name, incomplete && now.elapsed < policy.edited + GATHER);
        }
    }

    /// Brings the boards up to date with the planner.
    pub fn update_boards(&mut self) {
        for name in self.planner.take_changed() {
            if let Some((shard, (report, standing))) = self.fleet.shard(&name).zip(self.planner.standing(&name))
                && let Some(policy) = self.policies.get_mut(&report.policy)
            {
                policy.board.set(&name, Some(Line::new(&name, shard, &policy.object.spec, report, standing)));
            }
        }
    }

    /// Queues the shards that `policy` wants on `node` and does not own yet.
    fn stamp_missing(&mut self, policy: &Name, node: &Name) {
        let Some((found, labels)) = self.policies.get(policy).zip(self.fleet.nodes.get(node).map(|node| &node.labels))
        else {
            return;
        };
        for template in found.object.spec.shards.iter().filter(|_| found.object.spec.node_selector.matches(labels)) {
            let origin = Origin { policy: policy.clone(), entry: template.name.0.as_str().into(), node: node.clone() };
            let name = origin.shard_name();
            if self.fleet.shard(&name).and_then(Origin::of).as_ref() != Some(&origin) {
                self.backlog.push(name, origin);
            }
        }
    }

    fn review_policy(&mut self, name: &Name, now: Now) {
        self.planner.set_rules(name, self.policies.get(name).and_then(Policy::rules), now);
        self.fleet.shards_under(name).iter().for_each(|shard| self.review(shard, now));
    }

    /// Checks one shard against its policy, and tells the planner how it stands.
    fn review(&mut self, name: &Name, now: Now) {
        self.outdated.remove(name);
        let Some(shard) = self.fleet.shard(name) else { return };
        let pending = Origin::of(shard).and_then(|origin| Some((self.stamp(name, &origin)?, origin)));
        // A new label or annotation is no reason to stop a job.
        let outdated = pending.as_ref().is_some_and(|(stamp, _)| match stamp {
            Stamp::Update(new) => new.spec != shard.spec,
            Stamp::Annotate { .. } => false,
            Stamp::Create(_) | Stamp::Delete { .. } => true,
        });
        self.outdated.extend(outdated.then(|| name.clone()));
        if let Some((_, origin)) = pending {
            self.backlog.push(name.clone(), origin);
        }
        self.report(name, now);
    }

    fn report(&mut self, name: &Name, now: Now) {
        let Some(shard) = self.fleet.shard(name) else { return };
        let (node, policy) = (self.fleet.nodes.get(&*shard.spec.node_name), self.policies.get(scheduler_of(shard)));
        let report = policy.map(|policy| view::report(shard, node, policy, self.outdated.contains(name)));
        self.planner.set_report(name, report, now);
    }
}

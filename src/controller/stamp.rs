//! Which CacheShards should exist, and what it takes to get there.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use gleaner_crds::policy::{Mode, ShardTemplate};
use gleaner_crds::shard::CacheShardSpec;
use gleaner_crds::{CacheShard, GcPolicy, names};
use kube::{Resource, ResourceExt};

use super::fleet::{Fleet, Node};
use crate::schedule::Name;

const WRITES_AT_ONCE: usize = 16;
const ECHO_WITHIN: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);

/// Where a stamped-out shard comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub policy: Name,
    pub entry: Name,
    pub node: Name,
}

impl Origin {
    pub fn of(shard: &CacheShard) -> Option<Self> {
        let entry = shard.labels().get(names::SHARD_LABEL).map_or("", String::as_str);
        Some(Self { policy: shard.owner()?.into(), entry: entry.into(), node: shard.spec.node_name.as_str().into() })
    }

    pub fn shard_name(&self) -> Name {
        names::shard(&self.policy, &self.entry, &self.node).into()
    }
}

#[derive(Debug, PartialEq)]
pub enum Stamp {
    Create(CacheShard),
    Update(CacheShard),
    /// These alone are written, since users and the retain manager write others at any time. `None` removes one.
    Annotate {
        uid: String,
        annotations: BTreeMap<&'static str, Option<String>>,
    },
    Delete {
        uid: String,
    },
}

/// The write that would make the shard called `name` what its policy wants, if it needs one.
pub fn needed(name: &str, origin: &Origin, policy: Option<&GcPolicy>, fleet: &Fleet) -> Option<Stamp> {
    let wanted = policy.zip(fleet.nodes.get(&origin.node)).and_then(|(policy, node)| {
        let template = policy.spec.shards.iter().find(|template| *template.name.0 == *origin.entry)?;
        let selected = policy.spec.node_selector.matches(&node.labels) && *origin.shard_name() == *name;
        selected.then(|| build(name, policy, template, &origin.node, node))
    });
    match (wanted, fleet.shard(name)) {
        (Some(wanted), None) => Some(Stamp::Create(wanted)),
        (Some(wanted), Some(found)) => {
            // Labels that others have added stay.
            let annotations = annotate(&wanted, found);
            let mut updated = CacheShard { metadata: found.metadata.clone(), spec: wanted.spec, status: None };
            updated.metadata.owner_references = wanted.metadata.owner_references;
            updated.labels_mut().extend(wanted.metadata.labels.into_iter().flatten());
            (updated.metadata != found.metadata || updated.spec != found.spec)
                .then_some(Stamp::Update(updated))
                .or(annotations)
        }
        (None, Some(found)) if found.owner().is_some() && found.metadata.deletion_timestamp.is_none() => {
            Some(Stamp::Delete { uid: found.uid()? })
        }
        (None, _) => None,
    }
}

fn annotate(wanted: &CacheShard, found: &CacheShard) -> Option<Stamp> {
    let change = |key: &'static str| {
        let value = wanted.annotations().get(key);
        // Withdrawing a run request would itself look like one.
        (value != found.annotations().get(key) && (value.is_some() || key != names::POLICY_RUN_NOW))
            .then(|| (key, value.cloned()))
    };
    let annotations: BTreeMap<_, _> =
        [names::POLICY_RUN_NOW, names::FAILURE_DOMAIN].into_iter().filter_map(change).collect();
    Some(Stamp::Annotate { uid: found.uid().filter(|_| !annotations.is_empty())?, annotations })
}

fn build(name: &str, policy: &GcPolicy, template: &ShardTemplate, node_name: &str, node: &Node) -> CacheShard {
    // The agent must know these without a token: they hold in an emergency too.
    let spec = CacheShardSpec {
        node_name: node_name.into(),
        policy: Some(policy.name_any()),
        suspend: policy.spec.suspend || node.opted_out,
        observe: policy.spec.scheduling.mode == Mode::Observe,
        dry_run: policy.spec.dry_run,
        config: template.config.clone(),
    };
    let mut shard = CacheShard::new(name, spec);
    let labels = [(names::POLICY_LABEL, policy.name_any()), (names::SHARD_LABEL, template.name.0.clone())];
    shard.labels_mut().extend(labels.map(|(key, value)| (key.into(), value)));
    if let Some(request) = policy.annotations().get(names::RUN_NOW) {
        shard.annotations_mut().insert(names::POLICY_RUN_NOW.into(), request.clone());
    }
    if let Some(domain) =
        node.labels.get(&policy.spec.scheduling.topology_key).filter(|_| template.config.driver.store().is_some())
    {
        shard.annotations_mut().insert(names::FAILURE_DOMAIN.into(), domain.clone());
    }
    // The controller removes shards itself. The reference lets Kubernetes do so when no controller runs.
    let mut owner = policy.controller_owner_ref(&());
    owner.iter_mut().for_each(|owner| owner.block_owner_deletion = None);
    shard.metadata.owner_references = Some(Vec::from_iter(owner));
    shard
}

/// The shards that need a write. Each write is worked out when its turn comes, from the state at that time.
#[derive(Default)]
pub struct Backlog {
    by_policy: BTreeMap<Name, BTreeMap<Name, Origin>>,
    /// By shard, with its policy.
    in_flight: HashMap<Name, Name>,
    /// Shards that were created and have yet to come back through the watch, and when to stop waiting.
    unseen: HashMap<Name, (Origin, Duration)>,
    /// The last failure under each policy, and when to try again.
    failures: BTreeMap<Name, (String, Duration)>,
}

impl Backlog {
    pub fn push(&mut self, name: Name, origin: Origin) {
        self.by_policy.entry(origin.policy.clone()).or_default().insert(name, origin);
    }

    /// The next shard to look at. The policy with the least to do goes first, so a large one holds up no other.
    pub fn pop(&mut self, now: Duration) -> Option<(Name, Origin)> {
        for (name, (origin, _)) in self.unseen.extract_if(|_, (_, due)| *due <= now).collect::<Vec<_>>() {
            self.push(name, origin);
        }
        self.by_policy.retain(|_, waiting| !waiting.is_empty());
        if self.in_flight.len() >= WRITES_AT_ONCE {
            return None;
        }
        let resting = |policy: &Name| self.failures.get(policy).is_some_and(|(_, until)| now < *until);
        let ready = self.by_policy.iter_mut().filter(|(policy, _)| !resting(policy)).filter_map(|(_, waiting)| {
            let name = waiting.keys().find(|name| !self.in_flight.contains_key(*name))?.clone();
            Some((waiting, name))
        });
        let (waiting, name) = ready.min_by_key(|(waiting, _)| waiting.len())?;
        waiting.remove_entry(&name)
    }

    pub fn seen(&mut self, name: &str) {
        self.unseen.remove(name);
    }

    pub fn started(&mut self, name: Name, origin: &Origin, stamp: &Stamp, now: Duration) {
        if matches!(stamp, Stamp::Create(_)) {
            self.unseen.insert(name.clone(), (origin.clone(), now + ECHO_WITHIN));
        }
        self.in_flight.insert(name, origin.policy.clone());
    }

    pub fn finished(&mut self, name: Name, origin: Origin, error: Option<String>, now: Duration) {
        self.in_flight.remove(&name);
        match error {
            Some(error) => {
                self.failures.insert(origin.policy.clone(), (error, now + RETRY));
                self.seen(&name);
                self.push(name, origin);
            }
            None => drop(self.failures.remove(&origin.policy)),
        }
    }

    pub fn busy_with(&self, policy: &str) -> bool {
        self.by_policy.get(policy).is_some_and(|waiting| !waiting.is_empty())
            || self
                .in_flight
                .values()
                .chain(self.unseen.values().map(|(origin, _)| &origin.policy))
                .any(|other| **other == *policy)
    }

    pub fn failure(&self, policy: &str) -> Option<&str> {
        self.failures.get(policy).filter(|_| self.busy_with(policy)).map(|(error, _)| error.as_str())
    }
}

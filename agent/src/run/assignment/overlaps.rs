//! Settles which shard gets a directory that several want.
//!
//! A policy wants its paths from the moment that it selects the node, whether or not its shards exist yet or can work.
//! Otherwise a younger shard could remove what an older one pins, just by being created or opened first.

use std::collections::HashMap;
use std::path::Path;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::policy::Mode;
use gleaner_crds::shard::{OverlappingPins, Placement, ShardConfig};
use gleaner_crds::{CacheShard, names};
use jiff::Timestamp;
use kube::ResourceExt;

use super::mount_table::{Location, MountTable};
use crate::run::cluster_view::{ClusterView, creation_time};

/// The order in which shards get their paths. The least goes first, and the fields are compared from the top.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Precedence {
    /// Whether the shard is observed or in a dry run. A suspension does not count: it is a pause, and pins outlast it.
    only_observes: bool,
    /// When the policy was created, or the shard itself if a user wrote it.
    created_at: Timestamp,
    /// Creation times are whole seconds. Within one second, the order that keeps pinned files is the safer guess.
    pins_nothing: bool,
    /// The names of the policy and the template, or of a shard that a user wrote. A created shard's own name would not
    /// do, because it has the node's name in it, and so sorts differently from node to node.
    names: [String; 2],
}

/// A shard that wants a directory to itself.
struct Contender<'a> {
    shard: String,
    /// The policy that creates the shard. `None` if a user wrote it.
    policy: Option<&'a str>,
    /// False if this stands for a policy's template, and not for a stored shard.
    is_stored: bool,
    path: &'a Path,
    location: Option<Location>,
    pins: &'a [String],
    precedence: Precedence,
}

impl Contender<'_> {
    fn overlaps(&self, other: &Self) -> bool {
        self.placement_of(other).is_some()
    }

    /// Where the directory of `other` is, if it overlaps this one's.
    fn placement_of(&self, other: &Self) -> Option<Placement> {
        match (&self.location, &other.location) {
            (Some(own), Some(others)) if own.device != others.device => None,
            (Some(own), Some(others)) => placement(&own.path, &others.path),
            _ => placement(self.path, other.path),
        }
    }
}

fn placement(own: &Path, other: &Path) -> Option<Placement> {
    match other.strip_prefix(own) {
        Ok(to_other) => Some(Placement::SameOrBelow(to_other.into())),
        Err(_) => Some(Placement::Above(own.strip_prefix(other).ok()?.into())),
    }
}

/// The outcome for each shard that overlaps another, by the shard's name.
pub struct Settlement {
    /// The `PathOverlap` of each shard that must give way.
    pub losers: HashMap<String, Problem>,
    /// The other shards' pins. They bind whoever gets the path, so that no change of precedence exposes a pinned file.
    pub pins: HashMap<String, Vec<OverlappingPins>>,
}

/// Decides which of `shards` get their paths.
pub fn settle<'a>(
    node_name: &str,
    shards: impl Iterator<Item = &'a CacheShard>,
    cluster: &'a ClusterView,
    mounts: &MountTable,
) -> Settlement {
    let mut contenders = template_contenders(node_name, cluster, mounts);
    contenders.extend(shards.filter_map(|shard| stored_contender(shard, cluster, mounts)));
    contenders.sort_by(|a, b| a.precedence.cmp(&b.precedence));

    let mut losers = HashMap::new();
    let mut ahead: Vec<&Contender<'_>> = Vec::new();
    for contender in &contenders {
        let winner = ahead.iter().find(|other| other.shard != contender.shard && other.overlaps(contender)).copied();
        if let Some(winner) = winner
            && contender.is_stored
        {
            losers.insert(contender.shard.clone(), overlap_problem(contender, winner));
        }
        // A loser holds up no other shard, unless it has pins, which show that it guards something there.
        if winner.is_none() || !contender.precedence.pins_nothing {
            ahead.push(contender);
        }
    }

    let stored = contenders.iter().filter(|contender| contender.is_stored);
    let pins = stored.map(|contender| (contender.shard.clone(), overlapping_pins(contender, &contenders))).collect();
    Settlement { losers, pins }
}

fn overlapping_pins(contender: &Contender<'_>, all: &[Contender<'_>]) -> Vec<OverlappingPins> {
    let mut found = Vec::new();
    for other in all.iter().filter(|other| other.shard != contender.shard && !other.pins.is_empty()) {
        let Some(placement) = contender.placement_of(other) else { continue };
        let pins = OverlappingPins { globs: other.pins.to_vec(), placement };
        // A template and its stored shard usually say the same.
        if !found.contains(&pins) {
            found.push(pins);
        }
    }
    found
}

fn template_contenders<'a>(node_name: &str, cluster: &'a ClusterView, mounts: &MountTable) -> Vec<Contender<'a>> {
    let mut contenders = Vec::new();
    for (name, policy) in &cluster.policies {
        let Some(spec) = policy.spec.as_ref().filter(|spec| cluster.is_selected_by(spec)) else { continue };
        for template in &spec.shards {
            let Some(path) = exclusive_path(&template.config) else { continue };
            contenders.push(Contender {
                shard: names::shard_name(name, &template.name.0, node_name),
                policy: Some(name),
                is_stored: false,
                path,
                location: mounts.locate(path),
                pins: pins_of(&template.config),
                precedence: Precedence {
                    only_observes: spec.dry_run || spec.scheduling.mode == Mode::Observe,
                    created_at: policy.created_at,
                    pins_nothing: pins_of(&template.config).is_empty(),
                    names: [name.clone(), template.name.0.clone()],
                },
            });
        }
    }
    contenders
}

fn stored_contender<'a>(shard: &'a CacheShard, cluster: &ClusterView, mounts: &MountTable) -> Option<Contender<'a>> {
    let path = exclusive_path(&shard.spec.config)?;
    let policy = shard.owning_policy();
    let policy_created_at = policy.and_then(|name| cluster.policies.get(name)).map(|policy| policy.created_at);
    let names = match policy {
        Some(policy) => [policy.into(), shard.labels().get(names::TEMPLATE_LABEL).cloned().unwrap_or_default()],
        None => [shard.name_any(), String::new()],
    };
    Some(Contender {
        shard: shard.name_any(),
        policy,
        is_stored: true,
        path,
        location: mounts.locate(path),
        pins: pins_of(&shard.spec.config),
        precedence: Precedence {
            only_observes: shard.spec.only_observes(),
            created_at: policy_created_at.unwrap_or(creation_time(&shard.metadata)),
            pins_nothing: pins_of(&shard.spec.config).is_empty(),
            names,
        },
    })
}

fn exclusive_path(config: &ShardConfig) -> Option<&Path> {
    config.path.as_ref().filter(|_| config.driver.needs_exclusive_path()).map(AsRef::as_ref)
}

fn pins_of(config: &ShardConfig) -> &[String] {
    config.eviction.as_ref().map_or(&[], |eviction| &eviction.pinned)
}

fn overlap_problem(loser: &Contender<'_>, winner: &Contender<'_>) -> Problem {
    let holder = match winner.policy {
        Some(policy) => format!("the policy {policy} (shard {})", winner.shard),
        None => format!("the shard {}", winner.shard),
    };
    let cause = if loser.precedence.only_observes != winner.precedence.only_observes {
        "this shard only observes"
    } else if loser.precedence.created_at != winner.precedence.created_at {
        "it is older"
    } else {
        "it wins the tie in age"
    };
    let message = format!(
        "{} overlaps {}, which goes to {holder} because {cause}: give each its own directory",
        loser.path.display(),
        winner.path.display()
    );
    Problem::new(Reason::PathOverlap, message)
}

//! Which CacheShards should exist, and the write that takes one from what it is to what its policy wants.
//!
//! A policy wants one shard for each of its templates on each node that it selects. `backlog` decides when a write is
//! made, and `writer` makes it.

use std::collections::BTreeMap;

use gleaner_crds::policy::{Mode, ShardTemplate};
use gleaner_crds::shard::CacheShardSpec;
use gleaner_crds::{CacheShard, GcPolicy, names};
use kube::{Resource, ResourceExt};

use super::fleet::{Fleet, Node};
use crate::schedule::Name;

/// The policy, template and node that the controller creates a shard for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub policy: Name,
    /// The name of the template in the policy's `shards`.
    pub template: Name,
    pub node: Name,
}

impl Origin {
    /// Reads the origin from a shard's metadata. A shard that a user wrote has none.
    pub fn of(shard: &CacheShard) -> Option<Self> {
        let policy = shard.owning_policy()?;
        let template = shard.labels().get(names::TEMPLATE_LABEL).map_or("", String::as_str);
        Some(Self { policy: policy.into(), template: template.into(), node: shard.spec.node_name.as_str().into() })
    }

    /// The name of the CacheShard with this origin.
    pub fn shard_name(&self) -> Name {
        names::shard_name(&self.policy, &self.template, &self.node).into()
    }
}

/// One write to one CacheShard.
#[derive(Debug, PartialEq)]
pub enum ShardWrite {
    Create(CacheShard),
    /// Replaces the stored shard's spec, labels and owners with this shard's.
    Update(CacheShard),
    /// Writes these annotations and no others, because users and the retain manager may write theirs at any time.
    Annotate {
        uid: String,
        /// `None` removes an annotation.
        annotations: BTreeMap<&'static str, Option<String>>,
    },
    Delete {
        uid: String,
    },
}

impl ShardWrite {
    /// Whether this write shows that the spec of `stored` is no longer wanted, so that no job should run on it.
    /// A new label or annotation is no reason to stop a job.
    pub fn invalidates_spec_of(&self, stored: &CacheShard) -> bool {
        match self {
            Self::Create(_) | Self::Delete { .. } => true,
            Self::Update(updated) => updated.spec != stored.spec,
            Self::Annotate { .. } => false,
        }
    }
}

/// The write that would make the shard called `name` what its policy wants, if it needs one.
/// `policy` is `None` if the policy that `origin` names does not exist.
pub fn needed(name: &str, origin: &Origin, policy: Option<&GcPolicy>, fleet: &Fleet) -> Option<ShardWrite> {
    match (wanted_shard(name, origin, policy, fleet), fleet.shard(name)) {
        (Some(wanted), None) => Some(ShardWrite::Create(wanted)),
        (Some(wanted), Some(stored)) => {
            let annotate = needed_annotations(&wanted, stored);
            needed_update(wanted, stored).or(annotate)
        }
        (None, Some(stored)) => needed_deletion(stored),
        (None, None) => None,
    }
}

/// The shard called `name` as its policy wants it. `None` if it should not exist.
fn wanted_shard(name: &str, origin: &Origin, policy: Option<&GcPolicy>, fleet: &Fleet) -> Option<CacheShard> {
    let policy = policy?;
    let node = fleet.nodes.get(&origin.node)?;
    let template = policy.spec.shards.iter().find(|template| *template.name.0 == *origin.template)?;

    // A copy of a shard under another name has the same origin as the shard, and is not wanted.
    let is_wanted = policy.spec.node_selector.matches(&node.labels) && *origin.shard_name() == *name;
    is_wanted.then(|| build_shard(name, policy, template, &origin.node, node))
}

fn needed_update(wanted: CacheShard, stored: &CacheShard) -> Option<ShardWrite> {
    let mut updated = CacheShard { metadata: stored.metadata.clone(), spec: wanted.spec, status: None };
    updated.metadata.owner_references = wanted.metadata.owner_references;
    // Labels that others have added stay.
    updated.labels_mut().extend(wanted.metadata.labels.unwrap_or_default());

    let differs = updated.metadata != stored.metadata || updated.spec != stored.spec;
    differs.then_some(ShardWrite::Update(updated))
}

fn needed_annotations(wanted: &CacheShard, stored: &CacheShard) -> Option<ShardWrite> {
    let mut annotations = BTreeMap::new();
    for key in [names::POLICY_RUN_NOW, names::FAILURE_DOMAIN] {
        let value = wanted.annotations().get(key);
        // An agent takes any change in a run request for a new request, so a request is never removed.
        let would_remove_run_request = key == names::POLICY_RUN_NOW && value.is_none();
        if value != stored.annotations().get(key) && !would_remove_run_request {
            annotations.insert(key, value.cloned());
        }
    }

    if annotations.is_empty() {
        return None;
    }
    Some(ShardWrite::Annotate { uid: stored.uid()?, annotations })
}

fn needed_deletion(stored: &CacheShard) -> Option<ShardWrite> {
    let is_written_by_user = stored.owning_policy().is_none();
    let is_being_deleted = stored.metadata.deletion_timestamp.is_some();
    if is_written_by_user || is_being_deleted {
        return None;
    }
    Some(ShardWrite::Delete { uid: stored.uid()? })
}

fn build_shard(name: &str, policy: &GcPolicy, template: &ShardTemplate, node_name: &str, node: &Node) -> CacheShard {
    // The three switches are in the spec because they also hold in an emergency, when the agent needs no token.
    let spec = CacheShardSpec {
        node_name: node_name.into(),
        policy: Some(policy.name_any()),
        suspend: policy.spec.suspend || node.is_opted_out,
        observe: policy.spec.scheduling.mode == Mode::Observe,
        dry_run: policy.spec.dry_run,
        config: template.config.clone(),
    };
    let mut shard = CacheShard::new(name, spec);

    shard.labels_mut().insert(names::POLICY_LABEL.into(), policy.name_any());
    shard.labels_mut().insert(names::TEMPLATE_LABEL.into(), template.name.0.clone());
    if let Some(request) = policy.annotations().get(names::RUN_NOW) {
        shard.annotations_mut().insert(names::POLICY_RUN_NOW.into(), request.clone());
    }
    if template.config.driver.store().is_some()
        && let Some(domain) = node.labels.get(&policy.spec.scheduling.topology_key)
    {
        shard.annotations_mut().insert(names::FAILURE_DOMAIN.into(), domain.clone());
    }

    // The controller deletes shards itself. The owner reference lets Kubernetes do so when no controller is running.
    let mut owner = policy.controller_owner_ref(&());
    if let Some(owner) = &mut owner {
        owner.block_owner_deletion = None;
    }
    shard.metadata.owner_references = Some(Vec::from_iter(owner));
    shard
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controller::fixtures::*;

    /// The write that `stored` needs, where the node `a` is `node`.
    fn write_for(stored: &CacheShard, policy: Option<&GcPolicy>, node: Option<Node>) -> Option<ShardWrite> {
        let name = Name::from(stored.name_any());
        let mut fleet = Fleet::default();
        if let Some(node) = node {
            fleet.nodes.insert("a".into(), node);
        }
        fleet.set_shard(&name, Some(stored.clone()));
        needed(&name, &origin("a"), policy, &fleet)
    }

    fn updated(stored: &CacheShard, policy: &GcPolicy, node: Node) -> CacheShard {
        match write_for(stored, Some(policy), Some(node)) {
            Some(ShardWrite::Update(shard)) => shard,
            other => panic!("expected an update, and got {other:?}"),
        }
    }

    fn annotation_write(key: &'static str, value: Option<&str>) -> Option<ShardWrite> {
        Some(ShardWrite::Annotate { uid: "a-uid".into(), annotations: [(key, value.map(String::from))].into() })
    }

    #[test]
    fn a_new_shard_has_its_template_s_config_and_records_its_origin() {
        let shard = created_shard(&policy(), "a");
        assert_eq!(shard.spec.config, policy().spec.shards[0].config);
        assert_eq!(shard.spec.policy.as_deref(), Some(POLICY));
        assert_eq!(Origin::of(&shard), Some(origin("a")));
        assert_eq!(shard.owner_references()[0].block_owner_deletion, None);
    }

    #[test]
    fn a_shard_that_matches_its_policy_needs_no_write() {
        let mut shard = created_shard(&policy(), "a");
        shard.status = Some(status_with_work());
        shard.labels_mut().insert("team".into(), "build".into());
        shard.annotations_mut().insert(names::RUN_NOW.into(), "1".into());
        assert_eq!(write_for(&shard, Some(&policy()), Some(node())), None);
    }

    #[test]
    fn an_edit_to_a_shard_s_spec_is_undone_and_added_labels_stay() {
        let mut shard = created_shard(&policy(), "a");
        shard.spec.suspend = true;
        shard.labels_mut().insert("team".into(), "build".into());
        let restored = updated(&shard, &policy(), node());
        assert!(!restored.spec.suspend);
        assert_eq!(restored.labels()["team"], "build");
    }

    #[test]
    fn every_switch_that_forbids_changes_reaches_the_shard_s_spec() {
        let shard = created_shard(&policy(), "a");
        let spec_after = |edit: fn(&mut GcPolicy)| updated(&shard, &edited_policy(edit), node()).spec;
        assert!(spec_after(|policy| policy.spec.suspend = true).suspend);
        assert!(spec_after(|policy| policy.spec.dry_run = true).dry_run);
        assert!(spec_after(|policy| policy.spec.scheduling.mode = Mode::Observe).observe);
        assert!(updated(&shard, &policy(), Node { is_opted_out: true, ..node() }).spec.suspend);
    }

    #[test]
    fn a_policy_that_is_created_again_takes_over_the_old_one_s_shards() {
        let successor = edited_policy(|policy| policy.metadata.uid = Some("new-uid".into()));
        let shard = updated(&created_shard(&policy(), "a"), &successor, node());
        assert_eq!(shard.owner_references()[0].uid, "new-uid");
    }

    #[test]
    fn a_shard_is_deleted_when_its_policy_template_or_node_no_longer_calls_for_it() {
        let shard = created_shard(&policy(), "a");
        let renamed = edited_policy(|policy| policy.spec.shards[0].name.0 = "other".into());
        let deletion = Some(ShardWrite::Delete { uid: "a-uid".into() });
        assert_eq!(write_for(&shard, None, Some(node())), deletion);
        assert_eq!(write_for(&shard, Some(&renamed), Some(node())), deletion);
        assert_eq!(write_for(&shard, Some(&policy()), None), deletion);
        assert_eq!(write_for(&shard, Some(&policy()), Some(Node::default())), deletion);
    }

    #[test]
    fn a_copy_of_a_shard_under_another_name_is_deleted() {
        let mut copy = created_shard(&policy(), "a");
        copy.metadata.name = Some("copy".into());
        assert_eq!(write_for(&copy, Some(&policy()), Some(node())), Some(ShardWrite::Delete { uid: "a-uid".into() }));
    }

    #[test]
    fn a_shard_with_no_owner_or_on_its_way_out_is_not_deleted() {
        let mut unowned = created_shard(&policy(), "a");
        unowned.metadata.owner_references = None;
        assert_eq!(write_for(&unowned, None, Some(node())), None);

        let mut being_deleted = created_shard(&policy(), "a");
        being_deleted.metadata.deletion_timestamp = deletion_time();
        assert_eq!(write_for(&being_deleted, None, Some(node())), None);
    }

    #[test]
    fn a_run_request_is_copied_to_the_shard_and_never_removed() {
        let mut requesting = policy();
        requesting.annotations_mut().insert(names::RUN_NOW.into(), "1".into());
        let without_request = created_shard(&policy(), "a");
        let with_request = created_shard(&requesting, "a");

        let copy = annotation_write(names::POLICY_RUN_NOW, Some("1"));
        assert_eq!(write_for(&without_request, Some(&requesting), Some(node())), copy);
        assert_eq!(write_for(&with_request, Some(&policy()), Some(node())), None);
    }

    #[test]
    fn only_a_store_is_told_its_failure_domain_and_that_follows_the_node() {
        assert!(!created_shard(&policy(), "a").annotations().contains_key(names::FAILURE_DOMAIN));

        let store = template(json!({"name": "cache", "path": "/store", "store": {}}));
        let policy = edited_policy(|policy| policy.spec.shards = vec![store]);
        let shard = created_shard(&policy, "a");
        assert_eq!(shard.annotations()[names::FAILURE_DOMAIN], "east");

        let mut moved = node();
        moved.labels.insert(ZONE_LABEL.into(), "west".into());
        let write = write_for(&shard, Some(&policy), Some(moved.clone()));
        assert_eq!(write, annotation_write(names::FAILURE_DOMAIN, Some("west")));
        moved.labels.remove(ZONE_LABEL);
        assert_eq!(write_for(&shard, Some(&policy), Some(moved)), annotation_write(names::FAILURE_DOMAIN, None));
    }
}

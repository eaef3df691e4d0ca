use gleaner_crds::conditions::Reason;
use gleaner_crds::{GcPolicy, names};
use gleaner_daemon::watch::Change;
use gleaner_e2e::fleet::merge;
use serde_json::{Value, json};

use super::*;
use crate::host::HostOptions;
use crate::host::mounts::parse_mountinfo;
use crate::run::cluster_view::NodeView;

/// The root comes after its children, as it does in a container. `/data/hidden` lies under the later mount at `/data`.
const MOUNTINFO: &str = r"2 1 8:1 /cache/sub /host/my\040alias rw - ext4 /dev/sda1 rw
3 1 8:1 /cache /host/cache rw - ext4 /dev/sda1 rw
4 3 8:2 / /host/cache/ssd rw - ext4 /dev/sdb rw
5 1 8:3 / /host/data/hidden rw - ext4 /dev/sdc rw
6 1 8:1 /cache /host/data rw - ext4 /dev/sda1 rw
1 0 0:9 / / rw - overlay overlay rw";

/// The objects that the agent of the node `a` has seen.
struct Seen {
    cluster: ClusterView,
    shards: Vec<CacheShard>,
}

fn metadata(name: &str, year: u32) -> Value {
    json!({"name": name, "creationTimestamp": format!("{year}-01-01T00:00:00Z")})
}

fn on(path: &str) -> Value {
    json!({"path": path, "directory": {}})
}

fn pinning(path: &str) -> Value {
    json!({"path": path, "directory": {}, "eviction": {"pinned": ["keep/**"]}})
}

impl Seen {
    fn new() -> Self {
        Self { cluster: ClusterView { node: Some(NodeView::default()), ..ClusterView::default() }, shards: Vec::new() }
    }

    /// Adds or replaces a policy with one template, and leaves the shards as they are.
    fn policy(mut self, name: &str, year: u32, mut template: Value, edits: Value) -> Self {
        merge(&mut template, json!({"name": "s"}));
        let mut spec = json!({"nodeSelector": {}, "shards": [template]});
        merge(&mut spec, edits);
        let policy: GcPolicy = serde_json::from_value(json!({"metadata": metadata(name, year), "spec": spec})).unwrap();
        self.cluster.apply_policy_change(Change::Applied(policy));
        self
    }

    /// Adds a policy and its shard. Each shard is older than those added before it, and has none of the switches.
    fn created(self, name: &str, year: u32, template: Value, edits: Value) -> Self {
        let shard_year = 2100 - self.shards.len() as u32;
        let mut seen = self.policy(name, year, template.clone(), edits);
        seen = seen.by_hand(&names::shard_name(name, "s", "a"), shard_year, template, json!({"policy": name}));
        let owner = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "GcPolicy", "name": name, "uid": "1", "controller": true});
        let shard = seen.shards.last_mut().unwrap();
        shard.metadata.owner_references = Some(vec![serde_json::from_value(owner).unwrap()]);
        shard.labels_mut().insert(names::TEMPLATE_LABEL.into(), "s".into());
        seen
    }

    fn by_hand(mut self, name: &str, year: u32, mut spec: Value, edits: Value) -> Self {
        merge(&mut spec, json!({"nodeName": "a"}));
        merge(&mut spec, edits);
        self.shards.push(serde_json::from_value(json!({"metadata": metadata(name, year), "spec": spec})).unwrap());
        self
    }

    fn assignments(&self) -> Vec<Assignment> {
        let allowed = ["/cache", "/my alias", "/data", "/var/cache"].map(Into::into).into();
        let host = HostOptions { allowed, host_root: "/host".into() };
        let mounts = MountTable::new(&host, parse_mountinfo(MOUNTINFO.as_bytes()));
        assign("a", &self.shards, &Arc::new(self.cluster.clone()), &Arc::new(mounts))
    }

    /// The policies, or the shards that a user wrote, that get their paths. It checks that order makes no difference.
    fn winners(mut self) -> Vec<String> {
        let winners_of = |seen: &Self| {
            let winners = seen.assignments().into_iter().filter(|assignment| assignment.overlap.is_none());
            let name_of = |shard: &CacheShard| shard.owning_policy().map_or(shard.name_any(), String::from);
            let mut names: Vec<String> = winners.map(|assignment| name_of(&assignment.shard)).collect();
            names.sort();
            names
        };
        let winners = winners_of(&self);
        self.shards.reverse();
        assert_eq!(winners_of(&self), winners);
        winners
    }

    fn no_jobs_reason(&self) -> Option<Reason> {
        self.assignments().remove(0).no_jobs.map(|problem| problem.reason)
    }
}

/// The winners among the policy `prod`, and the younger `cleanup`.
fn winners(prod: Value, prod_edits: Value, cleanup: Value) -> Vec<String> {
    Seen::new().created("prod", 2020, prod, prod_edits).created("cleanup", 2021, cleanup, json!({})).winners()
}

#[test]
fn the_older_policy_wins_through_nested_paths_and_bind_mounts() {
    for [a, b] in [
        ["/cache", "/cache"],
        ["/cache/", "/cache/deep/down"],
        ["/cache", "/my alias"],
        ["/cache/sub/x", "/my alias"],
        ["/cache/hidden", "/data/hidden/x"],
        ["/var", "/var/cache"],
    ] {
        assert_eq!(winners(on(a), json!({}), on(b)), ["prod"], "{a} and {b}");
        assert_eq!(winners(json!({"path": b, "store": {}}), json!({}), on(a)), ["prod"], "{b} and {a}");
    }
}

#[test]
fn neighbours_other_disks_and_trims_do_not_overlap() {
    for [a, b] in [["/cache/a", "/cache/ab"], ["/cache", "/cache/ssd"], ["/cache/other", "/my alias"]] {
        assert_eq!(winners(on(a), json!({}), on(b)), ["cleanup", "prod"], "{a} and {b}");
    }
    assert_eq!(winners(json!({"path": "/cache", "trim": {}}), json!({}), on("/cache")), ["cleanup", "prod"]);
}

#[test]
fn a_policy_has_its_path_before_its_shard_exists_but_only_on_its_own_nodes() {
    let seen =
        |edits| Seen::new().policy("prod", 2020, on("/cache"), edits).created("cleanup", 2021, on("/cache"), json!({}));
    let overlap = seen(json!({})).assignments().remove(0).overlap.unwrap();
    assert_eq!(overlap.reason, Reason::PathOverlap);
    assert!(overlap.message.contains("the policy prod") && overlap.message.contains("older"), "{}", overlap.message);
    assert_eq!(seen(json!({"nodeSelector": {"matchLabels": {"pool": "other"}}})).winners(), ["cleanup"]);
}

#[test]
fn a_policy_that_only_observes_gives_way_and_a_suspended_one_does_not() {
    assert_eq!(winners(on("/cache"), json!({"dryRun": true}), on("/cache")), ["cleanup"]);
    assert_eq!(winners(pinning("/cache"), json!({"scheduling": {"mode": "Observe"}}), on("/cache")), ["cleanup"]);
    assert_eq!(winners(on("/cache"), json!({"suspend": true}), on("/cache")), ["prod"]);
}

#[test]
fn the_pins_of_a_policy_that_gives_way_bind_the_winner_at_any_depth() {
    for (loser_path, glob, winner_path, pinned, unpinned) in [
        ("/cache", "keep/**", "/cache", "keep/a", "other/keep/a"),
        ("/cache/my dir", "*.pem", "/cache", "my dir/a/b.pem", "b.pem"),
        ("/cache", "sub/keep/*", "/my alias", "keep/a", "sub/keep/a"),
    ] {
        let loser = json!({"path": loser_path, "directory": {}, "eviction": {"pinned": ["[oops", glob]}});
        let seen = Seen::new().created("prod", 2020, loser, json!({"dryRun": true}));
        let winner = seen.created("cleanup", 2021, on(winner_path), json!({})).assignments().remove(1);
        let mut pins = gleaner_crds::shard::Pins::default();
        winner.overlapping_pins.iter().for_each(|other| pins.add_overlapping(other));
        assert_eq!(
            (winner.overlap, pins.matches(pinned.as_ref()), pins.matches(unpinned.as_ref())),
            (None, true, false)
        );
    }
}

#[test]
fn a_shard_that_a_user_wrote_goes_by_its_own_age_even_if_it_names_a_policy() {
    let winners = |year| {
        let seen = Seen::new().policy("ancient", 2000, on("/var/cache"), json!({}));
        let seen = seen.created("prod", 2020, on("/cache"), json!({}));
        seen.by_hand("mine", year, on("/cache"), json!({"policy": "ancient"})).winners()
    };
    assert_eq!(winners(2019), ["mine"]);
    assert_eq!(winners(2021), ["prod"]);
}

#[test]
fn a_tie_goes_to_the_policy_with_pins_and_then_by_the_policies_names() {
    let winners = |second| {
        Seen::new().created("p", 2020, on("/cache"), json!({})).created("p-a", 2020, second, json!({})).winners()
    };
    assert_eq!(winners(pinning("/cache")), ["p-a"]);
    assert_eq!(winners(on("/cache")), ["p"]);
}

#[test]
fn a_loser_holds_up_a_younger_policy_only_if_it_has_pins() {
    let winners = |loser| {
        let seen =
            Seen::new().created("first", 2020, on("/cache/a"), json!({})).created("loser", 2021, loser, json!({}));
        seen.created("last", 2022, on("/cache/keep"), json!({})).winners()
    };
    assert_eq!(winners(on("/cache")), ["first", "last"]);
    assert_eq!(winners(pinning("/cache")), ["first"]);
}

#[test]
fn each_switch_of_a_policy_reaches_every_shard_under_it_and_no_other() {
    for edit in [json!({"suspend": true}), json!({"dryRun": true}), json!({"scheduling": {"mode": "Observe"}})] {
        let seen = Seen::new()
            .created("p", 2020, on("/cache/a"), edit.clone())
            .by_hand("under", 2020, on("/cache/b"), json!({"policy": "p"}))
            .by_hand("apart", 2020, on("/cache/c"), json!({}));
        let allowed: Vec<bool> = seen.assignments().iter().map(|each| each.shard.spec.allows_changes()).collect();
        assert_eq!(allowed, [false, false, true], "{edit}");
    }
}

#[test]
fn a_node_that_has_opted_out_or_is_gone_stops_every_shard() {
    let mut seen =
        Seen::new().created("p", 2020, on("/cache/a"), json!({})).by_hand("mine", 2020, on("/cache/b"), json!({}));
    for node in [Some(NodeView { is_opted_out: true, ..NodeView::default() }), None] {
        seen.cluster.node = node;
        assert!(seen.assignments().iter().all(|assignment| assignment.shard.spec.suspend));
    }
    assert_eq!(seen.no_jobs_reason(), Some(Reason::NodeMissing));
}

#[test]
fn a_policy_that_is_deleted_or_unreadable_allows_no_job() {
    let created = Seen::new().created("p", 2020, on("/cache"), json!({}));
    let by_hand = Seen::new().policy("p", 2020, on("/cache/a"), json!({}));
    for mut seen in [created, by_hand.by_hand("mine", 2020, on("/cache/b"), json!({"policy": "p"}))] {
        assert_eq!(seen.no_jobs_reason(), None);
        let metadata = serde_json::from_value(metadata("p", 2020)).unwrap();
        seen.cluster.apply_policy_change(Change::Unreadable(metadata, "unknown variant".into()));
        assert_eq!(seen.no_jobs_reason(), Some(Reason::Unreadable));
        seen.cluster.apply_policy_change(Change::Deleted("p".into()));
        assert_eq!(seen.no_jobs_reason(), Some(Reason::PolicyMissing));
    }
}

#[test]
fn a_pin_or_a_selector_that_has_not_reached_the_shard_allows_no_job() {
    let elsewhere = json!({"nodeSelector": {"matchLabels": {"pool": "other"}}});
    for (template, edits) in [(pinning("/cache"), json!({})), (on("/cache"), elsewhere)] {
        let seen = Seen::new().created("p", 2020, on("/cache"), json!({})).policy("p", 2020, template, edits);
        assert_eq!(seen.no_jobs_reason(), Some(Reason::Progressing));
    }
}

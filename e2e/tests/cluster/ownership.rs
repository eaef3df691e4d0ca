//! Tests that each path has one owner, and that every stop switch stops every shard, with or without a controller.

use std::fs;
use std::process::Command;

use gleaner_crds::conditions::{STALLED, find_true};
use gleaner_crds::names::{OPT_OUT, shard_name};
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_e2e::cache::{Client, blob, store};
use gleaner_e2e::cluster::NAMESPACE;
use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::fleet::{Fleet, directory, hook, merge, policy, readiness};
use gleaner_e2e::process::{Daemon, run};
use gleaner_e2e::{binary, needs_root, project_path, wait_eq, wait_for, wait_until};
use jiff::Timestamp;
use rustix::process::Signal;
use serde_json::{Value, json};

/// A directory that is always in an emergency, so that it evicts whenever the agent lets it.
fn eager(path: &str) -> Value {
    directory("s", path, json!({"eviction": {"emergencyPercent": 1}}))
}

fn pinning(path: &str) -> Value {
    directory("s", path, json!({"eviction": {"pinned": ["keep/**"]}}))
}

/// A CacheShard on the node `a`, as a user would write it.
fn by_hand(name: &str, mut template: Value, policy: Option<&str>) -> Value {
    merge(&mut template, json!({"name": null, "nodeName": "a", "policy": policy}));
    json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "CacheShard", "metadata": {"name": name}, "spec": template})
}

/// Waits until whatever is created next is younger than every policy. Creation times are whole seconds.
fn let_policies_age(fleet: &Fleet) {
    let policies = fleet.list::<GcPolicy>();
    let youngest = policies.iter().filter_map(|policy| policy.metadata.creation_timestamp.as_ref()).max().unwrap();
    wait_until("the next second", || Timestamp::now().as_second() > youngest.0.as_second());
}

#[track_caller]
fn await_loss(fleet: &Fleet, shard: &str, winner: &str) {
    let status = fleet.await_shard(shard, "False PathOverlap");
    let message = &find_true(&status.conditions, STALLED).unwrap().message;
    assert!(message.contains(winner), "{message}");
    assert_eq!(status.held_path, None);
}

fn store_client(fleet: &Fleet, shard: &str) -> Client {
    let store = wait_for("the store's address", || fleet.shard_status(shard).details.store);
    Client::new(&format!("http://{}", store.address), None)
}

/// Starts the agent of the node `a` with only the access that the chart gives it.
fn start_agent_with_chart_access(fleet: &mut Fleet) {
    let tools = run(&mut Command::new(project_path("e2e/cluster/build.sh")));
    let mut helm = fleet.command(format!("{}/helm", tools.trim()));
    helm.args(["template", "gleaner", "-n", NAMESPACE, "-s", "templates/rbac.yaml"]);
    let rbac = run(helm.arg(project_path("charts/gleaner")));
    fleet.kubectl_with(&["apply", "-f", "-"], rbac).ok();

    let bearer_token = fleet.kubectl(&["create", "token", "gleaner-agent", "-n", NAMESPACE]).ok();
    let mut config = fleet.kubectl(&["config", "view", "--flatten", "--minify", "-o", "json"]).json();
    config["users"][0]["user"] = json!({"token": bearer_token.trim()});
    let kubeconfig = fleet.dir().join("agent-kubeconfig");
    fs::write(&kubeconfig, config.to_string()).unwrap();
    fleet.start_agent("a", fleet.agent_command("a").env("KUBECONFIG", kubeconfig).arg("--store-anonymous-writes"));
}

#[test]
fn the_older_policy_wins_on_a_node_that_joins_even_before_its_shard_exists() {
    let mut fleet = Fleet::new(&["a"]);
    let mut controller = fleet.start_controller(&[]);
    fleet.apply(&policy("prod", &[pinning("/cache")], json!({})));
    let_policies_age(&fleet);
    fleet.apply(&policy("cleanup", &[eager("/cache")], json!({})));
    fleet.add_node("b", &[]);
    wait_eq(|| fleet.list::<CacheShard>().len(), 4);
    controller.stop(Signal::TERM);
    fleet.kubectl(&["delete", "shard", &shard_name("prod", "s", "b")]).ok();

    for node in ["a", "b"] {
        files::write(fleet.path(node, "cache/keep/pinned"), 4 * KIB, 30);
        files::write(fleet.path(node, "cache/expired"), 4 * KIB, 30);
        fleet.start_agents(&[node]);
        await_loss(&fleet, &format!("cleanup-s-{node}"), "the policy prod");
    }

    let _controller = fleet.start_controller(&[]);
    wait_eq(|| fleet.policy_status("prod").reclaimed_bytes, 8 << 10);
    wait_eq(|| readiness(&fleet.policy_status("cleanup").conditions), "False PathOverlap");
    for node in ["a", "b"] {
        assert_eq!(files::list(fleet.path(node, "cache")), names(["keep/pinned"]));
    }

    // A suspended policy keeps its path through a restart, and one that only observes gives it up.
    fleet.patch("gcpolicy", "prod", &json!({"spec": {"suspend": true}}));
    fleet.await_shard("prod-s-a", "True Suspended");
    fleet.agents.get_mut("a").unwrap().stop(Signal::KILL);
    fleet.start_agents(&["a"]);
    wait_eq(|| fleet.agents["a"].find_metric("gleaner_shard_stalled", "policy=\"cleanup\""), Some(1.0));
    await_loss(&fleet, "cleanup-s-a", "the policy prod");
    assert!(fleet.path("a", "cache/keep/pinned").exists());

    fleet.patch("gcpolicy", "prod", &json!({"spec": {"suspend": false, "dryRun": true}}));
    await_loss(&fleet, "prod-s-a", "the policy cleanup");
    wait_eq(|| fleet.shard_status("cleanup-s-a").protected_bytes, 4 << 10);
    files::write(fleet.path("a", "cache/expired"), 4 * KIB, 30);
    wait_eq(|| files::list(fleet.path("a", "cache")), names(["keep/pinned"]));
}

#[test]
fn a_younger_holder_gives_way_when_an_older_policy_or_a_bind_mount_appears() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    for path in ["cache/prod/keep", "cache/alias", "cache/late"] {
        fs::create_dir_all(fleet.path("a", path)).unwrap();
    }
    fleet.start_agent("a", fleet.agent_command("a").arg("--store-anonymous-writes"));
    let _controller = fleet.start_controller(&[]);
    // The mistake in `mountPoint` keeps this policy from working, and must not cost it its path.
    let mut mistaken = pinning("/cache/prod");
    mistaken["mountPoint"] = json!("/cache/prod");
    fleet.apply(&policy("prod", &[mistaken], json!({})));
    let on_labelled_nodes = json!({"nodeSelector": {"matchLabels": {"late": "true"}}});
    fleet.apply(&policy("late", &[pinning("/cache/late")], on_labelled_nodes));
    let_policies_age(&fleet);
    fleet.apply(&by_hand("alias", eager("/cache/alias"), None));
    fleet.apply(&policy("builds", &[store(json!({"path": "/cache/late/store"}))], json!({})));
    fleet.await_shard("prod-s-a", "False NotMounted");
    fleet.await_shard("alias", "True NothingToReclaim");
    let client = store_client(&fleet, "builds-");
    client.put("/key", b"value");

    fleet.kubectl(&["label", "node", "a", "late=true"]).ok();
    await_loss(&fleet, "builds-", "the policy late");
    wait_eq(|| client.status("GET", "/key"), 0);
    wait_eq(|| fleet.shard_status("late-s-a").held_path, Some("/cache/late".to_string()));

    files::write(fleet.path("a", "cache/prod/keep/pinned"), 4 * KIB, 30);
    let _mounted = Mounted::bind(&fleet.path("a", "cache/prod/keep"), &fleet.path("a", "cache/alias"));
    await_loss(&fleet, "alias", "the policy prod");
    assert!(fleet.path("a", "cache/prod/keep/pinned").exists());
}

/// Checks that each shard, given with its directory, shows `expected` and keeps a file that it would evict at once.
#[track_caller]
fn assert_stopped(fleet: &Fleet, shards: &[[&str; 2]], expected: &str) {
    for [shard, _] in shards {
        fleet.await_shard(shard, expected);
    }
    for [_, dir] in shards {
        files::write(fleet.path("a", &format!("cache/{dir}/expired")), 4 * KIB, 30);
    }
    for [shard, dir] in shards {
        // The agent looks for an emergency on the turn after a survey, so by the next survey it has had its chance.
        let label = format!("cache_shard=\"{shard}\"");
        let metric = |name: &str| fleet.agents["a"].wait_for_metric(name, &label);
        wait_eq(|| metric("gleaner_shard_reclaimable_bytes"), 4096.0);
        let surveys = metric("gleaner_shard_surveys_total");
        wait_until("another survey", || metric("gleaner_shard_surveys_total") > surveys);
        assert!(fleet.path("a", &format!("cache/{dir}/expired")).exists(), "{shard} was not stopped");
        let status = fleet.shard_status(shard);
        assert_eq!(readiness(&status.conditions), expected);
        assert_eq!(find_true(&status.conditions, "Emergency"), None);
    }
}

#[test]
fn with_no_controller_every_stop_switch_stops_every_shard_in_an_emergency() {
    let mut fleet = Fleet::new(&["a"]);
    let created = shard_name("p", "s", "a");
    let shards = [[created.as_str(), "created"], ["under", "under"], ["apart", "apart"]];
    let under_policy = &shards[..2];
    for [_, dir] in shards {
        files::write(fleet.path("a", &format!("cache/{dir}/expired")), 4 * KIB, 30);
    }
    let mut controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[eager("/cache/created")], json!({})));
    fleet.apply(&by_hand("under", eager("/cache/under"), Some("p")));
    fleet.apply(&by_hand("apart", eager("/cache/apart"), None));
    wait_eq(|| fleet.list::<CacheShard>().len(), 3);
    controller.stop(Signal::KILL);
    // A cordon only withholds tokens.
    fleet.kubectl(&["cordon", "a"]).ok();
    start_agent_with_chart_access(&mut fleet);
    let await_eviction = || wait_eq(|| files::list(fleet.path("a", "cache")), names([]));
    await_eviction();

    for verb in ["label", "annotate"] {
        fleet.kubectl(&[verb, "node", "a", &format!("{OPT_OUT}=true")]).ok();
        assert_stopped(&fleet, &shards, "True Suspended");
        fleet.kubectl(&[verb, "node", "a", &format!("{OPT_OUT}-")]).ok();
        await_eviction();
    }
    for (switch, expected) in [
        (json!({"suspend": true}), "True Suspended"),
        (json!({"dryRun": true}), "True DryRun"),
        (json!({"scheduling": {"mode": "Observe"}}), "True Observing"),
    ] {
        fleet.patch("gcpolicy", "p", &json!({"spec": switch}));
        assert_stopped(&fleet, under_policy, expected);
        let all_off = json!({"suspend": false, "dryRun": false, "scheduling": {"mode": "Targeted"}});
        fleet.patch("gcpolicy", "p", &json!({"spec": all_off}));
        await_eviction();
    }
    fleet.kubectl(&["delete", "gcpolicy", "p"]).ok();
    assert_stopped(&fleet, under_policy, "False PolicyMissing");
}

#[test]
fn with_no_controller_an_opt_out_stops_a_running_job_and_a_store_s_collection() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.define_hooks(&json!([{"name": "endless", "run": {"command": ["sleep", "600"]}}]));
    fleet.start_agent("a", fleet.agent_command("a").arg("--store-anonymous-writes"));
    // The Lease outlasts the test, so that only the opt-out can end the job.
    let mut command = fleet.command(binary("gleaner"));
    command.args(["controller", "-n", NAMESPACE, "--lease-duration", "5m"]);
    let mut controller = Daemon::start(&mut command, fleet.dir(), "controller");
    fleet.apply(&by_hand("hook", hook("", "endless"), None));
    fleet.apply(&by_hand("store", store(json!({"eviction": {"maxSize": "8Mi", "emergencyPercent": 99}})), None));
    wait_until("the job to start", || !fleet.jobs().is_empty());
    let client = store_client(&fleet, "store");
    controller.stop(Signal::KILL);

    fleet.kubectl(&["label", "node", "a", &format!("{OPT_OUT}=true")]).ok();
    wait_until("the job to stop", || fleet.jobs()[0].outcome() == Some("Interrupted"));
    fleet.await_shard("store", "True Suspended");
    // These writes are far more than the store holds, so all of them fit only if it collects its garbage.
    let overwrite = |index: u32| client.try_put(&format!("/{}", index % 100), &blob(0, 20_000)).0;
    assert_eq!((0..1000).map(overwrite).find(|status| *status != 200), Some(507));
    assert_eq!(fleet.jobs().len(), 1);

    fleet.kubectl(&["label", "node", "a", &format!("{OPT_OUT}-")]).ok();
    wait_eq(|| overwrite(0), 200);
}

#[test]
fn a_shard_that_is_created_again_waits_for_its_old_worker_however_long_that_is_stuck() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    let disk = Disk::mounted(&["ext4"], 16, "relatime", Some(&fleet.path("a", "cache")));
    files::write(disk.path().join("expired"), 4 * KIB, 30);
    let frozen = disk.freeze();
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    let shard = by_hand("mine", directory("s", "/cache", json!({})), None);
    fleet.apply(&shard);
    wait_until("a job to start", || !fleet.jobs().is_empty());

    // The agent handles its shards in order, so it has seen the new `mine` once it reports on `later`.
    fleet.kubectl(&["delete", "shard", "mine"]).ok();
    fleet.apply(&shard);
    fleet.apply(&by_hand("later", directory("s", "/cache/missing", json!({})), None));
    wait_until("a report on the later shard", || !fleet.shard_status("later").conditions.is_empty());
    fleet.kubectl(&["delete", "shard", "later"]).ok();
    drop(frozen);

    wait_until("the stuck job to end", || !disk.path().join("expired").exists());
    files::write(disk.path().join("expired"), 8 * KIB, 30);
    wait_until("a job of the new worker", || fleet.shard_status("mine").reclaimed_bytes >= 8 << 10);
    assert!(fleet.agents["a"].wait_for_metric("gleaner_shard_evicted_entries_total", "") >= 1.0);
}

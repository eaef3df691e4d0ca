//! Follows policies as they are applied, edited, suspended, broken and deleted.

use std::fs;

use gleaner_crds::CacheShard;
use gleaner_crds::conditions::{STALLED, find_true};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::fleet::{Fleet, directory, policy, readiness};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

fn nodes_with_shards(fleet: &Fleet) -> Vec<String> {
    let mut nodes: Vec<String> = fleet.list::<CacheShard>().into_iter().map(|shard| shard.spec.node_name).collect();
    nodes.sort();
    nodes
}

#[test]
fn exactly_the_expected_files_go_and_an_edit_takes_effect() {
    let mut fleet = Fleet::new(&["a"]);
    let cache = fleet.path("a", "cache/builds");
    for (name, days) in
        [("expired", 30), ("deep/down/expired", 8), ("old", 5), ("older", 6), ("recent", 1), ("held.lock", 99)]
    {
        files::write(cache.join(name), 64 * KIB, days);
    }
    files::write(fleet.path("a", "cache/other/expired"), KIB, 30);
    fleet.start_agents(&["a"]);
    let mut controller = fleet.start_controller(&[]);

    fleet.apply(&policy("p", &[directory("s", "/cache/builds", json!({}))], json!({})));
    fleet.kubectl(&["wait", "--for", "condition=Ready", "gcpolicy/p", "--timeout", "100s"]).ok();
    wait_eq(|| fleet.policy_status("p").reclaimed_bytes, 128 << 10);
    assert_eq!(files::list(&cache), names(["held.lock", "old", "older", "recent"]));

    fleet.apply(&policy("p", &[directory("s", "/cache/builds", json!({"eviction": {"maxSize": "220Ki"}}))], json!({})));
    wait_eq(|| fleet.policy_status("p").reclaimed_bytes, 192 << 10);
    assert_eq!(files::list(&cache), names(["held.lock", "old", "recent"]));
    assert!(fleet.path("a", "cache/other/expired").exists());

    let status = fleet.await_shard("p-s-a", "True NothingToReclaim");
    assert_eq!((status.used_bytes, status.reclaimable_bytes, status.active_jobs), (192 << 10, 0, 0));
    wait_eq(|| fleet.events("Reclaimed"), ["reclaimed 128.0 KiB from 2 entries"]);
    assert_eq!(fleet.agents["a"].metric("gleaner_shard_reclaimed_bytes_total", "node=\"a\""), (192 << 10) as f64);
    assert_eq!(fleet.agents["a"].metric("gleaner_shard_evicted_while_protected_total", ""), 0.0);
    assert!(controller.metric("gleaner_grants_total", "policy=\"p\"") >= 2.0);
    assert!(controller.get("/healthz").is_some() && fleet.agents["a"].get("/healthz").is_some());

    // A file that turns up later is found without any edit.
    files::write(cache.join("late"), 4 * KIB, 30);
    wait_until("the late file to go", || !cache.join("late").exists());

    assert!(controller.stop(Signal::TERM).success());
    assert!(fleet.agents.get_mut("a").unwrap().stop(Signal::TERM).success());
}

#[test]
fn observe_dry_run_and_suspend_remove_nothing() {
    let mut fleet = Fleet::new(&["a"]);
    let inactive_policies = [
        ("observe", json!({"scheduling": {"mode": "Observe"}}), "True Observing"),
        ("dry", json!({"dryRun": true}), "True DryRun"),
        ("suspend", json!({"suspend": true}), "True Suspended"),
    ];
    for name in ["observe", "dry", "suspend", "live", "byhand"] {
        files::write(fleet.path("a", &format!("cache/{name}/expired")), 64 * KIB, 30);
    }
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    for (name, spec, ready) in &inactive_policies {
        fleet.apply(&policy(name, &[directory("s", &format!("/cache/{name}"), json!({}))], spec.clone()));
        wait_eq(
            || (readiness(&fleet.policy_status(name).conditions), fleet.policy_status(name).reclaimable_bytes),
            (ready.to_string(), 64 << 10),
        );
    }
    let by_hand = directory("s", "/cache/byhand", json!({"name": null, "nodeName": "a", "policy": "dry"}));
    fleet.apply(&json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "CacheShard", "metadata": {"name": "byhand"}, "spec": by_hand}));
    wait_until("the dry run to take its token", || {
        fleet.events("DryRun").contains(&"would reclaim 64.0 KiB".to_string())
    });
    wait_eq(|| fleet.skips("dry"), "NothingToReclaim=1 Observing=1");

    // A policy that comes later and finishes shows that the others have had every chance.
    fleet.apply(&policy("live", &[directory("s", "/cache/live", json!({}))], json!({})));
    wait_eq(|| fleet.policy_status("live").reclaimed_bytes, 64 << 10);
    assert_eq!(
        files::list(fleet.path("a", "cache")),
        names(["byhand/expired", "dry/expired", "observe/expired", "suspend/expired"])
    );
    assert!(fleet.jobs().iter().all(|job| job.policy == "live"));

    fleet.patch("gcpolicy", "suspend", &json!({"spec": {"suspend": false}}));
    wait_eq(|| fleet.policy_status("suspend").reclaimed_bytes, 64 << 10);
}

#[test]
fn shards_follow_policies_nodes_and_labels_and_deleting_them_removes_no_data() {
    let long = format!("{}z", "long-name.".repeat(25));
    let mut fleet = Fleet::new(&["a", &long]);
    files::write(fleet.path("a", "cache/recent"), KIB, 1);
    fleet.add_node("b", &[("pool", "other")]);
    fleet.start_agents(&["a"]);
    let mut controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], json!({})));
    wait_eq(|| nodes_with_shards(&fleet), ["a", &long]);

    fleet.kubectl(&["label", "node", "b", "pool=test", "--overwrite"]).ok();
    fleet.kubectl(&["delete", "node", &long]).ok();
    wait_eq(|| nodes_with_shards(&fleet), ["a", "b"]);
    fleet.kubectl(&["label", "node", "b", "pool-"]).ok();
    wait_eq(|| nodes_with_shards(&fleet), ["a"]);

    // A shard that is changed or deleted by hand is put back.
    let name = gleaner_crds::names::shard_name("p", "s", "a");
    fleet.patch("shard", &name, &json!({"spec": {"eviction": {"pinned": ["x"]}}}));
    wait_until("the edit to be undone", || {
        fleet.list::<CacheShard>()[0].spec.config.eviction.as_ref().unwrap().pinned.is_empty()
    });
    fleet.kubectl(&["delete", "shard", &name]).ok();
    wait_eq(|| readiness(&fleet.shard_status(&name).conditions), "True NothingToReclaim");

    fleet.kubectl(&["delete", "gcpolicy", "p"]).ok();
    wait_eq(|| nodes_with_shards(&fleet), [""; 0]);

    // The shards are also deleted if their policy is deleted while no controller runs.
    fleet.apply(&policy("q", &[directory("s", "/cache", json!({}))], json!({})));
    wait_eq(|| nodes_with_shards(&fleet), ["a"]);
    controller.stop(Signal::TERM);
    fleet.kubectl(&["delete", "gcpolicy", "q"]).ok();
    let _controller = fleet.start_controller(&[]);
    wait_eq(|| nodes_with_shards(&fleet), [""; 0]);
    assert_eq!(files::list(fleet.path("a", "cache")), names(["recent"]));
}

#[test]
fn a_shard_written_by_hand_needs_no_policy() {
    let mut fleet = Fleet::new(&["a"]);
    files::write(fleet.path("a", "cache/expired"), 4 * KIB, 30);
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    let spec = directory("", "/cache", json!({"name": null, "nodeName": "a"}));
    fleet.apply(&json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "CacheShard", "metadata": {"name": "mine"}, "spec": spec}));
    wait_eq(|| fleet.shard_status("mine").reclaimed_bytes, 4096);
    assert_eq!(fleet.jobs()[0].tokens, 1);
}

#[test]
fn a_policy_that_cannot_work_says_why_deletes_nothing_and_holds_up_no_other() {
    let mut fleet = Fleet::new(&["a"]);
    for path in ["cache/good/inner/recent", "secret/recent", "cache/pin/recent"] {
        files::write(fleet.path("a", path), 4 * KIB, 3);
    }
    std::os::unix::fs::symlink(fleet.path("a", "secret"), fleet.path("a", "cache/link")).unwrap();
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    fleet.apply(&policy("good", &[directory("s", "/cache/good", json!({}))], json!({})));
    wait_eq(|| readiness(&fleet.policy_status("good").conditions), "True Active");

    let greedy = |path| directory("s", path, json!({"eviction": {"maxAge": "1d"}}));
    let window = json!({"scheduling": {"windows": [{"start": "01:00", "end": "01:00", "timeZone": "Mars/Olympus"}]}});
    let broken = [
        ("missing", greedy("/cache/absent"), json!({}), "PathMissing", "/cache/absent does not exist"),
        ("forbidden", greedy("/secret"), json!({}), "PathForbidden", "--allow-path"),
        ("prefix", greedy("/cache-not"), json!({}), "PathForbidden", "--allow-path"),
        ("link", greedy("/cache/link"), json!({}), "PathIsSymlink", "symbolic link"),
        ("inner", greedy("/cache/good/inner"), json!({}), "PathOverlap", "good-s-a"),
        ("outer", greedy("/cache"), json!({}), "PathOverlap", "give each its own directory"),
        (
            "pin",
            directory("s", "/cache/pin", json!({"eviction": {"maxAge": "1d", "pinned": ["[x"]}})),
            json!({}),
            "InvalidPin",
            "[x",
        ),
        ("hook", json!({"name": "s", "hook": {"name": "nope"}}), json!({}), "HookUnknown", "--config"),
        ("zone", greedy("/cache/absent2"), window, "InvalidWindow", "Mars/Olympus"),
    ];
    for (name, shard, spec, reason, words) in broken {
        fleet.apply(&policy(name, &[shard], spec));
        wait_eq(|| readiness(&fleet.policy_status(name).conditions), format!("False {reason}"));
        assert!(find_true(&fleet.policy_status(name).conditions, STALLED).is_some());
        let shown = fleet.kubectl(&["get", "gcpol", name]).ok();
        assert!(shown.contains(reason) && shown.contains(words), "{shown}");
    }
    assert!(!fleet.path("a", "cache/absent").exists());

    // The path stays with its holder when the agent restarts.
    fleet.agents.get_mut("a").unwrap().stop(Signal::TERM);
    files::write(fleet.path("a", "cache/good/expired"), 4 * KIB, 30);
    fleet.start_agents(&["a"]);
    wait_eq(|| fleet.policy_status("good").reclaimed_bytes, 4096);
    assert_eq!(
        files::list(fleet.path("a", "")),
        names(["cache/good/inner/recent", "cache/link", "cache/pin/recent", "secret/recent"])
    );

    fs::create_dir(fleet.path("a", "cache/absent")).unwrap();
    wait_eq(|| readiness(&fleet.policy_status("missing").conditions), "True Active");
}

#[test]
fn an_idle_fleet_writes_nothing_even_when_the_leader_changes() {
    let mut fleet = Fleet::new(&["a", "b"]);
    files::write(fleet.path("a", "cache/expired"), 4 * KIB, 30);
    fleet.start_agents(&["a", "b"]);
    let mut first = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], json!({"scheduling": {"rescoreInterval": "5s"}})));
    wait_eq(|| (fleet.policy_status("p").reclaimed_bytes, fleet.skips("p")), (4096, "NothingToReclaim=2".into()));
    wait_eq(|| fleet.gleaner(&["status", "-o", "json"]).json()["policies"][0]["ranked"].clone(), 0);

    let versions =
        || fleet.kubectl(&["get", "gcpolicies,shards", "-o", "jsonpath={.items[*].metadata.resourceVersion}"]).ok();
    let writes = |controller: &Daemon| {
        controller.metric("gleaner_api_writes_total", "")
            + fleet.agents.values().map(|agent| agent.metric("gleaner_agent_api_writes_total", "")).sum::<f64>()
    };
    let wait_for_rescores = |controller: &Daemon, times: f64| {
        let before = controller.wait_for_metric("gleaner_rescores_total", "");
        wait_until("re-scores", || controller.wait_for_metric("gleaner_rescores_total", "") >= before + times);
    };
    wait_for_rescores(&first, 1.0);
    let before = versions();
    let written = writes(&first);
    wait_for_rescores(&first, 2.0);
    assert_eq!(writes(&first), written);

    first.stop(Signal::TERM);
    wait_for_rescores(&fleet.start_controller(&[]), 2.0);
    assert_eq!(versions(), before);
}

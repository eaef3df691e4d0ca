//! Checks which manifests the API server refuses, and that `gleaner validate` agrees with it.

use gleaner_e2e::fleet::{Fleet, merge};
use gleaner_e2e::process::run_with_input;
use gleaner_e2e::{binary, project_path};
use serde_json::{Value, json};

fn with_spec(spec: Value) -> String {
    let mut policy = json!({
        "apiVersion": "gleaner.dev/v1alpha1",
        "kind": "GcPolicy",
        "metadata": {"name": "p"},
        "spec": {"nodeSelector": {}, "shards": [{"name": "s", "path": "/c", "directory": {}}]},
    });
    merge(&mut policy["spec"], spec);
    policy.to_string()
}

fn with_shard(overrides: Value) -> String {
    let mut shard = json!({"name": "s", "path": "/c", "directory": {}});
    merge(&mut shard, overrides);
    with_spec(json!({"shards": [shard]}))
}

fn with_store(overrides: Value) -> String {
    let mut shard = json!({"name": "s", "path": "/c", "store": {}});
    merge(&mut shard, overrides);
    with_spec(json!({"shards": [shard]}))
}

fn with_eviction(eviction: Value) -> String {
    with_shard(json!({"eviction": eviction}))
}

fn yaml(metadata: &str, spec: &str) -> String {
    format!(
        "apiVersion: gleaner.dev/v1alpha1\nkind: GcPolicy\nmetadata: {metadata}\nspec:\n  shards: [{{name: s, path: /c, directory: {{}}}}]\n  {spec}\n"
    )
}

fn two_paths(a: &str, b: &str) -> String {
    with_spec(json!({"shards": [{"name": "a", "path": a, "directory": {}}, {"name": "b", "path": b, "directory": {}}]}))
}

/// Each case is a manifest, and the phrases that both refusals must contain. A manifest with no phrases is valid.
fn cases() -> Vec<(String, Vec<&'static str>)> {
    let scheduling = |block: Value| with_spec(json!({"scheduling": block}));
    vec![
        (with_spec(json!({})), vec![]),
        (with_eviction(json!({"maxSize": "1.5T", "maxAge": "1d12h"})), vec![]),
        (with_eviction(json!({"maxSize": 4096, "maxAge": "1w", "minAge": "7d"})), vec![]),
        (with_eviction(json!({"maxSize": "200GB"})), vec!["eviction.maxSize", "write 200Gi"]),
        (with_eviction(json!({"maxSize": "1.5 tb"})), vec!["eviction.maxSize", "write 1.5Ti"]),
        (with_eviction(json!({"maxSize": "100m"})), vec!["eviction.maxSize", "write 100Mi"]),
        (with_eviction(json!({"maxSize": "lots"})), vec!["eviction.maxSize", "such as 200Gi"]),
        (with_eviction(json!({"maxSize": 0})), vec!["eviction.maxSize", "above zero"]),
        (with_eviction(json!({"maxSize": "0.0Gi"})), vec!["eviction.maxSize", "above zero"]),
        (with_eviction(json!({"maxSize": -5})), vec!["eviction.maxSize", "above zero"]),
        (with_eviction(json!({"maxSize": 1.5})), vec!["eviction.maxSize"]),
        (with_eviction(json!({"maxAge": "3 days"})), vec!["eviction.maxAge", "write 3d"]),
        (with_eviction(json!({"maxAge": "3 months"})), vec!["eviction.maxAge", "such as 1d12h"]),
        (with_eviction(json!({"minAge": ""})), vec!["eviction.minAge", "not a duration"]),
        (with_eviction(json!({"maxAge": 14})), vec!["eviction.maxAge", "string"]),
        (with_eviction(json!({"maxAge": "2h"})), vec!["eviction", "maxAge is below minAge"]),
        (with_eviction(json!({"maxAge": "6d23h59m59s", "minAge": "1w"})), vec!["maxAge is below minAge"]),
        (with_eviction(json!({"maxFilesystemPercent": 100})), vec!["maxFilesystemPercent", "99"]),
        (with_eviction(json!({"maxInodePercent": 5})), vec!["headroomPercent leaves no room"]),
        (with_eviction(json!({"pinned": ["/c/keep"]})), vec!["pinned[0]", "relative to path"]),
        (with_eviction(json!({"maxsize": "1Gi"})), vec!["maxsize", "unknown field"]),
        (with_store(json!({"store": {"memory": 0, "replicas": 3, "writeQuorum": 3}})), vec![]),
        (with_store(json!({"path": null, "store": {"bucket": "b"}})), vec![]),
        (with_store(json!({"store": {"memory": "1GB"}})), vec!["store.memory", "write 1Gi"]),
        (with_store(json!({"store": {"memory": -1}})), vec!["store.memory", "negative"]),
        (with_store(json!({"store": {"writeQuorum": 2}})), vec!["writeQuorum is above replicas"]),
        (with_store(json!({"store": {"scope": "Node", "replicas": 2}})), vec!["go with scope: Pool"]),
        (with_store(json!({"store": {"gc": {"compactPercent": 70}}})), vec!["no room for garbage"]),
        (with_store(json!({"store": {"tenants": [{"name": "a/b"}]}})), vec!["first part of a prefix"]),
        (with_store(json!({"eviction": {"pinned": ["a"]}})), vec!["do nothing for a store"]),
        (with_store(json!({"path": null})), vec!["path is missing"]),
        (
            with_spec(
                json!({"shards": [{"name": "a", "path": "/a", "store": {}}, {"name": "b", "path": "/b", "store": {}}]}),
            ),
            vec!["same port"],
        ),
        (
            with_shard(
                json!({"retain": {"source": "catalog", "interval": "5d", "skewMargin": "72h", "maxRemovePercent": 50}}),
            ),
            vec![],
        ),
        (with_shard(json!({"retain": {}})), vec!["retain.source"]),
        (with_shard(json!({"retain": {"source": "s"}, "directory": {"layout": "Trees"}})), vec!["retain goes with"]),
        (with_shard(json!({"path": "cache"})), vec!["shards[0].path", "absolute"]),
        (with_shard(json!({"path": "/c/../etc"})), vec!["shards[0].path", "without"]),
        (with_shard(json!({"path": "/"})), vec!["node's root"]),
        (with_shard(json!({"path": null})), vec!["path is missing"]),
        (with_shard(json!({"directory": null})), vec!["exactly one of"]),
        (with_shard(json!({"trim": {}})), vec!["exactly one of"]),
        (with_shard(json!({"directory": null, "trim": {"minExtent": 0}})), vec![]),
        (with_shard(json!({"directory": null, "trim": {"minExtent": -1}})), vec!["trim.minExtent", "negative"]),
        (with_shard(json!({"directory": null, "trim": {}, "eviction": {}})), vec!["eviction does nothing"]),
        (with_shard(json!({"directory": null, "path": null, "hook": {"name": "vacuum"}})), vec![]),
        (
            with_shard(json!({"directory": null, "hook": {"name": "v", "command": ["rm"]}})),
            vec!["command", "unknown field"],
        ),
        (with_shard(json!({"directory": {"layout": "bazel"}})), vec!["directory.layout", "BazelDisk"]),
        (with_shard(json!({"directory": {"depth": 2}})), vec!["depth goes with"]),
        (
            with_shard(json!({"directory": {"layout": "Npm", "keepKnownTrees": false}})),
            vec!["keepKnownTrees goes with"],
        ),
        (
            with_shard(json!({"directory": {"layout": "Npm", "keepCredentials": false}})),
            vec!["keepCredentials goes with"],
        ),
        (with_shard(json!({"mountPoint": "/mnt"})), vec!["mountPoint must be"]),
        (with_shard(json!({"name": "My Cache"})), vec!["shards[0].name", "lower-case"]),
        (two_paths("/c/", "/c/inner"), vec!["spec.shards", "inside the other"]),
        (two_paths("/c", "/c/"), vec!["spec.shards", "same path"]),
        (two_paths("/c", "/cache"), vec![]),
        (two_paths("/a", "/b").replace("\"b\"", "\"a\""), vec!["spec.shards[1]"]),
        (with_spec(json!({"shards": []})), vec!["spec.shards", "at least 1"]),
        (with_spec(json!({"nodeSelector": null})), vec!["spec.nodeSelector", "equired"]),
        (with_spec(json!({"nodeSelector": {"pool": "ci"}})), vec!["nodeSelector.pool", "unknown field"]),
        (
            with_spec(json!({"nodeSelector": {"matchExpressions": [{"key": "a", "operator": "In"}]}})),
            vec!["need values"],
        ),
        (scheduling(json!({"rescoreInterval": "4s"})), vec!["scheduling", "5s or longer"]),
        (scheduling(json!({"fleetTokens": 0})), vec!["fleetTokens", "1"]),
        (scheduling(json!({"mode": "targeted"})), vec!["scheduling.mode", "Targeted"]),
        (scheduling(json!({"nodeTokens": {"floor": 3}})), vec!["floor is above base"]),
        (scheduling(json!({"windows": [{"start": "9:00", "end": "17:00"}]})), vec!["windows[0].start", "HH:MM"]),
        (scheduling(json!({"tuner": {"query": "q", "targetMilliseconds": 5, "maxBase": 1}})), vec!["maxBase is below"]),
        (yaml("{name: p}", "nodeSelector: {}\n  suspend: yes\n  scheduling:"), vec![]),
        (yaml("{name: p}", "nodeSelector: {matchLabels: {ssd: on}}"), vec!["matchLabels.ssd", "string"]),
        (yaml("{name: My_Policy}", "nodeSelector: {}"), vec!["metadata.name"]),
        (yaml(&format!("{{name: {}}}", "p".repeat(64)), "nodeSelector: {}"), vec!["63 characters"]),
        (yaml("{name: p, labels: {team: 'a b'}}", "nodeSelector: {}"), vec!["metadata.labels"]),
    ]
}

#[test]
fn validate_and_the_server_refuse_the_same_manifests_with_the_field_and_the_fix() {
    let fleet = Fleet::new(&[]);
    let mut mismatches = Vec::new();
    for (manifest, words) in cases() {
        let server = fleet.kubectl_with(&["apply", "--dry-run=server", "-f", "-"], &manifest);
        let local =
            run_with_input(std::process::Command::new(binary("gleaner")).args(["validate", "-f", "-"]), &manifest);
        let expected_code = if words.is_empty() { 0 } else { 1 };
        for (code, message) in [(server.code, server.stderr), (local.code, local.stdout)] {
            let has_all_words = words.iter().all(|word| message.contains(word));
            if code != Some(expected_code) || !has_all_words {
                mismatches.push(format!("{manifest}\n  expected {words:?}, got {code:?}: {message}"));
            }
        }
    }
    assert!(mismatches.is_empty(), "{}", mismatches.join("\n"));
}

#[test]
fn the_examples_apply_with_the_documented_defaults_and_applying_twice_changes_nothing() {
    let fleet = Fleet::new(&[]);
    for dir in ["examples", "crds"] {
        let apply = || fleet.kubectl(&["apply", "-f", project_path(dir).to_str().unwrap()]).ok();
        let generations =
            || fleet.kubectl(&["get", "gcpolicies,crds", "-o", "jsonpath={.items[*].metadata.generation}"]).ok();
        apply();
        let before = generations();
        apply();
        assert_eq!(generations(), before);
    }
    let policy = fleet.kubectl(&["get", "gcpol", "ci-runners", "-o", "json"]).json();
    let scheduling = &policy["spec"]["scheduling"];
    assert_eq!(
        [&scheduling["mode"], &scheduling["rescoreInterval"], &scheduling["fleetTokens"]],
        [&json!("Targeted"), &json!("60s"), &json!(10)]
    );
    assert_eq!(scheduling["nodeTokens"], json!({"base": 2, "floor": 0, "sensitivityPercent": 100}));
    let eviction = &policy["spec"]["shards"][0]["eviction"];
    assert_eq!(
        [&eviction["minAge"], &eviction["headroomPercent"], &eviction["emergencyPercent"]],
        [&json!("3h"), &json!(5), &json!(95)]
    );
    assert_eq!(policy["status"]["observedGeneration"], -1, "Flux must not take an unseen policy for a healthy one");

    let shard = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "CacheShard", "metadata": {"name": "s"},
        "spec": {"nodeName": "a", "path": "/c", "directory": {}}});
    fleet.apply(&shard);
    let moved = fleet.kubectl(&["patch", "shard", "s", "--type", "merge", "-p", r#"{"spec": {"nodeName": "b"}}"#]);
    assert!(moved.stderr.contains("nodeName cannot be changed"), "{moved:?}");
    assert!(fleet.kubectl(&["get", "gleaner", "-o", "name"]).ok().contains("cacheshard.gleaner.dev/s"));
}

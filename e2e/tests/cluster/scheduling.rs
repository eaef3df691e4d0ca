//! Tests which shards may run, and when: node states, windows, failure domains and run requests.

use gleaner_e2e::files::{self, KIB};
use gleaner_e2e::fleet::{Fleet, directory, hook, policy};
use gleaner_e2e::jobs::peak_tokens;
use gleaner_e2e::prometheus::{Exporter, LOAD, Prometheus, load_only, target};
use gleaner_e2e::{wait_eq, wait_until};
use jiff::{Timestamp, ToSpan};
use serde_json::json;

#[test]
fn cordoned_unready_and_opted_out_nodes_wait_with_their_reasons() {
    let nodes = ["cordoned", "unready", "opted", "fine"];
    let mut fleet = Fleet::new(&nodes);
    for node in nodes {
        files::write(fleet.path(node, "cache/expired"), 4 * KIB, 30);
    }
    let set_ready = |fleet: &Fleet, status: &str| {
        let patch = json!({"status": {"conditions": [{"type": "Ready", "status": status}]}}).to_string();
        fleet.kubectl(&["patch", "node", "unready", "--subresource", "status", "-p", &patch]).ok();
    };
    set_ready(&fleet, "Unknown");
    fleet.kubectl(&["cordon", "cordoned"]).ok();
    fleet.kubectl(&["annotate", "node", "opted", "gleaner.dev/opt-out=true"]).ok();
    fleet.start_agents(&nodes);
    let _controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], json!({})));
    wait_eq(|| fleet.skips("p"), "Cordoned=1 NodeNotReady=1 NothingToReclaim=1 OptedOut=1");
    wait_until("the reason to be published", || {
        fleet.gleaner(&["explain", "cordoned"]).ok().contains("the node is cordoned")
    });
    assert_eq!(fleet.jobs().len(), 1);

    // The command also works as a kubectl plugin.
    let plugins = fleet.dir().join("plugins");
    std::fs::create_dir(&plugins).unwrap();
    std::os::unix::fs::symlink(gleaner_e2e::binary("gleaner"), plugins.join("kubectl-gleaner")).unwrap();
    let mut kubectl = fleet.command(fleet.dir().join("cluster/bin/kubectl"));
    let shown = gleaner_e2e::process::run(kubectl.env("PATH", plugins).args(["gleaner", "status"]));
    assert!(shown.contains("RANK") && shown.contains("Cordoned"), "{shown}");
    assert!(fleet.gleaner(&["explain", "nowhere"]).stderr.contains("there is no node nowhere"));

    set_ready(&fleet, "True");
    fleet.kubectl(&["annotate", "node", "opted", "gleaner.dev/opt-out-"]).ok();
    fleet.patch("gcpolicy", "p", &json!({"spec": {"scheduling": {"cordoned": "Run"}}}));
    wait_eq(|| fleet.policy_status("p").reclaimed_bytes, 4 * 4096);
}

#[test]
fn nothing_runs_outside_the_window_unless_a_run_is_asked_for() {
    let mut fleet = Fleet::new(&["a", "b"]);
    let write_expired_files = |fleet: &Fleet| {
        for node in ["a", "b"] {
            files::write(fleet.path(node, "cache/expired"), 4 * KIB, 30);
        }
    };
    write_expired_files(&fleet);
    fleet.start_agents(&["a", "b"]);
    let _controller = fleet.start_controller(&[]);
    let window = |from: i64, to: i64| {
        let local = |hours: i64| {
            (Timestamp::now() + hours.hours()).in_tz("Asia/Kathmandu").unwrap().strftime("%H:%M").to_string()
        };
        json!({"scheduling": {"windows": [{"start": local(from), "end": local(to), "timeZone": "Asia/Kathmandu"}]}})
    };
    fleet.apply(&policy("p", &[directory("s", "/cache", json!({}))], window(2, 4)));
    wait_eq(|| fleet.skips("p"), "OutsideWindow=2");

    fleet
        .kubectl(&["annotate", "shard", &gleaner_crds::names::shard_name("p", "s", "a"), "gleaner.dev/run-now=1"])
        .ok();
    wait_eq(|| fleet.skips("p"), "NothingToReclaim=1 OutsideWindow=1");
    fleet.kubectl(&["annotate", "gcpolicy", "p", "gleaner.dev/run-now=monday"]).ok();
    wait_eq(
        || ["p-s-a", "p-s-b"].map(|shard| fleet.shard_status(shard).handled_run_request.unwrap_or_default()),
        ["1 monday", "monday"],
    );
    assert_eq!(fleet.jobs().len(), 2);

    // A request is good for one run.
    write_expired_files(&fleet);
    wait_eq(|| fleet.skips("p"), "OutsideWindow=2");
    fleet.patch("gcpolicy", "p", &json!({"spec": window(-1, 1)}));
    wait_eq(|| fleet.policy_status("p").reclaimed_bytes, 4 * 4096);
}

#[test]
fn a_failure_domain_never_holds_more_than_its_limit() {
    let nodes = ["east-1", "east-2", "east-3", "west-1"];
    let mut fleet = Fleet::new(&nodes);
    for node in nodes {
        fleet.kubectl(&["label", "node", node, &format!("rack={}", &node[..4])]).ok();
    }
    fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "1"]}}]));
    fleet.start_agents(&nodes);
    let _controller = fleet.start_controller(&[]);
    fleet.apply(&policy(
        "p",
        &[hook("s", "nap")],
        json!({"scheduling": {"topologyKey": "rack", "spread": {"maxTokens": 1}}}),
    ));
    wait_eq(|| fleet.jobs().iter().filter(|job| job.outcome() == Some("Finished")).count(), 4);
    assert_eq!(peak_tokens(fleet.jobs().iter().filter(|job| job.node.starts_with("east"))), 1);
}

#[test]
fn the_tuner_takes_tokens_from_a_node_that_misses_its_p99_and_gives_them_back() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.define_hooks(&json!([{"name": "nap", "run": {"command": ["sleep", "0.5"]}, "interval": "0s"}]));
    fleet.start_agents(&["a"]);
    let exporter = Exporter::start(fleet.dir(), "a", "127.0.0.1");
    exporter.set(LOAD, 0.0);
    exporter.set("p99_seconds", 0.5);
    let prometheus = Prometheus::start(fleet.dir(), &[target(&exporter.address(), json!({"node": "a"}))]);
    let _controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);
    let scheduling = json!({"rescoreInterval": "5s", "tuner": {"query": "p99_seconds", "targetMilliseconds": 100}});
    fleet.apply(&policy("p", &[hook("s", "nap")], json!({"signals": load_only(), "scheduling": scheduling})));
    wait_eq(|| fleet.skips("p"), "Hot=1");

    let before = fleet.jobs().len();
    exporter.set("p99_seconds", 0.01);
    wait_until("work to resume", || fleet.jobs().len() > before);
}

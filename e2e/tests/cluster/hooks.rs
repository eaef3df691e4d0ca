//! Tests how hooks run under tokens, and how they are stopped.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use gleaner_e2e::fleet::{Fleet, hook, merge, policy, readiness};
use gleaner_e2e::prometheus::{Exporter, LOAD, Prometheus, load_only, target};
use gleaner_e2e::{wait_eq, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::json;

#[test]
fn when_the_lease_ends_a_command_s_children_die_and_a_request_is_cancelled() {
    let mut fleet = Fleet::new(&["a"]);
    let engine = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", engine.local_addr().unwrap());
    let pid_file = fleet.dir().join("pid");
    fleet.define_hooks(&json!([
        {"name": "stubborn", "run": {"command": ["sh", "-c", "trap '' TERM; sleep 600 & echo $! >$0; wait", pid_file]}},
        {"name": "web", "run": {"http": {"url": format!("{url}/vacuum"), "method": "POST"}}, "cancel": {"http": {"url": format!("{url}/cancel")}}},
    ]));
    fleet.start_agents(&["a"]);
    let mut controller = fleet.start_controller(&[]);
    fleet.apply(&policy("p", &[hook("x", "stubborn"), hook("y", "web")], json!({})));
    let child: u32 = wait_for("the command to start", || fs::read_to_string(&pid_file).ok()?.trim().parse().ok());
    let (mut vacuum, _) = engine.accept().unwrap();

    controller.stop(Signal::KILL);
    let mut request = String::new();
    vacuum.read_to_string(&mut request).unwrap();
    assert!(request.starts_with("POST /vacuum"), "the connection is closed, after {request:?}");
    let (mut cancel, _) = engine.accept().unwrap();
    let mut line = [0; 11];
    cancel.read_exact(&mut line).unwrap();
    assert_eq!(&line, b"GET /cancel");
    cancel.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    wait_until("the child to die", || {
        fs::read_to_string(format!("/proc/{child}/stat")).map_or(true, |stat| stat.contains(") Z "))
    });
}

#[test]
fn a_hook_runs_when_its_survey_or_its_query_finds_something_and_a_failure_is_shown() {
    let mut fleet = Fleet::new(&["a", "b"]);
    let garbage = fleet.dir().join("garbage");
    fs::write(&garbage, "0").unwrap();
    fleet.define_hooks(&json!([
        {"name": "surveyed", "survey": {"command": ["cat", garbage]}, "surveyInterval": "1s", "run": {"command": ["sh", "-c", "echo 1000 >$0", garbage]}},
        {"name": "queried", "run": {"command": ["true"]}},
        {"name": "broken", "run": {"command": ["sh", "-c", "echo 'no such table' >&2; exit 3"]}},
    ]));
    fleet.start_agents(&["a", "b"]);
    let exporters = ["a", "b"].map(|node| Exporter::start(fleet.dir(), node, "127.0.0.1"));
    for (exporter, dead) in exporters.iter().zip([0.0, 7000.0]) {
        exporter.set(LOAD, 0.0);
        exporter.set("dead_bytes", dead);
    }
    let targets = [("a", &exporters[0]), ("b", &exporters[1])]
        .map(|(node, exporter)| target(&exporter.address(), json!({"node": node})));
    let prometheus = Prometheus::start(fleet.dir(), &targets);
    let _controller = fleet.start_controller(&["--prometheus-url", &prometheus.url()]);
    fleet.kubectl(&["label", "node", "a", "only=a"]).ok();

    let mut queried = hook("s", "queried");
    merge(&mut queried, json!({"hook": {"reclaimableQuery": "dead_bytes"}}));
    fleet.apply(&policy("queried", &[queried], json!({"signals": load_only()})));
    wait_until("the node with dead bytes to run", || fleet.shard_status("queried-s-b").last_completion_time.is_some());
    wait_eq(|| fleet.skips("queried"), "NothingToReclaim=2");
    assert_eq!(fleet.jobs().iter().map(|job| &job.node).collect::<Vec<_>>(), ["b"]);

    let on_a = json!({"signals": load_only(), "nodeSelector": {"matchLabels": {"only": "a"}}});
    fleet.apply(&policy("surveyed", &[hook("s", "surveyed")], on_a.clone()));
    wait_eq(|| fleet.skips("surveyed"), "NothingToReclaim=1");
    fs::write(garbage.with_extension("new"), r#"{"reclaimableBytes": 5000, "costPercent": 300}"#).unwrap();
    fs::rename(garbage.with_extension("new"), &garbage).unwrap();
    wait_eq(|| fleet.policy_status("surveyed").reclaimed_bytes, 4000);

    fleet.apply(&policy("broken", &[hook("s", "broken")], on_a));
    wait_until("the failure to be shown", || {
        fleet.events("HookFailed").iter().any(|note| note.contains("exit status: 3: no such table"))
    });
    wait_eq(|| readiness(&fleet.shard_status("broken-s-a").conditions), "False HookFailed");
}

//! Tests retain with real sources, workers and agents.
//!
//! No file can be made to look old here, because its ctime counts. So `skewMargin` is zero, and an old file is any that
//! existed before the cycle.

mod canned_server;
mod cycles;
mod definitions;
mod evidence;
mod faulty_proxy;
mod filters;
mod pools;
mod sources;
mod sweeps;
mod trash;

use std::fs;
use std::process::Command;

use gleaner_crds::retain::{Cycle, CyclePhase, RetainState, RetainStatus};
use gleaner_e2e::files;
use gleaner_e2e::fleet::{Fleet, merge, never_hot};
use gleaner_e2e::process::{Output, preload_faketime, run_with_input};
use gleaner_e2e::{binary, wait_eq, wait_for};
use serde_json::{Value, json};

/// The template of a directory shard that retains what the source `catalog` lists, with `overrides` merged in.
fn shard(overrides: Value) -> Value {
    let mut shard = json!({
        "name": "pieces",
        "path": "/cache",
        "directory": {},
        "retain": {"source": "catalog", "skewMargin": "0s"},
        "eviction": {"minAge": "0s"},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, overrides);
    shard
}

/// Writes `count` empty files named `{prefix}-0` and so on, spread over ten folders.
fn write_files(fleet: &Fleet, node: &str, prefix: &str, count: usize) {
    for folder in 0..10 {
        fs::create_dir_all(fleet.path(node, &format!("cache/{folder}"))).unwrap();
    }
    for number in 0..count {
        fs::write(fleet.path(node, &format!("cache/{}/{prefix}-{number}", number % 10)), "").unwrap();
    }
}

/// Counts the files outside the trash whose names start with `prefix`. It reads none of them.
fn count_files(fleet: &Fleet, node: &str, prefix: &str) -> usize {
    let is_match = |path: &String| !path.starts_with('.') && path.rsplit('/').next().unwrap().starts_with(prefix);
    files::list(fleet.path(node, "cache")).into_iter().filter(is_match).count()
}

/// Shifts a program's wall clock by an `offset` such as `+6h`.
fn skew_clock<'a>(command: &'a mut Command, offset: &str) -> &'a mut Command {
    preload_faketime(command).env("FAKETIME", offset)
}

fn latest_cycle(fleet: &Fleet) -> Cycle {
    fleet.policy_status("p").retain.pop().unwrap_or_default()
}

/// Waits for a cycle other than `last` to end.
fn wait_for_next_cycle(fleet: &Fleet, last: &Cycle) -> Cycle {
    let has_ended = |cycle: &Cycle| {
        cycle.session != last.session && matches!(cycle.phase, CyclePhase::Complete | CyclePhase::Failed)
    };
    wait_for("a cycle to end", || Some(latest_cycle(fleet)).filter(has_ended))
}

fn request_cycle(fleet: &Fleet) {
    fleet
        .kubectl(&["annotate", "--overwrite", "gcpolicy/p", &format!("gleaner.dev/run-now={}", fastrand::u64(..))])
        .ok();
}

fn retain_status(fleet: &Fleet, node: &str) -> RetainStatus {
    fleet.shard_status(&format!("p-pieces-{node}")).details.retain.unwrap_or_default()
}

/// Waits until a node is in `state` with the filter that is published for it.
#[track_caller]
fn wait_for_state(fleet: &Fleet, node: &str, state: RetainState) -> RetainStatus {
    let published = || publication(fleet, node)["session"].as_str().map(String::from);
    wait_eq(
        || Some(retain_status(fleet, node)).filter(|status| status.session == published()).map(|status| status.state),
        Some(state),
    );
    retain_status(fleet, node)
}

/// Asks for one cycle after another until `holds`, and lets the node finish with each.
///
/// A listing's time may be rounded down, so the first cycle after a change need not count as later than that change.
#[track_caller]
fn run_cycles_until(fleet: &Fleet, node: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..15 {
        let last_session = publication(fleet, node)["session"].as_str().map(String::from);
        request_cycle(fleet);
        wait_for("the node to finish with a new filter", || {
            let status = retain_status(fleet, node);
            let is_new = status.session != last_session
                && status.session.as_deref() == publication(fleet, node)["session"].as_str();
            let has_finished =
                [RetainState::Swept, RetainState::Counted, RetainState::NeedsApproval].contains(&status.state);
            (is_new && has_finished).then_some(())
        });
        if holds() {
            return;
        }
    }
    panic!("gave up after 15 cycles: {:?}", fleet.shard_status(&format!("p-pieces-{node}")));
}

/// The rows of a listing for the files that `write_files` makes.
fn rows(node: &'static str, prefix: &'static str, count: usize) -> impl Iterator<Item = (&'static str, String)> {
    (0..count).map(move |number| (node, format!("{prefix}-{number}")))
}

/// Runs a command of `gleaner-agent` as if on `node`.
fn run_agent_command(fleet: &Fleet, node: &str, arguments: &[&str]) -> Output {
    let mut command = Command::new(binary("gleaner-agent"));
    run_with_input(command.args(arguments).arg("--host-root").arg(fleet.path(node, "")), "")
}

fn shard_name(node: &str) -> String {
    gleaner_crds::names::shard_name("p", "pieces", node)
}

/// The annotation with which the controller tells a node's agent about its filter, or `null` if there is none.
fn publication(fleet: &Fleet, node: &str) -> Value {
    let path = r"jsonpath={.metadata.annotations.gleaner\.dev/retain-filter}";
    serde_json::from_str(&fleet.kubectl(&["get", "cacheshard", &shard_name(node), "-o", path]).stdout)
        .unwrap_or_default()
}

fn annotate(fleet: &Fleet, node: &str, key: &str, value: &str) {
    fleet
        .kubectl(&["annotate", "--overwrite", "cacheshard", &shard_name(node), &format!("gleaner.dev/{key}={value}")])
        .ok();
}

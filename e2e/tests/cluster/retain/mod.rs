//! Retain, with real sources, workers and agents. No file can be made to look old here, since
//! its ctime counts, so the margin is zero and "old" is whatever was there before the cycle.

mod cycles;
mod filters;
mod meddler;
mod sweeps;

use std::fs;
use std::process::Command;

use gleaner_crds::retain::{Cycle, CyclePhase, RetainState, RetainStatus};
use gleaner_e2e::files;
use gleaner_e2e::fleet::{Fleet, merge, never_hot};
use gleaner_e2e::process::run;
use gleaner_e2e::{wait_eq, wait_for};
use serde_json::{Value, json};

fn shard(more: Value) -> Value {
    let mut shard = json!({
        "name": "pieces",
        "path": "/cache",
        "directory": {},
        "retain": {"source": "catalog", "skewMargin": "0s"},
        "eviction": {"minAge": "0s"},
        "hotWhen": never_hot(),
    });
    merge(&mut shard, more);
    shard
}

/// Files `PREFIX-0` and so on, spread over folders.
fn stock(fleet: &Fleet, node: &str, prefix: &str, count: usize) {
    (0..10).for_each(|folder| fs::create_dir_all(fleet.path(node, &format!("cache/{folder}"))).unwrap());
    (0..count).for_each(|number| {
        fs::write(fleet.path(node, &format!("cache/{}/{prefix}-{number}", number % 10)), "").unwrap()
    });
}

/// How many files outside the trash have a name that starts so. It reads none of them.
fn count(fleet: &Fleet, node: &str, prefix: &str) -> usize {
    let is_one = |path: &String| !path.starts_with('.') && path.rsplit('/').next().unwrap().starts_with(prefix);
    files::list(fleet.path(node, "cache")).into_iter().filter(is_one).count()
}

/// Sets a program's wall clock off by, say, `+6h`.
fn skewed<'a>(command: &'a mut Command, offset: &str) -> &'a mut Command {
    command.env("LD_PRELOAD", run(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"])).trim());
    command.env("FAKETIME", offset).env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("NO_FAKE_STAT", "1")
}

fn cycle(fleet: &Fleet) -> Cycle {
    fleet.policy("p").retain.pop().unwrap_or_default()
}

/// Waits for a cycle other than `last` to end.
fn ended_after(fleet: &Fleet, last: &Cycle) -> Cycle {
    let has_ended = |cycle: &Cycle| {
        cycle.session != last.session && matches!(cycle.phase, CyclePhase::Complete | CyclePhase::Failed)
    };
    wait_for("a cycle to end", || Some(cycle(fleet)).filter(has_ended))
}

fn request_cycle(fleet: &Fleet) {
    fleet
        .kubectl(&["annotate", "--overwrite", "gcpolicy/p", &format!("gleaner.dev/run-now={}", fastrand::u64(..))])
        .ok();
}

fn status(fleet: &Fleet, node: &str) -> RetainStatus {
    fleet.shard(&format!("p-pieces-{node}")).details.retain.unwrap_or_default()
}

/// Waits until a node is in `state` with the filter that is published for it.
#[track_caller]
fn reaches(fleet: &Fleet, node: &str, state: RetainState) -> RetainStatus {
    let published = || publication(fleet, node)["session"].as_str().map(String::from);
    wait_eq(
        || Some(status(fleet, node)).filter(|status| status.session == published()).map(|status| status.state),
        Some(state),
    );
    status(fleet, node)
}

fn name(node: &str) -> String {
    gleaner_crds::names::shard("p", "pieces", node)
}

fn publication(fleet: &Fleet, node: &str) -> Value {
    let path = r"jsonpath={.metadata.annotations.gleaner\.dev/retain-filter}";
    serde_json::from_str(&fleet.kubectl(&["get", "cacheshard", &name(node), "-o", path]).stdout).unwrap_or_default()
}

fn annotate(fleet: &Fleet, node: &str, key: &str, value: &str) {
    fleet.kubectl(&["annotate", "--overwrite", "cacheshard", &name(node), &format!("gleaner.dev/{key}={value}")]).ok();
}

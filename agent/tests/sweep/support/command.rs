//! Runs the drivers through the command `gleaner-agent sweep`.

use std::collections::BTreeSet;
use std::process::Command;

use gleaner_e2e::fleet::policy;
use gleaner_e2e::process::{Output, run_with_input};
use serde_json::{Value, json};

const AGENT_PROGRAM: &str = env!("CARGO_BIN_EXE_gleaner-agent");

/// A command that runs `gleaner-agent`, with no arguments yet.
pub fn agent() -> Command {
    Command::new(AGENT_PROGRAM)
}

/// Like [`agent`], but the process gives up some of root's capabilities.
/// `capabilities` is in the form that `setpriv` takes, such as `-dac_override,-fowner`.
pub fn agent_without_capabilities(capabilities: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set", capabilities, AGENT_PROGRAM]);
    command
}

/// Has `agent` sweep a policy named `p` that holds these shards. The sweep may fail.
pub fn sweep_with(agent: &mut Command, shards: &[Value], flags: &[&str]) -> Output {
    let manifest = policy("p", shards, json!({})).to_string();
    run_with_input(agent.args(["sweep", "-f", "-"]).args(flags), manifest)
}

/// Has `agent` sweep one shard, which must succeed, and returns the shard's summary.
#[track_caller]
pub fn sweep_summary(agent: &mut Command, shard: Value) -> Value {
    let mut output = sweep_with(agent, &[shard], &["-o", "json"]).json();
    output["shards"][0].take()
}

/// Sweeps one shard and returns its summary. The sweep must succeed, and must evict nothing that is protected.
#[track_caller]
pub fn sweep(shard: Value) -> Value {
    let summary = sweep_summary(&mut agent(), shard);
    assert_eq!(summary["evictedWhileProtected"], 0);
    summary
}

/// The reasons of the warnings in a shard's summary.
pub fn warning_reasons(summary: &Value) -> Vec<&str> {
    let warnings = summary["warnings"].as_array().unwrap();
    warnings.iter().map(|warning| warning["reason"].as_str().unwrap()).collect()
}

/// The paths, relative to the shard, that a dry run would remove.
pub fn dry_run_removals(shard: &Value) -> BTreeSet<String> {
    let prefix = format!("{}/", shard["path"].as_str().unwrap());
    let listing = sweep_with(&mut agent(), std::slice::from_ref(shard), &["--dry-run", "-o", "json"]).json();
    let removed = listing["entries"].as_array().unwrap().iter().filter(|entry| entry["action"] == "remove");
    removed.map(|entry| entry["path"].as_str().unwrap().strip_prefix(&prefix).unwrap().to_string()).collect()
}

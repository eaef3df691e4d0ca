//! `gleaner status`: shows each policy's totals, and its ranking of the shards that have work.
//!
//! The totals come from the policy's status, and the ranking from its scoreboard. The structs here are also the output
//! of `-o json`.

use std::collections::BTreeMap;

use anyhow::ensure;
use gleaner_crds::conditions::escape_control_chars;
use gleaner_crds::policy::{Mode, SignalSource, Skip};
use gleaner_crds::retain::Cycle;
use gleaner_crds::{Bytes, GcPolicy};
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::output::{OutputOptions, table};
use jiff::Timestamp;
use kube::ResourceExt;
use serde::Serialize;

use super::cluster::{self, Readiness, format_pressure};
use crate::scoreboard::{Row, Scoreboard};

/// The arguments of `gleaner status`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// Show only this policy
    policy: Option<String>,
    /// How many shards to list for each policy; 0 lists all
    #[arg(long, value_name = "N", default_value_t = 20)]
    top: usize,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(Serialize)]
struct FleetOverview {
    policies: Vec<PolicyOverview>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PolicyOverview {
    name: String,
    mode: Mode,
    /// This and `message` come from the policy's `Ready` condition.
    reason: String,
    message: String,
    signal_source: Option<SignalSource>,
    nodes: i32,
    active_jobs: i32,
    fleet_tokens: i32,
    reclaimable_bytes: i64,
    reclaimed_bytes: i64,
    /// How many shards are skipped, for each reason.
    skipped: BTreeMap<String, i32>,
    /// How many shards have work. `ranking` lists only the best of them.
    #[serde(rename = "ranked")]
    ranked_shards: usize,
    ranked_at: Option<Timestamp>,
    ranking: Vec<Row>,
    #[serde(rename = "retain", skip_serializing_if = "Vec::is_empty")]
    retain_cycles: Vec<Cycle>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.cluster.connect().await?;
    let all_policies = cluster::list_policies(&client).await?;
    let mut shown: Vec<&GcPolicy> = all_policies.iter().collect();
    if let Some(name) = &options.policy {
        shown.retain(|policy| policy.name_any() == *name);
        ensure!(!shown.is_empty(), "there is no GcPolicy {name:?}: `gleaner status` lists them all");
    }

    let mut scoreboards = cluster::read_scoreboards(&client, &shown).await?;
    let policies =
        shown.iter().map(|policy| summarize(policy, scoreboards.remove(&policy.name_any()), options.top)).collect();
    options.output.print(&FleetOverview { policies }, render_fleet)?;
    Ok(())
}

/// Keeps the `top` best rows of the scoreboard, or all of them if `top` is zero.
fn summarize(policy: &GcPolicy, scoreboard: Option<Scoreboard>, top: usize) -> PolicyOverview {
    let status = policy.status.clone().unwrap_or_default();
    let readiness = Readiness::of(&status.conditions, "no controller has seen it: check that one is running");

    let ranked_at = scoreboard.as_ref().map(|scoreboard| scoreboard.time);
    let mut ranking = scoreboard.map(|scoreboard| scoreboard.rows).unwrap_or_default();
    let ranked_shards = ranking.len();
    if top > 0 {
        ranking.truncate(top);
    }

    PolicyOverview {
        name: policy.name_any(),
        mode: policy.spec.scheduling.mode,
        reason: readiness.reason_text(),
        message: readiness.message,
        signal_source: status.signal_source,
        nodes: status.nodes,
        active_jobs: status.active_jobs,
        fleet_tokens: policy.spec.scheduling.fleet_tokens,
        reclaimable_bytes: status.reclaimable_bytes,
        reclaimed_bytes: status.reclaimed_bytes,
        skipped: status.skipped,
        ranked_shards,
        ranked_at,
        ranking,
        retain_cycles: status.retain,
    }
}

fn render_fleet(fleet: &FleetOverview) -> String {
    if fleet.policies.is_empty() {
        return "There is no GcPolicy in this cluster.".into();
    }
    fleet.policies.iter().map(render_policy).collect::<Vec<_>>().join("\n")
}

fn render_policy(policy: &PolicyOverview) -> String {
    let mut text = render_totals(policy);
    for line in policy.retain_cycles.iter().flat_map(render_retain_cycle) {
        text += &format!("{}\n", escape_control_chars(&line));
    }

    if !policy.ranking.is_empty() {
        text += &format!("\n{}\n", render_ranking(&policy.ranking));
    }
    let unlisted = policy.ranked_shards - policy.ranking.len();
    if unlisted > 0 {
        text += &format!("and {unlisted} more; --top 0 lists all\n");
    }
    text
}

fn render_totals(policy: &PolicyOverview) -> String {
    let PolicyOverview { name, mode, reason, message, nodes, active_jobs, fleet_tokens, .. } = policy;
    let reclaimable = Bytes::from_api(policy.reclaimable_bytes);
    let reclaimed = Bytes::from_api(policy.reclaimed_bytes);
    let signals = match policy.signal_source {
        Some(source) => format!(", signals from {source:?}"),
        None => String::new(),
    };
    format!(
        "{name}: {reason} ({message})\n\
         {mode:?}{signals}; {nodes} nodes, {active_jobs} jobs on {fleet_tokens} tokens; \
         {reclaimable} reclaimable, {reclaimed} reclaimed\n"
    )
}

fn render_retain_cycle(cycle: &Cycle) -> Vec<String> {
    let Cycle { source, phase, keys, workers, published, skipped, .. } = cycle;
    let mut heading = format!("retain from {source}: {phase:?}");
    if let Some(session) = &cycle.session {
        heading += &format!(
            " in session {session}; {keys} keys, {workers} workers, {published} shards served, {skipped} skipped"
        );
    }

    let mut lines = vec![heading];
    if let Some(message) = &cycle.message {
        lines.push(format!("  {message}"));
    }
    for skipped_node in &cycle.skipped_nodes {
        lines.push(format!("  skipped {}: {}", skipped_node.node, skipped_node.reason));
    }
    let shard_states: Vec<String> = cycle.shards.iter().map(|(state, count)| format!("{count} {state}")).collect();
    lines.push(format!("  shards: {}", shard_states.join(", ")));
    if cycle.unused_keys > 0 {
        lines.push(format!(
            "  unusedKeys: {} of the keys are for nodes that were not due or have no shard. \
             The controller's log names some that have none: compare them with `kubectl get nodes`",
            cycle.unused_keys
        ));
    }
    lines
}

fn render_ranking(ranking: &[Row]) -> String {
    let rows = ranking.iter().enumerate().map(|(index, row)| {
        let urgency = if row.urgent { " (urgent)" } else { "" };
        [
            (index + 1).to_string(),
            row.node.to_string(),
            row.entry.to_string(),
            row.score.to_string(),
            Bytes::from_api(row.reclaimable_bytes).to_string(),
            format_pressure(row.pressure_percent),
            Skip::state_name(row.skip) + urgency,
        ]
    });
    table(["RANK", "NODE", "SHARD", "SCORE", "RECLAIMABLE", "PRESSURE", "STATE"], rows)
}

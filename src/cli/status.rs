//! `gleaner status`: the fleet's ranking.

use std::collections::BTreeMap;

use anyhow::ensure;
use gleaner_crds::conditions::printable;
use gleaner_crds::policy::{Mode, SignalSource, Skip};
use gleaner_crds::retain::Cycle;
use gleaner_crds::{Bytes, GcPolicy};
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::output::{OutputOptions, table};
use jiff::Timestamp;
use kube::ResourceExt;
use serde::Serialize;

use super::overview::{self, percent};
use crate::scoreboard::{Row, Scoreboard};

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
#[serde(rename_all = "camelCase")]
struct Standing {
    name: String,
    mode: Mode,
    reason: String,
    message: String,
    signal_source: Option<SignalSource>,
    nodes: i32,
    active_jobs: i32,
    fleet_tokens: i32,
    reclaimable_bytes: i64,
    reclaimed_bytes: i64,
    skipped: BTreeMap<String, i32>,
    /// How many shards have work, of which `ranking` lists the best.
    ranked: usize,
    ranked_at: Option<Timestamp>,
    ranking: Vec<Row>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    retain: Vec<Cycle>,
}

#[derive(Serialize)]
struct Fleet {
    policies: Vec<Standing>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.cluster.connect().await?;
    let all = overview::policies(&client).await?;
    let shown: Vec<&GcPolicy> =
        all.iter().filter(|policy| options.policy.as_ref().is_none_or(|name| *name == policy.name_any())).collect();
    if let Some(name) = &options.policy {
        ensure!(!shown.is_empty(), "there is no GcPolicy {name:?}: `gleaner status` lists them all");
    }
    let mut boards = overview::scoreboards(&client, &shown).await?;
    let policies =
        shown.iter().map(|policy| standing(policy, boards.remove(&policy.name_any()), options.top)).collect();
    Ok(options.output.print(&Fleet { policies }, render)?)
}

fn standing(policy: &GcPolicy, board: Option<Scoreboard>, top: usize) -> Standing {
    let status = policy.status.clone().unwrap_or_default();
    let (reason, message) =
        overview::readiness(Some(&status.conditions), "no controller has seen it: check that one is running");
    let (ranked_at, mut ranking) = board.map_or((None, Vec::new()), |board| (Some(board.time), board.rows));
    let ranked = ranking.len();
    ranking.truncate(if top == 0 { ranked } else { top });
    Standing {
        name: policy.name_any(),
        mode: policy.spec.scheduling.mode,
        signal_source: status.signal_source,
        nodes: status.nodes,
        active_jobs: status.active_jobs,
        fleet_tokens: policy.spec.scheduling.fleet_tokens,
        reclaimable_bytes: status.reclaimable_bytes,
        reclaimed_bytes: status.reclaimed_bytes,
        skipped: status.skipped,
        retain: status.retain,
        reason,
        message,
        ranked,
        ranked_at,
        ranking,
    }
}

fn render(fleet: &Fleet) -> String {
    if fleet.policies.is_empty() {
        return "There is no GcPolicy in this cluster.".into();
    }
    fleet.policies.iter().map(render_policy).collect::<Vec<_>>().join("\n")
}

fn render_cycle(cycle: &Cycle) -> Vec<String> {
    let Cycle { source, phase, keys, workers, published, skipped, .. } = cycle;
    let progress = |session| {
        format!(" in session {session}; {keys} keys, {workers} workers, {published} shards served, {skipped} skipped")
    };
    let states: Vec<String> = cycle.shards.iter().map(|(state, count)| format!("{count} {state}")).collect();
    let mut lines =
        vec![format!("retain from {source}: {phase:?}{}", cycle.session.as_ref().map(progress).unwrap_or_default())];
    lines.extend(cycle.message.iter().map(|message| format!("  {message}")));
    lines.extend(cycle.skipped_nodes.iter().map(|skipped| format!("  skipped {}: {}", skipped.node, skipped.reason)));
    lines.push(format!("  shards: {}", states.join(", ")));
    lines
}

fn render_policy(policy: &Standing) -> String {
    let Standing { name, mode, reason, message, nodes, active_jobs, fleet_tokens, .. } = policy;
    let (reclaimable, reclaimed) = (Bytes::from_api(policy.reclaimable_bytes), Bytes::from_api(policy.reclaimed_bytes));
    let source = policy.signal_source.map_or_else(String::new, |source| format!(", signals from {source:?}"));
    let mut text = format!(
        "{name}: {reason} ({message})\n{mode:?}{source}; {nodes} nodes, {active_jobs} jobs on {fleet_tokens} tokens; \
         {reclaimable} reclaimable, {reclaimed} reclaimed\n"
    );
    text.extend(policy.retain.iter().flat_map(render_cycle).map(|line| printable(&line) + "\n"));
    if !policy.ranking.is_empty() {
        let row = |(index, row): (usize, &Row)| {
            let state = Skip::state(row.skip) + if row.urgent { " (urgent)" } else { "" };
            let reclaimable = Bytes::from_api(row.reclaimable_bytes).to_string();
            [
                (index + 1).to_string(),
                row.node.to_string(),
                row.entry.to_string(),
                row.score.to_string(),
                reclaimable,
                percent(row.pressure_percent),
                state,
            ]
        };
        let header = ["RANK", "NODE", "SHARD", "SCORE", "RECLAIMABLE", "PRESSURE", "STATE"];
        text += &format!("\n{}\n", table(header, policy.ranking.iter().enumerate().map(row)));
    }
    if policy.ranked > policy.ranking.len() {
        text += &format!("and {} more; --top 0 lists all\n", policy.ranked - policy.ranking.len());
    }
    text
}

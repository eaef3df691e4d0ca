//! `gleaner explain NODE`: says why each shard on one node is or is not working.
//!
//! The answer combines what the agent wrote in each shard's status with what the controller wrote in the policy's
//! scoreboard. The structs here are also the output of `-o json`.

use std::collections::HashMap;

use anyhow::bail;
use gleaner_crds::conditions::{Condition, READY, RECONCILING, Reason, STALLED, escape_control_chars};
use gleaner_crds::policy::{Skip, Weights};
use gleaner_crds::shard::{CacheShardStatus, NextJob};
use gleaner_crds::{Bytes, CacheShard, GcPolicy, names};
use gleaner_daemon::cluster::ClusterOptions;
use gleaner_daemon::output::{OutputOptions, table};
use jiff::Timestamp;
use kube::ResourceExt;
use serde::Serialize;

use super::cluster::{self, Readiness, format_pressure};
use crate::scoreboard::{Row, Scoreboard};

/// The scoreboard shows a score of 1 as this many points.
const POINTS_IN_FULL_SCORE: f64 = 1000.0;

/// The arguments of `gleaner explain`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// The node, as `kubectl get nodes` shows it
    #[arg(value_parser = names::parse_node_name)]
    node: String,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(Serialize)]
struct NodeExplanation {
    node: String,
    shards: Vec<ShardExplanation>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ShardExplanation {
    name: String,
    policy: Option<String>,
    #[serde(flatten)]
    diagnosis: Diagnosis,
    used_bytes: i64,
    protected_bytes: i64,
    reclaimable_bytes: i64,
    next_job: Option<NextJob>,
    /// A shard with no work is not ranked.
    ranking: Option<Ranking>,
    warnings: Vec<String>,
}

/// What a shard is doing, and why.
#[derive(Serialize)]
struct Diagnosis {
    /// One word: the controller's skip, or else the reason in the shard's `Ready` condition, such as `Working`.
    state: String,
    why: String,
}

/// A shard's place in its policy's scoreboard.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Ranking {
    /// The best shard has rank 1.
    rank: usize,
    #[serde(rename = "of")]
    ranked_shards: usize,
    /// When the scoreboard was written.
    time: Timestamp,
    weights: Weights,
    #[serde(flatten)]
    row: Row,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.cluster.connect().await?;
    let all_policies = cluster::list_policies(&client).await?;
    let shards = cluster::list_shards_on_node(&client, &options.node).await?;
    if shards.is_empty() && !cluster::node_exists(&client, &options.node).await? {
        bail!("there is no node {}: `kubectl get nodes` lists them", options.node);
    }

    let policies: Vec<&GcPolicy> =
        all_policies.iter().filter(|policy| shards.iter().any(|shard| belongs_to(shard, policy))).collect();
    let scoreboards = cluster::read_scoreboards(&client, &policies).await?;

    let shards = shards.iter().map(|shard| explain_shard(shard, &policies, &scoreboards)).collect();
    options.output.print(&NodeExplanation { node: options.node, shards }, render_node)?;
    Ok(())
}

fn belongs_to(shard: &CacheShard, policy: &GcPolicy) -> bool {
    shard.spec.policy == policy.metadata.name
}

fn explain_shard(
    shard: &CacheShard,
    policies: &[&GcPolicy],
    scoreboards: &HashMap<String, Scoreboard>,
) -> ShardExplanation {
    let policy = policies.iter().copied().find(|policy| belongs_to(shard, policy));
    let status = shard.current_status().cloned().unwrap_or_default();

    // The scoreboard may be out of date. If the shard itself says that it has no work, that is the newer information.
    let ranking = match policy {
        Some(policy) if status.next_job.is_some() => find_ranking(shard, policy, scoreboards),
        _ => None,
    };
    let row = ranking.as_ref().map(|ranking| &ranking.row);

    ShardExplanation {
        name: shard.name_any(),
        policy: shard.spec.policy.clone(),
        diagnosis: diagnose(shard, &status, policy, row.and_then(|row| row.skip)),
        used_bytes: status.used_bytes,
        protected_bytes: status.protected_bytes,
        reclaimable_bytes: row.map_or(status.reclaimable_bytes, |row| row.reclaimable_bytes),
        next_job: status.next_job,
        ranking,
        warnings: warnings_among(&status.conditions),
    }
}

fn find_ranking(shard: &CacheShard, policy: &GcPolicy, scoreboards: &HashMap<String, Scoreboard>) -> Option<Ranking> {
    let scoreboard = scoreboards.get(&policy.name_any())?;
    let index = scoreboard.rows.iter().position(|row| *row.shard == shard.name_any())?;
    Some(Ranking {
        rank: index + 1,
        ranked_shards: scoreboard.rows.len(),
        time: scoreboard.time,
        weights: policy.spec.scheduling.weights,
        row: scoreboard.rows[index].clone(),
    })
}

/// Chooses between the agent's account of the shard, which is in `status`, and the controller's, which is `skip`.
fn diagnose(shard: &CacheShard, status: &CacheShardStatus, policy: Option<&GcPolicy>, skip: Option<Skip>) -> Diagnosis {
    let readiness =
        Readiness::of(&status.conditions, "its agent has not reported: check that gleaner-agent runs on the node");
    if status.active_jobs > 0 {
        return Diagnosis { state: readiness.reason_text(), why: readiness.message };
    }

    if let Some(name) = &shard.spec.policy
        && policy.is_none()
    {
        let why = format!("it names the policy {name}, which does not exist");
        return Diagnosis { state: Skip::Stalled.to_string(), why };
    }

    if let Some(skip) = skip {
        let why = match policy {
            Some(policy) if skip == Skip::Stalled => why_policy_is_stalled(policy),
            _ => skip.explanation().into(),
        };
        return Diagnosis { state: skip.to_string(), why };
    }

    let state = readiness.reason_text();
    if readiness.reason == Some(Reason::WaitingForToken) {
        return Diagnosis { state, why: "it has work, and the controller has published no reason to skip it".into() };
    }
    Diagnosis { state, why: readiness.message }
}

fn why_policy_is_stalled(policy: &GcPolicy) -> String {
    let conditions = policy.status.as_ref().map(|status| status.conditions.as_slice()).unwrap_or_default();
    let readiness = Readiness::of(conditions, "");
    format!("its policy cannot work ({}): {}", readiness.reason_text(), readiness.message)
}

/// Every condition but the three standard ones is a warning.
fn warnings_among(conditions: &[Condition]) -> Vec<String> {
    conditions
        .iter()
        .filter(|condition| ![READY, RECONCILING, STALLED].contains(&condition.type_.as_str()))
        .map(|condition| escape_control_chars(&format!("{}: {}", condition.reason, condition.message)))
        .collect()
}

fn render_node(explanation: &NodeExplanation) -> String {
    if explanation.shards.is_empty() {
        return format!(
            "{} has no shards: no GcPolicy's nodeSelector matches its labels, or no controller is running.",
            explanation.node
        );
    }
    explanation.shards.iter().map(render_shard).collect::<Vec<_>>().join("\n")
}

fn render_shard(shard: &ShardExplanation) -> String {
    let used = Bytes::from_api(shard.used_bytes);
    let protected = Bytes::from_api(shard.protected_bytes);
    let reclaimable = Bytes::from_api(shard.reclaimable_bytes);
    let mut lines = vec![
        format!("{}: {}: {}", shard.name, shard.diagnosis.state, shard.diagnosis.why),
        format!("  {used} used, {protected} protected, {reclaimable} reclaimable"),
    ];

    if let Some(job) = shard.next_job {
        let frees = Bytes::from_api(job.free_bytes);
        let seconds = job.work_milliseconds as f64 / 1000.0;
        lines.push(format!("  next job: {:?}, frees {frees} in about {seconds:.1}s", job.size));
    }
    if let Some(ranking) = &shard.ranking {
        lines.extend(render_ranking(ranking));
    }
    for warning in &shard.warnings {
        lines.push(format!("  warning: {warning}"));
    }
    lines.join("\n") + "\n"
}

/// The lines that give a shard's rank, and a table of the terms that add up to its score.
fn render_ranking(ranking: &Ranking) -> Vec<String> {
    let Ranking { rank, ranked_shards, time, weights, row } = ranking;
    let pressure = format_pressure(row.pressure_percent);
    let urgency = if row.urgent { "; urgent, so it goes ahead of every score" } else { "" };
    let mut lines = vec![
        format!("  pressure {pressure}, so the node may hold {} tokens", row.node_tokens),
        format!("  rank {rank} of {ranked_shards} with score {}, as of {time:.0}{urgency}", row.score),
    ];

    let terms = row.terms.parts(*weights).map(|part| {
        let points = part.points * POINTS_IN_FULL_SCORE;
        [part.name.into(), format!("{:.3}", part.term), part.weight.to_string(), format!("{points:.0}")]
    });
    for line in table(["TERM", "VALUE", "WEIGHT", "POINTS"], terms).lines() {
        lines.push(format!("    {line}"));
    }
    lines
}

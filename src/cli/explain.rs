//! `gleaner explain NODE`: why one node is or is not working.

use std::collections::HashMap;

use anyhow::bail;
use gleaner_crds::conditions::{READY, RECONCILING, STALLED, printable};
use gleaner_crds::policy::{Skip, Weights};
use gleaner_crds::shard::NextJob;
use gleaner_crds::{Bytes, CacheShard, GcPolicy, names};
use gleaner_daemon::cluster::{ClusterOptions, call};
use gleaner_daemon::output::{OutputOptions, table};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Node;
use kube::{Api, ResourceExt};
use serde::Serialize;

use super::overview::{self, percent};
use crate::scoreboard::{Row, Scoreboard};

#[derive(clap::Args, Debug)]
pub struct Options {
    /// The node, as `kubectl get nodes` shows it
    #[arg(value_parser = names::node)]
    node: String,
    #[command(flatten)]
    output: OutputOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(Serialize)]
struct Explanation {
    node: String,
    shards: Vec<Shard>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shard {
    name: String,
    policy: Option<String>,
    /// `Working`, or the reason for the skip.
    state: String,
    why: String,
    used_bytes: i64,
    protected_bytes: i64,
    reclaimable_bytes: i64,
    next_job: Option<NextJob>,
    /// Absent for a shard with no work.
    ranking: Option<Ranking>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Ranking {
    rank: usize,
    of: usize,
    time: Timestamp,
    weights: Weights,
    #[serde(flatten)]
    row: Row,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let client = options.cluster.connect().await?;
    let (policies, shards) = (overview::policies(&client).await?, overview::shards_on(&client, &options.node).await?);
    if shards.is_empty() && call(Api::<Node>::all(client.clone()).get_opt(&options.node)).await?.is_none() {
        bail!("there is no node {}: `kubectl get nodes` lists them", options.node);
    }
    let relevant = |policy: &&GcPolicy| shards.iter().any(|shard| shard.spec.policy == policy.metadata.name);
    let policies: Vec<&GcPolicy> = policies.iter().filter(relevant).collect();
    let boards = overview::scoreboards(&client, &policies).await?;
    let shards = shards.iter().map(|shard| explain(shard, &policies, &boards)).collect();
    Ok(options.output.print(&Explanation { node: options.node, shards }, render)?)
}

fn explain(shard: &CacheShard, policies: &[&GcPolicy], boards: &HashMap<String, Scoreboard>) -> Shard {
    let policy = policies.iter().find(|policy| shard.spec.policy == policy.metadata.name);
    let status = shard.current_status().cloned().unwrap_or_default();
    let ranking = policy.and_then(|policy| {
        // The scoreboard may be behind. The shard's own word that it has no work is newer.
        let board = boards.get(&policy.name_any()).filter(|_| status.next_job.is_some())?;
        let index = board.rows.iter().position(|row| *row.shard == shard.name_any())?;
        let weights = policy.spec.scheduling.weights;
        Some(Ranking {
            rank: index + 1,
            of: board.rows.len(),
            time: board.time,
            weights,
            row: board.rows[index].clone(),
        })
    });
    let own = overview::readiness(
        Some(&status.conditions),
        "its agent has not reported: check that gleaner-agent runs on the node",
    );
    let (state, why) = match (&shard.spec.policy, policy, ranking.as_ref().and_then(|ranking| ranking.row.skip)) {
        _ if status.active_jobs > 0 => own,
        (Some(name), None, _) => {
            (Skip::Stalled.to_string(), format!("it names the policy {name}, which does not exist"))
        }
        (_, Some(policy), Some(Skip::Stalled)) => {
            let (reason, message) = overview::readiness(policy.status.as_ref().map(|status| &status.conditions), "");
            (Skip::Stalled.to_string(), format!("its policy cannot work ({reason}): {message}"))
        }
        (.., Some(skip)) => (skip.to_string(), skip.explanation().into()),
        (.., None) if own.0 == "WaitingForToken" => {
            (own.0, "it has work, and the controller has published no reason to skip it".into())
        }
        _ => own,
    };
    let warnings =
        status.conditions.iter().filter(|condition| ![READY, RECONCILING, STALLED].contains(&&*condition.type_));
    Shard {
        name: shard.name_any(),
        policy: shard.spec.policy.clone(),
        used_bytes: status.used_bytes,
        protected_bytes: status.protected_bytes,
        reclaimable_bytes: ranking.as_ref().map_or(status.reclaimable_bytes, |ranking| ranking.row.reclaimable_bytes),
        next_job: status.next_job,
        warnings: warnings
            .map(|condition| printable(&format!("{}: {}", condition.reason, condition.message)))
            .collect(),
        state,
        why,
        ranking,
    }
}

fn render(explanation: &Explanation) -> String {
    if explanation.shards.is_empty() {
        return format!(
            "{} has no shards: no GcPolicy's nodeSelector matches its labels, or no controller is running.",
            explanation.node
        );
    }
    explanation.shards.iter().map(render_shard).collect::<Vec<_>>().join("\n")
}

fn render_shard(shard: &Shard) -> String {
    let [used, protected, reclaimable] =
        [shard.used_bytes, shard.protected_bytes, shard.reclaimable_bytes].map(Bytes::from_api);
    let mut lines = vec![
        format!("{}: {}: {}", shard.name, shard.state, shard.why),
        format!("  {used} used, {protected} protected, {reclaimable} reclaimable"),
    ];
    lines.extend(shard.next_job.map(|job| {
        let seconds = job.work_milliseconds as f64 / 1000.0;
        format!("  next job: {:?}, frees {} in about {seconds:.1}s", job.size, Bytes::from_api(job.free_bytes))
    }));
    if let Some(Ranking { rank, of, time, weights, row }) = &shard.ranking {
        let urgent = if row.urgent { "; urgent, so it goes ahead of every score" } else { "" };
        lines.push(format!(
            "  pressure {}, so the node may hold {} tokens",
            percent(row.pressure_percent),
            row.node_tokens
        ));
        lines.push(format!("  rank {rank} of {of} with score {}, as of {time:.0}{urgent}", row.score));
        let terms = row.terms.parts(*weights).map(|part| {
            [
                part.name.into(),
                format!("{:.3}", part.term),
                part.weight.to_string(),
                format!("{:.0}", part.points * 1000.0),
            ]
        });
        lines.extend(table(["TERM", "VALUE", "WEIGHT", "POINTS"], terms).lines().map(|line| format!("    {line}")));
    }
    lines.extend(shard.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.join("\n") + "\n"
}

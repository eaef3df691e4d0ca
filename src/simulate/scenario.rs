//! A fleet to replay, as a JSON or YAML file.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use gleaner_crds::manifest::{self, Content, yaml};
use gleaner_crds::policy::Scheduling;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const MAX_FILE_BYTES: u64 = 32 << 20;
const MAX_NODES: u64 = 100_000;
const MAX_SECONDS: u64 = 7 * 86_400;
const MAX_SEGMENTS: u64 = 20_000_000;
/// These two bound the time that a replay takes.
const MAX_TOKEN_SECONDS: u64 = 20_000_000;
const MAX_NODE_TOKEN_RESCORES: u64 = 20_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Scenario {
    /// Of this format.
    #[serde(default = "one")]
    pub version: u32,
    pub seconds: u32,
    pub fleet_tokens: u32,
    pub node_tokens: u32,
    pub segment_bytes: u64,
    pub disk_bytes_per_second: u64,
    pub job_bytes_per_second: u64,
    #[serde(default)]
    pub min_garbage_percent: f64,
    /// A job that moves more than this is heavy, and twice as fast on two tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heavy_job_bytes: Option<u64>,
    /// As in a policy.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub scheduling: Value,
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Node {
    pub name: String,
    #[serde(default)]
    pub zone: String,
    /// Of each segment.
    pub garbage_percent: Vec<f64>,
    /// For each minute. A list that is too short repeats.
    pub pressure_percent: Vec<f64>,
    /// How many nodes like this there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<u32>,
    /// How many times over each node holds those segments.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repeat: Option<u32>,
    /// It gets a new segment this often, with the shares of `garbagePercent` in turn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub new_segment_seconds: Option<u32>,
    /// Room left on its disk at the start. New segments take from it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub available_bytes: Option<u64>,
    /// How much more than plain local data its jobs have to move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_percent: Option<u16>,
    /// The cost that it reports until its first job has shown the truth.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guessed_cost_percent: Option<u16>,
}

fn one() -> u32 {
    1
}

impl Scenario {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let read = || Self::parse(&yaml::read_text(path, MAX_FILE_BYTES)?);
        read().with_context(|| path.display().to_string())
    }

    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let value = match serde_json::from_str::<Value>(text) {
            Ok(json) => json,
            Err(error) if text.len() as u64 > yaml::MAX_BYTES => {
                bail!("a scenario over 4 MiB must be JSON, and this is not: {error}")
            }
            Err(_) => match <[Value; 1]>::try_from(yaml::documents(text)?) {
                Ok([only]) => only,
                Err(all) => bail!("it holds {} documents, and a scenario is one", all.len()),
            },
        };
        ensure!(
            value.get("version").is_none_or(|version| version == 1),
            "version must be the number 1; for a later one, upgrade this command"
        );
        let scenario: Self = serde_path_to_error::deserialize(value).map_err(|error| anyhow::anyhow!("{error}"))?;
        scenario.check()?;
        Ok(scenario)
    }

    pub fn node_count(&self) -> u64 {
        self.nodes.iter().map(|node| u64::from(node.copies.unwrap_or(1))).sum()
    }

    pub(super) fn check(&self) -> anyhow::Result<()> {
        let seconds = u64::from(self.seconds);
        let segments = self.nodes.iter().fold(0u64, |total, node| {
            let arrivals = node.new_segment_seconds.map_or(0, |every| seconds / u64::from(every.max(1)));
            let each = (node.garbage_percent.len() as u64)
                .saturating_mul(node.repeat.unwrap_or(1).into())
                .saturating_add(arrivals);
            total.saturating_add(each.saturating_mul(node.copies.unwrap_or(1).into()))
        });
        within("seconds", seconds, 1, MAX_SECONDS)?;
        within("the number of nodes", self.node_count(), 1, MAX_NODES)?;
        within("the number of segments", segments, 0, MAX_SEGMENTS)?;
        within("segmentBytes", self.segment_bytes, 1, 1 << 38)?;
        within("diskBytesPerSecond", self.disk_bytes_per_second, 1, 1 << 50)?;
        within("jobBytesPerSecond", self.job_bytes_per_second, 1, 1 << 50)?;
        let is_percent = |value: &f64| (0.0..=100.0).contains(value);
        ensure!(is_percent(&self.min_garbage_percent), "minGarbagePercent must be from 0 to 100");
        for (index, node) in self.nodes.iter().enumerate() {
            for (field, values) in
                [("garbagePercent", &node.garbage_percent), ("pressurePercent", &node.pressure_percent)]
            {
                if let Some(wrong) = values.iter().find(|value| !is_percent(value)) {
                    bail!("nodes[{index}].{field} holds {wrong}, and must be from 0 to 100");
                }
            }
            ensure!(node.new_segment_seconds != Some(0), "nodes[{index}].newSegmentSeconds must be at least 1");
        }
        Ok(())
    }

    /// The scenario's own `scheduling` with `overrides` on top, checked as a policy's would be.
    pub fn scheduling(&self, overrides: &[Value]) -> anyhow::Result<Scheduling> {
        let mut block = json!({"fleetTokens": self.fleet_tokens, "nodeTokens": {"base": self.node_tokens}});
        [&self.scheduling]
            .into_iter()
            .chain(overrides)
            .filter(|patch| !patch.is_null())
            .for_each(|patch| json_patch::merge(&mut block, patch));
        let policy = json!({
            "apiVersion": "gleaner.dev/v1alpha1",
            "kind": "GcPolicy",
            "metadata": {"name": "simulated"},
            "spec": {"nodeSelector": {}, "scheduling": block, "shards": [{"name": "s", "hook": {"name": "s"}}]},
        });
        let scheduling = match manifest::admit(policy) {
            Content::Policy(policy) => policy.spec.scheduling,
            Content::Invalid(problems) => {
                let lines: Vec<String> =
                    problems.iter().map(|problem| problem.to_string().replacen("spec.", "", 1)).collect();
                bail!("{}", lines.join("; "))
            }
            _ => unreachable!("a policy was given"),
        };
        let seconds = u64::from(self.seconds);
        let rescores = seconds.div_ceil(scheduling.rescore_interval.0.as_secs());
        within("seconds times fleetTokens", seconds * scheduling.fleet_tokens as u64, 1, MAX_TOKEN_SECONDS)?;
        let node_tokens = self.node_count() * super::world::lanes(&scheduling) as u64;
        within(
            "nodes times nodeTokens times re-scores",
            node_tokens * rescores.max(seconds / 60),
            1,
            MAX_NODE_TOKEN_RESCORES,
        )?;
        within("nodes times nodeTokens", node_tokens, 1, 4 * MAX_NODES)?;
        Ok(scheduling)
    }
}

fn within(what: &str, value: u64, least: u64, most: u64) -> anyhow::Result<()> {
    ensure!((least..=most).contains(&value), "{what} is {value}, and must be from {least} to {most}");
    Ok(())
}

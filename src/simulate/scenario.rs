//! The scenario file, in JSON or YAML, which describes a fleet to replay.
//!
//! A scenario is checked when it is read, against limits that bound the memory and the time that a replay takes.

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use gleaner_crds::manifest::{self, Content, yaml};
use gleaner_crds::policy::Scheduling;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The only version of the format that there is.
pub const FORMAT_VERSION: u32 = 1;

const MAX_FILE_BYTES: u64 = 32 << 20;
const MAX_NODES: u64 = 100_000;
const MAX_SHARDS: u64 = 4 * MAX_NODES;
const MAX_SECONDS: u64 = 7 * 86_400;
const MAX_SEGMENTS: u64 = 20_000_000;
const MAX_SEGMENT_BYTES: u64 = 1 << 38;
const MAX_BYTES_PER_SECOND: u64 = 1 << 50;
/// This bounds the time that a replay spends on advancing jobs.
const MAX_TOKEN_SECONDS: u64 = 20_000_000;
/// This bounds the time that a replay spends on scoring shards.
const MAX_SHARD_RESCORES: u64 = 20_000_000;

/// A fleet, and the budgets and the time for which to replay it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Scenario {
    /// The version of this file format.
    #[serde(default = "default_version")]
    pub version: u32,
    /// How long to replay.
    pub seconds: u32,
    pub fleet_tokens: u32,
    pub node_tokens: u32,
    /// The size of every segment. One job compacts one segment.
    pub segment_bytes: u64,
    /// What a disk can move when the foreground workload leaves it idle.
    pub disk_bytes_per_second: u64,
    /// The most that a job can move on one token.
    pub job_bytes_per_second: u64,
    /// A segment with less garbage than this is left alone.
    #[serde(default)]
    pub min_garbage_percent: f64,
    /// A job that moves more than this is heavy, and is twice as fast on two tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heavy_job_bytes: Option<u64>,
    /// Any part of a policy's `spec.scheduling`.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub scheduling: Value,
    pub nodes: Vec<Node>,
}

/// One node of a scenario, or several that are alike.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Node {
    pub name: String,
    /// The node's failure domain.
    #[serde(default)]
    pub zone: String,
    /// The garbage in each of the node's segments.
    pub garbage_percent: Vec<f64>,
    /// The foreground workload's pressure in each minute. A list that is too short repeats.
    pub pressure_percent: Vec<f64>,
    /// How many nodes like this there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<u32>,
    /// How many times over the node holds the segments of `garbage_percent`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repeat: Option<u32>,
    /// The node gets a new segment this often. New segments take the values of `garbage_percent` in turn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub new_segment_seconds: Option<u32>,
    /// The room left on the node's disk at the start. The garbage in new segments uses it up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub available_bytes: Option<u64>,
    /// How much the node's jobs have to move, as a percentage of what they would move for plain local data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_percent: Option<u16>,
    /// The cost that the node reports until its first job has shown the true one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guessed_cost_percent: Option<u16>,
}

fn default_version() -> u32 {
    FORMAT_VERSION
}

impl Scenario {
    /// Reads and checks the scenario in a file, or on standard input if `path` is `-`.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let file_name = || path.display().to_string();
        let text = yaml::read_text(path, MAX_FILE_BYTES).with_context(file_name)?;
        Self::parse(&text).with_context(file_name)
    }

    /// Parses and checks a scenario. Its `scheduling` is checked later, by [`Scenario::scheduling_with`].
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let document = parse_json_or_yaml(text)?;
        // The version is checked first, since a later format may have fields that this one would refuse.
        ensure!(
            document.get("version").is_none_or(|version| version == FORMAT_VERSION),
            "version must be the number 1; for a later one, upgrade this command"
        );
        let scenario: Self = serde_path_to_error::deserialize(document).map_err(|error| anyhow!("{error}"))?;
        scenario.validate()?;
        Ok(scenario)
    }

    /// The garbage in a segment of which `garbage_percent` is garbage.
    pub(super) fn garbage_bytes(&self, garbage_percent: f64) -> u64 {
        (self.segment_bytes as f64 * garbage_percent / 100.0) as u64
    }

    fn node_count(&self) -> u64 {
        self.nodes.iter().map(|node| u64::from(node.copy_count())).sum()
    }

    /// The segments that the fleet has at the start, and all those that arrive later.
    fn segment_count(&self) -> u64 {
        self.nodes.iter().map(|node| node.segment_count(self.seconds)).fold(0, u64::saturating_add)
    }

    /// Checks everything but the token budgets and `scheduling`.
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure_within("seconds", self.seconds.into(), 1..=MAX_SECONDS)?;
        ensure_within("the number of nodes", self.node_count(), 1..=MAX_NODES)?;
        ensure_within("the number of segments", self.segment_count(), 0..=MAX_SEGMENTS)?;
        ensure_within("segmentBytes", self.segment_bytes, 1..=MAX_SEGMENT_BYTES)?;
        ensure_within("diskBytesPerSecond", self.disk_bytes_per_second, 1..=MAX_BYTES_PER_SECOND)?;
        ensure_within("jobBytesPerSecond", self.job_bytes_per_second, 1..=MAX_BYTES_PER_SECOND)?;
        ensure!(is_percent(self.min_garbage_percent), "minGarbagePercent must be from 0 to 100");

        for (index, node) in self.nodes.iter().enumerate() {
            ensure_percents(index, "garbagePercent", &node.garbage_percent)?;
            ensure_percents(index, "pressurePercent", &node.pressure_percent)?;
            ensure!(node.new_segment_seconds != Some(0), "nodes[{index}].newSegmentSeconds must be at least 1");
        }
        Ok(())
    }

    /// The settings to replay with: the scenario's budgets, then its `scheduling`, then each of `overrides` on top.
    /// The result is checked and given its defaults, as a policy's would be.
    pub fn scheduling_with(&self, overrides: &[Value]) -> anyhow::Result<Scheduling> {
        let mut merged = json!({"fleetTokens": self.fleet_tokens, "nodeTokens": {"base": self.node_tokens}});
        for patch in std::iter::once(&self.scheduling).chain(overrides) {
            if !patch.is_null() {
                json_patch::merge(&mut merged, patch);
            }
        }

        let scheduling = admit_scheduling(&merged)?;
        self.ensure_replay_is_bounded(&scheduling)?;
        Ok(scheduling)
    }

    fn ensure_replay_is_bounded(&self, scheduling: &Scheduling) -> anyhow::Result<()> {
        let seconds = u64::from(self.seconds);
        let token_seconds = seconds * scheduling.fleet_tokens as u64;
        ensure_within("seconds times fleetTokens", token_seconds, 1..=MAX_TOKEN_SECONDS)?;

        // The oracle ranks every node once a minute, however long `rescoreInterval` is.
        let rescores = seconds.div_ceil(scheduling.rescore_interval.0.as_secs()).max(seconds / 60);
        let shards = self.node_count() * max_jobs_per_node(scheduling) as u64;
        ensure_within("nodes times nodeTokens times re-scores", shards * rescores, 1..=MAX_SHARD_RESCORES)?;
        ensure_within("nodes times nodeTokens", shards, 1..=MAX_SHARDS)
    }
}

impl Node {
    pub fn copy_count(&self) -> u32 {
        self.copies.unwrap_or(1)
    }

    pub fn repeat_count(&self) -> u32 {
        self.repeat.unwrap_or(1)
    }

    /// The garbage in the new segment that is due at `second`. Returns `None` if the node gets no new segments.
    pub fn new_segment_garbage_percent(&self, second: u32) -> Option<f64> {
        let segment_number = (second / self.new_segment_seconds?) as usize;
        let index = segment_number.checked_rem(self.garbage_percent.len())?;
        Some(self.garbage_percent[index])
    }

    /// How many segments all the copies of this node have had after `seconds`.
    fn segment_count(&self, seconds: u32) -> u64 {
        let at_start = (self.garbage_percent.len() as u64).saturating_mul(self.repeat_count().into());
        let arrivals = self.new_segment_seconds.map_or(0, |interval| seconds / interval.max(1));
        at_start.saturating_add(arrivals.into()).saturating_mul(self.copy_count().into())
    }
}

/// The most jobs that can ever run at once on one node. A tuner may raise a node's budget as far as its `maxBase`.
pub fn max_jobs_per_node(scheduling: &Scheduling) -> usize {
    scheduling.tuner.as_ref().map_or(scheduling.node_tokens.base, |tuner| tuner.max_base) as usize
}

fn parse_json_or_yaml(text: &str) -> anyhow::Result<Value> {
    let json_error = match serde_json::from_str(text) {
        Ok(document) => return Ok(document),
        Err(error) => error,
    };
    if text.len() as u64 > yaml::MAX_BYTES {
        bail!("a scenario over 4 MiB must be JSON, and this is not: {json_error}");
    }

    let mut documents = yaml::parse_documents(text)?;
    ensure!(documents.len() == 1, "it holds {} documents, and a scenario is one", documents.len());
    Ok(documents.remove(0))
}

/// Applies the API server's defaults and rules to a `scheduling` block, by wrapping it in a minimal policy.
fn admit_scheduling(scheduling: &Value) -> anyhow::Result<Scheduling> {
    let policy = json!({
        "apiVersion": "gleaner.dev/v1alpha1",
        "kind": "GcPolicy",
        "metadata": {"name": "simulated"},
        "spec": {"nodeSelector": {}, "scheduling": scheduling, "shards": [{"name": "s", "hook": {"name": "s"}}]},
    });
    match manifest::check_object(policy) {
        Content::Policy(policy) => Ok(policy.spec.scheduling),
        Content::Invalid(errors) => {
            // A scenario has no `spec`, so that is left out of each field's path.
            let messages: Vec<String> = errors.iter().map(|error| error.to_string().replacen("spec.", "", 1)).collect();
            bail!("{}", messages.join("; "))
        }
        Content::Shard(_) | Content::Foreign => unreachable!("a policy was given"),
    }
}

fn ensure_within(what: &str, value: u64, allowed: RangeInclusive<u64>) -> anyhow::Result<()> {
    ensure!(allowed.contains(&value), "{what} is {value}, and must be from {} to {}", allowed.start(), allowed.end());
    Ok(())
}

fn ensure_percents(node_index: usize, field: &str, values: &[f64]) -> anyhow::Result<()> {
    for value in values {
        ensure!(is_percent(*value), "nodes[{node_index}].{field} holds {value}, and must be from 0 to 100");
    }
    Ok(())
}

fn is_percent(value: f64) -> bool {
    (0.0..=100.0).contains(&value)
}

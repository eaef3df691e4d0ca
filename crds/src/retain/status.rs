//! How retain stands, for a shard and for a source.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How retain stands on one shard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RetainStatus {
    /// The cycle whose filter it has, or has refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub session: Option<String>,
    /// What it is doing with that filter.
    pub state: RetainState,
    /// Files that the filter would have moved to the trash and that are not there yet.
    pub orphans: i64,
    /// Their size.
    pub orphan_bytes: i64,
    /// Files in the trash.
    pub trash_files: i64,
    /// Their size.
    pub trash_bytes: i64,
    /// While it needs one, the value of the gleaner.dev/approve-retain annotation that lets the sweep go ahead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub approval: Option<String>,
    /// The cycle that was current at the last restore. Its filter is not used again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub revoked_session: Option<String>,
    /// The latest value of the gleaner.dev/restore annotation that has been served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub handled_restore: Option<String>,
    /// Files that it left in the trash. While there are any and the annotation stays, the trash is not emptied.
    #[serde(default)]
    pub unrestored_files: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RetainState {
    #[default]
    NoFilter,
    Refused,
    Counting,
    NeedsApproval,
    Sweeping,
    Swept,
    Restoring,
    Restored,
}

/// The latest cycle of one source, over all the shards that name it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cycle {
    /// The source.
    #[schemars(length(max = 63))]
    pub source: String,
    /// The cycle's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub session: Option<String>,
    /// How far it has got.
    pub phase: CyclePhase,
    /// Why it failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub message: Option<String>,
    /// When it began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// How long it took until every filter was built.
    pub build_milliseconds: i64,
    /// Keys read so far.
    pub keys: i64,
    /// Those of them that are for nodes which take no part in this cycle.
    pub unused_keys: i64,
    /// Workers that answered. With none deployed, the controller's own is the one.
    pub workers: i32,
    /// The size of all the filters.
    pub filter_bytes: i64,
    /// Shards that have been given a filter.
    pub published: i32,
    /// Shards that get none in this cycle.
    pub skipped: i32,
    /// The first twenty of those.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20))]
    pub skipped_nodes: Vec<SkippedNode>,
    /// How many of this policy's shards are in each state.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub shards: BTreeMap<String, i32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CyclePhase {
    #[default]
    Waiting,
    Reading,
    Building,
    Publishing,
    Complete,
    Failed,
}

/// A node that got no filter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SkippedNode {
    /// The node.
    #[schemars(length(max = 253))]
    pub node: String,
    /// Why.
    #[schemars(length(max = 1024))]
    pub reason: String,
}

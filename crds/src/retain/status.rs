//! Retain's part of each status: an agent's report on one shard, and the controller's report on one source.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What retain is doing on one shard, and what is in the shard's trash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RetainStatus {
    /// `session` names the retain cycle whose filter the shard has, or has refused. The field is absent until a filter
    /// has been published for the shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub session: Option<String>,
    /// `state` says what retain is doing on the shard. `NoFilter`: the shard has no filter yet. `Refused`: the filter
    /// could not be fetched, is not trusted or is too old. `Counting`: the agent is counting orphans. `Counted`:
    /// the count is complete, and nothing is moved because the shard is in a dry run, observing or suspended.
    /// `NeedsApproval`: the sweep would remove too much or the listing does not seem to match, and a person must decide.
    /// `Sweeping`: jobs are moving orphans to the trash.
    /// `Swept`: the sweep is over, or found no orphans. `Restoring`: the trash is being restored. `Restored`: a restore
    /// has ended, and the shard waits for a new filter.
    pub state: RetainState,
    /// `orphans` is the number of files or blobs that the current filter does not list and that are still to be moved
    /// to the trash. The number is 0 until the agent has counted the whole shard.
    pub orphans: i64,
    /// `orphanBytes` is the size of the files or blobs that are still to be moved to the trash, in bytes.
    pub orphan_bytes: i64,
    /// `orphanSample` names up to ten of the orphans, drawn evenly from all of them. The command
    /// `gleaner-agent orphans` prints the whole list. The field is absent once the sweep is over.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10), inner(length(max = 256)))]
    pub orphan_sample: Vec<String>,
    /// `missingKeys` is an estimate of how many of the keys that are listed for the shard match no file or blob.
    #[serde(default)]
    pub missing_keys: i64,
    /// `missingKeySample` names some of the listed keys that match no file or blob. The agent finds them among a small
    /// sample of the listing, so the field can be absent although `missingKeys` is not 0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10), inner(length(max = 256)))]
    pub missing_key_sample: Vec<String>,
    /// `heldFiles` is the number of files or blobs in the trash that are not deleted because they are pinned, or because
    /// the current filter has their keys. About `falsePositivePercent` of the trash is held by chance, until the next cycle.
    #[serde(default)]
    pub held_files: i64,
    /// `trashFiles` is the number of files or blobs in the shard's trash.
    pub trash_files: i64,
    /// `trashBytes` is the size of the files or blobs in the shard's trash, in bytes.
    pub trash_bytes: i64,
    /// `approval` is the value to give the CacheShard's annotation `gleaner.dev/approve-retain` in order to let the
    /// sweep go ahead. The field is present only while the sweep waits for approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub approval: Option<String>,
    /// `checkedSession` names the latest retain cycle whose filter had no more of the trash than false positives explain.
    /// The value has the form of `approval`. The agent keeps that finding here,
    /// because it cannot be made again once jobs have deleted the rest of the trash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub checked_session: Option<String>,
    /// `observedSession` names the latest retain cycle whose result the shard showed in a dry run or while observing.
    /// No job uses that cycle's filter, because the source may have been corrected since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub observed_session: Option<String>,
    /// `observedFilter` is a hash of the filter of `observedSession`. An approval for that cycle also holds for the cycle
    /// that follows the dry run, if the listing has not changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub observed_filter: Option<String>,
    /// `revokedSession` names the retain cycle that was current when the trash was last restored. The shard never uses
    /// the named cycle's filter again. The field is absent if there has been no restore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub revoked_session: Option<String>,
    /// `handledRestore` is the latest value of the CacheShard's annotation `gleaner.dev/restore` for which the agent
    /// has restored the trash. The field is absent if there has been no restore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub handled_restore: Option<String>,
    /// `unrestoredFiles` is the number of files or blobs that the last restore had to leave in the trash. The trash is
    /// not emptied while any are left and the annotation `gleaner.dev/restore` remains.
    #[serde(default)]
    pub unrestored_files: i64,
    /// `directoryId` is a hash of the identity of the shard's directory. Two nodes that report the same value may have
    /// mounted one directory, so the controller has each of them check for the other's files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub directory_id: Option<String>,
}

/// What retain is doing on a shard. [`RetainStatus::state`] explains each value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RetainState {
    #[default]
    NoFilter,
    Refused,
    Counting,
    Counted,
    NeedsApproval,
    Sweeping,
    Swept,
    Restoring,
    Restored,
}

/// Each item of `retain` describes the latest cycle of one source. A cycle reads the source once, and builds a filter
/// for each shard that is due, whichever policy the shard is under.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cycle {
    /// `source` is the name of the retain source that the cycle reads.
    #[schemars(length(max = 63))]
    pub source: String,
    /// `session` is the cycle's unique name, which each shard that gets a filter shows in its own
    /// `status.retain.session`. The field is absent until a cycle has begun.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub session: Option<String>,
    /// `phase` says how far the cycle has got. `Waiting`: no cycle has begun. `Reading`: the controller is reading keys
    /// from the source. `Building`: the workers are building filters. `Publishing`: the controller is announcing the
    /// filters to the shards. `Complete`: the cycle has ended, although some shards may have been skipped. `Failed`:
    /// the cycle was given up.
    pub phase: CyclePhase,
    /// `message` says why the cycle failed. The field is absent unless the cycle has failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub message: Option<String>,
    /// `startTime` is when the cycle began. The field is absent until a cycle has begun.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,
    /// `buildMilliseconds` is how long the cycle took to read the source and build every filter, in milliseconds. The
    /// value is 0 until the filters are built.
    pub build_milliseconds: i64,
    /// `keys` is the number of keys that the cycle has read from the source so far.
    pub keys: i64,
    /// `unusedKeys` is the number of keys that the source listed for nodes which take no part in the cycle.
    pub unused_keys: i64,
    /// `workers` is the number of retain workers that build the cycle's filters. Where no workers are deployed, the
    /// controller builds the filters and counts as one worker.
    pub workers: i32,
    /// `filterBytes` is the total size of the filters that the cycle has built, in bytes.
    pub filter_bytes: i64,
    /// `published` is the number of shards that the cycle has given a filter, across all policies.
    pub published: i32,
    /// `skipped` is the number of shards that were due for a filter and got none from the cycle, across all policies.
    pub skipped: i32,
    /// `skippedNodes` gives the node and the reason for each of the first twenty shards that got no filter from the
    /// cycle.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20))]
    pub skipped_nodes: Vec<SkippedNode>,
    /// `shards` counts this policy's shards that use the source. Each key is a value of a CacheShard's
    /// `status.retain.state`, such as `Swept`, and each value is a number of shards.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub shards: BTreeMap<String, i32>,
}

/// How far a cycle has got. [`Cycle::phase`] explains each value.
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

/// Each item of `skippedNodes` describes one shard that got no filter from the cycle.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SkippedNode {
    /// `node` is the name of the node whose shard got no filter.
    #[schemars(length(max = 253))]
    pub node: String,
    /// `reason` is a message that says why the shard got no filter.
    #[schemars(length(max = 1024))]
    pub reason: String,
}

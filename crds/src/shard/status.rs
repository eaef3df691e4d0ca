//! What an agent reports about a shard.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{StoreStatus, TrimProgress};
use crate::Bytes;
use crate::conditions::{self, Condition, Reason};
use crate::retain::RetainStatus;

/// What the node's agent last saw. It writes only changes that matter, so sizes may lag by a few percent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheShardStatus {
    /// The generation that this status describes.
    #[serde(default = "conditions::unobserved")]
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled`, then any warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Allocated bytes in the shard.
    #[serde(default)]
    pub used_bytes: i64,
    /// Bytes that may not be removed: young, pinned or in use.
    #[serde(default)]
    pub protected_bytes: i64,
    /// Bytes that the limits ask to have removed now.
    #[serde(default)]
    pub reclaimable_bytes: i64,
    /// Bytes given back since the CacheShard was created.
    #[serde(default)]
    pub reclaimed_bytes: i64,
    /// Bytes that do not fit the layout, and are left alone.
    #[serde(default)]
    pub unrecognized_bytes: i64,
    /// The sizes above, rounded for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub display: Option<Display>,
    /// Jobs running now.
    #[serde(default)]
    pub active_jobs: i32,
    /// What the next job would free and cost. Absent when there is nothing to do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_job: Option<NextJob>,
    /// The agent process that wrote this status.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64))]
    pub agent: String,
    /// That process's answer to the latest token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// The load on the disk, where 80 is hot. It is kept up to date only while there is work to do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pressure_percent: Option<i32>,
    /// The block devices under the shard, as node_exporter names them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 64)))]
    pub devices: Vec<String>,
    /// The filesystem under the shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filesystem: Option<Filesystem>,
    /// The path that this shard holds. Another shard that overlaps it stalls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub held_path: Option<String>,
    /// Which signs of use the agent can see on this filesystem, and so what `minAge` protects.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub guarantee: Option<String>,
    /// When a job last finished all that there was to do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_completion_time: Option<Time>,
    #[serde(flatten)]
    pub details: DriverStatus,
    /// The latest value of the gleaner.dev/run-now annotation that has been served.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub handled_run_request: Option<String>,
}

impl CacheShardStatus {
    /// Whether the agent has surveyed the shard and can run its jobs.
    pub fn is_surveyed(&self) -> bool {
        let ready = self.conditions.iter().find(|condition| condition.type_ == conditions::READY);
        ready.is_some_and(|ready| ready.status == "True" || conditions::reason_of(ready) == Reason::BelowQuorum)
    }
}

/// The sections of a shard's status that one driver, or retain, fills in. The agent writes them as the driver reports them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DriverStatus {
    /// Where trimming stands, so that it resumes after a restart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trim: Option<TrimProgress>,
    /// How the store stands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<StoreStatus>,
    /// How retain stands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<RetainStatus>,
}

/// Sizes rounded for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Display {
    /// `usedBytes`.
    #[schemars(length(max = 16))]
    pub used: String,
    /// `reclaimableBytes`.
    #[schemars(length(max = 16))]
    pub reclaimable: String,
    /// `reclaimedBytes`.
    #[schemars(length(max = 16))]
    pub reclaimed: String,
}

impl Display {
    pub fn of(used: i64, reclaimable: i64, reclaimed: i64) -> Self {
        let [used, reclaimable, reclaimed] = [used, reclaimable, reclaimed].map(|n| Bytes::from_api(n).to_string());
        Self { used, reclaimable, reclaimed }
    }
}

/// What the next job would free and cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NextJob {
    /// The bytes that it would free.
    pub free_bytes: i64,
    /// How long it would take on an idle disk.
    pub work_milliseconds: i64,
    /// A heavy job takes two tokens, and a light one starts no cooldown.
    pub size: JobSize,
    /// Whether a heavy job can be cut down to run on one token.
    pub divisible: bool,
    /// Its cost to the fleet against plain local work, which is 100. More for replicated or erasure-coded data.
    pub cost_percent: i32,
    /// The pressure that one such job adds to its disk, as last measured.
    #[serde(default = "NextJob::unmeasured_load")]
    pub load_percent: i32,
}

impl NextJob {
    fn unmeasured_load() -> i32 {
        50
    }
}

impl Default for NextJob {
    fn default() -> Self {
        Self {
            free_bytes: 0,
            work_milliseconds: 0,
            size: JobSize::Medium,
            divisible: true,
            cost_percent: 100,
            load_percent: Self::unmeasured_load(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum JobSize {
    Light,
    #[default]
    Medium,
    Heavy,
}

/// An agent's answer to a token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    /// The token's id.
    pub token: i64,
    /// Rises while the job runs, to show that the agent is alive.
    pub heartbeat: i32,
    /// How the job ended. Setting it gives the token back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Outcome {
    // The job did its share of the work.
    Finished,
    // The disk was hot, or stayed hot through a pause.
    Hot,
    // The cache's owner holds its lock.
    Locked,
    // The token was revoked or expired, the spec changed, or the agent is stopping.
    Interrupted,
    Failed,
}

/// The filesystem under a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Filesystem {
    /// Used plus available, as `df` counts.
    pub capacity_bytes: i64,
    /// What an unprivileged program may still write.
    pub available_bytes: i64,
}

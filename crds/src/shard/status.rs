//! A CacheShard's status, which only the agent on the shard's node writes.
//!
//! The status is how an agent talks to the controller: it asks for a token with [`NextJob`], and answers one with
//! [`Claim`].

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{StoreStatus, TrimProgress};
use crate::Bytes;
use crate::conditions::{self, Condition, Reason};
use crate::retain::RetainStatus;

/// `status` is the latest report on the shard from the node's agent. The agent writes only changes that matter, so
/// sizes may lag by a few percent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheShardStatus {
    /// `observedGeneration` is the `metadata.generation` of the CacheShard that the status describes. The value is -1
    /// until an agent first reports.
    #[serde(default = "conditions::unobserved_generation")]
    pub observed_generation: i64,
    /// `conditions` says whether the shard works. `Ready` is true while the shard works, which includes waiting for a
    /// token. `Reconciling` is true while the shard is expected to become ready without help, and `Stalled` is true
    /// when a person must change something. Any further conditions are warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// `usedBytes` is the space allocated to the shard's data, in bytes.
    #[serde(default)]
    pub used_bytes: i64,
    /// `protectedBytes` is the size of the shard's data that may not be evicted, in bytes. Data is protected while
    /// pinned, in use, used within `eviction.minAge`, or in a store's trash.
    #[serde(default)]
    pub protected_bytes: i64,
    /// `reclaimableBytes` is the space that the shard's jobs would give back now, in bytes, under the shard's limits.
    #[serde(default)]
    pub reclaimable_bytes: i64,
    /// `reclaimedBytes` is the space that the shard's jobs have given back since the CacheShard was created, in bytes.
    #[serde(default)]
    pub reclaimed_bytes: i64,
    /// `unrecognizedBytes` is the size of the files that do not fit the shard's `directory.layout`, in bytes. Such
    /// files are never evicted.
    #[serde(default)]
    pub unrecognized_bytes: i64,
    /// `display` holds the shard's used, reclaimable and reclaimed sizes as rounded text, for the columns of
    /// `kubectl get`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub display: Option<Display>,
    /// `activeJobs` is the number of jobs running on the shard, which is 0 or 1.
    #[serde(default)]
    pub active_jobs: i32,
    /// `nextJob` estimates what the shard's next job would free and cost, and the controller scores the shard by the
    /// estimate. The field is absent when the shard has nothing to do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_job: Option<NextJob>,
    /// `agent` identifies the agent process that wrote the status. The value changes whenever the agent restarts.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 64))]
    pub agent: String,
    /// `claim` is the agent's answer to the latest token that the controller offered to the shard. The field is absent
    /// until the current agent process has answered a token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// `pressurePercent` says how busy the agent finds the shard's disk, from 0 to 100, where 80 and above is hot. The
    /// value is kept up to date only while the shard has work, and is absent when the agent has no reading.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pressure_percent: Option<i32>,
    /// `devices` lists the block devices under the shard, by the names that node_exporter uses. The controller picks
    /// the shard's Prometheus series by the device names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 64)))]
    pub devices: Vec<String>,
    /// `filesystem` gives the size and the free space of the filesystem that holds the shard. The field is absent for a
    /// hook, and for a store in a bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filesystem: Option<Filesystem>,
    /// `heldPath` is the path that the agent has opened for the shard, and is absent if the agent has opened none. A
    /// `directory` or `store` shard has its held path to itself, and another such shard with an overlapping path
    /// stalls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub held_path: Option<String>,
    /// `guarantee` is a sentence that says which kinds of use the agent can see on the shard, and so what
    /// `eviction.minAge` protects. The field is absent for a `trim` or `hook` shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub guarantee: Option<String>,
    /// `lastCompletionTime` is when a job last finished all of the shard's work. The field is absent until a job has
    /// done so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_completion_time: Option<Time>,
    #[serde(flatten)]
    pub details: DriverStatus,
    /// `handledRunRequest` is the latest value of the annotation `gleaner.dev/run-now` that the shard has finished
    /// serving. If both the shard and its policy have had the annotation, the field holds both values, separated by a
    /// space. The field is absent until a run has been requested.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub handled_run_request: Option<String>,
}

impl CacheShardStatus {
    /// Whether the agent has surveyed the shard and can run its jobs.
    ///
    /// A store that is below its pool's quorum is not `Ready`, but its jobs go on.
    pub fn is_surveyed(&self) -> bool {
        let ready = self.conditions.iter().find(|condition| condition.type_ == conditions::READY);
        ready.is_some_and(|ready| ready.status == "True" || conditions::reason_of(ready) == Reason::BelowQuorum)
    }
}

/// The sections of a shard's status that one driver, or retain, fills in. The agent writes them as the driver reports
/// them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DriverStatus {
    /// `trim` records the progress of a `trim` shard, so that a pass resumes after a restart. The field is absent for
    /// other drivers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trim: Option<TrimProgress>,
    /// `store` gives the address and the contents of a `store` shard. The field is absent for other drivers, and until
    /// the store is serving.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<StoreStatus>,
    /// `retain` says what the shard is doing with its retain filter, and what is in the shard's trash. The field is
    /// absent if the shard does not use retain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<RetainStatus>,
}

/// The sizes in a policy's or a shard's status, as rounded text for the columns of `kubectl get`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Display {
    /// `used` is `status.usedBytes` as rounded text, such as `1.5 GiB`.
    #[schemars(length(max = 16))]
    pub used: String,
    /// `reclaimable` is `status.reclaimableBytes` as rounded text, such as `1.5 GiB`.
    #[schemars(length(max = 16))]
    pub reclaimable: String,
    /// `reclaimed` is `status.reclaimedBytes` as rounded text, such as `1.5 GiB`.
    #[schemars(length(max = 16))]
    pub reclaimed: String,
}

impl Display {
    /// Rounds the three byte counts of a status.
    pub fn from_bytes(used_bytes: i64, reclaimable_bytes: i64, reclaimed_bytes: i64) -> Self {
        let rounded = |bytes| Bytes::from_api(bytes).to_string();
        Self { used: rounded(used_bytes), reclaimable: rounded(reclaimable_bytes), reclaimed: rounded(reclaimed_bytes) }
    }
}

/// What a shard's next job would free and cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NextJob {
    /// `freeBytes` is the space that the next job would free, in bytes.
    pub free_bytes: i64,
    /// `workMilliseconds` is how long the next job would take on an idle disk, in milliseconds.
    pub work_milliseconds: i64,
    /// `size` says how the controller budgets the next job. A `Light` job takes one token and starts no cooldown. A
    /// `Medium` job takes one token, and a `Heavy` job up to two. Both start the node's `scheduling.cooldown`.
    pub size: JobSize,
    /// `divisible` is true if a heavy job can be cut down to run on one token. Otherwise a heavy job waits for two
    /// tokens, or takes the whole of a budget of one.
    pub divisible: bool,
    /// `costPercent` is what the next job costs the fleet, as a percentage of plain local work. The cost is above 100
    /// for replicated or erasure-coded data, which lowers the shard's score.
    pub cost_percent: i32,
    /// `loadPercent` is the pressure, from 0 to 100, that one of the shard's jobs added to the disk when last measured.
    /// The value is 50 until a job has been measured.
    #[serde(default = "NextJob::unmeasured_load_percent")]
    pub load_percent: i32,
}

impl NextJob {
    fn unmeasured_load_percent() -> i32 {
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
            load_percent: Self::unmeasured_load_percent(),
        }
    }
}

/// How the controller budgets a job. [`NextJob::size`] explains each value.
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
    /// `token` is the ID of the token that the agent is answering, as written in the node's Lease.
    pub token: i64,
    /// `heartbeat` is a counter that the agent raises while holding the token, to show that the agent is alive. The
    /// controller revokes the token if the counter stops.
    pub heartbeat: i32,
    /// `outcome` says how the job ended, and gives the token back. The field is absent while the agent holds the token.
    /// `Finished` means that the job did its share of the work. `Hot` means that the disk was hot, or stayed hot
    /// through a pause. `Locked` means that another program held the cache's lock. `Interrupted` means that the token
    /// was revoked or expired, the spec changed, the work was gone, or the agent was stopping. `Failed` means that the
    /// job met an error.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
}

/// How a job ended. [`Claim::outcome`] explains each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Outcome {
    Finished,
    Hot,
    Locked,
    Interrupted,
    Failed,
}

/// The size and the free space of the filesystem under a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Filesystem {
    /// `capacityBytes` is the filesystem's size, in bytes: the used space plus the available space, as `df` counts.
    pub capacity_bytes: i64,
    /// `availableBytes` is the space on the filesystem that an unprivileged program may still write, in bytes.
    pub available_bytes: i64,
}

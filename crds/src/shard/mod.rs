//! CacheShard: one thing to look after on one node.

mod config;
mod directory;
mod driver;
mod eviction;
mod hook;
mod hot_when;
mod pins;
mod status;
mod store;
mod trim;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use config::{HostPath, ShardConfig};
pub use directory::{Directory, Layout};
pub use driver::DriverConfig;
pub use eviction::Eviction;
pub use hook::Hook;
pub use hot_when::{HOT_PERCENT, HotWhen, WARM_PERCENT};
pub use pins::Pins;
pub use status::{CacheShardStatus, Claim, Display, DriverStatus, Filesystem, JobSize, NextJob, Outcome};
pub use store::{EvictionOrder, Rebalance, Scope, SegmentChoice, Store, StoreGc, StoreStatus, Tenant, TenantUsage};
pub use trim::{Trim, TrimProgress};

use crate::names;
use crate::retain::Audience;

/// One thing to look after on one node.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "gleaner.dev",
    version = "v1alpha1",
    kind = "CacheShard",
    shortname = "shard",
    shortname = "shards",
    category = "gleaner",
    status = "CacheShardStatus",
    derive = "PartialEq",
    selectable = ".spec.nodeName",
    selectable = ".spec.policy",
    doc = "A CacheShard is one thing that Gleaner looks after on one node. A GcPolicy stamps them out.",
    printcolumn(name = "Node", type_ = "string", json_path = ".spec.nodeName"),
    printcolumn(name = "Policy", type_ = "string", json_path = ".spec.policy", priority = "1"),
    printcolumn(name = "Path", type_ = "string", json_path = ".spec.path", priority = "1"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.display.used"),
    printcolumn(name = "Reclaimable", type_ = "string", json_path = ".status.display.reclaimable"),
    printcolumn(name = "Reclaimed", type_ = "string", json_path = ".status.display.reclaimed"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].message")
)]
#[serde(rename_all = "camelCase")]
pub struct CacheShardSpec {
    /// The node. It cannot be changed.
    #[schemars(length(min = 1, max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self == oldSelf",
        "message": "nodeName cannot be changed: create a new CacheShard",
    }]))]
    pub node_name: String,
    /// The GcPolicy that schedules it. Shards with none share one budget, with the default scheduling.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub policy: Option<String>,
    /// Stops all jobs, emergency ones too.
    #[serde(default)]
    pub suspend: bool,
    /// Surveys and scores, but runs no job.
    #[serde(default)]
    pub observe: bool,
    /// Takes tokens and reports, but changes nothing.
    #[serde(default)]
    pub dry_run: bool,
    #[serde(flatten)]
    pub config: ShardConfig,
}

impl CacheShardSpec {
    /// Whether jobs may change anything.
    pub fn allows_changes(&self) -> bool {
        !self.suspend && !self.observe && !self.dry_run
    }
}

impl CacheShard {
    /// The status, if it describes the present spec.
    pub fn current_status(&self) -> Option<&CacheShardStatus> {
        self.status.as_ref().filter(|status| Some(status.observed_generation) == self.metadata.generation)
    }

    /// The policy that stamped it out. One written by hand has none, and is never changed or removed.
    pub fn owner(&self) -> Option<&str> {
        let mut owners = self.metadata.owner_references.iter().flatten();
        let ours = owners.find(|owner| owner.kind == "GcPolicy" && owner.api_version.starts_with("gleaner.dev/"));
        ours.filter(|owner| owner.controller == Some(true)).map(|owner| owner.name.as_str())
    }

    /// The label selector for all the shards of the policy entry that it comes from.
    pub fn siblings(&self) -> Option<String> {
        let label = |key: &str| Some(format!("{key}={}", self.metadata.labels.as_ref()?.get(key)?));
        Some(format!("{},{}", label(names::POLICY_LABEL)?, label(names::SHARD_LABEL)?))
    }

    /// A text that changes whenever a run is asked for, of this shard or of its policy.
    pub fn run_request(&self) -> Option<String> {
        let annotations = self.metadata.annotations.as_ref()?;
        let values = [names::RUN_NOW, names::POLICY_RUN_NOW].into_iter().filter_map(|key| annotations.get(key));
        values.map(|value| value.chars().take(100).collect::<String>()).reduce(|own, policy| format!("{own} {policy}"))
    }

    /// The node whose keys the shard keeps. In a pool any shard may hold any key, so each keeps those of every node.
    pub fn retained_node(&self) -> Option<&str> {
        let pooled = self.spec.config.driver.store().is_some_and(|store| store.scope == Scope::Pool);
        Some(&*self.spec.node_name).filter(|_| !pooled || self.siblings().is_none())
    }

    /// Whom a filter must be made for, for this shard to use it.
    pub fn audience(&self) -> Option<Audience> {
        let whom = if self.retained_node().is_some() { self.metadata.uid.clone() } else { self.siblings() };
        Some(Audience::of(&whom?, &self.spec.config.retain.as_ref()?.source.0))
    }
}

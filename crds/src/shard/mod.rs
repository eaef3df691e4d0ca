//! The CacheShard resource: one thing that Gleaner manages on one node, such as a cache directory.
//!
//! The controller creates CacheShards from a policy's shard templates, and a user may also write one. The agent on the
//! shard's node reads the spec, and writes the status.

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
pub use pins::{OverlappingPins, Pins, Placement};
pub use status::{CacheShardStatus, Claim, Display, DriverStatus, Filesystem, JobSize, NextJob, Outcome};
pub use store::{EvictionOrder, Rebalance, Scope, SegmentChoice, Store, StoreGc, StoreStatus, Tenant, TenantUsage};
pub use trim::{Trim, TrimProgress};

use crate::names;
use crate::retain::{Audience, Publication, PublicationError};

/// How much of each run-now annotation counts, so that a shard's and its policy's together fit in the status.
const MAX_RUN_REQUEST_CHARS: usize = 100;

/// `spec` says what to manage on which node, and sets exactly one driver: `directory`, `trim`, `hook` or `store`. If a
/// GcPolicy created the shard, the controller overwrites any edit to the spec.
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
    doc = "A CacheShard is one thing that Gleaner manages on one node, such as a cache directory. \
           The controller creates one for each shard template of a GcPolicy and each node that the policy selects.",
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
    /// `nodeName` is the name of the node that the shard is on. The name cannot be changed after the CacheShard is
    /// created.
    #[schemars(length(min = 1, max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self == oldSelf",
        "message": "nodeName cannot be changed: create a new CacheShard",
    }]))]
    pub node_name: String,
    /// `policy` names the GcPolicy whose budgets and scheduling apply to the shard. When unset, the shard has the
    /// default scheduling, and shares one budget with all other shards that name no policy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub policy: Option<String>,
    /// When `suspend` is true, the shard runs no jobs, even in an emergency. Surveys go on, and a store goes on
    /// serving. In a shard that a GcPolicy created, the controller sets `suspend` if the policy is suspended or the
    /// node has opted out.
    #[serde(default)]
    pub suspend: bool,
    /// When `observe` is true, the shard is surveyed and scored, but gets no token and runs no jobs. In a shard that a
    /// GcPolicy created, the controller sets `observe` if the policy's mode is `Observe`.
    #[serde(default)]
    pub observe: bool,
    /// When `dryRun` is true, the shard takes tokens and reports what its jobs would reclaim, but no job changes
    /// anything. In a shard that a GcPolicy created, the controller copies `dryRun` from the policy.
    #[serde(default)]
    pub dry_run: bool,
    #[serde(flatten)]
    pub config: ShardConfig,
}

impl CacheShardSpec {
    /// Whether the shard is in a dry run or in mode Observe. Unlike a suspension, those are trials of its settings.
    pub fn only_observes(&self) -> bool {
        self.dry_run || self.observe
    }

    /// Whether the shard's jobs may change anything: it is not suspended, observed or in a dry run.
    pub fn allows_changes(&self) -> bool {
        !self.suspend && !self.only_observes()
    }
}

impl CacheShard {
    /// The retain filter that the controller has published for this shard, if it has published one.
    pub fn publication(&self) -> Option<Result<Publication, PublicationError>> {
        let text = self.metadata.annotations.as_ref()?.get(names::RETAIN_FILTER)?;
        Some(Publication::parse(text))
    }

    /// The shard's status, unless that is missing or describes an earlier spec.
    pub fn current_status(&self) -> Option<&CacheShardStatus> {
        self.status.as_ref().filter(|status| Some(status.observed_generation) == self.metadata.generation)
    }

    /// The name of the policy that created the shard.
    ///
    /// A shard that a user wrote has no such owner, and the controller never changes or deletes it.
    pub fn owning_policy(&self) -> Option<&str> {
        let mut owners = self.metadata.owner_references.iter().flatten();
        let policy = owners.find(|owner| owner.kind == "GcPolicy" && owner.api_version.starts_with("gleaner.dev/"))?;
        if policy.controller == Some(true) { Some(&policy.name) } else { None }
    }

    /// The label selector for all the shards that come from the same shard template as this one. A shard without the
    /// policy's labels has none.
    pub fn template_selector(&self) -> Option<String> {
        let labels = self.metadata.labels.as_ref()?;
        let policy = labels.get(names::POLICY_LABEL)?;
        let template = labels.get(names::TEMPLATE_LABEL)?;
        Some(format!("{}={policy},{}={template}", names::POLICY_LABEL, names::TEMPLATE_LABEL))
    }

    /// A text that changes whenever a user requests a run, of this shard or of its policy.
    pub fn run_request(&self) -> Option<String> {
        let annotations = self.metadata.annotations.as_ref()?;
        [names::RUN_NOW, names::POLICY_RUN_NOW]
            .into_iter()
            .filter_map(|key| annotations.get(key))
            .map(|request| request.chars().take(MAX_RUN_REQUEST_CHARS).collect::<String>())
            .reduce(|shard_request, policy_request| format!("{shard_request} {policy_request}"))
    }

    /// The node whose listed keys retain keeps on this shard.
    ///
    /// A member of a pool has no such node: any member may hold any key, so each keeps the keys of every node.
    pub fn retained_node(&self) -> Option<&str> {
        let has_pool_scope = self.spec.config.driver.store().is_some_and(|store| store.scope == Scope::Pool);
        let is_pool_member = has_pool_scope && self.template_selector().is_some();
        if is_pool_member { None } else { Some(&self.spec.node_name) }
    }

    /// The audience that a retain filter must name for this shard to use it. The members of a pool share one. `None` if
    /// the shard does not use retain.
    pub fn audience(&self) -> Option<Audience> {
        let shard_or_pool = match self.retained_node() {
            Some(_) => self.metadata.uid.clone()?,
            None => self.template_selector()?,
        };
        let retain = self.spec.config.retain.as_ref()?;
        Some(Audience::of(&shard_or_pool, &retain.source.0))
    }
}

//! The GcPolicy resource: which nodes to manage, which shards to manage on each, and how their work is scheduled.
//!
//! Users write a policy's spec, and the controller writes its status. Agents work from the CacheShards that the
//! controller creates from the policy.

mod scheduling;
mod selector;
mod signals;
mod skip;
mod status;
mod window;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use scheduling::{Cordoned, Forecast, Mode, NodeTokens, Scheduling, Spread, Tuner, Weights};
pub use selector::{NodeSelector, Operator, Requirement};
pub use signals::Signals;
pub use skip::Skip;
pub use status::{GcPolicyStatus, RankedShard, SignalSource};
pub use window::{Day, Window};

use crate::names::ShortName;
use crate::shard::ShardConfig;

/// `spec` selects nodes, lists the shards to manage on each, and says how their jobs are scheduled.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "gleaner.dev",
    version = "v1alpha1",
    kind = "GcPolicy",
    plural = "gcpolicies",
    shortname = "gcpol",
    category = "gleaner",
    status = "GcPolicyStatus",
    derive = "PartialEq",
    doc = "A GcPolicy reclaims storage on the nodes that it selects, a few at a time.",
    validation = Rule::new("size(self.metadata.name) <= 63").message("metadata.name is used as a label: keep it to 63 characters"),
    printcolumn(name = "Mode", type_ = "string", json_path = ".spec.scheduling.mode"),
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".status.nodes"),
    printcolumn(name = "Jobs", type_ = "integer", json_path = ".status.activeJobs"),
    printcolumn(name = "Reclaimable", type_ = "string", json_path = ".status.display.reclaimable"),
    printcolumn(name = "Reclaimed", type_ = "string", json_path = ".status.display.reclaimed"),
    printcolumn(name = "Signals", type_ = "string", json_path = ".status.signalSource"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].message")
)]
#[serde(rename_all = "camelCase")]
pub struct GcPolicySpec {
    /// `nodeSelector` selects the nodes that the policy manages, by their labels. A node must meet every part of the
    /// selector. The empty selector `{}` selects every node.
    pub node_selector: NodeSelector,
    /// When `suspend` is true, the policy's shards run no jobs, even in an emergency. Surveys go on, and stores go on
    /// serving.
    #[serde(default)]
    pub suspend: bool,
    /// When `dryRun` is true, the policy's shards take tokens and report what they would reclaim, but no job changes
    /// anything. Stores go on serving.
    #[serde(default)]
    pub dry_run: bool,
    /// `scheduling` says how the controller shares tokens among the policy's shards. A token is the permission to run
    /// one job. When unset, every scheduling field has its default.
    #[serde(default)]
    pub scheduling: Scheduling,
    /// `signals` replaces the PromQL queries that tell the controller how busy each node's disks are. The queries run
    /// at every `scheduling.rescoreInterval`, if the controller has a `--prometheus-url`. When unset, the default
    /// queries read node_exporter's metrics and the agent's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signals: Option<Signals>,
    /// `shards` lists the policy's shard templates. The controller creates one CacheShard from each template for each
    /// selected node. The paths of two `directory` or `store` templates may not overlap, and two stores may not share a
    /// port.
    #[schemars(
        length(min = 1, max = 16),
        extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]),
        extend("x-kubernetes-validations" = [{
            "rule": "self.all(a, self.all(b, a.name == b.name || !has(a.path) || !has(b.path) || has(a.trim) \
                     || has(b.trim) || has(a.hook) || has(b.hook) || \
                     !(a.path + '/').startsWith(b.path.endsWith('/') ? b.path : b.path + '/')))",
            "message": "two shards have the same path, or one lies inside the other: give each its own directory",
        }, {
            "rule": "self.all(a, !has(a.store) || a.store.port == 0 || \
                     self.exists_one(b, has(b.store) && b.store.port == a.store.port))",
            "message": "two stores have the same port, which is 8080 unless set: give each its own",
        }])
    )]
    pub shards: Vec<ShardTemplate>,
}

/// A shard template describes one thing to manage on every selected node. A template sets exactly one driver:
/// `directory`, `trim`, `hook` or `store`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ShardTemplate {
    /// `name` identifies the shard template, and must be unique within the policy. The name may have lower-case
    /// letters, digits and `-`. Each CacheShard created from the template carries the name in the label
    /// `gleaner.dev/shard`.
    pub name: ShortName,
    #[serde(flatten)]
    pub config: ShardConfig,
}

impl GcPolicySpec {
    /// Whether the policy's jobs may change anything: it is not suspended, in a dry run or in `Observe` mode.
    pub fn allows_changes(&self) -> bool {
        !self.suspend && !self.dry_run && self.scheduling.mode != Mode::Observe
    }
}

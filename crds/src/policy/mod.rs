//! GcPolicy: which nodes, which shards, and how their work is scheduled.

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
pub use status::{GcPolicyStatus, Ranked, SignalSource};
pub use window::{Day, Window};

use crate::names::ShortName;
use crate::shard::ShardConfig;

/// Selects nodes, lists the shards to look after on each, and says how their work is scheduled.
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
    /// The nodes to look after. `{}` selects every node.
    pub node_selector: NodeSelector,
    /// Stops all jobs, emergency ones too. Surveys go on.
    #[serde(default)]
    pub suspend: bool,
    /// Schedules and reports as usual, but changes nothing on any disk.
    #[serde(default)]
    pub dry_run: bool,
    /// How tokens are shared out.
    #[serde(default)]
    pub scheduling: Scheduling,
    /// The PromQL that says how busy each node is. The defaults read node_exporter and the agent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signals: Option<Signals>,
    /// What to look after on each node.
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

/// One thing to look after on every selected node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ShardTemplate {
    /// Unique within the policy.
    pub name: ShortName,
    #[serde(flatten)]
    pub config: ShardConfig,
}

impl GcPolicySpec {
    /// Whether jobs may change anything.
    pub fn allows_changes(&self) -> bool {
        !self.suspend && !self.dry_run && self.scheduling.mode != Mode::Observe
    }
}

//! x

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::ShortName;

/// An engine's own garbage collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Hook {
    /// A hook that the agent's own configuration defines.
    pub name: ShortName,
    /// PromQL for the bytes that each node could reclaim. It replaces the hook's own survey while Prometheus answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 4096))]
    pub reclaimable_query: Option<String>,
}

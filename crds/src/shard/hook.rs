//! The settings of the `hook` driver, which runs another program's own garbage collection.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::names::ShortName;

/// Which of the agent's hooks a shard runs. A policy can only name a hook, so the right to write a policy is not the
/// right to run a command.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Hook {
    /// `name` is the name of the hook to run, which the agent's configuration file must define.
    pub name: ShortName,
    /// `reclaimableQuery` is a PromQL query for the bytes that the hook could reclaim on each node. A node's series are
    /// summed. When the query is unset, or Prometheus gives no result for a node, the figure comes from the hook's own
    /// survey.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 4096))]
    pub reclaimable_query: Option<String>,
}

//! x

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A cache that another program writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.depth) || self.layout == 'Trees'",
    "message": "depth goes with layout: Trees",
}]))]
pub struct Directory {
    /// What one entry is, when it was last used, and which locks guard it.
    pub layout: Layout,
    /// For `Trees`, how many levels below `path` the entries are. When unset, 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 16))]
    pub depth: Option<i32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Layout {
    #[default]
    Files,
    Trees,
    BazelDisk,
    GoBuild,
    Ccache,
    HuggingFace,
    Cargo,
    KvBlocks,
}

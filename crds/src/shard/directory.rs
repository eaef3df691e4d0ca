//! The settings of the `directory` driver, which evicts from a cache that another program writes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How the program that owns a cache arranges its directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.depth) || self.layout == 'Trees'",
    "message": "depth goes with layout: Trees",
}]))]
pub struct Directory {
    /// `layout` says how the cache directory is arranged, and so what one entry is, how an entry's last use is read,
    /// and which locks are taken. With `Files` each file is an entry, and with `Trees` each directory at
    /// `directory.depth` is an entry. `BazelDisk` is for Bazel's `--disk_cache`, `GoBuild` for `GOCACHE`, `Ccache` for
    /// `CCACHE_DIR`, `HuggingFace` for `HF_HUB_CACHE`, `Cargo` for `CARGO_HOME`, and `KvBlocks` for the KV-cache
    /// offload directory of vLLM or llm-d.
    pub layout: Layout,
    /// `depth` is how many directory levels below the shard's `path` the entries are, and may be set only with the
    /// layout `Trees`. When unset, the depth is 1, so each directory directly in the path is an entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 16))]
    pub depth: Option<i32>,
}

/// The arrangements of a cache directory that the driver knows. [`Directory::layout`] explains each value.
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

//! The settings of the `directory` driver, which evicts from a cache that another program writes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How the program that owns a cache arranges its directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "!has(self.depth) || self.layout == 'Trees'",
        "message": "depth goes with layout: Trees",
    },
    {
        "rule": "!has(self.keepKnownTrees) || self.layout in ['Files', 'Trees', 'KvBlocks']",
        "message": "keepKnownTrees goes with the layouts Files, Trees and KvBlocks",
    },
    {
        "rule": "!has(self.keepCredentials) || self.layout in ['Files', 'Trees']",
        "message": "keepCredentials goes with the layouts Files and Trees",
    },
]))]
pub struct Directory {
    /// `layout` says how the cache directory is arranged, and so what one entry is, how an entry's last use is read,
    /// and which locks are taken. With `Files` each file is an entry, and with `Trees` each directory at
    /// `directory.depth` is an entry. The others are each for one directory: `BazelDisk` for Bazel's `--disk_cache`,
    /// `BazelRepository` for its `--repository_cache`, `Cargo` for `CARGO_HOME`, `Ccache` for `CCACHE_DIR`, `GoBuild`
    /// for `GOCACHE`, `GoModules` for `GOMODCACHE`, `Gradle` for `GRADLE_USER_HOME`, `HuggingFace` for `HF_HUB_CACHE`,
    /// `KvBlocks` for the KV-cache offload directory of vLLM or llm-d, `Maven` for `~/.m2/repository`, `Npm` for
    /// `~/.npm`, `Pip` for `PIP_CACHE_DIR`, `Pnpm` for pnpm's store or cache, `ToolCache` for `RUNNER_TOOL_CACHE`, and
    /// `Triton` for `TRITON_CACHE_DIR`. `gleaner-agent scan` tells which one a directory needs.
    pub layout: Layout,
    /// `depth` is how many directory levels below the shard's `path` the entries are, and may be set only with the
    /// layout `Trees`. When unset, the depth is 1, so each directory directly in the path is an entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 16))]
    pub depth: Option<i32>,
    /// `keepKnownTrees` makes the layouts `Files`, `Trees` and `KvBlocks` leave alone the trees of well-known tools
    /// that they would break, such as Go's module cache or a `node_modules`. When unset, it is true. Set it to false to
    /// evict from such trees as from any other directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_known_trees: Option<bool>,
    /// `keepCredentials` makes the layouts `Files` and `Trees` leave alone the names under which well-known tools keep
    /// credentials and configuration, such as `token`, `.npmrc` and `.ssh`. `Trees` also keeps a tree that has one of
    /// them at its top, unless the tree is a checkout or an installed program. When unset, it is true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_credentials: Option<bool>,
    /// `removeEmptyDirectories` says whether directories go once they are empty. When unset, they go only where the
    /// layout's program makes new ones without end, which is not the case for `Files` and `Trees`. Set it to true only
    /// if the programs that write here create a missing directory when they need it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remove_empty_directories: Option<bool>,
    /// `arrivalCountsAsUse` gives a file the whole of `maxAge` from when it was created on this filesystem, even if it
    /// was copied or unpacked with older timestamps. When unset, it is false, so that a cache that is restored from a
    /// copy keeps its order of use. `minAge` counts from the arrival in either case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arrival_counts_as_use: Option<bool>,
    /// `evictUnchecked` lets the agent evict a file although the kernel refuses to say whether it is open, as a sandbox
    /// or a missing capability can make it do. When unset, it is false, and such a file is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evict_unchecked: Option<bool>,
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
    BazelRepository,
    GoModules,
    Gradle,
    Maven,
    Npm,
    Pip,
    Pnpm,
    ToolCache,
    Triton,
}

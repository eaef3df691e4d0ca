//! How a shard is looked after: its path, its driver and its limits.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DriverConfig, Eviction, HOT_PERCENT};
use crate::Span;
use crate::policy::ShortName;
use crate::retain::Retain;

// What an entry of a policy's `shards` and a CacheShard's spec have in common.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.directory), has(self.trim), has(self.hook), has(self.store)].exists_one(set, set)",
    "message": "set exactly one of directory, trim, hook and store, such as directory: {}",
}, {
    "rule": "has(self.path) || !(has(self.directory) || has(self.trim) || has(self.mountPoint) || has(self.retain) || \
             (has(self.store) && !has(self.store.bucket)))",
    "message": "path is missing: give the absolute path on the node",
}, {
    "rule": "!(has(self.directory) || has(self.store)) || !has(self.path) || self.path != '/'",
    "message": "path is the node's root: name the cache's own directory",
}, {
    "rule": "!has(self.eviction) || !(has(self.trim) || has(self.hook))",
    "message": "eviction does nothing for trim or hook: remove it",
}, {
    "rule": "!has(self.store) || !has(self.eviction) || !(has(self.eviction.pinned) || has(self.eviction.maxInodePercent))",
    "message": "eviction.pinned and eviction.maxInodePercent do nothing for a store: remove them",
}, {
    "rule": "!has(self.store) || !has(self.store.bucket) || !has(self.eviction) || !has(self.eviction.maxFilesystemPercent)",
    "message": "eviction.maxFilesystemPercent does nothing for a bucket: use maxSize",
}, {
    "rule": "!has(self.retain) || has(self.store) || (has(self.directory) && self.directory.layout == 'Files')",
    "message": "retain goes with store, or with directory and layout: Files",
}, {
    "rule": "!has(self.mountPoint) || !has(self.path) || \
             (self.path + '/').startsWith(self.mountPoint.endsWith('/') ? self.mountPoint : self.mountPoint + '/')",
    "message": "mountPoint must be path or a directory above it",
}]))]
pub struct ShardConfig {
    /// The directory on the node. For a hook it is optional, and names the disk whose load counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<HostPath>,
    /// Nothing runs unless a disk is mounted here and `path` is on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mount_point: Option<HostPath>,
    #[serde(flatten)]
    pub driver: DriverConfig,
    /// What to remove and what to keep. With no limit set, nothing is evicted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// Moves what a source of truth no longer lists to a trash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<Retain>,
    /// When the disk under this shard counts as hot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hot_when: Option<HotWhen>,
}

/// An absolute path on the node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 1024, "x-kubernetes-validations" = [{
    "rule": "self.startsWith('/')",
    "message": "must be an absolute path, such as /var/cache/builds",
}, {
    "rule": "!self.matches('//|/[.][.]?(/|$)|[[:cntrl:]]')",
    "message": "write the path without '.', '..', '//' or control characters",
}]))]
pub struct HostPath(pub String);

impl AsRef<Path> for HostPath {
    fn as_ref(&self) -> &Path {
        self.0.as_ref()
    }
}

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

/// The SSD under a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Trim {
    /// A pass is due once other programs have freed this much. Gleaner's own evictions always make one due.
    pub min_freed: crate::Bytes,
    /// The shortest time from one pass to the next.
    pub min_interval: Span,
    /// A pass is due after this long, whatever was freed.
    pub max_interval: Span,
}

impl Default for Trim {
    fn default() -> Self {
        Self {
            min_freed: crate::Bytes(1 << 30),
            min_interval: Span::seconds(0),
            max_interval: Span::seconds(7 * 86_400),
        }
    }
}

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

/// A disk is hot when any one of these is reached. 0 turns one off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct HotWhen {
    /// Mean time per request.
    #[schemars(range(min = 0, max = 60_000))]
    pub latency_milliseconds: i32,
    /// Mean requests in flight.
    #[schemars(range(min = 0, max = 65_536))]
    pub queue_depth: i32,
    /// The share of time that tasks wait for I/O (PSI), times the share of time that this disk is in use.
    #[schemars(range(min = 0, max = 100))]
    pub stall_percent: i32,
}

impl Default for HotWhen {
    fn default() -> Self {
        Self { latency_milliseconds: 50, queue_depth: 32, stall_percent: 50 }
    }
}

impl HotWhen {
    /// Pressure, in percent, from a mean latency in seconds.
    pub fn of_latency(self, seconds: f64) -> f64 {
        pressure(seconds * 1000.0, self.latency_milliseconds)
    }

    /// Pressure, in percent, from a mean queue depth.
    pub fn of_queue_depth(self, depth: f64) -> f64 {
        pressure(depth, self.queue_depth)
    }

    /// Pressure, in percent, from a stall share between 0 and 1.
    pub fn of_stall(self, share: f64) -> f64 {
        pressure(share * 100.0, self.stall_percent)
    }
}

/// An idle disk's latency is NaN, which means neither busy nor unknown.
fn pressure(value: f64, hot_at: i32) -> f64 {
    if hot_at <= 0 || value.is_nan() { 0.0 } else { (HOT_PERCENT * value / f64::from(hot_at)).clamp(0.0, 100.0) }
}

//! How a shard is looked after: its path, its driver and its limits.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DriverConfig, Eviction, HotWhen};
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

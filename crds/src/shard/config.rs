//! The settings that a policy's shard template and a CacheShard's spec have in common.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DriverConfig, Eviction, HotWhen};
use crate::retain::Retain;

/// How one shard is managed: its path, its driver and its limits.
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
    /// `path` is the absolute path of the shard's directory on the node, which the agent's `--allow-path` must allow. A
    /// path is required, except for a hook and for a store in a bucket without `retain`. For a hook, the path names the
    /// disk whose load counts, and with no path the node's busiest disk counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<HostPath>,
    /// `mountPoint` is the absolute path at which the shard's disk must be mounted, and must be the shard's `path` or a
    /// directory above. The shard stalls unless a disk is mounted there and holds the shard's directory. A bind mount
    /// of a directory counts, unless the directory is on the node's root disk. When unset, the mount is not checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mount_point: Option<HostPath>,
    #[serde(flatten)]
    pub driver: DriverConfig,
    /// `eviction` sets the limits by which a `directory` or `store` shard removes data, and says which data is
    /// protected. When unset, or when no limit on size, age or filesystem usage is set, nothing is evicted except under
    /// a store's tenant quotas.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// `retain` moves to a trash the files or blobs that a source, such as a database, no longer lists. Retain works
    /// with a `store`, and with a `directory` whose layout is `Files`. When unset, no source is consulted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retain: Option<Retain>,
    /// `hotWhen` sets the thresholds at which the shard's disk counts as hot, which is a pressure of 80. The disk is
    /// hot when any one threshold is reached, and the agent then starts no job, except in an emergency. When unset,
    /// every threshold has its default.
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

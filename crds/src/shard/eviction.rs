//! A shard's `eviction` block: the limits by which a directory or a store removes data, and what it never removes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Pins;
use crate::{Bytes, HumanDuration};

/// A shard's limits on size and age, and the data that is protected from them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": format!(
        "!has(self.maxAge) || !{} || !{} || {} >= {}",
        HumanDuration::cel_is_valid("self.maxAge"),
        HumanDuration::cel_is_valid("self.minAge"),
        HumanDuration::cel_seconds("self.maxAge"),
        HumanDuration::cel_seconds("self.minAge"),
    ),
    "message": "maxAge is below minAge, which is 3h unless set: raise maxAge, or lower minAge",
    "fieldPath": ".maxAge",
}, {
    "rule": "(!has(self.maxFilesystemPercent) || self.maxFilesystemPercent > self.headroomPercent) && \
             (!has(self.maxInodePercent) || self.maxInodePercent > self.headroomPercent)",
    "message": "headroomPercent leaves no room below maxFilesystemPercent or maxInodePercent: lower it",
}]))]
pub struct Eviction {
    /// `maxSize` is the most space that the shard should take, as a size such as `200Gi`. A larger directory evicts its
    /// least recently used entries. A store keeps its files within the size, and starts to evict at
    /// `store.gc.fillPercent` of the size. When unset, nothing is evicted because of the shard's own size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_size: Option<Bytes>,
    /// `headroomPercent` is how far below a limit eviction stops, so that eviction does not start again at once. For
    /// `eviction.maxSize` the headroom is a percentage of the size at which eviction starts: 5 takes a directory from
    /// 200Gi to 190Gi. For `eviction.maxFilesystemPercent` and `eviction.maxInodePercent` the headroom is in percentage
    /// points: 5 takes 85% to 80%.
    #[schemars(range(min = 0, max = 90))]
    pub headroom_percent: i32,
    /// `maxAge` is how long an entry or blob may go unused before being evicted, as a duration such as `14d`. The
    /// duration may not be below `eviction.minAge`. When unset, nothing is evicted because of its age.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<HumanDuration>,
    /// `minAge` is how long an entry or blob is protected after its arrival or its last use, as a duration such as
    /// `3h`. Protected data is never removed, however full the disk is.
    pub min_age: HumanDuration,
    /// `maxFilesystemPercent` is the percentage of the filesystem's space in use, as `df` counts, above which the shard
    /// evicts. A store in a bucket cannot have the limit. When unset, nothing is evicted because of the filesystem's
    /// free space.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 99))]
    pub max_filesystem_percent: Option<i32>,
    /// `maxInodePercent` is the percentage of the filesystem's inodes in use above which the shard evicts. Only a
    /// `directory` shard can have the limit. When unset, nothing is evicted because of inodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 99))]
    pub max_inode_percent: Option<i32>,
    /// `emergencyPercent` is the percentage of the filesystem's space or inodes, or of a store's `eviction.maxSize`,
    /// above which the agent runs jobs without waiting for a token. An emergency job applies only the shard's usual
    /// limits. 100 turns emergency jobs off.
    #[schemars(range(min = 1, max = 100))]
    pub emergency_percent: i32,
    /// `pinned` lists globs, relative to the shard's `path`, for files that are never removed, such as `toolchains/**`.
    /// A glob with no `/` matches at any depth, and a glob that matches a directory pins everything inside. Only a
    /// `directory` shard can have pins. When unset, nothing is pinned.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("items" = {
        "type": "string",
        "maxLength": 256,
        "x-kubernetes-validations": [{
            "rule": "!self.matches('^$|^[/!]|//|(^|/)[.][.]?(/|$)')",
            "message": "write the glob relative to path, such as toolchains/**, with no leading '/' or '!' and no '.' or '..'",
        }],
    }))]
    pub pinned: Vec<String>,
}

impl Default for Eviction {
    fn default() -> Self {
        Self {
            max_size: None,
            headroom_percent: 5,
            max_age: None,
            min_age: HumanDuration::hours(3),
            max_filesystem_percent: None,
            max_inode_percent: None,
            emergency_percent: 95,
            pinned: Vec::new(),
        }
    }
}

impl Eviction {
    /// Compiles the globs in `pinned`. No CEL rule can check a glob, so this may fail on an object that the API server
    /// accepted.
    pub fn compile_pins(&self) -> Result<Pins, globset::Error> {
        Pins::new(&self.pinned)
    }

    /// Whether any limit on size, age or filesystem usage is set. Without one, these settings evict nothing.
    pub fn has_limit(&self) -> bool {
        self.max_size.is_some()
            || self.max_age.is_some()
            || self.max_filesystem_percent.is_some()
            || self.max_inode_percent.is_some()
    }
}

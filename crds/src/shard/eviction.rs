//! What to remove and what to keep.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Pins;
use crate::{Bytes, Span};

/// What to remove and what to keep.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": format!(
        "!has(self.maxAge) || !{} || !{} || {} >= {}",
        Span::cel_valid("self.maxAge"),
        Span::cel_valid("self.minAge"),
        Span::cel_seconds("self.maxAge"),
        Span::cel_seconds("self.minAge"),
    ),
    "message": "maxAge is below minAge, which is 3h unless set: raise maxAge, or lower minAge",
    "fieldPath": ".maxAge",
}, {
    "rule": "(!has(self.maxFilesystemPercent) || self.maxFilesystemPercent > self.headroomPercent) && \
             (!has(self.maxInodePercent) || self.maxInodePercent > self.headroomPercent)",
    "message": "headroomPercent leaves no room below maxFilesystemPercent or maxInodePercent: lower it",
}]))]
pub struct Eviction {
    /// Evicts, least recently used first, once the shard takes more than this. A store never grows past it, and evicts from `store.gc.fillPercent` of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_size: Option<Bytes>,
    /// How far below a limit eviction stops: a share of `maxSize`, or points of the filesystem.
    #[schemars(range(min = 0, max = 90))]
    pub headroom_percent: i32,
    /// Removes what has not been used for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<Span>,
    /// Nothing that arrived or was used within this time is removed, however full the disk.
    pub min_age: Span,
    /// Evicts once the filesystem is fuller than this, as `df` counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 99))]
    pub max_filesystem_percent: Option<i32>,
    /// Evicts once more than this share of the filesystem's inodes is in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 99))]
    pub max_inode_percent: Option<i32>,
    /// Above this share of the filesystem's space or inodes, or of a store's `maxSize`, the agent applies the other limits without a token. 100 turns that off.
    #[schemars(range(min = 1, max = 100))]
    pub emergency_percent: i32,
    /// Globs, relative to `path`, of what is never removed. One with no `/` matches at any depth, and a directory pins all below it.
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
            min_age: Span::seconds(3 * 3600),
            max_filesystem_percent: None,
            max_inode_percent: None,
            emergency_percent: 95,
            pinned: Vec::new(),
        }
    }
}

impl Eviction {
    /// No CEL rule can check a glob, so this may fail on an object that the API server took.
    pub fn pins(&self) -> Result<Pins, globset::Error> {
        Pins::new(&self.pinned)
    }

    /// Whether anything can ever be removed.
    pub fn has_limit(&self) -> bool {
        self.max_size.is_some()
            || self.max_age.is_some()
            || self.max_filesystem_percent.is_some()
            || self.max_inode_percent.is_some()
    }
}

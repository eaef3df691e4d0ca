//! The settings and the status of the `trim` driver, which tells an SSD which blocks are free.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Bytes, HumanDuration};

/// When a trim pass over the filesystem is due, and what it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Trim {
    /// `minFreed` is how much space must have been freed on the filesystem to make a trim pass due, as a size such as
    /// `1Gi`. Any eviction by Gleaner on the filesystem makes a pass due, however small.
    pub min_freed: Bytes,
    /// `minInterval` is the shortest time after one trim pass before freed space makes another due, as a duration such
    /// as `1h`. A pass that is due by `trim.maxInterval`, or requested with the annotation `gleaner.dev/run-now`, does
    /// not wait.
    pub min_interval: HumanDuration,
    /// `maxInterval` is the time after one trim pass at which the next is due, however little was freed, as a duration
    /// such as `7d`.
    pub max_interval: HumanDuration,
    /// `minExtent` is the shortest run of free space that a trim pass discards, as a size such as `64Ki`. It is the
    /// `--minimum` of `fstrim`. When unset it is 0, except on XFS before Linux 6.6, where it is `1Mi` because writes
    /// wait for the discards there.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "Bytes::schema_allowing_zero")]
    pub min_extent: Option<Bytes>,
}

impl Default for Trim {
    fn default() -> Self {
        Self {
            min_freed: Bytes(1 << 30),
            min_interval: HumanDuration::from_secs(0),
            max_interval: HumanDuration::days(7),
            min_extent: None,
        }
    }
}

/// How far trimming has got. The agent reads this back after a restart, and resumes the pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrimProgress {
    /// `offsetBytes` is the offset in the filesystem, in bytes, at which the next slice of the current trim pass
    /// starts. The field is absent between passes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset_bytes: Option<i64>,
    /// `freedBytes` is the agent's estimate of the space freed on the filesystem since the last completed trim pass
    /// began, in bytes.
    pub freed_bytes: i64,
    /// `evicted` is true if Gleaner has evicted data on the filesystem since the latest trim pass began, which makes
    /// another pass due.
    pub evicted: bool,
}

//! x

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Bytes, Span};

/// The SSD under a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Trim {
    /// A pass is due once other programs have freed this much. Gleaner's own evictions always make one due.
    pub min_freed: Bytes,
    /// The shortest time from one pass to the next.
    pub min_interval: Span,
    /// A pass is due after this long, whatever was freed.
    pub max_interval: Span,
}

impl Default for Trim {
    fn default() -> Self {
        Self { min_freed: Bytes(1 << 30), min_interval: Span::seconds(0), max_interval: Span::seconds(7 * 86_400) }
    }
}

/// Where trimming stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrimProgress {
    /// Where the next slice starts. Absent between passes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset_bytes: Option<i64>,
    /// Freed on the filesystem since the last whole pass began.
    pub freed_bytes: i64,
    /// Whether Gleaner's own evictions have made a pass due.
    pub evicted: bool,
}

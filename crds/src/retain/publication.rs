//! How the controller tells an agent of a filter: in an annotation of its CacheShard, which agents cannot write.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{CacheShard, names};

/// In a worker's answer: for how many milliseconds it has had the filter.
pub const HELD_HEADER: &str = "gleaner-held-milliseconds";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Publication {
    pub version: u32,
    pub session: String,
    /// The same as in the filter.
    pub sequence: u64,
    /// The same as in the filter, so that the controller can see when the shard or its source has changed.
    #[serde(with = "hex")]
    pub audience: [u8; 16],
    /// When the cycle began.
    pub time: Timestamp,
    /// How old the snapshot was at publication, on clocks that cannot be set.
    pub age_milliseconds: u64,
    /// The filter's SHA-256, and its length.
    pub digest: String,
    pub bytes: u64,
    pub url: String,
    /// The bearer token for `url`.
    pub ticket: String,
    /// The run request that the cycle answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

impl Publication {
    pub const VERSION: u32 = 1;

    pub fn of(shard: &CacheShard) -> Option<Result<Self, String>> {
        let text = shard.metadata.annotations.as_ref()?.get(names::RETAIN_FILTER)?;
        let read = serde_json::from_str::<Self>(text)
            .map_err(|error| format!("{} cannot be read: {error}", names::RETAIN_FILTER));
        Some(read.and_then(|read| match read.version {
            Self::VERSION
                if read.session.len() <= 64
                    && read.session.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') =>
            {
                Ok(read)
            }
            Self::VERSION => Err(format!("{} names no session that a controller gave", names::RETAIN_FILTER)),
            _ => Err(format!("{} is from a later release: upgrade the agent", names::RETAIN_FILTER)),
        }))
    }
}

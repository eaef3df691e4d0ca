//! How the controller tells an agent about a new filter.
//!
//! It writes a [`Publication`] into an annotation of the shard's CacheShard. Agents cannot write that annotation, so an
//! agent can trust the digest in it, whoever serves the filter itself.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::names;

/// The HTTP header in which a worker says for how many milliseconds it has had the filter that it is serving.
pub const FILTER_AGE_HEADER: &str = "gleaner-held-milliseconds";

const MAX_SESSION_BYTES: usize = 64;

/// Says where a shard's newest filter can be downloaded, and how to verify it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Publication {
    /// The version of this format, which is [`Publication::VERSION`].
    pub version: u32,
    /// The name of the cycle that made the filter.
    pub session: String,
    /// The sequence number in the filter's header.
    pub sequence: u64,
    /// The audience in the filter's header. From it the controller can see when the shard or its source has changed.
    #[serde(with = "hex")]
    pub audience: [u8; 16],
    /// A hash of the source's address and query. The controller withdraws a filter that lacks the present one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definition: Option<String>,
    /// When the cycle began.
    pub time: Timestamp,
    /// How old the source's snapshot was at publication, measured on monotonic clocks.
    pub age_milliseconds: u64,
    /// The filter's SHA-256, in hexadecimal.
    pub digest: String,
    /// The filter's length.
    pub bytes: u64,
    /// Where the worker serves the filter.
    pub url: String,
    /// The bearer token for `url`.
    pub ticket: String,
    /// The run request that the cycle answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
    /// The filter's seed, if the shard was in a dry run or observing when the cycle began. No job uses such a filter,
    /// because the user may have corrected the source after seeing the result.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dry_run_seed: Option<u64>,
    /// Some of the listing's keys, against which the agent checks that the listing describes its shard.
    #[serde(default, skip_serializing_if = "ListingSample::is_empty")]
    pub sample: Box<ListingSample>,
}

/// A few keys of a listing. A Bloom filter cannot give its keys back, so these travel beside it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ListingSample {
    /// Up to [`Self::MAX_KEYS`] keys, drawn evenly from those in the shard's filter.
    /// The agent shows the ones that match no file as examples.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
    /// Up to [`Self::MAX_OTHER_NODES`] other names in the listing's `node` column, the likeliest first to stand for
    /// this shard's own directory.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_nodes: Vec<OtherNode>,
    /// True if `other_nodes` may lack a node that shares the shard's directory. The shard's agent had not reported its
    /// directory when the cycle began, and the source has too many nodes for all to be in the sample.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub may_miss_second_owner: bool,
}

/// Keys that are listed for another node. If the shard holds nearly all of them, it shares its directory with that
/// node, or that name is another way to write its own node's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OtherNode {
    /// The name, as the listing has it.
    pub node: String,
    /// [`ListingSample::short_hash`] of up to [`ListingSample::MAX_HASHES_PER_NODE`] keys, drawn evenly from that node's.
    pub hashes: Vec<u32>,
    /// Whether a shard on that node has reported the same directory as this shard.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_same_directory: bool,
}

impl ListingSample {
    pub const MAX_KEYS: usize = 16;
    pub const MAX_OTHER_NODES: usize = 8;
    pub const MAX_HASHES_PER_NODE: usize = 8;

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.other_nodes.is_empty()
    }

    /// Shortens a key's [`super::hash_key`] under the filter's seed. It keeps the low bits.
    pub fn short_hash(key_hash: u64) -> u32 {
        key_hash as u32
    }
}

/// Why a shard's annotation cannot be used as a publication.
#[derive(Debug, thiserror::Error)]
pub enum PublicationError {
    #[error("{annotation} cannot be read: {0}", annotation = names::RETAIN_FILTER)]
    Malformed(serde_json::Error),
    #[error("{} names no session that a controller gave", names::RETAIN_FILTER)]
    InvalidSession,
    #[error("{} is from a later release: upgrade the agent", names::RETAIN_FILTER)]
    UnknownVersion,
}

impl Publication {
    /// The version that this release writes, and the only one that it reads.
    pub const VERSION: u32 = 1;

    /// Reads the value of the annotation.
    pub fn parse(text: &str) -> Result<Self, PublicationError> {
        let publication: Self = serde_json::from_str(text).map_err(PublicationError::Malformed)?;
        if publication.version != Self::VERSION {
            return Err(PublicationError::UnknownVersion);
        }
        if !is_valid_session(&publication.session) {
            return Err(PublicationError::InvalidSession);
        }
        Ok(publication)
    }
}

/// A session becomes part of a directory's name in the trash, so only harmless characters are allowed.
fn is_valid_session(session: &str) -> bool {
    session.len() <= MAX_SESSION_BYTES && session.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

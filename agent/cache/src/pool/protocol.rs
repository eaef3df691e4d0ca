//! The calls that peers make to each other over HTTP/1.1, and how their arguments and answers are encoded.
//!
//! `pool::peer` makes these calls, and `server::peers` answers them. Numbers in a body are little-endian.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use gleaner_store::{Key, Put, Stat};
use hyper::header::{HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method};

use crate::{ReadOptions, RecordUse};

/// The path of every call starts with this.
pub const PATH_PREFIX: &str = "/_gleaner/peer/";
pub const MAX_KEYS_PER_STAT: usize = 65_536;
/// Space for the most keys of the longest kind. Each has two bytes of length, and two of its own before its text.
pub const MAX_STAT_REQUEST_BYTES: usize = MAX_KEYS_PER_STAT * (Key::MAX_LENGTH + 4);
/// No answer but a blob is larger than that of the largest `Stat` call.
pub const MAX_ANSWER_BYTES: usize = MAX_KEYS_PER_STAT * ENCODED_STAT_BYTES;

const ENCODED_STAT_BYTES: usize = 16;
/// In the answer to a `Stat` call, this size means that the blob is missing.
const SIZE_IF_MISSING: u64 = u64::MAX;
/// In the answer to a `Get` call, this header has the whole blob's size and its version.
const STAT_HEADER: HeaderName = HeaderName::from_static("gleaner-stat");
/// One more than the parts of the longest path, so that a path with too many parts matches no call.
const MAX_PATH_PARTS: usize = 5;

/// A call from one member to another.
pub enum Call {
    /// Starts the handshake. The answer is a challenge.
    Hello,
    /// Ends the handshake. The body is the caller's proof, and the answer is the callee's.
    Prove,
    Ping,
    /// Asks the member to make all that it holds durable.
    Sync,
    /// Asks for the size and version of each key in the body.
    Stat {
        record_use: RecordUse,
    },
    Get {
        key: Key,
        options: ReadOptions,
    },
    Put {
        key: Key,
        version: u64,
    },
}

impl Call {
    pub fn method(&self) -> Method {
        match self {
            Self::Hello | Self::Prove | Self::Sync | Self::Stat { .. } => Method::POST,
            Self::Ping | Self::Get { .. } => Method::GET,
            Self::Put { .. } => Method::PUT,
        }
    }

    pub fn path(&self) -> String {
        let suffix = match self {
            Self::Hello => "hello".into(),
            Self::Prove => "prove".into(),
            Self::Ping => "ping".into(),
            Self::Sync => "sync".into(),
            Self::Stat { record_use } => format!("stat/{}", record_use.is_yes()),
            Self::Get { key, options } => {
                format!("blob/{}/{}/{}", key_to_path(key), options.offset, options.record_use.is_yes())
            }
            Self::Put { key, version } => format!("blob/{}/{version}", key_to_path(key)),
        };
        format!("{PATH_PREFIX}v1/{suffix}")
    }

    /// Recognizes a call by its method and path. Returns `None` for one that this release does not know.
    pub fn parse(head: &Parts) -> Option<Self> {
        let suffix = head.uri.path().strip_prefix(PATH_PREFIX)?.strip_prefix("v1/")?;
        let parts: Vec<&str> = suffix.splitn(MAX_PATH_PARTS, '/').collect();
        Some(match (head.method.as_str(), &parts[..]) {
            ("POST", ["hello"]) => Self::Hello,
            ("POST", ["prove"]) => Self::Prove,
            ("GET", ["ping"]) => Self::Ping,
            ("POST", ["sync"]) => Self::Sync,
            ("POST", ["stat", record_use]) => Self::Stat { record_use: parse_record_use(record_use)? },
            ("GET", ["blob", key, offset, record_use]) => Self::Get {
                key: key_from_path(key)?,
                options: ReadOptions { offset: offset.parse().ok()?, record_use: parse_record_use(record_use)? },
            },
            ("PUT", ["blob", key, version]) => Self::Put { key: key_from_path(key)?, version: version.parse().ok()? },
            _ => return None,
        })
    }
}

fn key_to_path(key: &Key) -> String {
    URL_SAFE_NO_PAD.encode(key.to_bytes())
}

fn key_from_path(text: &str) -> Option<Key> {
    Key::from_bytes(&URL_SAFE_NO_PAD.decode(text).ok()?)
}

fn parse_record_use(text: &str) -> Option<RecordUse> {
    text.parse::<bool>().ok().map(RecordUse::from)
}

/// Encodes the body of a `Stat` call: each key, after its length in two bytes.
pub fn encode_keys(keys: &[Key]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for key in keys {
        let encoded = key.to_bytes();
        bytes.extend((encoded.len() as u16).to_le_bytes());
        bytes.extend(encoded);
    }
    bytes
}

pub fn decode_keys(mut bytes: &[u8]) -> Option<Vec<Key>> {
    let mut keys = Vec::new();
    while let Some((length, after_length)) = bytes.split_first_chunk() {
        let (encoded, after_key) = after_length.split_at_checked(u16::from_le_bytes(*length).into())?;
        keys.push(Key::from_bytes(encoded)?);
        bytes = after_key;
    }
    Some(keys)
}

/// Encodes the answer to a `Stat` call: the size and the version of each blob.
pub fn encode_stats(stats: &[Option<Stat>]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(stats.len() * ENCODED_STAT_BYTES);
    for stat in stats {
        let Stat { size, version } = stat.unwrap_or(Stat { size: SIZE_IF_MISSING, version: 0 });
        bytes.extend(size.to_le_bytes());
        bytes.extend(version.to_le_bytes());
    }
    bytes
}

pub fn decode_stats(bytes: &[u8]) -> Vec<Option<Stat>> {
    let (words, _) = bytes.as_chunks();
    let (pairs, _) = words.as_chunks();
    let decode = |&[size, version]: &[[u8; 8]; 2]| {
        let stat = Stat { size: u64::from_le_bytes(size), version: u64::from_le_bytes(version) };
        (stat.size != SIZE_IF_MISSING).then_some(stat)
    };
    pairs.iter().map(decode).collect()
}

pub fn set_stat_header(headers: &mut HeaderMap, stat: Stat) {
    if let Ok(value) = HeaderValue::try_from(format!("{} {}", stat.size, stat.version)) {
        headers.insert(STAT_HEADER, value);
    }
}

/// Returns `None` if the answer to a `Get` call carries no blob.
pub fn parse_stat_header(headers: &HeaderMap) -> Option<Stat> {
    let (size, version) = headers.get(STAT_HEADER)?.to_str().ok()?.split_once(' ')?;
    Some(Stat { size: size.parse().ok()?, version: version.parse().ok()? })
}

/// Encodes the answer to a `Put` call: nothing if the value was stored, or else the version that superseded it.
pub fn encode_put(outcome: Put) -> Vec<u8> {
    match outcome {
        Put::Stored => Vec::new(),
        Put::Superseded(version) => version.to_le_bytes().into(),
    }
}

pub fn decode_put(bytes: &[u8]) -> Put {
    match bytes.first_chunk() {
        Some(version) => Put::Superseded(u64::from_le_bytes(*version)),
        None => Put::Stored,
    }
}

//! What the manager and a worker say to each other.
//!
//! Every message is signed with their shared token, both ways. A filter made from too few keys deletes
//! data, so the manager must know who answers, and a bearer token would go to whoever had the address.

use std::path::PathBuf;

use bytes::Bytes;
use gleaner_crds::manifest::secret;
use prost::Message;
use ring::hmac;

include!(concat!(env!("OUT_DIR"), "/gleaner.v1.Retain.rs"));

pub const LARGEST_MESSAGE: usize = 64 << 20;
/// In a batch: the target's place in the plan, and the key's hash.
pub const ROW: usize = 4 + 8;

#[derive(Clone, PartialEq, Message)]
pub struct Envelope {
    #[prost(bytes = "bytes", tag = "1")]
    pub body: Bytes,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub signatures: Vec<Bytes>,
}

/// From the manager. A session's orders are numbered from zero: the plan, the batches, and the tallies.
#[derive(Clone, PartialEq, Message)]
pub struct Order {
    /// Random, so that nothing from another session or for another worker can be played into this one.
    #[prost(fixed64, tag = "1")]
    pub session: u64,
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
    #[prost(oneof = "Content", tags = "3, 4, 5")]
    pub content: Option<Content>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Content {
    #[prost(message, tag = "3")]
    Plan(Plan),
    #[prost(bytes = "bytes", tag = "4")]
    Batch(Bytes),
    #[prost(message, tag = "5")]
    End(End),
}

#[derive(Clone, PartialEq, Message)]
pub struct Plan {
    #[prost(string, tag = "1")]
    pub source: String,
    #[prost(fixed64, tag = "2")]
    pub seed: u64,
    #[prost(uint64, tag = "3")]
    pub filter_sequence: u64,
    #[prost(message, repeated, tag = "4")]
    pub targets: Vec<Target>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Target {
    #[prost(bytes = "vec", tag = "1")]
    pub audience: Vec<u8>,
    #[prost(uint32, tag = "2")]
    pub false_positive_percent: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct End {
    #[prost(uint64, tag = "1")]
    pub snapshot: u64,
    /// One for each target.
    #[prost(message, repeated, tag = "2")]
    pub tallies: Vec<Tally>,
}

/// How many hashes, and their sum.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Tally {
    #[prost(uint64, tag = "1")]
    pub count: u64,
    #[prost(fixed64, tag = "2")]
    pub sum: u64,
}

impl Tally {
    pub fn add(&mut self, hash: u64) {
        (self.count, self.sum) = (self.count + 1, self.sum.wrapping_add(hash));
    }
}

/// From a worker.
#[derive(Clone, PartialEq, Message)]
pub struct Answer {
    #[prost(fixed64, tag = "1")]
    pub session: u64,
    /// It has every order before this one.
    #[prost(uint64, tag = "2")]
    pub next: u64,
    /// It was sent a later one, and asks for all from `next` again.
    #[prost(bool, tag = "3")]
    pub gap: bool,
    /// It is building filters.
    #[prost(bool, tag = "4")]
    pub working: bool,
    /// At the end, one for each target.
    #[prost(message, repeated, tag = "5")]
    pub built: Vec<Built>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Built {
    /// Of what went into the filter.
    #[prost(message, required, tag = "1")]
    pub tally: Tally,
    /// Empty if it made no filter.
    #[prost(string, tag = "2")]
    pub digest: String,
    #[prost(uint64, tag = "3")]
    pub bytes: u64,
    #[prost(string, tag = "4")]
    pub ticket: String,
}

pub trait Signed: Message + Default {
    /// Part of what is signed, so that a message cannot be sent back as an answer.
    const FROM: &'static [u8];
}

impl Signed for Order {
    const FROM: &'static [u8] = b"gleaner retain v1 manager";
}

impl Signed for Answer {
    const FROM: &'static [u8] = b"gleaner retain v1 worker";
}

/// Where the token is. A file is read again for each session, so that it can be replaced.
#[derive(Clone, Debug)]
pub enum Token {
    File(PathBuf),
    Fixed(String),
}

/// One key for each token. Any one of them will do.
#[derive(Clone)]
pub struct Keys(Vec<hmac::Key>);

impl Token {
    pub fn keys(&self) -> Result<Keys, String> {
        let tokens = match self {
            Self::File(path) => secret::read_bearer_tokens(path).map_err(|error| error.to_string())?,
            Self::Fixed(token) => vec![token.clone()],
        };
        Ok(Keys(tokens.iter().map(|token| hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes())).collect()))
    }
}

fn summary<M: Signed>(body: &[u8]) -> Vec<u8> {
    [M::FROM, ring::digest::digest(&ring::digest::SHA256, body).as_ref()].concat()
}

impl Keys {
    pub fn seal<M: Signed>(&self, message: &M) -> Envelope {
        let body = message.encode_to_vec();
        let summary = summary::<M>(&body);
        let signatures = self.0.iter().map(|key| Bytes::copy_from_slice(hmac::sign(key, &summary).as_ref())).collect();
        Envelope { body: body.into(), signatures }
    }

    pub fn open<M: Signed>(&self, envelope: Envelope) -> Option<M> {
        let summary = summary::<M>(&envelope.body);
        let is_ours = |signature: &Bytes| self.0.iter().any(|key| hmac::verify(key, &summary, signature).is_ok());
        envelope.signatures.iter().take(32).any(is_ours).then(|| M::decode(envelope.body).ok())?
    }
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the kernel has random numbers");
    bytes
}

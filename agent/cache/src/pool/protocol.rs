//! What peers say to each other, over HTTP/1.1.
//!
//! A connection starts with each side proving that it knows a write token, without showing it: an address
//! from a status may by now belong to any pod. The proofs name the member and the address that was dialled,
//! so whoever has that address cannot pass them on to the real member.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use gleaner_store::{Key, Put, Stat};
use hyper::header::HeaderName;
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method};
use ring::hmac;
use ring::rand::SystemRandom;

use crate::{Error, Read, Secrets};

pub const PREFIX: &str = "/_gleaner/peer/";
/// The most keys in one call, and room for as many of the longest.
pub const MOST_KEYS: usize = 65_536;
pub const LARGEST_LOOKUP: usize = MOST_KEYS * (Key::LONGEST + 4);
const STAT: HeaderName = HeaderName::from_static("gleaner-stat");

pub enum Call {
    Hello,
    Prove,
    Ping,
    Sync,
    Stat { renew: bool },
    Get(Key, Read),
    Put(Key, u64),
}

impl Call {
    pub fn request(&self) -> (Method, String) {
        let text = |key: &Key| URL_SAFE_NO_PAD.encode(key.to_bytes());
        let (method, path) = match self {
            Self::Hello => (Method::POST, "hello".into()),
            Self::Prove => (Method::POST, "prove".into()),
            Self::Ping => (Method::GET, "ping".into()),
            Self::Sync => (Method::POST, "sync".into()),
            Self::Stat { renew } => (Method::POST, format!("stat/{renew}")),
            Self::Get(key, Read { offset, renew }) => (Method::GET, format!("blob/{}/{offset}/{renew}", text(key))),
            Self::Put(key, version) => (Method::PUT, format!("blob/{}/{version}", text(key))),
        };
        (method, format!("{PREFIX}v1/{path}"))
    }

    pub fn parse(head: &Parts) -> Option<Self> {
        let key = |text: &str| Key::from_bytes(&URL_SAFE_NO_PAD.decode(text).ok()?);
        let parts: Vec<&str> = head.uri.path().strip_prefix(PREFIX)?.strip_prefix("v1/")?.splitn(5, '/').collect();
        Some(match (head.method.as_str(), &parts[..]) {
            ("POST", ["hello"]) => Self::Hello,
            ("POST", ["prove"]) => Self::Prove,
            ("GET", ["ping"]) => Self::Ping,
            ("POST", ["sync"]) => Self::Sync,
            ("POST", ["stat", renew]) => Self::Stat { renew: renew.parse().ok()? },
            ("GET", ["blob", text, offset, renew]) => {
                Self::Get(key(text)?, Read { offset: offset.parse().ok()?, renew: renew.parse().ok()? })
            }
            ("PUT", ["blob", text, version]) => Self::Put(key(text)?, version.parse().ok()?),
            _ => return None,
        })
    }
}

pub fn encode_keys(keys: &[Key]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for key in keys.iter().map(Key::to_bytes) {
        bytes.extend((key.len() as u16).to_le_bytes());
        bytes.extend(key);
    }
    bytes
}

pub fn decode_keys(mut bytes: &[u8]) -> Option<Vec<Key>> {
    let mut keys = Vec::new();
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let key;
        (key, bytes) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
        keys.push(Key::from_bytes(key)?);
    }
    Some(keys)
}

/// The size and the version of each, with the largest size for one that is missing.
pub fn encode_stats(stats: &[Option<Stat>]) -> Vec<u8> {
    let words = stats.iter().flat_map(|stat| stat.map_or([u64::MAX, 0], |stat| [stat.size, stat.version]));
    words.flat_map(u64::to_le_bytes).collect()
}

pub fn decode_stats(bytes: &[u8]) -> Vec<Option<Stat>> {
    let pairs = bytes.as_chunks().0.as_chunks().0.iter().map(|pair: &[[u8; 8]; 2]| pair.map(u64::from_le_bytes));
    pairs.map(|[size, version]| (size != u64::MAX).then_some(Stat { size, version })).collect()
}

pub fn set_stat(headers: &mut HeaderMap, stat: Stat) {
    headers.extend(format!("{} {}", stat.size, stat.version).try_into().ok().map(|value| (STAT, value)));
}

pub fn stat(headers: &HeaderMap) -> Option<Stat> {
    let (size, version) = headers.get(STAT)?.to_str().ok()?.split_once(' ')?;
    Some(Stat { size: size.parse().ok()?, version: version.parse().ok()? })
}

pub fn encode_put(put: Put) -> Vec<u8> {
    match put {
        Put::Stored => Vec::new(),
        Put::Superseded(version) => version.to_le_bytes().into(),
    }
}

pub fn decode_put(bytes: &[u8]) -> Put {
    bytes.first_chunk().map_or(Put::Stored, |version| Put::Superseded(u64::from_le_bytes(*version)))
}

pub type Nonce = [u8; 32];

pub fn nonce() -> Result<Nonce, Error> {
    Ok(ring::rand::generate(&SystemRandom::new()).map_err(|_| Error::unavailable("no random numbers"))?.expose())
}

/// Where there is no token and anyone may write, anyone may be a peer.
pub fn tokens(secrets: &Secrets) -> impl Iterator<Item = &str> {
    let open = secrets.write_tokens.is_empty() && secrets.anonymous_writes;
    secrets.write_tokens.iter().map(String::as_str).chain(open.then_some(""))
}

/// What both proofs cover.
pub struct Greeting<'a> {
    /// The pool, the member that is called, and its address.
    pub seat: &'a str,
    pub binding: [u8; 32],
    pub challenge: Nonce,
}

impl Greeting<'_> {
    fn text(&self, side: &str, nonce: &Nonce) -> Vec<u8> {
        [b"gleaner peer v1 ", side.as_bytes(), &self.challenge, nonce, &self.binding, self.seat.as_bytes()].concat()
    }

    /// The caller's nonce, and a proof under each of its tokens. It goes first, so a stranger is told nothing.
    pub fn claim(&self, secrets: &Secrets, nonce: &Nonce) -> Vec<u8> {
        let mut claim = nonce.to_vec();
        tokens(secrets).for_each(|token| claim.extend(hmac::sign(&key(token), &self.text("caller", nonce)).as_ref()));
        claim
    }

    /// The token that a claim shows, and the answering proof.
    pub fn accept<'s>(&self, secrets: &'s Secrets, claim: &[u8]) -> Option<(&'s str, Vec<u8>)> {
        let (nonce, proofs) = claim.split_first_chunk()?;
        let text = self.text("caller", nonce);
        let token = tokens(secrets)
            .find(|token| proofs.chunks(32).any(|proof| hmac::verify(&key(token), &text, proof).is_ok()))?;
        Some((token, hmac::sign(&key(token), &self.text("callee", nonce)).as_ref().into()))
    }

    pub fn confirm(&self, secrets: &Secrets, nonce: &Nonce, proof: &[u8]) -> bool {
        tokens(secrets).any(|token| hmac::verify(&key(token), &self.text("callee", nonce), proof).is_ok())
    }
}

fn key(token: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_only_for_its_token_seat_channel_and_side() {
        let with = |tokens: &[&str]| Secrets {
            write_tokens: tokens.iter().map(|token| token.to_string()).collect(),
            ..Secrets::default()
        };
        let greeting = Greeting { seat: "pool a 10.0.0.1:80", binding: [0; 32], challenge: [1; 32] };
        let claim = greeting.claim(&with(&["new", "old"]), &[2; 32]);
        let old = with(&["old"]);
        let (token, proof) = greeting.accept(&old, &claim).unwrap();
        assert!(token == "old" && greeting.confirm(&with(&["new", "old"]), &[2; 32], &proof));

        assert!(greeting.accept(&with(&["other"]), &claim).is_none() && greeting.accept(&with(&[]), &claim).is_none());
        assert!(Greeting { seat: "pool a 10.0.0.2:80", ..greeting }.accept(&old, &claim).is_none());
        assert!(Greeting { binding: [9; 32], ..greeting }.accept(&old, &claim).is_none());
        assert!(Greeting { challenge: [9; 32], ..greeting }.accept(&old, &claim).is_none());
        assert!(!greeting.confirm(&old, &[2; 32], &claim[64..]));
    }
}

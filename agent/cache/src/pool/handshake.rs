//! The handshake with which each connection between peers starts.
//!
//! Each side proves that it knows a shared secret, which is one of the bearer tokens that allow writing. Neither side
//! sends the secret, because an address from a shard's status may by now belong to any pod.
//!
//! 1. The caller sends `Hello`, and the callee answers with a random challenge.
//! 2. The caller sends `Prove`, with a nonce of its own and an HMAC under each secret that it knows.
//! 3. If one of those is right, the callee answers with its own HMAC under that secret.
//!
//! The caller proves itself first, so a caller that knows no secret learns nothing. The proofs name the member and the
//! address that was dialled, so whoever has taken over that address cannot pass them on to the real member.

use ring::hmac;
use ring::rand::SystemRandom;

use super::member::Member;
use crate::tls::ChannelBinding;
use crate::{Error, Secrets};

/// The length of an HMAC-SHA256.
const HMAC_BYTES: usize = 32;
/// Each proof names the side that made it, so that one side's proof cannot be sent back as the other's.
const CALLER_SIDE: &str = "caller";
const CALLEE_SIDE: &str = "callee";

/// Random bytes that are used in one handshake only.
pub type Nonce = [u8; 32];

pub fn random_nonce() -> Result<Nonce, Error> {
    let random = ring::rand::generate(&SystemRandom::new()).map_err(|_| Error::unavailable("no random numbers"))?;
    Ok(random.expose())
}

/// The text that identifies a member in a handshake: its pool, its name and its address.
pub fn member_id(pool_name: &str, member: &Member) -> String {
    format!("{pool_name} {} {}", member.name, member.address)
}

/// The secrets with which a peer may prove itself.
/// Where no bearer token is set and anyone may write, the secret is the empty string, so anyone may be a peer.
pub fn shared_secrets(secrets: &Secrets) -> impl Iterator<Item = &str> {
    let is_open_to_all = secrets.write_tokens.is_empty() && secrets.anonymous_writes;
    let empty_secret = is_open_to_all.then_some("");
    secrets.write_tokens.iter().map(String::as_str).chain(empty_secret)
}

/// What the proofs of both sides cover, apart from the caller's nonce.
pub struct Handshake<'a> {
    /// The [`member_id`] of the member that is called.
    pub callee_id: &'a str,
    pub binding: ChannelBinding,
    pub challenge: Nonce,
}

/// The result of checking a caller's proof that turned out to be right.
pub struct AcceptedCaller<'a> {
    /// The secret that the caller has proved it knows.
    pub shared_secret: &'a str,
    /// The callee's own proof, to be sent back.
    pub callee_proof: Vec<u8>,
}

impl Handshake<'_> {
    /// Builds the body of a `Prove` call: the caller's nonce, and an HMAC under each of its secrets.
    pub fn caller_proof(&self, secrets: &Secrets, caller_nonce: &Nonce) -> Vec<u8> {
        let message = self.signed_message(CALLER_SIDE, caller_nonce);
        let mut proof = caller_nonce.to_vec();
        for secret in shared_secrets(secrets) {
            proof.extend(hmac::sign(&hmac_key(secret), &message).as_ref());
        }
        proof
    }

    /// Checks the body of a `Prove` call. Returns `None` if the caller knows none of the callee's secrets.
    pub fn verify_caller<'s>(&self, secrets: &'s Secrets, caller_proof: &[u8]) -> Option<AcceptedCaller<'s>> {
        let (caller_nonce, tags) = caller_proof.split_first_chunk()?;
        let message = self.signed_message(CALLER_SIDE, caller_nonce);
        let is_proved = |secret: &&str| tags.chunks(HMAC_BYTES).any(|tag| is_valid_tag(secret, &message, tag));
        let shared_secret = shared_secrets(secrets).find(is_proved)?;

        let callee_tag = hmac::sign(&hmac_key(shared_secret), &self.signed_message(CALLEE_SIDE, caller_nonce));
        Some(AcceptedCaller { shared_secret, callee_proof: callee_tag.as_ref().into() })
    }

    /// Whether the answer to a `Prove` call shows that the callee knows one of the caller's secrets.
    pub fn verify_callee(&self, secrets: &Secrets, caller_nonce: &Nonce, callee_proof: &[u8]) -> bool {
        let message = self.signed_message(CALLEE_SIDE, caller_nonce);
        shared_secrets(secrets).any(|secret| is_valid_tag(secret, &message, callee_proof))
    }

    fn signed_message(&self, side: &str, caller_nonce: &Nonce) -> Vec<u8> {
        [b"gleaner peer v1 ", side.as_bytes(), &self.challenge, caller_nonce, &self.binding, self.callee_id.as_bytes()]
            .concat()
    }
}

fn hmac_key(secret: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())
}

fn is_valid_tag(secret: &str, message: &[u8], tag: &[u8]) -> bool {
    hmac::verify(&hmac_key(secret), message, tag).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(write_tokens: &[&str]) -> Secrets {
        Secrets { write_tokens: write_tokens.iter().map(ToString::to_string).collect(), ..Secrets::default() }
    }

    #[test]
    fn a_proof_holds_only_for_its_secret_callee_channel_and_side() {
        let handshake = Handshake { callee_id: "pool a 10.0.0.1:80", binding: [0; 32], challenge: [1; 32] };
        let caller_nonce = [2; 32];
        let new_and_old = secrets(&["new", "old"]);
        let old = secrets(&["old"]);

        let proof = handshake.caller_proof(&new_and_old, &caller_nonce);
        let accepted = handshake.verify_caller(&old, &proof).unwrap();
        assert_eq!(accepted.shared_secret, "old");
        assert!(handshake.verify_callee(&new_and_old, &caller_nonce, &accepted.callee_proof));

        assert!(handshake.verify_caller(&secrets(&["other"]), &proof).is_none());
        assert!(handshake.verify_caller(&secrets(&[]), &proof).is_none());
        assert!(Handshake { callee_id: "pool a 10.0.0.2:80", ..handshake }.verify_caller(&old, &proof).is_none());
        assert!(Handshake { binding: [9; 32], ..handshake }.verify_caller(&old, &proof).is_none());
        assert!(Handshake { challenge: [9; 32], ..handshake }.verify_caller(&old, &proof).is_none());

        let callers_tag_under_old = &proof[64..];
        assert!(!handshake.verify_callee(&old, &caller_nonce, callers_tag_under_old));
    }
}

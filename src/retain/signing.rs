//! Signs and verifies the messages between the manager and a worker, with the secret that they share.
//!
//! A filter that is made from too few keys deletes data, so the manager must know who is answering it. A bearer token
//! would be sent to whoever had the worker's address. So every message is signed instead, in both directions.

use std::path::PathBuf;

use bytes::Bytes;
use gleaner_crds::manifest::secret::{self, SecretError};
use prost::Message;
use ring::digest::{SHA256, digest};
use ring::hmac;

use super::wire::{Envelope, ManagerRequest, WorkerResponse};

/// How many of an envelope's signatures are checked. This bounds the work that a stranger's message can cause.
const MAX_SIGNATURES: usize = 32;

/// A message that travels in an [`Envelope`].
pub trait SignedMessage: Message + Default {
    /// Names the sender. It is part of what is signed, so that a request cannot be sent back as a response.
    const SENDER_LABEL: &'static [u8];
}

impl SignedMessage for ManagerRequest {
    const SENDER_LABEL: &'static [u8] = b"gleaner retain v1 manager";
}

impl SignedMessage for WorkerResponse {
    const SENDER_LABEL: &'static [u8] = b"gleaner retain v1 worker";
}

/// Where the secret that the manager and its workers share comes from.
#[derive(Clone, Debug)]
pub enum SharedSecret {
    /// A file with one secret on each line. It is read again for each session, so that the secret can be replaced.
    File(PathBuf),
    /// A secret that the controller generated for the worker in its own process.
    Fixed(String),
}

impl SharedSecret {
    /// Reads the secret as it is at this moment.
    pub fn load_keys(&self) -> Result<SigningKeys, SecretError> {
        let secrets = match self {
            Self::File(path) => secret::read_bearer_tokens(path)?,
            Self::Fixed(secret) => vec![secret.clone()],
        };
        let keys = secrets.iter().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
        Ok(SigningKeys(keys.collect()))
    }
}

/// One HMAC key for each shared secret. Two sides understand each other if they have any one key in common.
#[derive(Clone)]
pub struct SigningKeys(Vec<hmac::Key>);

impl SigningKeys {
    /// Encodes the message, and signs it with every key.
    pub fn sign<M: SignedMessage>(&self, message: &M) -> Envelope {
        let body = message.encode_to_vec();
        let signed = bytes_to_sign::<M>(&body);
        let signatures = self.0.iter().map(|key| Bytes::copy_from_slice(hmac::sign(key, &signed).as_ref())).collect();
        Envelope { body: body.into(), signatures }
    }

    /// Decodes the envelope's message. Returns `None` if no signature is valid, or the body is malformed.
    pub fn verify<M: SignedMessage>(&self, envelope: Envelope) -> Option<M> {
        let signed = bytes_to_sign::<M>(&envelope.body);
        let is_valid = |signature: &Bytes| self.0.iter().any(|key| hmac::verify(key, &signed, signature).is_ok());
        if !envelope.signatures.iter().take(MAX_SIGNATURES).any(is_valid) {
            return None;
        }
        M::decode(envelope.body).ok()
    }
}

fn bytes_to_sign<M: SignedMessage>(body: &[u8]) -> Vec<u8> {
    [M::SENDER_LABEL, digest(&SHA256, body).as_ref()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(secret: &str) -> SigningKeys {
        SharedSecret::Fixed(secret.into()).load_keys().unwrap()
    }

    /// The expected bytes were written by release 0.1.0. Never edit them.
    #[test]
    fn signed_messages_keep_their_bytes() {
        let request = ManagerRequest { session_id: 7, sequence: 1, payload: None };
        let released = "0a0b090700000000000000100112206a9718cf99fc7de64a340f1dc3b9ae9efa1fd0e2d74e51c0cd54f5c6b5e127f3";
        assert_eq!(hex::encode(keys("secret").sign(&request).encode_to_vec()), released);

        let response = WorkerResponse { session_id: 7, next_sequence: 1, ..WorkerResponse::default() };
        let released = "0a0b0907000000000000001001122002b2ffaba88a525861c2d202c08e30b11294e088edbfa2f3e89be2e26ab012c9";
        assert_eq!(hex::encode(keys("secret").sign(&response).encode_to_vec()), released);
    }

    #[test]
    fn a_request_is_accepted_only_with_its_secret_and_never_as_a_response() {
        let request = ManagerRequest { session_id: 7, sequence: 1, payload: None };
        let envelope = keys("secret").sign(&request);
        assert_eq!(keys("secret").verify(envelope.clone()), Some(request));
        assert_eq!(keys("another").verify::<ManagerRequest>(envelope.clone()), None);
        assert_eq!(keys("secret").verify::<WorkerResponse>(envelope), None);
    }
}

//! Decides who may read and who may write, from the bearer token that a request carries.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use parking_lot::RwLock;
use subtle::ConstantTimeEq;

use crate::TlsIdentity;

/// The bearer tokens that the server accepts, and the certificate that it presents.
#[derive(Clone, Default)]
pub struct Secrets {
    /// Any of these bearer tokens lets a client write, and lets another agent act as a peer.
    /// There are several while one is being replaced.
    pub write_tokens: Vec<String>,
    /// The bearer tokens that only allow reading. If there are none, anyone may read.
    pub read_tokens: Vec<String>,
    /// Whether a client may write without a bearer token.
    pub anonymous_writes: bool,
    /// If this is `None`, clients and peers connect without TLS.
    pub tls: Option<TlsIdentity>,
}

/// What a client may do. Each level includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    None,
    Read,
    /// The client may write only because anonymous writes are allowed.
    Write,
    /// The client presented a bearer token that allows writing.
    AuthenticatedWrite,
}

impl Rights {
    /// Says why a request that needs `needed` is refused. Returns `None` if it is allowed.
    pub fn refusal_message(self, needed: Self) -> Option<&'static str> {
        if self >= needed {
            return None;
        }
        Some(match needed {
            Self::None | Self::Read => "reading needs a token: send it as a bearer token, or as a password",
            Self::Write | Self::AuthenticatedWrite => {
                "writing needs the write token: send it as a bearer token, or as a password"
            }
        })
    }
}

/// Holds the secrets that are in force. They can be replaced while the server runs.
#[derive(Default)]
pub struct Access {
    secrets: RwLock<Arc<Secrets>>,
}

impl Access {
    /// Replaces the secrets. New bearer tokens apply from the next request, and a new certificate from the next
    /// connection.
    pub fn set(&self, secrets: Secrets) {
        *self.secrets.write() = Arc::new(secrets);
    }

    pub fn get(&self) -> Arc<Secrets> {
        self.secrets.read().clone()
    }

    /// The rights of the client that sent these headers.
    pub(crate) fn rights(&self, headers: &HeaderMap) -> Rights {
        let secrets = self.secrets.read();
        let presented = presented_bearer_token(headers);
        let is_among = |accepted: &[String]| presented.as_ref().is_some_and(|bytes| matches_any(bytes, accepted));

        if is_among(&secrets.write_tokens) {
            Rights::AuthenticatedWrite
        } else if is_among(&secrets.read_tokens) {
            Rights::Read
        } else if secrets.anonymous_writes {
            Rights::Write
        } else if secrets.read_tokens.is_empty() {
            Rights::Read
        } else {
            Rights::None
        }
    }
}

/// Each comparison takes constant time, so that its duration does not tell how much of a guess was right.
fn matches_any(presented: &[u8], accepted: &[String]) -> bool {
    accepted.iter().any(|bearer_token| bool::from(bearer_token.as_bytes().ct_eq(presented)))
}

/// Finds a request's bearer token. It may also come as the password of basic authentication, under any user name.
fn presented_bearer_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let authorization = headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, value) = authorization.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }

    let encoded = value.trim().trim_end_matches('=');
    // Some releases of Bazel use the URL-safe alphabet.
    let user_and_password = STANDARD_NO_PAD.decode(encoded).or_else(|_| URL_SAFE_NO_PAD.decode(encoded)).ok()?;
    user_and_password.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

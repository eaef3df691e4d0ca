//! Who may read and who may write.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use parking_lot::RwLock;
use subtle::ConstantTimeEq;

use crate::TlsIdentity;

#[derive(Clone, Default)]
pub struct Secrets {
    /// Any of these gives the right to write, and makes a peer. There are several while one is being replaced.
    pub write_tokens: Vec<String>,
    /// With none, anyone may read.
    pub read_tokens: Vec<String>,
    pub anonymous_writes: bool,
    pub tls: Option<TlsIdentity>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    None,
    Read,
    /// Only because anyone may.
    Write,
    /// With a token.
    VouchedWrite,
}

/// The secrets in force. They can be replaced while the server runs.
#[derive(Default)]
pub struct Access(RwLock<Arc<Secrets>>);

impl Access {
    pub fn set(&self, secrets: Secrets) {
        *self.0.write() = Arc::new(secrets);
    }

    pub fn get(&self) -> Arc<Secrets> {
        self.0.read().clone()
    }

    pub(crate) fn rights(&self, headers: &HeaderMap) -> Rights {
        let (secrets, shown) = (self.0.read(), token(headers));
        let is_among = |tokens: &[String]| {
            shown.as_ref().is_some_and(|shown| tokens.iter().any(|token| bool::from(token.as_bytes().ct_eq(shown))))
        };
        match () {
            () if is_among(&secrets.write_tokens) => Rights::VouchedWrite,
            () if is_among(&secrets.read_tokens) => Rights::Read,
            () if secrets.anonymous_writes => Rights::Write,
            () if secrets.read_tokens.is_empty() => Rights::Read,
            () => Rights::None,
        }
    }
}

/// A bearer token, or the password of basic authentication under any user name.
fn token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    // Some releases of Bazel use the URL-safe alphabet.
    let value = Some(value.trim().trim_end_matches('=')).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let pair = STANDARD_NO_PAD.decode(value).or_else(|_| URL_SAFE_NO_PAD.decode(value)).ok()?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

impl Rights {
    /// Why a request that needs `needed` is refused, if it is.
    pub fn refusal(self, needed: Self) -> Option<&'static str> {
        (self < needed).then_some(match needed {
            Self::None | Self::Read => "reading needs a token: send it as a bearer token, or as a password",
            _ => "writing needs the write token: send it as a bearer token, or as a password",
        })
    }
}

//! Builds keys from what clients send: a URL's path over HTTP, or an instance name and a digest over gRPC.
//! An instance name is treated as a path's prefix, so both protocols reach the same blobs.

use gleaner_store::{Key, Kind};
use percent_encoding::percent_decode_str;

use crate::Error;

/// The length of a SHA-256 digest in a key.
pub const DIGEST_HEX_DIGITS: usize = 64;
/// The SHA-256 of no bytes.
const EMPTY_DIGEST: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Builds the key whose last part is `leaf`. The first part of `prefix` names the tenant.
pub fn with_prefix(prefix: &str, kind: Kind, leaf: &str) -> Result<Key, Error> {
    if prefix.contains(char::is_control) || leaf.contains(char::is_control) {
        return Err(Error::Invalid("a key may not hold control characters".into()));
    }
    if kind == Kind::Content && !is_digest(leaf) {
        return Err(Error::Invalid("content is named by its SHA-256, as 64 lower-case hex digits".into()));
    }

    // ccache and sccache spread their keys over folders named with one or two hex digits. Those are not tenants.
    let is_fan_out_folder = |part: &str| kind == Kind::Opaque && part.len() <= 2 && is_hex(part);
    let mut parts = prefix.split('/').filter(|part| !part.is_empty()).peekable();
    let tenant = parts.next_if(|first| !is_fan_out_folder(first)).unwrap_or_default();

    if parts.peek().is_none() {
        return Ok(Key::new(kind, tenant, leaf)?);
    }
    let name = parts.chain([leaf]).collect::<Vec<_>>().join("/");
    Ok(Key::new(kind, tenant, &name)?)
}

/// Builds the key of the content with this digest, under the same prefix as `key`.
pub fn content_beside(key: &Key, digest: &str) -> Result<Key, Error> {
    let folders = &key.name()[..key.name().len() - key.leaf().len()];
    with_prefix(&format!("{}/{folders}", key.tenant()), Kind::Content, digest)
}

/// Parses a URL's path. `PREFIX/cas/SHA256` is content, `PREFIX/ac/KEY` is an action result, and any other is opaque.
pub fn from_path(path: &str) -> Result<Key, Error> {
    let path = percent_decode_str(path).decode_utf8().map_err(|_| Error::Invalid("a key must be UTF-8".into()))?;
    let (folders, leaf) = path.rsplit_once('/').unwrap_or(("", &path));
    if leaf.is_empty() {
        return Err(Error::Invalid("name a key, as in /cas/SHA256 or /ac/KEY".into()));
    }

    match folders.trim_end_matches('/').rsplit_once('/') {
        Some((prefix, "cas")) => with_prefix(prefix, Kind::Content, leaf),
        Some((prefix, "ac")) => with_prefix(prefix, Kind::Action, leaf),
        _ => with_prefix(folders, Kind::Opaque, leaf),
    }
}

/// Whether `key` names the content with no bytes, which clients expect to exist without having been written.
pub fn is_empty_blob(key: &Key) -> bool {
    key.kind() == Kind::Content && key.leaf() == EMPTY_DIGEST
}

/// Whether `text` is a SHA-256 in lower-case hex.
pub fn is_digest(text: &str) -> bool {
    text.len() == DIGEST_HEX_DIGITS && is_hex(text)
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_names_its_tenant_and_kind_and_can_be_told_from_the_key() {
        for (path, kind, tenant) in [
            (format!("cas/{EMPTY_DIGEST}"), Kind::Content, ""),
            (format!("team/linux/cas/{EMPTY_DIGEST}"), Kind::Content, "team"),
            ("ab/ac/key".into(), Kind::Action, "ab"),
            ("ab/cdefg".into(), Kind::Opaque, ""),
            ("ci/a/b/c/abc".into(), Kind::Opaque, "ci"),
            ("cas/x/y".into(), Kind::Opaque, "cas"),
            (".sccache_check".into(), Kind::Opaque, ""),
        ] {
            let key = from_path(&format!("/{path}")).unwrap();
            assert_eq!((key.kind(), key.tenant(), key.to_string()), (kind, tenant, path));
        }

        let action = from_path("//team//lin%75x/ac//key").unwrap();
        let expected = with_prefix("team/linux", Kind::Content, EMPTY_DIGEST).unwrap();
        assert_eq!(content_beside(&action, EMPTY_DIGEST).unwrap(), expected);
    }
}

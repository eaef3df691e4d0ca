//! From a URL's path, or an instance name and a digest, to a key. Both protocols reach the same blob by the same prefix.

use gleaner_store::{Key, Kind};
use percent_encoding::percent_decode_str;

use crate::Error;

/// The SHA-256 of nothing.
pub const EMPTY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// The first part of a prefix names the tenant.
pub fn under(prefix: &str, kind: Kind, leaf: &str) -> Result<Key, Error> {
    if prefix.contains(char::is_control) || leaf.contains(char::is_control) {
        return Err(Error::Invalid("a key may not hold control characters".into()));
    }
    if kind == Kind::Content && !is_digest(leaf) {
        return Err(Error::Invalid("content is named by its SHA-256, as 64 lower-case hex digits".into()));
    }
    let mut parts = prefix.split('/').filter(|part| !part.is_empty()).peekable();
    // ccache and sccache spread their keys over folders named with one or two hex digits.
    let is_folder = |part: &str| kind == Kind::Opaque && part.len() <= 2 && is_hex(part);
    let tenant = parts.next_if(|first| !is_folder(first)).unwrap_or_default();
    Ok(match parts.peek() {
        None => Key::new(kind, tenant, leaf)?,
        Some(_) => Key::new(kind, tenant, &parts.chain([leaf]).collect::<Vec<_>>().join("/"))?,
    })
}

/// Content under the same prefix as `key`.
pub fn beside(key: &Key, digest: &str) -> Result<Key, Error> {
    under(&format!("{}/{}", key.tenant(), &key.name()[..key.name().len() - key.leaf().len()]), Kind::Content, digest)
}

pub fn from_path(path: &str) -> Result<Key, Error> {
    let path = percent_decode_str(path).decode_utf8().map_err(|_| Error::Invalid("a key must be UTF-8".into()))?;
    let (folders, leaf) = path.rsplit_once('/').unwrap_or(("", &path));
    match folders.trim_end_matches('/').rsplit_once('/') {
        _ if leaf.is_empty() => Err(Error::Invalid("name a key, as in /cas/SHA256 or /ac/KEY".into())),
        Some((prefix, "cas")) => under(prefix, Kind::Content, leaf),
        Some((prefix, "ac")) => under(prefix, Kind::Action, leaf),
        _ => under(folders, Kind::Opaque, leaf),
    }
}

pub fn is_digest(text: &str) -> bool {
    text.len() == 64 && is_hex(text)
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
            (format!("cas/{EMPTY}"), Kind::Content, ""),
            (format!("team/linux/cas/{EMPTY}"), Kind::Content, "team"),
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
        assert_eq!(beside(&action, EMPTY).unwrap(), under("team/linux", Kind::Content, EMPTY).unwrap());
    }
}

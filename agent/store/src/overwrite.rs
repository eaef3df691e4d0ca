//! Which value wins when a key is written again. A store on a disk and a store in a bucket follow the same rule.

use crate::Kind;

/// The outcome of a write that did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put {
    /// The key has the value that was written.
    Stored,
    /// The key already has a value of this version, which is no older than the write. That value stays.
    Superseded(u64),
}

/// The value that a key already has at the moment when a write to that key is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExistingValue {
    pub version: u64,
    /// Readers cannot see the value, because it is in the trash, or because its object is missing from a bucket.
    pub is_hidden: bool,
}

impl ExistingValue {
    /// Whether this value stays, so that a write of `new_version` to a key of this `kind` is [`Put::Superseded`].
    ///
    /// - A newer value stays even if it is hidden. Otherwise a late write could bring back an old value.
    /// - A value of the same version stays only if it is visible. A hidden one gives way to the copy of itself, so
    ///   that the key can be read again.
    /// - Content never stays: every copy has the same bytes, so the new one can always take its place.
    pub fn supersedes(self, kind: Kind, new_version: u64) -> bool {
        if !kind.is_overwritable() {
            return false;
        }
        if self.is_hidden { self.version > new_version } else { self.version >= new_version }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VISIBLE: ExistingValue = ExistingValue { version: 5, is_hidden: false };
    const HIDDEN: ExistingValue = ExistingValue { version: 5, is_hidden: true };

    #[test]
    fn a_visible_value_gives_way_only_to_a_newer_one() {
        for kind in [Kind::Action, Kind::Opaque] {
            assert!(VISIBLE.supersedes(kind, 4));
            assert!(VISIBLE.supersedes(kind, 5));
            assert!(!VISIBLE.supersedes(kind, 6));
        }
    }

    #[test]
    fn a_hidden_value_gives_way_to_a_copy_of_itself_but_not_to_an_older_one() {
        for kind in [Kind::Action, Kind::Opaque] {
            assert!(HIDDEN.supersedes(kind, 4));
            assert!(!HIDDEN.supersedes(kind, 5));
            assert!(!HIDDEN.supersedes(kind, 6));
        }
    }

    #[test]
    fn content_always_gives_way() {
        for new_version in [4, 5, 6] {
            assert!(!VISIBLE.supersedes(Kind::Content, new_version));
            assert!(!HIDDEN.supersedes(Kind::Content, new_version));
        }
    }
}

//! Bazel's disk cache and its repository cache.

use std::time::Duration;

use super::{EntryPattern, HEX, LastUseRule, LayoutSpec, LockKind, OwnerLock};

pub fn disk_cache() -> LayoutSpec {
    let digest = format!("{HEX}{HEX}/{}*", HEX.repeat(8));
    LayoutSpec {
        markers: &["{ac,cas}/[0-9a-f][0-9a-f]", "*/cas/[0-9a-f][0-9a-f]", "{blake3,sha*}/ac/[0-9a-f][0-9a-f]"],
        // Actions (`ac`) refer to blobs (`cas`). A digest other than SHA-256 has a folder of its own above them.
        entries: vec![
            EntryPattern::files(format!("ac/{digest}"), 0),
            EntryPattern::files(format!("*/ac/{digest}"), 0),
            EntryPattern::files(format!("cas/{digest}"), 1),
            EntryPattern::files(format!("*/cas/{digest}"), 1),
        ],
        last_use_rule: LastUseRule::Mtime { slack: Duration::ZERO },
        // Older releases have no `tmp`, and write to a file at the top that is named by a UUID.
        partial_downloads: &["tmp/**", "{blake3,sha*}/tmp/*", "????????-????-4???-????-????????????"],
        // The shard may be the directory above a cache, and the `tmp` there is not Bazel's.
        download_markers: &["{ac,cas}/[0-9a-f][0-9a-f]", "{blake3,sha*}/{ac,cas}/[0-9a-f][0-9a-f]"],
        kept: vec!["gc"],
        locks: &[OwnerLock { path: "gc/lock", kind: LockKind::Fcntl }],
        required_dirs: &["tmp", "*/tmp"],
        ..LayoutSpec::default()
    }
}

pub fn repository_cache() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::trees(format!("content_addressable/*/{}*", HEX.repeat(8)), 0)],
        // Output bases link into `contents`, and Bazel collects it by itself.
        kept: vec!["contents"],
        ..LayoutSpec::default()
    }
}

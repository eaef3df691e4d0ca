//! The cache of ccache.

use std::time::Duration;

use super::{EntryPattern, HEX, LastUseRule, LayoutSpec};

/// A glob for a name that starts with 20 digits and lower-case letters.
macro_rules! key {
    () => {
        "[0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z]\
         [0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z][0-9a-z]*"
    };
}

pub fn cache() -> LayoutSpec {
    LayoutSpec {
        markers: &[
            "ccache.conf",
            "[0-9a-f]/{stats,CACHEDIR.TAG}",
            "[0-9a-f]/[0-9a-f]/stats",
            concat!("[0-9a-f]/", key!()),
            concat!("[0-9a-f]/[0-9a-f]/", key!()),
            concat!("[0-9a-f]/[0-9a-f]/[0-9a-f]/", key!()),
        ],
        entries: vec![EntryPattern::files(format!("{HEX}/**/{}", key!()), 0)],
        last_use_rule: LastUseRule::Mtime { slack: Duration::ZERO },
        partial_downloads: &["?/**/*.tmp.*", "?/**/*.tmp", "tmp/*"],
        kept: vec![
            "ccache.conf",
            "**/stats",
            "**/stats.*",
            "**/*.lock",
            "**/*.alive",
            "**/CACHEDIR.TAG",
            "tmp/{.cleaned,inode-cache*}",
            "lock",
            "inode-cache*",
        ],
        required_dirs: &["tmp"],
        stem_of: Some(result_stem),
        ..LayoutSpec::default()
    }
}

/// A ccache result is `KEYR` with raw files such as `KEY0W`. In later releases it is `KEY` with `KEY_00`.
fn result_stem(name: &[u8]) -> &[u8] {
    match name {
        [stem @ .., b'R'] | [stem @ .., b'0'..=b'9', b'W'] | [stem @ .., b'_', _, _] => stem,
        _ => name,
    }
}

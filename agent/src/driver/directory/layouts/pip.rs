//! The cache of pip.

use super::{EntryPattern, HEX, LayoutSpec};

pub fn cache() -> LayoutSpec {
    let hash = format!("{}*", HEX.repeat(8));
    LayoutSpec {
        entries: vec![
            EntryPattern::files(format!("{{http,http-v2}}/?/?/?/?/?/{hash}"), 0),
            EntryPattern::trees(format!("wheels/??/??/??/{hash}"), 0),
        ],
        stem_of: Some(|name| name.strip_suffix(b".body").unwrap_or(name)),
        partial_downloads: &["{http,http-v2}/**/*.tmp"],
        kept: vec!["selfcheck", "selfcheck.json"],
        removable_dirs: &["{http,http-v2,wheels}/**"],
        ..LayoutSpec::default()
    }
}

//! The directory that vLLM or llm-d offloads KV-cache blocks to.

use super::{EntryPattern, LayoutSpec};

pub fn offload_dir() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::files("**/*.bin", 0)],
        partial_downloads: &["**/*.tmp"],
        kept: vec!["**/config.json", "**/*.lock"],
        // A block's directories are named after its hash, and are made for each block that is stored.
        removable_dirs: &["**"],
        keeps_known_trees: true,
        ..LayoutSpec::default()
    }
}

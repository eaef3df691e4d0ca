//! The directory that vLLM or llm-d offloads KV-cache blocks to.

use super::{EntryPattern, LayoutSpec};

pub fn offload_dir() -> LayoutSpec {
    LayoutSpec {
        entries: vec![EntryPattern::files("**/*.bin", 0)],
        partial_downloads: &["**/*.tmp"],
        kept: vec!["**/config.json", "**/*.lock"],
        // These are named after a block's hash, and are made for each block that is stored. One further up may be a
        // pod's mount, or may have an owner that the writer could not give it again.
        removable_dirs: &["**/[0-9a-f][0-9a-f]{,[0-9a-f],_g[0-9]*}"],
        keeps_known_trees: true,
        ..LayoutSpec::default()
    }
}

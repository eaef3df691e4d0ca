//! The tool cache of GitHub Actions runners and Azure Pipelines agents.

use std::path::Path;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::list_names;
use crate::host::root::Root;

pub fn cache() -> LayoutSpec {
    LayoutSpec {
        // `TOOL/VERSION` holds both `ARCH` and its marker `ARCH.complete`, so one rename takes the two away together.
        entries: vec![EntryPattern::trees("*/*", 0).only_if(has_marker)],
        ..LayoutSpec::default()
    }
}

fn has_marker(root: &Root, version_dir: &Path) -> Condition {
    let names = list_names(root, version_dir).unwrap_or_default();
    let has_marker = names.iter().any(|name| name.as_encoded_bytes().ends_with(b".complete"));
    if has_marker { Condition::Met } else { Condition::NotMet }
}

//! The tool cache of GitHub Actions runners and Azure Pipelines agents.

use std::path::Path;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::list_names;
use crate::host::root::Root;

/// The names that Node.js and the `setup-*` actions give to processor architectures.
const ARCHITECTURES: &[&str] = &[
    "x64", "x86", "x32", "ia32", "amd64", "x86_64", "arm", "arm64", "aarch64", "ppc64", "ppc64le", "s390x", "riscv64",
];

pub fn cache() -> LayoutSpec {
    LayoutSpec {
        markers: &["*/*/*{x64,x86,x32,ia32,arm,amd64,aarch64,ppc,s390,riscv}*.complete"],
        // `TOOL/VERSION` holds both `ARCH` and its marker `ARCH.complete`, so one rename takes the two away together.
        entries: vec![EntryPattern::trees("*/*", 0).only_if(is_version_of_tool)],
        ..LayoutSpec::default()
    }
}

/// A job that is killed during an installation leaves an `ARCH` with no marker, which no action will ever use.
fn is_version_of_tool(root: &Root, version_dir: &Path) -> Condition {
    let names = list_names(root, version_dir).unwrap_or_default();
    let is_architecture = |arch: &str| ARCHITECTURES.contains(&arch) || names.iter().any(|name| name == arch);
    let has_marker = names.iter().filter_map(|name| name.to_str()?.strip_suffix(".complete")).any(is_architecture);
    let is_unfinished = !names.is_empty() && names.iter().all(|name| ARCHITECTURES.iter().any(|known| name == known));
    if has_marker || is_unfinished { Condition::Met } else { Condition::NotMet }
}

//! Go's build cache and its module cache.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{EntryPattern, HEX, LastUseRule, LayoutSpec};
use crate::host::root::Root;

pub fn build_cache() -> LayoutSpec {
    LayoutSpec {
        // Actions (`-a`) refer to outputs (`-d`). An output that is an executable is a directory.
        entries: vec![
            EntryPattern::files(format!("{HEX}{HEX}/*-a"), 0),
            EntryPattern::files(format!("{HEX}{HEX}/*-d"), 1),
            EntryPattern::trees(format!("{HEX}{HEX}/*-d"), 1),
        ],
        last_use_rule: LastUseRule::Mtime { slack: Duration::from_secs(3600) },
        kept: vec!["README", "trim.txt", "testexpire.txt", "log.txt", "fuzz"],
        required_dirs: &["??"],
        ..LayoutSpec::default()
    }
}

pub fn module_cache() -> LayoutSpec {
    LayoutSpec {
        // Go unpacks a module again if its `.ziphash` is gone, so a job removes the unpacked modules first.
        entries: vec![
            // A module's path starts with a host name.
            EntryPattern::trees("[a-z0-9]*.*@v[0-9]*.[0-9]*.[0-9]*", 0),
            EntryPattern::trees("[a-z0-9]*.*/**/?*@v[0-9]*.[0-9]*.[0-9]*", 0),
            EntryPattern::trees(format!("cache/vcs/{}*", HEX.repeat(8)), 0),
            EntryPattern::files("cache/download/**/@v/*.{info,mod,zip,ziphash}", 1),
            EntryPattern::files("cache/download/sumdb/*/{lookup,tile}/**", 1),
        ],
        stem_of: Some(download_stem),
        use_proxies: Some(hash_of_unpacked_module),
        partial_downloads: &["cache/download/**/@v/*.tmp"],
        // A `.partial` file marks a module that is only half unpacked.
        kept: vec!["cache/lock", "cache/download/**/@v/{list,*.lock,*.partial}", "cache/vcs/*.{info,lock}"],
        removable_dirs: &["*.*/**", "cache/download/sumdb/*/*/**"],
        keeps_dirs_found_empty: true,
        ..LayoutSpec::default()
    }
}

/// A version's `.zip` goes with its `.ziphash`, and its `.mod` with its `.info`. Go needs the second pair for every
/// version in a build's module graph, and the first only for the version that it builds.
fn download_stem(name: &[u8]) -> &[u8] {
    if name.ends_with(b".ziphash") {
        return &name[..name.len() - "hash".len()];
    }
    name.strip_suffix(b".mod").or_else(|| name.strip_suffix(b".info")).unwrap_or(name)
}

/// With a warm build cache, Go may read nothing in a module's tree. It reads the `.ziphash` on every use.
fn hash_of_unpacked_module(_root: &Root, entry: &Path) -> Vec<PathBuf> {
    if entry.starts_with("cache") {
        return Vec::new();
    }
    let Some((module, version)) = entry.to_str().and_then(|path| path.rsplit_once('@')) else { return Vec::new() };
    vec![format!("cache/download/{module}/@v/{version}.ziphash").into()]
}

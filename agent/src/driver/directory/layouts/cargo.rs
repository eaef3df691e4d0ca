//! Cargo's home directory.

use std::path::{Path, PathBuf};

use super::{EntryPattern, LayoutSpec, LockKind, OwnerLock};
use crate::host::root::Root;

pub fn home() -> LayoutSpec {
    LayoutSpec {
        entries: vec![
            EntryPattern::files("registry/cache/*/*.crate", 0),
            EntryPattern::trees("registry/src/*/*", 0),
            EntryPattern::trees("git/checkouts/*/*", 0),
            EntryPattern::trees("git/db/*", 0),
        ],
        kept: vec!["bin", "registry/index", "*/CACHEDIR.TAG", ".*", "config*", "credentials*", "env*"],
        use_proxies: Some(files_read_instead),
        locks: &[
            OwnerLock { path: ".package-cache-mutate", kind: LockKind::Flock },
            OwnerLock { path: ".package-cache", kind: LockKind::Flock },
        ],
        removable_dirs: &["git/checkouts/*"],
        ..LayoutSpec::default()
    }
}

/// Cargo downloads a crate again if its archive is gone, but reads only the sources once they are unpacked.
fn files_read_instead(_root: &Root, archive: &Path) -> Vec<PathBuf> {
    let Ok(registry_and_crate) = archive.strip_prefix("registry/cache") else { return Vec::new() };
    vec![Path::new("registry/src").join(registry_and_crate.with_extension("")).join("Cargo.toml")]
}

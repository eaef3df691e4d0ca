//! Maven's local repository.

use std::path::Path;

use rustix::io::Errno;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::read_text;
use crate::host::root::Root;

pub fn repository() -> LayoutSpec {
    LayoutSpec {
        // A version's directory is as deep as its group's name is long, so it is known by what it holds.
        entries: vec![
            EntryPattern::trees("**", 0).only_if(was_downloaded),
            EntryPattern::files("**/{maven-metadata-*.xml*,resolver-status.properties,*.lastUpdated}", 0),
        ],
        stem_of: Some(metadata_stem),
        // The agent itself reads `_remote.repositories`, whose name is the only one that starts with `_`.
        files_showing_use: &["**/[!_]*"],
        kept: vec!["**/maven-metadata-local.xml*", ".*", "{settings*,toolchains}.xml"],
        removable_dirs: &["**"],
        keeps_dirs_found_empty: true,
        ..LayoutSpec::default()
    }
}

/// `_remote.repositories` has a line `FILE>REPOSITORY=` for each file. `mvn install` leaves the repository empty.
fn was_downloaded(root: &Root, dir: &Path) -> Condition {
    match read_text(root, &dir.join("_remote.repositories")) {
        Ok(origins) if origins.lines().any(|line| line.trim_end().ends_with(">=")) => Condition::MustBeKept,
        // Gradle publishes a snapshot without a line there.
        Ok(_) if read_text(root, &dir.join("maven-metadata-local.xml")) != Err(Errno::NOENT) => Condition::MustBeKept,
        Ok(_) => Condition::Met,
        Err(Errno::NOENT) => Condition::NotMet,
        Err(_) => Condition::MustBeKept,
    }
}

/// A directory's downloaded metadata, its checksums and the record of when it was fetched go together.
fn metadata_stem(name: &[u8]) -> &[u8] {
    let is_metadata = name.starts_with(b"maven-metadata-") || name == b"resolver-status.properties";
    if is_metadata { b"maven-metadata-" } else { name }
}

//! Maven's local repository.

use std::path::Path;

use rustix::io::Errno;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::{list_names, read_text};
use crate::host::root::Root;

const ARTIFACT_EXTENSIONS: &[&str] = &[".jar", ".pom", ".war", ".ear", ".aar", ".zip"];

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
    let origins = match read_text(root, &dir.join("_remote.repositories")) {
        Ok(origins) => origins,
        Err(Errno::NOENT) => return Condition::NotMet,
        Err(_) => return Condition::MustBeKept,
    };
    let Ok(names) = list_names(root, dir) else { return Condition::MustBeKept };
    let is_installed = origins.lines().any(|line| line.trim_end().ends_with(">="));
    if is_installed || names.iter().any(|name| has_no_origin(&name.to_string_lossy(), &origins)) {
        Condition::MustBeKept
    } else {
        Condition::Met
    }
}

/// Whether a file was copied here by hand, or published by Gradle. Neither adds a line to `origins`.
fn has_no_origin(name: &str, origins: &str) -> bool {
    if name == "maven-metadata-local.xml" {
        return true;
    }
    // Maven copies a downloaded snapshot to a name with `SNAPSHOT` in place of the date, and does not list the copy.
    let is_release_artifact = ARTIFACT_EXTENSIONS.iter().any(|end| name.ends_with(end)) && !name.contains("-SNAPSHOT");
    is_release_artifact && !origins.lines().any(|line| line.split_once('>').is_some_and(|(file, _)| file == name))
}

/// A directory's downloaded metadata, its checksums and the record of when it was fetched go together.
fn metadata_stem(name: &[u8]) -> &[u8] {
    let is_metadata = name.starts_with(b"maven-metadata-") || name == b"resolver-status.properties";
    if is_metadata { b"maven-metadata-" } else { name }
}

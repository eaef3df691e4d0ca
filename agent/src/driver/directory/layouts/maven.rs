//! Maven's local repository.

use std::path::Path;

use rustix::io::Errno;

use super::{Condition, EntryPattern, LayoutSpec};
use crate::driver::directory::small_files::{list_names, read_text, stat_path};
use crate::host::clock::Nanos;
use crate::host::root::Root;

/// The ends of the names that Maven and its plugins write beside an artifact. Any other file is an artifact.
#[rustfmt::skip]
const BOOKKEEPING_SUFFIXES: &[&str] = &[
    ".repositories", ".md5", ".sha1", ".sha256", ".sha512", ".lastUpdated", "lastUpdated.properties",
    "resolver-status.properties", ".part", ".tmp", ".lock", ".tracking",
];
/// Maven records a download just after it. A file that is this much newer than the record was put there since.
const RECORD_DELAY: Nanos = 60_000_000_000;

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

/// Whether `dir` is a version of an artifact, and Maven could download all of it again.
fn was_downloaded(root: &Root, dir: &Path) -> Condition {
    let origins = match read_text(root, &dir.join("_remote.repositories")) {
        Ok(origins) => origins,
        Err(Errno::NOENT) => return Condition::NotMet,
        Err(_) => return Condition::MustBeKept,
    };
    if has_local_artifact(root, dir, &origins) == Ok(false) && is_published_locally(root, dir) == Ok(false) {
        Condition::Met
    } else {
        Condition::MustBeKept
    }
}

/// `origins` has a line `FILE>REPOSITORY=` for each file. `mvn install` leaves the repository empty, and a file that
/// was copied here by hand has no line.
fn has_local_artifact(root: &Root, dir: &Path, origins: &str) -> Result<bool, Errno> {
    if origins.lines().any(|line| line.trim_end().ends_with(">=")) {
        return Ok(true);
    }
    let recorded_at = stat_path(root, &dir.join("_remote.repositories"))?.modified;
    for name in list_names(root, dir)? {
        let text = name.to_string_lossy();
        if text == "maven-metadata-local.xml" {
            return Ok(true);
        }
        if !needs_origin(&text) {
            continue;
        }
        let has_origin = origins.lines().any(|line| line.split_once('>').is_some_and(|(file, _)| file == text));
        if !has_origin || stat_path(root, &dir.join(&name))?.modified > recorded_at.saturating_add(RECORD_DELAY) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn needs_origin(name: &str) -> bool {
    // Maven copies a downloaded snapshot to a name with `SNAPSHOT` in place of the date, and does not list the copy.
    let is_snapshot_copy = name.contains("-SNAPSHOT");
    let is_bookkeeping =
        name.starts_with("maven-metadata-") || BOOKKEEPING_SUFFIXES.iter().any(|suffix| name.ends_with(suffix));
    !is_snapshot_copy && !is_bookkeeping
}

/// Gradle's `publishToMavenLocal` overwrites a downloaded release, and says so only in the directory above it.
fn is_published_locally(root: &Root, dir: &Path) -> Result<bool, Errno> {
    let version = dir.file_name().ok_or(Errno::INVAL)?.to_string_lossy();
    match read_text(root, &dir.with_file_name("maven-metadata-local.xml")) {
        Ok(metadata) => Ok(metadata.contains(&format!("<version>{version}</version>"))),
        Err(Errno::NOENT) => Ok(false),
        Err(errno) => Err(errno),
    }
}

/// A directory's downloaded metadata, its checksums and the record of when it was fetched go together.
fn metadata_stem(name: &[u8]) -> &[u8] {
    let is_metadata = name.starts_with(b"maven-metadata-") || name == b"resolver-status.properties";
    if is_metadata { b"maven-metadata-" } else { name }
}

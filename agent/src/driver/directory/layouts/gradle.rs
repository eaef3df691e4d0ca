//! Gradle's user home.
//!
//! The layout takes none of Gradle's locks. An idle daemon keeps them, and gives them up only to another Gradle.

use std::path::{Path, PathBuf};

use super::{EntryPattern, HEX, LayoutSpec};
use crate::driver::directory::small_files::list_paths;
use crate::host::root::Root;

pub fn user_home() -> LayoutSpec {
    let hash = format!("{}*", HEX.repeat(8));
    LayoutSpec {
        markers: &["caches/{modules,jars,journal,transforms,build-cache}-*", "caches/[0-9]*.*", "wrapper/dists"],
        entries: vec![
            EntryPattern::files(format!("caches/build-cache-*/{hash}"), 0),
            EntryPattern::trees("caches/modules-*/files-*/*/*/*", 0),
            EntryPattern::trees("caches/modules-*/resources-*/*/*", 0),
            EntryPattern::trees("caches/modules-*/metadata-*/descriptors/*/*/*", 1),
            EntryPattern::trees(format!("caches/{{transforms,jars}}-*/{{,o_}}{hash}"), 0),
            EntryPattern::trees(
                format!("caches/[0-9]*/{{transforms,dependencies-accessors,groovy-dsl,kotlin-dsl/*}}/{hash}"),
                0,
            ),
            EntryPattern::trees("caches/[0-9]*/generated-gradle-jars", 0),
            EntryPattern::trees("wrapper/dists/*/*", 0),
            EntryPattern::files("daemon/*/*.out.log", 0),
        ],
        use_proxies: Some(descriptors_of_module),
        open_proxies: Some(logs_of_daemons),
        partial_downloads: &["caches/build-cache-*/*.{part,failed}", ".tmp/*"],
        kept: vec![
            "*.{properties,gradle,kts}",
            "{init.d,develocity,enterprise,build-scan-data,jdks,native,nodejs,notifications,workers,yarn,kotlin-profile}",
            "{caches,caches/*,caches/*/*,daemon/*}/{*.lock,*.bin,gc.properties,CACHEDIR.TAG}",
            "{daemon,wrapper/dists,.tmp}/CACHEDIR.TAG",
            "caches/modules-*/metadata-*/*.bin",
            "caches/{journal-*,keyrings,*/cc-keystore}",
            "caches/[0-9]*/{file*,md-*,javaCompile,jvms,executionHistory,scripts*,workerMain}",
            "caches/[0-9]*/{dependencies-accessors,kotlin-dsl/*}/{*.lock,*.bin,gc.properties}",
            "caches/[0-9]*/{*,kotlin-dsl/*}/.internal",
        ],
        removable_dirs: &["caches/modules-*/{files-*,metadata-*/descriptors}/**", "wrapper/dists/*"],
        ..LayoutSpec::default()
    }
}

/// When a daemon finds a build up to date, it reads each module's descriptor and none of its files.
fn descriptors_of_module(root: &Root, entry: &Path) -> Vec<PathBuf> {
    let Ok(module) = entry.strip_prefix("caches/modules-2/files-2.1") else { return Vec::new() };
    let mut descriptors = Vec::new();
    for metadata_dir in list_paths(root, Path::new("caches/modules-2")) {
        for repository in list_paths(root, &metadata_dir.join("descriptors").join(module)) {
            descriptors.push(repository.join("descriptor.bin"));
        }
    }
    descriptors
}

/// A daemon remembers what it has transformed or compiled, and fails every build once that is gone. The one sure sign
/// of a running daemon is its open log. A daemon downloads a missing module again, so modules need no such care.
fn logs_of_daemons(root: &Root, entry: &Path) -> Vec<PathBuf> {
    let Some(cache) = entry.strip_prefix("caches").ok().and_then(|below| below.iter().next()) else {
        return Vec::new();
    };
    let daemon_dirs = match cache.as_encoded_bytes() {
        name if name.starts_with(b"modules-") => Vec::new(),
        [b'0'..=b'9', ..] => vec![Path::new("daemon").join(cache)],
        _ => list_paths(root, Path::new("daemon")),
    };
    let files = daemon_dirs.iter().flat_map(|dir| list_paths(root, dir));
    files.filter(|file| file.extension().is_some_and(|extension| extension == "log")).collect()
}

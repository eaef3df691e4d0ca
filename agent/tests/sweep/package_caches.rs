//! What package managers leave in their caches only now and then, on trees that the tests build.
//! The tests in `tools` cover what the real programs write every day.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use gleaner_e2e::files::{self, KIB};
use serde_json::json;

use crate::support::{ScratchDir, one_week_max_age};

const HASH: &str = "0123456789abcdef0123456789abcdef";

/// An index file of npm's, a record for it, and the content that the record names.
pub const NPM_INDEX_FILE: &str = "_cacache/index-v5/00/00/0123456789abcdef";
pub const NPM_INDEX_RECORD: &str = "\n0\t{\"integrity\":\"sha512-AAAAAAAAAAAAAAAA\"}";
pub const NPM_CONTENT_FILE: &str = "_cacache/content-v2/sha512/00/00/00000000000000000000";

/// Sweeps a cache in which every file is a month old. The layout must know them all, and remove only `removed`.
#[track_caller]
fn assert_sweep_removes(layout: &str, removed: &[&str], kept: &[&str]) {
    let entries: Vec<(&str, u64)> = removed.iter().chain(kept).map(|name| (*name, 30)).collect();
    let cache = ScratchDir::with_files(KIB, &entries);
    let summary = cache.sweep(layout, one_week_max_age());
    assert_eq!(cache.files(), kept.iter().map(|name| name.to_string()).collect());
    assert_eq!(summary["unrecognizedBytes"], json!(0));
}

#[test]
fn go_s_checksum_tiles_and_abandoned_downloads_go_and_its_locks_stay() {
    let removed = [
        "cache/download/sumdb/sum.golang.org/lookup/example.com/a@v1.0.0",
        "cache/download/sumdb/sum.golang.org/tile/8/0/x001/234.p/56",
        "cache/download/example.com/a/@v/v1.0.0.zip123.tmp",
        "example.com/a@v1.0.0/half-unpacked.go",
        "example.com/a/v2@v2.0.0-20200101000000-0123456789ab/a.go",
        "example.com/b@v3.0.0+incompatible/a.go",
        "golang.org/toolchain@v0.0.1-go1.26.0.linux-amd64/bin/go",
    ];
    let kept =
        ["cache/lock", "cache/download/example.com/a/@v/v1.0.0.lock", "cache/download/example.com/a/@v/v1.0.0.partial"];
    assert_sweep_removes("GoModules", &removed, &kept);
}

#[test]
fn what_a_killed_npm_leaves_goes_and_its_own_files_stay() {
    let removed = ["_cacache/tmp/1a2b3c4d", "_cacache/tmp/git-cloneAbCdEf/package.json"];
    let kept =
        ["_cacache/CACHEDIR.TAG", "_cacache/_lastverified", "_tuf/host/root.json", "_update-notifier-last-checked"];
    assert_sweep_removes("Npm", &removed, &kept);
}

#[test]
fn what_a_killed_pip_leaves_goes_and_its_own_files_stay() {
    let download = format!("http-v2/0/1/2/3/4/{HASH}.bodyab_cd123.tmp");
    let body_with_no_headers = format!("http-v2/0/1/2/3/4/{HASH}.body");
    assert_sweep_removes("Pip", &[&download, &body_with_no_headers], &[&format!("selfcheck/{HASH}")]);
}

#[test]
fn what_a_killed_pnpm_leaves_goes_and_what_projects_link_to_stays() {
    let removed = [
        "v11/tmp/_tmp_12_ab/package.json",
        "v11/.tmp/pnpm-11.0.0-1700000000000/package.json",
        "v11/download-AbCdEf/archive",
        "v11/tarball-AbCdEf/0",
    ];
    let linked = format!("v11/links/@/a/1.0.0/{HASH}/node_modules/a/index.js");
    assert_sweep_removes("Pnpm", &removed, &["v11/index.db", "v11/index.db-wal", "v11/index.fallback", &linked]);
}

#[test]
fn an_unfinished_installation_goes_from_a_tool_cache_and_a_stranger_s_directory_stays() {
    let cache = ScratchDir::with_files(
        KIB,
        &[("node/20.0.0/x64/bin/node", 30), ("node/22.0.0/x64.complete", 0), ("scripts/lib/setup.sh", 30)],
    );
    cache.sweep("ToolCache", one_week_max_age());
    assert_eq!(Vec::from_iter(cache.files()), ["node/22.0.0/x64.complete", "scripts/lib/setup.sh"]);
}

#[test]
fn a_maven_version_stays_if_anything_in_it_was_not_downloaded() {
    let repository = ScratchDir::new();
    let write_text = |path: &str, text: &str| {
        fs::write(repository.join(path), text).unwrap();
        let month_ago = SystemTime::now() - Duration::from_secs(30 * 86_400);
        File::open(repository.join(path)).unwrap().set_modified(month_ago).unwrap();
    };
    let versions = ["downloaded", "copied", "overwritten", "published"];
    for version in versions {
        for suffix in ["jar", "jar.sha1", "pom.lastUpdated"] {
            files::write(repository.join(&format!("g/a/{version}/a-{version}.{suffix}")), KIB, 30);
        }
        write_text(&format!("g/a/{version}/_remote.repositories"), &format!("a-{version}.jar>central=\n"));
    }
    files::write(repository.join("g/a/copied/a-copied-linux.tar.gz"), KIB, 30);
    files::write(repository.join("g/a/overwritten/a-overwritten.jar"), KIB, 20);
    write_text("g/a/maven-metadata-local.xml", "<versions><version>published</version></versions>");

    repository.sweep("Maven", one_week_max_age());
    let is_left = |version| repository.join(&format!("g/a/{version}/a-{version}.jar")).exists();
    assert_eq!(versions.map(is_left), [false, true, true, true]);
}

#[test]
fn gradle_s_version_catalog_accessors_go_and_its_locks_stay() {
    let accessors = format!("caches/9.4/dependencies-accessors/{HASH}/metadata.bin");
    let lock = format!("caches/9.4/transforms/.internal/locks/{HASH}.lock");
    assert_sweep_removes("Gradle", &[&accessors], &[&lock, "caches/9.4/dependencies-accessors/gc.properties"]);
}

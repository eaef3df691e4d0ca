//! A wrong layout does no harm: neither `Files` and `Trees` to a well-known tool, nor a tool's layout to anything else.

use std::fs;

use gleaner_crds::CacheShard;
use gleaner_e2e::files::{self, KIB, names};
use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::support::{ScratchDir, Stepper, directory_shard, one_week_max_age, sweep, warning_reasons, with_settings};

/// Each tool's layout, with a file in its tree that was just used and then some that were not.
const TREES: &[(&str, &[&str])] = &[
    ("GoModules", &["example.com/a/m@v1.0.0/used/a.go", "example.com/a/m@v1.0.0/idle/b.go"]),
    ("Npm", &["_npx/0a1b/node_modules/tool/index.js", "_npx/0a1b/node_modules/tool/lib/rare.js"]),
    ("ToolCache", &["tool/1.0.0/x64/bin/tool", "tool/1.0.0/x64/lib/rare", "tool/1.0.0/x64.complete"]),
    ("Gradle", &["caches/transforms-4/0a1b/transformed/a.jar", "caches/transforms-4/0a1b/metadata.bin"]),
    ("Maven", &["org/a/1.0/a-1.0.jar", "org/a/1.0/a-1.0.pom", "org/a/1.0/_remote.repositories"]),
    ("HuggingFace", &["hub/models--a--b/blobs/1", "hub/models--a--b/blobs/2", "hub/models--a--b/refs/main", "token"]),
    ("Triton", &["KEY/kernel.cubin", "KEY/kernel.json", "KEY/__grp__kernel.json"]),
];

fn write_tree(cache: &ScratchDir, prefix: &str, tree: &[&str]) {
    for (index, name) in tree.iter().enumerate() {
        files::write(cache.join(&format!("{prefix}{name}")), 4 * KIB, if index == 0 { 0 } else { 30 });
    }
}

fn limits() -> [Value; 2] {
    [one_week_max_age(), json!({"maxSize": 1})]
}

#[test]
fn files_leaves_a_known_tree_whole_at_any_depth_and_names_its_layout() {
    for (layout, tree) in TREES {
        for (prefix, eviction) in ["", "a/b/c/"].into_iter().zip(limits()) {
            let cache = ScratchDir::new();
            write_tree(&cache, prefix, tree);
            let before = cache.files();
            if !prefix.is_empty() {
                files::write(cache.join("a/plain"), 4 * KIB, 30);
            }

            let summary = cache.sweep("Files", eviction);
            assert_eq!(cache.files(), before, "{layout}");
            let message = summary["warnings"][0]["message"].as_str().unwrap();
            assert_eq!(warning_reasons(&summary)[0], "WrongLayout");
            assert!(message.contains(&format!("the layout {layout}")), "{message}");
        }
    }
}

#[test]
fn trees_never_cuts_into_a_known_tree_whatever_its_depth() {
    for (layout, tree) in TREES {
        for depth in 1..=5 {
            let cache = ScratchDir::new();
            write_tree(&cache, "", tree);
            let before = cache.files();
            sweep(with_settings(directory_shard(cache.path(), "Trees", one_week_max_age()), json!({"depth": depth})));
            assert_eq!(cache.files(), before, "{layout} at depth {depth}");
        }
    }
}

#[test]
fn a_shard_that_lies_within_a_known_tree_loses_nothing() {
    let cache = ScratchDir::with_files(KIB, &[("go/pkg/mod/example.com/m@v1.0.0/sub/a.go", 30)]);
    let shard = directory_shard(&cache.join("go/pkg/mod/example.com/m@v1.0.0/sub"), "Files", one_week_max_age());
    assert_eq!((warning_reasons(&sweep(shard)), cache.files().len()), (vec!["WrongLayout"], 1));
}

#[test]
fn trees_still_removes_an_idle_checkout_with_whatever_it_holds() {
    let idle = ["idle/.git/HEAD", "idle/.npmrc", "idle/.npm/_cacache/a", "idle/.m2/repository/a", "app@v1.2.3/log"];
    let cache = ScratchDir::with_files(KIB, &idle.map(|name| (name, 30)));
    files::write(cache.join("used/.git/HEAD"), KIB, 1);
    let summary = cache.sweep("Trees", one_week_max_age());
    assert_eq!((cache.files(), warning_reasons(&summary)), (names(["used/.git/HEAD"]), vec![]));
}

#[test]
fn a_setting_evicts_from_known_trees_and_a_pin_silences_the_warning() {
    let cache = ScratchDir::new();
    write_tree(&cache, "", TREES[0].1);
    assert!(warning_reasons(&cache.sweep("Files", json!({"maxAge": "7d", "pinned": ["example.com"]}))).is_empty());
    sweep(with_settings(directory_shard(cache.path(), "Files", one_week_max_age()), json!({"keepKnownTrees": false})));
    assert_eq!(cache.files(), names(["example.com/a/m@v1.0.0/used/a.go"]));
}

#[test]
fn credentials_and_configuration_are_entries_only_by_a_setting() {
    let secrets = [".npmrc", ".ssh/id_ed25519", "a/b/token", "a/settings.xml", "config"];
    let cache = ScratchDir::with_files(KIB, &secrets.map(|name| (name, 999)));
    files::write(cache.join("a/data"), KIB, 30);
    cache.sweep("Files", json!({"maxAge": "7d", "maxSize": 1}));
    assert_eq!(cache.files(), names(secrets));
    sweep(with_settings(directory_shard(cache.path(), "Files", one_week_max_age()), json!({"keepCredentials": false})));
    assert_eq!(cache.files(), names([]));
}

#[test]
fn a_tree_with_credentials_at_its_top_is_kept_with_a_warning_unless_a_setting_says_otherwise() {
    let kept = [".kube/cache/a", ".kube/config", "huggingface/token", "huggingface/xet/a"];
    let cache = ScratchDir::with_files(KIB, &kept.map(|name| (name, 30)));
    files::write(cache.join("plain/src/token"), KIB, 30);
    let shard = directory_shard(cache.path(), "Trees", one_week_max_age());
    let summary = sweep(with_settings(shard, json!({"keepKnownTrees": false})));
    assert_eq!((cache.files(), warning_reasons(&summary)), (names(kept), vec!["WrongLayout"]));
    sweep(with_settings(directory_shard(cache.path(), "Trees", one_week_max_age()), json!({"keepCredentials": false})));
    assert_eq!(cache.files(), names([]));
}

#[test]
fn a_name_that_only_looks_like_a_tools_does_not_stop_eviction() {
    let cache =
        ScratchDir::with_files(KIB, &[("datasets--2024.tar", 30), ("app@v1.2.3/logs/a", 30), ("src/pkg/mod/a", 30)]);
    let summary = cache.sweep("Files", one_week_max_age());
    assert_eq!((cache.files(), warning_reasons(&summary)), (names([]), vec![]));
}

#[test]
fn a_tools_layout_removes_nothing_from_a_directory_of_ordinary_things() {
    let ordinary = [
        ".git/HEAD",
        ".tmp/draft",
        "0123456789abcdef0123456789abcdef01234567/README",
        "0123456789abcdef0123456789abcdef01234567/libfoo.so",
        "1/2/tile.png",
        "_logs/app.log",
        "backups/2024.01/upload.complete",
        "metadata/2024.01/a.json",
        "v1/metadata/people.json",
        "Wedding_photos_originals_do_not_delete_2019-06-01/1.jpg",
        "ac/notes.txt",
        "cas/notes.txt",
        "design@v1.2.0/logo.svg",
        "download-backup/a",
        "drivers/printer/x64/setup",
        "metadata/people.json",
        "objects/ac/ba/acba0123456789",
        "tmp/work.txt",
    ];
    let dir = ScratchDir::with_files(KIB, &ordinary.map(|name| (name, 90)));
    let empty_dirs = [".git/refs/heads", "example.com/empty", "empty"];
    for empty in empty_dirs {
        fs::create_dir_all(dir.join(empty)).unwrap();
        files::set_age(dir.join(empty), 90);
    }

    let crd = serde_json::to_value(CacheShard::crd()).unwrap();
    let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let layouts = spec["properties"]["directory"]["properties"]["layout"]["enum"].as_array().unwrap();
    let layouts = layouts.iter().map(|layout| layout.as_str().unwrap());
    for layout in layouts.filter(|layout| !["Files", "Trees"].contains(layout)) {
        let report =
            Stepper::new(directory_shard(dir.path(), layout, json!({"maxAge": "7d", "maxSize": 1}))).run_until_idle();
        assert_eq!(dir.files(), names(ordinary), "{layout}");
        assert!(empty_dirs.iter().all(|empty| dir.join(empty).is_dir()), "{layout}");
        assert!(report.unrecognized.0 > 0, "{layout}");
    }
}

#[test]
fn a_shard_in_a_directory_of_keys_loses_nothing() {
    let home = ScratchDir::with_files(KIB, &[(".gnupg/private-keys-v1.d/a.key", 999), (".ssh/known_hosts", 999)]);
    for dir in [".gnupg/private-keys-v1.d", ".ssh"] {
        let summary = sweep(directory_shard(&home.join(dir), "Files", one_week_max_age()));
        assert_eq!((home.files().len(), warning_reasons(&summary)), (2, vec!["WrongLayout"]));
    }
}

#[test]
fn a_credential_is_found_among_thousands_of_names() {
    let cache = ScratchDir::new();
    for (tree, credential) in [".netrc", ".npmrc", "credentials", "token"].into_iter().enumerate() {
        for name in (0..1000).map(|number| format!("{number:0200}")).chain([credential.into()]) {
            files::write(cache.join(&format!("{tree}/{name}")), 0, 30);
        }
    }
    assert_eq!(cache.sweep("Trees", one_week_max_age())["removedEntries"], 0);
}

#[test]
fn a_tmp_that_only_lies_near_a_cache_is_not_the_tool_s() {
    let strangers = [("tmp/draft.txt", 30), ("a/meeting-notes-2026-01-01.txt", 30)];
    let above_bazel = ScratchDir::with_files(KIB, &strangers);
    files::write(above_bazel.join("bazel/cas/ab/abcdef0123456789"), KIB, 30);
    let not_ccache = ScratchDir::with_files(KIB, &strangers);
    for (layout, dir) in [("BazelDisk", above_bazel), ("Ccache", not_ccache)] {
        dir.sweep(layout, one_week_max_age());
        assert_eq!(dir.files(), names(strangers.map(|(name, _)| name)), "{layout}");
    }
}

#[test]
fn a_cache_is_recognised_among_thousands_of_names() {
    // A name's place in a listing depends on its hash, so one of these is likely to come late.
    for sign in ["urls", "cache", "https"] {
        let cache = ScratchDir::with_files(0, &[("urls.txt", 30), (sign, 30)]);
        for number in 0..5000 {
            files::write(cache.join(&format!("{number}.conda")), 0, 30);
        }
        assert_eq!(cache.sweep("Files", one_week_max_age())["removedEntries"], 0);
    }
}

//! `gleaner-agent scan`: what it finds, the policy that it prints, and that it changes nothing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::needs_root;
use gleaner_e2e::process::{Output, run, run_with_input};
use serde_json::{Value, json};

use crate::package_caches::{NPM_CONTENT_FILE, NPM_INDEX_FILE, NPM_INDEX_RECORD};
use crate::support::{ScratchDir, agent};

fn scan(path: &Path, flags: &[&str]) -> Output {
    run_with_input(agent().arg("scan").arg(path).args(flags), "")
}

/// The path and layout of each cache in a scan's JSON, sorted, with the paths relative to `top`.
fn caches(report: &Value, top: &Path) -> Vec<(String, Value)> {
    let relative =
        |cache: &Value| Path::new(cache["path"].as_str().unwrap()).strip_prefix(top).unwrap().display().to_string();
    let mut caches: Vec<_> =
        report["caches"].as_array().unwrap().iter().map(|cache| (relative(cache), cache["layout"].clone())).collect();
    caches.sort_by(|a, b| a.0.cmp(&b.0));
    caches
}

/// Runs `sweep` on what a scan printed, and returns its shards' summaries.
fn sweep_printed(manifest: String) -> Vec<Value> {
    run_with_input(agent().args(["sweep", "-f", "-", "-o", "json"]), manifest).json()["shards"]
        .as_array()
        .unwrap()
        .clone()
}

fn home() -> ScratchDir {
    let home = ScratchDir::with_files(
        64 * KIB,
        &[
            (".cache/huggingface/hub/models--a--idle/blobs/1", 60),
            (".cache/huggingface/hub/models--a--used/blobs/1", 1),
            (".cache/huggingface/hub/models--a--week/blobs/1", 10),
            (".cache/huggingface/token", 60),
            (".cache/tiny/file", 60),
            (".cache/uv/CACHEDIR.TAG", 60),
            (".cache/uv/archive-v0/a/b.py", 60),
            (".npm/_npx/0a/node_modules/a/index.js", 60),
            ("deps/org/a/1.0/_remote.repositories", 60),
            ("gomod/example.com/a/m@v1.0.0/a.go", 60),
            ("project/.git/HEAD", 60),
            ("project/bazel/ac/00/0000000000", 60),
            ("project/bazel/cas/00/0000000000", 60),
            ("tools/node/20.0.0/x64.complete", 60),
            ("photos/holiday.jpg", 60),
            ("ac/notes.txt", 60),
            ("cas/notes.txt", 60),
        ],
    );
    files::write(home.join(".cache/thumbnails/1"), MIB, 60);
    files::write(home.join(".cache/huggingface/xet/1"), MIB, 60);
    symlink(home.join(".npm"), home.join("link")).unwrap();
    home
}

#[test]
fn it_says_what_each_cache_is_how_large_and_how_idle() {
    let home = home();
    let report = scan(home.path(), &["-o", "json"]).json();
    let expected = [
        (".cache/huggingface", json!(null)),
        (".cache/huggingface/hub", json!("HuggingFace")),
        (".cache/thumbnails", json!(null)),
        (".cache/uv", json!(null)),
        (".npm", json!("Npm")),
        ("deps", json!("Maven")),
        ("gomod", json!("GoModules")),
        ("project/bazel", json!("BazelDisk")),
        ("tools", json!("ToolCache")),
    ];
    assert_eq!(caches(&report, home.path()), expected.map(|(path, layout)| (path.to_string(), layout)));

    assert_eq!(report["caches"][0]["bytes"], MIB + 64 * KIB, "the hub is not counted twice");
    let hub = &report["caches"][2];
    let models = |field: &str| hub[field].as_u64().unwrap() / (64 << 10);
    assert_eq!((models("bytes"), models("idle7dBytes"), models("idle30dBytes")), (3, 2, 1), "{hub}");
    assert!(scan(home.path(), &[]).ok().contains("so run `uv cache"));
}

#[test]
fn what_it_prints_is_a_policy_that_only_observes_and_the_scan_changes_nothing() {
    let home = home();
    let timestamps = || {
        run(Command::new("find").arg(home.path()).args(["-printf", "%p %T@ %C@\n", "-type", "f", "-printf", "%A@\n"]))
    };
    let before = timestamps();
    let shards = sweep_printed(scan(home.path(), &[]).ok());
    assert_eq!(shards.len(), 6);
    assert!(
        shards.iter().all(|shard| shard["heldBack"] == "mode Observe" && shard["warnings"] == json!([])),
        "{shards:?}"
    );
    assert_eq!(timestamps(), before);
}

#[test]
fn any_number_of_caches_with_any_names_make_a_valid_manifest() {
    let dir = ScratchDir::new();
    let usable = (0..40).map(|number| number.to_string()).chain(["a: \"b\" #\\".into(), "é\u{2028}\u{ffff}x".into()]);
    for name in usable {
        files::write(dir.join(&name).join("_npx/a/b"), KIB, 1);
    }
    for name in [&b"line\nbreak\x1b[2J"[..], b"latin\xe9"] {
        files::write(dir.path().join(OsStr::from_bytes(name)).join("_npx/a/b"), KIB, 1);
    }
    let printed = scan(dir.path(), &[]).ok();
    assert!(!printed.contains('\u{1b}') && printed.matches("a policy cannot hold this path").count() == 2);
    assert_eq!(sweep_printed(printed).len(), 42);
}

#[test]
fn a_directory_of_no_known_kind_gets_a_policy_only_in_comments() {
    let dir = ScratchDir::with_files(KIB, &[("a/b", 60)]);
    let printed = scan(dir.path(), &[]).ok();
    assert!(printed.lines().all(|line| line.is_empty() || line.starts_with('#')), "{printed}");
    let uncommented = printed[printed.find("# ---").unwrap()..].replace("\n# ", "\n").replacen("# ", "", 1);
    assert_eq!(sweep_printed(uncommented)[0]["path"], json!(dir.path()));
}

#[test]
fn a_missing_path_or_a_file_is_refused_with_the_cause() {
    let dir = ScratchDir::with_files(KIB, &[("file", 1)]);
    for (name, cause) in [("missing", "No such file"), ("file", "is not a directory")] {
        let output = scan(&dir.join(name), &[]);
        assert!(output.code == Some(1) && output.stderr.contains(cause), "{}", output.stderr);
    }
}

#[test]
fn it_enters_other_disks_and_says_where_reads_leave_no_trace() {
    needs_root!();
    let dir = ScratchDir::new();
    let disk = Disk::mounted(&["ext4"], 16, "noatime", Some(&dir.join("ssd")));
    files::write(disk.path().join("npm/_npx/a/b"), KIB, 60);
    let report = scan(dir.path(), &["-o", "json"]).json();
    assert_eq!(caches(&report, dir.path()), [("ssd/npm".into(), json!("Npm"))]);
    assert!(report["caches"][0]["notes"][0].as_str().unwrap().contains("may not record reads"));
}

#[test]
fn from_inside_a_cache_it_finds_the_top_and_from_inside_something_else_it_offers_no_policy() {
    let home = home();
    files::write(home.join(".ssh/known_hosts"), KIB, 60);
    files::write(home.join("project/src/main.rs"), KIB, 60);
    let report = scan(&home.join(".npm/_npx/0a/node_modules/a"), &["-o", "json"]).json();
    assert_eq!(caches(&report, home.path()), [(".npm".into(), json!("Npm"))]);
    for dir in [".ssh", "project/src"] {
        let printed = scan(&home.join(dir), &[]).ok();
        assert!(printed.contains("not a cache") && !printed.contains("GcPolicy"), "{printed}");
    }
}

#[test]
fn what_a_recent_index_names_is_not_idle() {
    let dir = ScratchDir::with_files(KIB, &[(NPM_CONTENT_FILE, 60), (NPM_INDEX_FILE, 60)]);
    std::fs::write(dir.join(NPM_INDEX_FILE), NPM_INDEX_RECORD).unwrap();
    assert_eq!(scan(dir.path(), &["-o", "json"]).json()["caches"][0]["idle30dBytes"], 0);
}

#[test]
fn a_stray_part_of_one_cache_hides_no_cache_beside_it() {
    for extra in ["notes.txt", ".locks/models--a--b/1.lock"] {
        let files = ["models--a--b/blobs/1", "npm/_npx/a/b", "hf/hub/models--a--c/blobs/1", extra];
        let dir = ScratchDir::with_files(KIB, &files.map(|file| (file, 60)));
        let found = caches(&scan(dir.path(), &["-o", "json"]).json(), dir.path());
        let expected = [("hf/hub", json!("HuggingFace")), ("models--a--b", json!(null)), ("npm", json!("Npm"))];
        let found: Vec<_> = found.into_iter().filter(|(path, _)| !path.starts_with(".locks")).collect();
        assert_eq!(found, expected.map(|(path, layout)| (path.to_string(), layout)), "{extra}");
    }
}

#[test]
fn a_name_like_a_domain_above_or_within_a_maven_repository_does_not_move_its_top() {
    let dir = ScratchDir::new();
    for version in ["org/a/1.0", "com/b/1.0", "net/c/1.0", "org/apache/commons/io/d/1.0", "junit/junit/4"] {
        files::write(dir.join(&format!("sites/example.com/deps/{version}/_remote.repositories")), KIB, 60);
    }
    let report = scan(dir.path(), &["-o", "json"]).json();
    assert_eq!(caches(&report, dir.path()), [("sites/example.com/deps".into(), json!("Maven"))]);
}

#[test]
fn a_cache_that_a_bind_mount_shows_twice_gets_one_shard() {
    needs_root!();
    let dir = ScratchDir::with_files(KIB, &[("a/.npm/_npx/a/b", 60)]);
    let _mount = Mounted::bind(&dir.join("a"), &dir.join("b"));
    assert_eq!(sweep_printed(scan(dir.path(), &[]).ok()).len(), 1);
}

#[test]
fn each_of_vllm_s_models_is_an_entry_in_either_arrangement() {
    for models in ["torch_compile_cache", "torch_compile_cache/torch_aot_compile"] {
        let dir = ScratchDir::new();
        for model in ["0a1b", "2c3d"] {
            files::write(dir.join(&format!("{models}/{model}/rank_0_0/model")), KIB, 60);
        }
        let report = scan(dir.path(), &["-o", "json"]).json();
        assert_eq!(caches(&report, dir.path()), [(models.into(), json!("Trees"))]);
        assert_eq!(report["caches"][0]["entries"], 2);
    }
}

#[test]
fn it_shows_progress_on_a_terminal_and_nowhere_else() {
    let home = home();
    let command = format!("'{}' scan '{}'", agent().get_program().display(), home.path().display());
    let on_terminal = run(Command::new("script").args(["-qec", &command, "/dev/null"]).env("TERM", "xterm"));
    assert!(on_terminal.contains("looked at"), "{on_terminal}");
    assert_eq!(scan(home.path(), &[]).stderr, "");
}

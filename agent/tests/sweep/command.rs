//! `gleaner-agent sweep` as a command: its input, its output and its exit codes.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::fleet::policy;
use gleaner_e2e::process::{run, run_with_input};
use serde_json::{Value, json};

use crate::support::{ScratchDir, agent, directory_shard, one_week_max_age, sweep_with};

#[test]
fn a_dry_run_gives_the_action_and_reason_for_each_entry_and_the_real_run_agrees() {
    let cache = ScratchDir::with_files(
        4 * KIB,
        &[("expired", 30), ("open", 29), ("lru", 5), ("recent", 1), ("pin", 30), ("a.lock", 30)],
    );
    let _open = fs::File::open(cache.join("open")).unwrap();
    let shards =
        [directory_shard(cache.path(), "Files", json!({"maxAge": "7d", "maxSize": "18Ki", "pinned": ["pin"]}))];
    let output = sweep_with(&mut agent(), &shards, &["--dry-run", "-o", "json"]).json();
    let describe = |entry: &Value| {
        let text = |field: &str| entry[field].as_str().unwrap();
        format!("{} {} {}", text("path").rsplit('/').next().unwrap(), text("action"), text("reason"))
    };
    let actions: BTreeSet<String> = output["entries"].as_array().unwrap().iter().map(describe).collect();
    let expected = [
        "a.lock keep Layout",
        "expired remove Expired",
        "lru remove OverSize",
        "open keep InUse",
        "pin keep Pinned",
        "recent keep WithinLimits",
    ];
    assert_eq!(actions, names(expected));
    assert_eq!((cache.files().len(), &output["shards"][0]["reclaimableBytes"]), (6, &json!(8 * KIB)));

    let text = sweep_with(&mut agent(), &shards, &["--dry-run", "--summary"]).ok();
    assert!(
        text.starts_with("p/s: would reclaim 8.0 KiB of 24.0 KiB") && text.contains("unused for longer than maxAge"),
        "{text}"
    );
    sweep_with(&mut agent(), &shards, &[]).ok();
    assert_eq!(cache.files(), names(["a.lock", "open", "pin", "recent"]));
}

#[test]
fn a_policy_that_is_held_back_is_held_back_here_too() {
    let cache = ScratchDir::with_files(KIB, &[("expired", 30)]);
    for (spec, expected) in [
        (json!({"dryRun": true}), "dry run"),
        (json!({"suspend": true}), "suspended"),
        (json!({"scheduling": {"mode": "Observe"}}), "Observe"),
    ] {
        let manifest = policy("p", &[directory_shard(cache.path(), "Files", one_week_max_age())], spec).to_string();
        assert!(run_with_input(agent().args(["sweep", "-f", "-"]), manifest).ok().contains(expected));
        assert_eq!(cache.files().len(), 1);
    }
}

#[test]
fn a_policy_as_people_save_it_reads_like_a_plain_one() {
    let text = "# caches — all of them\n---\napiVersion: v1\nkind: Namespace\nmetadata: {name: x}\n---\n\
        apiVersion: gleaner.dev/v1alpha1\nkind: GcPolicy\nmetadata:\n  name: p\nspec:\n  nodeSelector: {}\n  shards:\n\
        \x20   - name: s\n      path: /a/ # here\n      directory: {}\n      eviction: &week {maxAge: 7d, minAge: 0s}\n\
        \x20   - {name: t, path: /b, directory: {}, eviction: *week}\n---\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for bytes in [text.into(), windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let host = ScratchDir::with_files(KIB, &[("a/expired", 30), ("a/recent", 1), ("b/expired", 30)]);
        run_with_input(agent().args(["sweep", "-f", "-", "--host-root"]).arg(host.path()), bytes).ok();
        assert_eq!(host.files(), names(["a/recent"]));
    }
}

#[test]
fn one_invalid_document_stops_the_whole_sweep_before_it_starts() {
    let cache = ScratchDir::with_files(KIB, &[("expired", 30)]);
    let good = policy("p", &[directory_shard(cache.path(), "Files", one_week_max_age())], json!({}));
    let bad = policy("q", &[directory_shard("/x".as_ref(), "Files", json!({"maxSize": "200GB"}))], json!({}));
    for (manifest, expected) in [
        (format!("{good}\n---\n{bad}"), "write 200Gi"),
        (format!("{good}\n---\n{good}"), "defined twice"),
        (String::new(), "holds no GcPolicy"),
    ] {
        let output = run_with_input(agent().args(["sweep", "-f", "-"]), manifest);
        assert!(output.code == Some(1) && output.stderr.contains(expected) && output.stdout.is_empty(), "{output:?}");
    }
    assert_eq!(cache.files().len(), 1);
    assert_eq!(run_with_input(agent().arg("sweep"), "").code, Some(2));
}

#[test]
fn progress_shows_on_a_terminal_and_nowhere_else() {
    let scratch = ScratchDir::with_files(KIB, &[("cache/expired", 30)]);
    let manifest = policy("p", &[directory_shard(&scratch.join("cache"), "Files", one_week_max_age())], json!({}));
    fs::write(scratch.join("p.json"), manifest.to_string()).unwrap();
    let line = format!("'{}' sweep -f p.json", agent().get_program().display());
    let shown =
        run(Command::new("script").current_dir(scratch.path()).env("TERM", "xterm").args(["-qec", &line, "/dev/null"]));
    assert!(shown.contains("to go"), "{shown:?}");
    files::write(scratch.join("cache/expired"), KIB, 30);
    assert_eq!(run_with_input(agent().current_dir(scratch.path()).args(["sweep", "-f", "p.json"]), "").stderr, "");
}

//! The revisions of a Hugging Face repository that no branch or tag stands for go by themselves.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use gleaner_agent::driver::Progress;
use gleaner_e2e::files::{self, KIB, days_ago, names};
use rustix::fs::{FlockOperation, flock};
use serde_json::json;

use crate::support::{ScratchDir, Stepper, directory_shard, dry_run_removals, one_week_max_age};

const REPO: &str = "models--o--m";

/// Five revisions, `r0` to `r4`, of which `main` stands for the last. Each has its own weights, and all share a config.
fn five_revisions(has_symlinks: bool) -> ScratchDir {
    let cache = ScratchDir::new();
    let repo = cache.join(REPO);
    for number in 0..5 {
        let snapshot = repo.join(format!("snapshots/r{number}"));
        let days = if number == 4 { 0 } else { 60 - number };
        fs::create_dir_all(&snapshot).unwrap();
        if has_symlinks {
            files::write(repo.join(format!("blobs/w{number}")), 256 * KIB, days);
            files::write(repo.join("blobs/config"), KIB, 0);
            symlink(format!("../../blobs/w{number}"), snapshot.join("weights")).unwrap();
            symlink("../../blobs/config", snapshot.join("config")).unwrap();
        } else {
            files::write(snapshot.join("weights"), 256 * KIB, days);
            files::write(snapshot.join("config"), KIB, days);
        }
    }
    fs::create_dir(repo.join("refs")).unwrap();
    fs::write(repo.join("refs/main"), "r4").unwrap();
    cache
}

/// The revisions that are left. Every file of each must be readable.
fn whole_revisions(cache: &ScratchDir) -> Vec<String> {
    let revisions = (0..5).map(|number| format!("r{number}"));
    let snapshot = |revision: &str| cache.join(&format!("{REPO}/snapshots/{revision}"));
    let left: Vec<String> = revisions.filter(|revision| snapshot(revision).exists()).collect();
    for revision in &left {
        assert!(["weights", "config"].iter().all(|name| snapshot(revision).join(name).exists()), "{revision}");
    }
    left
}

#[test]
fn dead_revisions_go_by_age_and_oldest_first_by_size() {
    let cases = [
        (one_week_max_age(), &["r4"][..]),
        (json!({"maxSize": "400Ki"}), &["r4"]),
        (json!({"maxSize": "900Ki"}), &["r2", "r3", "r4"]),
    ];
    for has_symlinks in [true, false] {
        for (eviction, left) in &cases {
            let cache = five_revisions(has_symlinks);
            let planned = dry_run_removals(&directory_shard(cache.path(), "HuggingFace", eviction.clone()));
            let summary = cache.sweep("HuggingFace", eviction.clone());
            assert_eq!(whole_revisions(&cache), *left);
            assert_eq!((planned.len(), &summary["removedEntries"]), (5 - left.len(), &json!(5 - left.len())));
            assert!(summary["reclaimedBytes"].as_u64().unwrap() as usize >= (5 - left.len()) * 256 * KIB);
        }
    }
}

#[test]
fn a_read_of_weights_that_only_dead_revisions_share_keeps_them_all() {
    let cache = five_revisions(true);
    for number in [0, 1] {
        symlink("../../blobs/shared", cache.join(&format!("{REPO}/snapshots/r{number}/shared"))).unwrap();
    }
    files::write(cache.join(&format!("{REPO}/blobs/shared")), KIB, 1);
    cache.sweep("HuggingFace", one_week_max_age());
    assert_eq!(whole_revisions(&cache), ["r0", "r1", "r4"]);
}

#[test]
fn a_shared_file_that_was_read_with_one_revision_s_weights_keeps_only_that_revision() {
    let cache = five_revisions(true);
    for number in [0, 1] {
        symlink("../../blobs/shared", cache.join(&format!("{REPO}/snapshots/r{number}/shared"))).unwrap();
    }
    files::write(cache.join(&format!("{REPO}/blobs/shared")), KIB, 4);
    files::write(cache.join(&format!("{REPO}/blobs/w0")), 256 * KIB, 4);
    cache.sweep("HuggingFace", one_week_max_age());
    assert_eq!(whole_revisions(&cache), ["r0", "r4"]);
}

#[test]
fn a_revision_stays_if_it_is_read_open_pinned_or_tagged() {
    let cache = five_revisions(true);
    files::set_timestamps(cache.join(&format!("{REPO}/blobs/w0")), SystemTime::now(), days_ago(60));
    let _open = File::open(cache.join(&format!("{REPO}/blobs/w1"))).unwrap();
    files::write(cache.join(&format!("{REPO}/refs/pr/1")), 0, 60);
    fs::write(cache.join(&format!("{REPO}/refs/pr/1")), "r2").unwrap();
    cache.sweep("HuggingFace", json!({"maxAge": "7d", "pinned": [REPO]}));
    cache.sweep("HuggingFace", json!({"maxAge": "7d", "pinned": ["r3"]}));
    assert_eq!(whole_revisions(&cache).len(), 5);
    cache.sweep("HuggingFace", one_week_max_age());
    assert_eq!(whole_revisions(&cache), ["r0", "r1", "r2", "r4"]);
}

#[test]
fn a_job_that_stops_anywhere_leaves_whole_revisions_and_the_next_leaves_no_blob_behind() {
    for checks in 1.. {
        let cache = five_revisions(true);
        let mut stepper = Stepper::new(directory_shard(cache.path(), "HuggingFace", one_week_max_age()));
        stepper.survey();
        let progress = stepper.step_with_checks(checks);
        assert!(whole_revisions(&cache).contains(&"r4".into()));

        stepper.driver.end_job(Duration::ZERO);
        stepper.run_until_idle();
        let left = ["blobs/config", "blobs/w4", "refs/main", "snapshots/r4/config", "snapshots/r4/weights"];
        assert_eq!(files::list(cache.join(REPO)), names(left), "after {checks} checks");
        if progress == Progress::Done {
            break;
        }
    }
}

#[test]
fn a_blob_stays_while_the_hub_holds_its_lock() {
    let cache = five_revisions(true);
    files::write(cache.join(&format!(".locks/{REPO}/w0.lock")), 0, 60);
    let lock = File::open(cache.join(&format!(".locks/{REPO}/w0.lock"))).unwrap();
    flock(&lock, FlockOperation::LockExclusive).unwrap();
    cache.sweep("HuggingFace", one_week_max_age());
    assert!(cache.join(&format!("{REPO}/blobs/w0")).exists());
    flock(&lock, FlockOperation::Unlock).unwrap();
    cache.sweep("HuggingFace", one_week_max_age());
    assert_eq!(files::list(cache.join(&format!("{REPO}/blobs"))), names(["config", "w4"]));
}

#[test]
fn without_symlinks_a_read_of_a_snapshot_is_its_models_use() {
    let entries = [("models--o--read/snapshots/c/weights", 60), ("models--o--idle/snapshots/c/weights", 30)];
    for eviction in [one_week_max_age(), json!({"maxSize": "400Ki"})] {
        let cache = ScratchDir::with_files(256 * KIB, &entries);
        files::set_timestamps(cache.join(entries[0].0), SystemTime::now(), days_ago(60));
        cache.sweep("HuggingFace", eviction);
        assert_eq!(cache.files(), names([entries[0].0]));
    }
}

#[test]
fn a_limit_is_met_although_dead_revisions_share_the_blob_that_fills_it() {
    for (first, second) in [(0, 1), (1, 0)] {
        let cache = five_revisions(true);
        files::write(cache.join(&format!("{REPO}/blobs/large")), 4096 * KIB, 90);
        for (number, days) in [(first, 5), (second, 9)] {
            let snapshot = cache.join(&format!("{REPO}/snapshots/r{number}"));
            symlink("../../blobs/large", snapshot.join("large")).unwrap();
            files::set_age(snapshot, days);
        }
        cache.sweep("HuggingFace", json!({"maxSize": "2Mi"}));
        assert_eq!(whole_revisions(&cache), ["r2", "r3", "r4"]);
        assert!(!cache.join(&format!("{REPO}/blobs/large")).exists());
    }
}

//! Which entries are protected, and so must stay however full the disk is.
//! The test of mapped files is in `tools`, because it needs Python.

use std::fs::{self, File};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use gleaner_agent::driver::Report;
use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, KIB, MIB, days_ago, names};
use gleaner_e2e::fleet::policy;
use gleaner_e2e::needs_root;
use gleaner_e2e::process::run_with_input;
use gleaner_store::{Dir, Key, Kind, Limits, Put, Store, Survey, micros};
use serde_json::json;

use crate::support::{
    FakeTime, NANOS_PER_DAY, ScratchDir, Stepper, agent, directory_shard, factory, one_week_max_age, sweep,
    warning_reasons,
};

#[test]
fn a_tree_just_unpacked_with_ancient_timestamps_is_kept_for_min_age_and_then_goes_whole() {
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(KIB, &[("pkg/a", 10_000), ("pkg/lib/b", 10_000)]);
        let time = FakeTime::default();
        for dir in ["pkg", "pkg/lib"] {
            files::set_age(cache.join(dir), 10_000);
        }
        let eviction = json!({"maxAge": "7d", "maxSize": 1, "minAge": "3h"});
        let mut stepper =
            Stepper::open(&factory(time.clock(), MIB), directory_shard(cache.path(), layout, eviction), None);
        let report = stepper.run_until_idle();
        assert_eq!((cache.files().len(), report.protected), (2, report.used));
        time.advance(1);
        stepper.run_until_idle();
        assert_eq!(cache.files(), names([]));
    }
}

#[test]
fn an_entry_used_between_survey_and_removal_is_kept() {
    for (layout, eviction) in
        [("Files", one_week_max_age()), ("Trees", one_week_max_age()), ("Files", json!({"maxSize": "10Ki"}))]
    {
        let cache = ScratchDir::with_files(
            4 * KIB,
            &[("read/f", 33), ("written/f", 32), ("replaced/f", 31), ("idle/f", 30), ("z/f", 1), ("zz/f", 1)],
        );
        let mut stepper = Stepper::new(directory_shard(cache.path(), layout, eviction));
        assert_eq!(stepper.survey().next_job.map(|job| job.free_bytes >= 16 << 10), Some(true));
        files::set_timestamps(cache.join("read/f"), SystemTime::now(), days_ago(33));
        fs::write(cache.join("written/f"), "new").unwrap();
        fs::remove_file(cache.join("replaced/f")).unwrap();
        files::write(cache.join("replaced/f"), KIB, 0);
        stepper.finish_plan();
        assert_eq!(cache.files(), names(["read/f", "replaced/f", "written/f", "z/f", "zz/f"]));
    }
}

#[test]
fn a_file_written_into_a_tree_that_is_being_removed_stays_for_min_age() {
    let cache = ScratchDir::with_files(KIB, &[(".gleaner-trash-1f/old", 30), (".gleaner-trash-1f/logs/new", 0)]);
    let time = FakeTime::default();
    time.advance(1);
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    files::set_timestamps(cache.join(".gleaner-trash-1f/logs/new"), tomorrow, tomorrow);
    let shard = directory_shard(cache.path(), "Trees", json!({"maxAge": "7d", "minAge": "3h"}));
    let open = || Stepper::open(&factory(time.clock(), MIB), shard.clone(), None);

    let mut stepper = open();
    stepper.run_until_idle();
    assert_eq!((cache.files(), stepper.total.evicted_while_protected), (names([".gleaner-trash-1f/logs/new"]), 1));
    time.advance(1);
    open().run_until_idle();
    assert_eq!(fs::read_dir(cache.path()).unwrap().count(), 0);
}

#[test]
fn a_cache_of_young_entries_over_its_limit_loses_nothing_and_says_why() {
    let cache = ScratchDir::with_files(MIB, &[("a", 0), ("b", 0)]);
    let summary = cache.sweep("Files", json!({"maxSize": "1Mi", "minAge": "3h"}));
    assert_eq!((cache.files().len(), &summary["protectedBytes"]), (2, &json!(2 * MIB)));
    assert_eq!(warning_reasons(&summary), ["TargetUnreachable", "Undersized"]);
    assert!(summary["warnings"][0]["message"].as_str().unwrap().contains("2.0 MiB is younger than minAge"));
    assert!(summary["warnings"][1]["message"].as_str().unwrap().contains("raise it to 4.0 MiB"));
}

#[test]
fn pins_hold_files_directories_and_the_trees_around_them() {
    let entries = [("toolchains/gcc/cc", 99), ("a/b/key.pem", 99), ("a/b/other", 99), ("c/other", 99)];
    let eviction = json!({"maxAge": "7d", "pinned": ["toolchains/**", "*.pem"]});
    let cache = ScratchDir::with_files(4 * KIB, &entries);
    assert_eq!(cache.sweep("Files", eviction.clone())["protectedBytes"], 8 * KIB);
    assert_eq!(cache.files(), names(["a/b/key.pem", "toolchains/gcc/cc"]));
    let cache = ScratchDir::with_files(4 * KIB, &entries);
    cache.sweep("Trees", eviction);
    assert_eq!(cache.files(), names(["a/b/key.pem", "a/b/other", "toolchains/gcc/cc"]));
}

#[test]
fn a_clock_that_jumps_a_year_pauses_age_eviction_and_still_honours_min_age() {
    let cache = ScratchDir::with_files(4 * KIB, &[("a", 2), ("b", 1)]);
    let time = FakeTime::default();
    let eviction = json!({"maxAge": "7d", "minAge": "3h", "maxSize": "6Ki"});
    let mut stepper =
        Stepper::open(&factory(time.clock(), MIB), directory_shard(cache.path(), "Files", eviction), None);
    stepper.run_until_idle();
    let is_paused = |report: Report| report.warnings.iter().any(|warning| warning.reason.as_str() == "ClockJumped");

    time.jump(365);
    assert!(is_paused(stepper.run_until_idle()));
    assert_eq!(cache.files(), names(["a", "b"]));
    time.advance(1);
    assert!(is_paused(stepper.run_until_idle()));
    assert_eq!(cache.files(), names(["b"]), "maxSize applies again once minAge has truly passed");
    time.jump(-365);
    assert!(!is_paused(stepper.run_until_idle()));
    assert_eq!(cache.files(), names(["b"]));
}

#[test]
fn a_plan_made_under_a_wrong_clock_is_not_carried_out_under_the_right_one() {
    let cache = ScratchDir::with_files(KIB, &[("recent", 1)]);
    let time = FakeTime::default();
    time.jump(365);
    let mut stepper =
        Stepper::open(&factory(time.clock(), MIB), directory_shard(cache.path(), "Files", one_week_max_age()), None);
    assert!(stepper.survey().next_job.is_some());
    time.jump(-365);
    stepper.finish_plan();
    assert_eq!(cache.files(), names(["recent"]));
}

#[test]
fn the_status_says_which_signs_of_use_the_mount_leaves() {
    needs_root!();
    for (option, promise, survives) in
        [("noatime", "only writes", false), ("relatime", "once a day", true), ("strictatime", "reads and writes", true)]
    {
        let disk = Disk::mounted(&["ext4"], 16, option, None);
        files::write(disk.path().join("read"), KIB, 30);
        fs::read(disk.path().join("read")).unwrap();
        let guarantee = sweep(directory_shard(disk.path(), "Files", one_week_max_age()))["guarantee"].to_string();
        assert!(guarantee.contains(promise) && guarantee.contains("Open and mapped files are spared"), "{guarantee}");
        assert_eq!(disk.path().join("read").exists(), survives, "{option}");
    }
}

#[test]
fn old_lock_files_and_empty_directories_are_kept() {
    let cache = ScratchDir::with_files(
        KIB,
        &[("a/entry", 99), ("a/entry.lock", 99), ("b/.lock", 99), ("LOCK", 99), ("CACHEDIR.TAG", 99), ("c/entry", 99)],
    );
    let still_open = ["a/.nfs00000000000a1b2c00000001", "a/.fuse_hidden0000000200000001"];
    for name in still_open {
        files::write(cache.join(name), KIB, 99);
    }
    fs::create_dir(cache.join("empty")).unwrap();
    files::set_age(cache.join("empty"), 99);
    cache.sweep("Files", json!({"maxAge": "1d", "maxSize": 1}));
    assert_eq!(cache.files(), names(["CACHEDIR.TAG", "LOCK", "a/entry.lock", "b/.lock", still_open[0], still_open[1]]));
    assert!(cache.join("empty").is_dir() && cache.join("c").is_dir());
}

#[test]
fn with_no_limit_nothing_is_removed() {
    let cache = ScratchDir::with_files(KIB, &[("ancient.bin", 9999), ("abandoned.tmp", 9999)]);
    cache.sweep("KvBlocks", json!({"emergencyPercent": 1}));
    assert_eq!(cache.files().len(), 2);
}

#[test]
fn a_timestamp_far_in_the_future_does_not_protect_for_ever() {
    let cache = ScratchDir::with_files(KIB, &[("odd", 0)]);
    let time = FakeTime::default();
    let far = SystemTime::now() + Duration::from_secs(300 * 365 * 86_400);
    files::set_timestamps(cache.join("odd"), far, far);
    let mut stepper =
        Stepper::open(&factory(time.clock(), MIB), directory_shard(cache.path(), "Files", one_week_max_age()), None);
    stepper.run_until_idle();
    assert!(cache.join("odd").exists());
    time.advance(8);
    stepper.run_until_idle();
    assert!(!cache.join("odd").exists());
}

#[test]
fn young_entries_that_fill_the_quota_by_themselves_do_not_empty_the_rest() {
    let cache = ScratchDir::with_files(64 * KIB, &[("x", 3), ("y", 2), ("z", 1)]);
    let time = FakeTime::default();
    time.advance(1);
    files::write(cache.join("young"), MIB, 0);
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    files::set_timestamps(cache.join("young"), tomorrow, tomorrow);
    let eviction = json!({"maxSize": "150Ki", "minAge": "3h"});
    let report = Stepper::open(&factory(time.clock(), MIB), directory_shard(cache.path(), "Files", eviction), None)
        .run_until_idle();
    assert_eq!((cache.files(), report.warnings[0].reason.as_str()), (names(["y", "young", "z"]), "TargetUnreachable"));
}

#[test]
fn a_long_run_of_open_files_does_not_starve_eviction() {
    let cache = ScratchDir::new();
    for n in 0..60 {
        files::write(cache.join(&n.to_string()), 4 * KIB, 100 - n);
    }
    let _open: Vec<File> = (0..50).map(|n| File::open(cache.join(&n.to_string())).unwrap()).collect();
    cache.sweep("Files", json!({"maxSize": 59 * 4096, "headroomPercent": 0}));
    assert!(cache.files().len() == 59 && !cache.join("50").exists());
}

#[test]
fn a_mistake_in_a_pin_does_not_give_its_directory_to_another_shard() {
    let cache = ScratchDir::with_files(KIB, &[("inner/keep/a", 30)]);
    let policy_with = |name: &str, shard| policy(name, &[shard], json!({}));
    let inner = policy_with(
        "inner",
        directory_shard(&cache.join("inner"), "Files", json!({"maxAge": "7d", "pinned": ["keep", "[oops"]})),
    );
    let manifest =
        format!("{inner}\n---\n{}", policy_with("outer", directory_shard(cache.path(), "Files", one_week_max_age())));
    assert_eq!(run_with_input(agent().args(["sweep", "-f", "-"]), manifest).code, Some(1));
    assert_eq!(cache.files(), names(["inner/keep/a"]));
}

#[test]
fn a_jump_of_the_clock_that_was_waited_out_is_forgotten() {
    let time = FakeTime::default();
    let clock = time.clock();
    for (jump_days, wait_days) in [(365, 30), (2, 1)] {
        time.jump(jump_days);
        clock.now();
        time.advance(wait_days);
    }
    assert_eq!(
        (clock.now().forward_jumps_within(Duration::from_secs(7 * 86_400)) + NANOS_PER_DAY / 2) / NANOS_PER_DAY,
        2
    );
}

/// No real clock of a store goes backwards. This one does, so that the guard and the audit disagree about a blob's age.
#[test]
fn the_stores_audit_counts_a_young_blob_that_its_guard_let_go() {
    const HOUR: Duration = Duration::from_secs(3600);
    let written_at = micros(SystemTime::UNIX_EPOCH.elapsed().unwrap());
    let fast_readings = Arc::new(AtomicU64::new(0));
    let clock = {
        let fast_readings = fast_readings.clone();
        move || {
            let taken = fast_readings.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
            if taken.is_ok() { written_at + micros(HOUR * 4) } else { written_at }
        }
    };
    let dir = ScratchDir::new();
    let limits = Limits { min_age: HOUR * 3, max_age: Some(HOUR * 3), ..Limits::new(4 << 20) };
    let store = Store::open(Dir::at(dir.path()).unwrap(), limits, Arc::new(clock)).unwrap();
    assert_eq!(store.put(&Key::new(Kind::Opaque, "", "young").unwrap(), 1, b"data").unwrap(), Put::Stored);

    fast_readings.store(u64::MAX, Ordering::SeqCst);
    let mut plan = Survey::new(&store, 0).finish();
    fast_readings.store(1, Ordering::SeqCst);
    let work = plan.step(1 << 20).unwrap();
    assert_eq!((work.evicted, work.evicted_while_protected), (1, 1));
}

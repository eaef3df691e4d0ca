//! What must stay, however full the disk.

use std::fs::{self, File};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

use gleaner_agent::host::clock::{Clock, nanos};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, KIB, MIB, days_ago, names};
use gleaner_e2e::process::Daemon;
use gleaner_e2e::{needs_root, wait_until};
use serde_json::json;

use crate::rig::{Cache, Stepper, factory, shard, sweep, warnings, week};

const DAY: i64 = 86_400_000_000_000;

/// A clock that can be made to leap, or to have let time pass. A birth time cannot be set back, so it moves instead.
#[derive(Clone, Default)]
pub struct Dial(Arc<[AtomicI64; 2]>);

impl Dial {
    pub fn clock(&self) -> Clock {
        let (dial, now) = (self.clone(), || nanos(SystemTime::UNIX_EPOCH.elapsed().unwrap()));
        Clock::new(Box::new(move || {
            (now() + dial.0[0].load(Ordering::Relaxed), now() + dial.0[1].load(Ordering::Relaxed))
        }))
    }

    fn jump(&self, days: i64) {
        self.0[0].fetch_add(days * DAY, Ordering::Relaxed);
    }

    pub fn pass(&self, days: i64) {
        self.0.iter().for_each(|hand| _ = hand.fetch_add(days * DAY, Ordering::Relaxed));
    }
}

#[test]
fn a_tree_just_unpacked_with_ancient_stamps_is_kept_for_min_age_and_then_goes_whole() {
    for layout in ["Files", "Trees"] {
        let (cache, dial) = (Cache::with(KIB, &[("pkg/a", 10_000), ("pkg/lib/b", 10_000)]), Dial::default());
        ["pkg", "pkg/lib"].iter().for_each(|dir| files::age(cache.at(dir), 10_000));
        let eviction = json!({"maxAge": "7d", "maxSize": 1, "minAge": "3h"});
        let mut stepper = Stepper::open(&factory(dial.clock(), MIB), shard(cache.path(), layout, eviction), None);
        let report = stepper.settle();
        assert_eq!((cache.files().len(), report.protected), (2, report.used));
        dial.pass(1);
        stepper.settle();
        assert_eq!(cache.files(), names([]));
    }
}

#[test]
fn an_entry_used_between_survey_and_removal_is_kept() {
    for (layout, eviction) in [("Files", week()), ("Trees", week()), ("Files", json!({"maxSize": "10Ki"}))] {
        let cache = Cache::with(
            4 * KIB,
            &[("read/f", 33), ("written/f", 32), ("replaced/f", 31), ("idle/f", 30), ("z/f", 1), ("zz/f", 1)],
        );
        let mut stepper = Stepper::new(shard(cache.path(), layout, eviction));
        assert_eq!(stepper.survey().next_job.map(|job| job.free_bytes >= 16 << 10), Some(true));
        files::stamp(cache.at("read/f"), SystemTime::now(), days_ago(33));
        fs::write(cache.at("written/f"), "new").unwrap();
        fs::remove_file(cache.at("replaced/f")).unwrap();
        files::write(cache.at("replaced/f"), KIB, 0);
        stepper.work();
        assert_eq!(cache.files(), names(["read/f", "replaced/f", "written/f", "z/f", "zz/f"]));
    }
}

#[test]
fn a_cache_of_young_entries_over_its_limit_loses_nothing_and_says_why() {
    let cache = Cache::with(MIB, &[("a", 0), ("b", 0)]);
    let summary = cache.sweep("Files", json!({"maxSize": "1Mi", "minAge": "3h"}));
    assert_eq!((cache.files().len(), &summary["protectedBytes"]), (2, &json!(2 * MIB)));
    assert_eq!(warnings(&summary), ["TargetUnreachable", "Undersized"]);
    assert!(summary["warnings"][0]["message"].as_str().unwrap().contains("2.0 MiB is younger than minAge"));
    assert!(summary["warnings"][1]["message"].as_str().unwrap().contains("raise it to 4.0 MiB"));
}

#[test]
fn pins_hold_files_directories_and_the_trees_around_them() {
    let entries = [("toolchains/gcc/cc", 99), ("a/b/key.pem", 99), ("a/b/other", 99), ("c/other", 99)];
    let eviction = json!({"maxAge": "7d", "pinned": ["toolchains/**", "*.pem"]});
    let cache = Cache::with(4 * KIB, &entries);
    assert_eq!(cache.sweep("Files", eviction.clone())["protectedBytes"], 8 * KIB);
    assert_eq!(cache.files(), names(["a/b/key.pem", "toolchains/gcc/cc"]));
    let cache = Cache::with(4 * KIB, &entries);
    cache.sweep("Trees", eviction);
    assert_eq!(cache.files(), names(["a/b/key.pem", "a/b/other", "toolchains/gcc/cc"]));
}

#[test]
fn a_clock_that_jumps_a_year_pauses_age_eviction_and_still_honours_min_age() {
    let (cache, dial) = (Cache::with(4 * KIB, &[("a", 2), ("b", 1)]), Dial::default());
    let eviction = json!({"maxAge": "7d", "minAge": "3h", "maxSize": "6Ki"});
    let mut stepper = Stepper::open(&factory(dial.clock(), MIB), shard(cache.path(), "Files", eviction), None);
    stepper.settle();
    let paused = |report: gleaner_agent::driver::Report| {
        report.warnings.iter().any(|warning| warning.reason.as_str() == "ClockJumped")
    };

    dial.jump(365);
    assert!(paused(stepper.settle()));
    assert_eq!(cache.files(), names(["a", "b"]));
    dial.pass(1);
    assert!(paused(stepper.settle()));
    assert_eq!(cache.files(), names(["b"]), "maxSize applies again once minAge has truly passed");
    dial.jump(-365);
    assert!(!paused(stepper.settle()));
    assert_eq!(cache.files(), names(["b"]));
}

#[test]
fn a_plan_made_under_a_wrong_clock_is_not_carried_out_under_the_right_one() {
    let (cache, dial) = (Cache::with(KIB, &[("recent", 1)]), Dial::default());
    dial.jump(365);
    let mut stepper = Stepper::open(&factory(dial.clock(), MIB), shard(cache.path(), "Files", week()), None);
    assert!(stepper.survey().next_job.is_some());
    dial.jump(-365);
    stepper.work();
    assert_eq!(cache.files(), names(["recent"]));
}

#[test]
fn open_and_mapped_files_are_spared_and_the_next_in_line_go_instead() {
    for layout in ["Files", "Trees"] {
        let cache = Cache::with(64 * KIB, &[("open/f", 6), ("mapped/f", 5), ("next/f", 4), ("last/f", 3)]);
        let _open = File::open(cache.at("open/f")).unwrap();
        // Mapped and closed: only the mapping is left to show that it is in use.
        let script = "import ctypes, os, sys, time\n\
                      fd = os.open(sys.argv[1], os.O_RDONLY | os.O_NOATIME)\n\
                      ctypes.CDLL(None).mmap(None, 4096, 1, 1, fd, 0)\n\
                      os.close(fd); print('mapped', flush=True); time.sleep(600)";
        let logs = Cache::new();
        let mapper = Daemon::start(
            std::process::Command::new("python3").args(["-c", script]).arg(cache.at("mapped/f")),
            logs.path(),
            "mapper",
        );
        wait_until("the mapping", || mapper.log().contains("mapped"));
        cache.sweep(layout, json!({"maxSize": "230Ki"}));
        assert_eq!(cache.files(), names(["last/f", "mapped/f", "open/f"]));
    }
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
        let guarantee = sweep(shard(disk.path(), "Files", week()))["guarantee"].to_string();
        assert!(guarantee.contains(promise) && guarantee.contains("Open and mapped files are spared"), "{guarantee}");
        assert_eq!(disk.path().join("read").exists(), survives, "{option}");
    }
}

#[test]
fn old_lock_files_and_empty_directories_are_kept() {
    let cache = Cache::with(
        KIB,
        &[("a/entry", 99), ("a/entry.lock", 99), ("b/.lock", 99), ("LOCK", 99), ("CACHEDIR.TAG", 99), ("c/entry", 99)],
    );
    fs::create_dir(cache.at("empty")).unwrap();
    files::age(cache.at("empty"), 99);
    cache.sweep("Files", json!({"maxAge": "1d", "maxSize": 1}));
    assert_eq!(cache.files(), names(["CACHEDIR.TAG", "LOCK", "a/entry.lock", "b/.lock"]));
    assert!(cache.at("empty").is_dir() && cache.at("c").is_dir());
}

#[test]
fn with_no_limit_nothing_is_removed() {
    let cache = Cache::with(KIB, &[("ancient.bin", 9999), ("abandoned.tmp", 9999)]);
    cache.sweep("KvBlocks", json!({"emergencyPercent": 1}));
    assert_eq!(cache.files().len(), 2);
}

#[test]
fn a_stamp_far_in_the_future_does_not_protect_for_ever() {
    let (cache, dial) = (Cache::with(KIB, &[("odd", 0)]), Dial::default());
    let far = SystemTime::now() + Duration::from_secs(300 * 365 * 86_400);
    files::stamp(cache.at("odd"), far, far);
    let mut stepper = Stepper::open(&factory(dial.clock(), MIB), shard(cache.path(), "Files", week()), None);
    stepper.settle();
    assert!(cache.at("odd").exists());
    dial.pass(8);
    stepper.settle();
    assert!(!cache.at("odd").exists());
}

#[test]
fn young_entries_that_fill_the_quota_by_themselves_do_not_empty_the_rest() {
    let (cache, dial) = (Cache::with(64 * KIB, &[("x", 3), ("y", 2), ("z", 1)]), Dial::default());
    dial.pass(1);
    files::write(cache.at("young"), MIB, 0);
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    files::stamp(cache.at("young"), tomorrow, tomorrow);
    let eviction = json!({"maxSize": "150Ki", "minAge": "3h"});
    let report = Stepper::open(&factory(dial.clock(), MIB), shard(cache.path(), "Files", eviction), None).settle();
    assert_eq!((cache.files(), report.warnings[0].reason.as_str()), (names(["y", "young", "z"]), "TargetUnreachable"));
}

#[test]
fn a_long_run_of_open_files_does_not_starve_eviction() {
    let cache = Cache::new();
    (0..60).for_each(|n| files::write(cache.at(&n.to_string()), 4 * KIB, 100 - n));
    let _open: Vec<File> = (0..50).map(|n| File::open(cache.at(&n.to_string())).unwrap()).collect();
    cache.sweep("Files", json!({"maxSize": 59 * 4096, "headroomPercent": 0}));
    assert!(cache.files().len() == 59 && !cache.at("50").exists());
}

#[test]
fn a_mistake_in_a_pin_does_not_hand_its_directory_to_another_shard() {
    let cache = Cache::with(KIB, &[("inner/keep/a", 30)]);
    let named = |name: &str, shard| gleaner_e2e::fleet::policy(name, &[shard], json!({}));
    let inner =
        named("inner", shard(&cache.at("inner"), "Files", json!({"maxAge": "7d", "pinned": ["keep", "[oops"]})));
    let manifest = format!("{inner}\n---\n{}", named("outer", shard(cache.path(), "Files", week())));
    assert_eq!(gleaner_e2e::process::feed(crate::rig::agent().args(["sweep", "-f", "-"]), manifest).code, Some(1));
    assert_eq!(cache.files(), names(["inner/keep/a"]));
}

#[test]
fn a_jump_of_the_clock_that_was_waited_out_is_forgotten() {
    let dial = Dial::default();
    let clock = dial.clock();
    for (jump, then) in [(365, 30), (2, 1)] {
        dial.jump(jump);
        clock.now();
        dial.pass(then);
    }
    assert_eq!((clock.now().error_within(Duration::from_secs(7 * 86_400)) + DAY / 2) / DAY, 2);
}

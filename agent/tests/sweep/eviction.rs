//! Which entries the directory driver evicts, in which order, and at what cost.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use gleaner_agent::driver::Progress;
use gleaner_agent::host::clock::Clock;
use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, KIB, MIB, days_ago, names};
use gleaner_e2e::needs_root;
use gleaner_e2e::process::run;
use rustix::fs::{Mode, OFlags};
use serde_json::json;

use crate::support::{
    ScratchDir, Stepper, agent, agent_without_capabilities, directory_shard, factory, one_week_max_age, sweep_summary,
    sweep_with, warning_reasons,
};

#[test]
fn eviction_starts_above_the_limit_and_stops_at_the_headroom() {
    let cache = ScratchDir::new();
    for n in 0..100 {
        files::write(cache.join(&n.to_string()), 4 * KIB, 200 - n);
    }
    assert_eq!(cache.sweep("Files", json!({"maxSize": "400Ki"}))["removedEntries"], 0);
    let summary = cache.sweep("Files", json!({"maxSize": "320Ki", "headroomPercent": 25}));
    assert_eq!((&summary["usedBytes"], &summary["reclaimedBytes"]), (&json!(240 * KIB), &json!(160 * KIB)));
    assert_eq!(cache.files(), (40..100).map(|n| n.to_string()).collect());
}

#[test]
fn last_use_is_the_later_timestamp_and_the_larger_goes_first_on_a_tie() {
    let cache = ScratchDir::new();
    let used_at = days_ago(5);
    for (name, kib, accessed, modified) in [
        ("read", 4, days_ago(1), days_ago(9)),
        ("written", 4, days_ago(9), days_ago(1)),
        ("small", 4, used_at, used_at),
        ("large", 8, used_at, used_at),
    ] {
        files::write(cache.join(name), kib * KIB, 0);
        files::set_timestamps(cache.join(name), accessed, modified);
    }
    cache.sweep("Files", json!({"maxSize": "19Ki"}));
    assert_eq!(cache.files(), names(["read", "small", "written"]));
}

#[test]
fn sizes_are_what_is_allocated() {
    let cache = ScratchDir::new();
    for n in 0..1000 {
        files::write(cache.join(&n.to_string()), 100, 1);
    }
    File::create(cache.join("sparse")).unwrap().set_len(1 << 30).unwrap();
    let allocated = cache.join("0").metadata().unwrap().blocks() * 512;
    assert!(allocated > 100);
    assert_eq!(cache.sweep("Files", one_week_max_age())["usedBytes"], 1000 * allocated);
}

#[test]
fn a_file_with_several_names_counts_once_and_is_freed_with_the_last() {
    let cache = ScratchDir::with_files(8 * MIB, &[("inside", 30), ("shared", 29)]);
    let outside = ScratchDir::new();
    fs::hard_link(cache.join("inside"), cache.join("inside-too")).unwrap();
    fs::hard_link(cache.join("shared"), outside.join("shared")).unwrap();
    assert_eq!(cache.sweep("Files", json!({"maxSize": "16Mi"}))["usedBytes"], 16 * MIB);

    let summary = cache.sweep("Files", json!({"maxSize": "12Mi"}));
    assert_eq!((cache.files(), &summary["reclaimedBytes"]), (names(["shared"]), &json!(8 * MIB)));
    let summary = cache.sweep("Files", one_week_max_age());
    assert_eq!((cache.files(), &summary["reclaimedBytes"]), (names([]), &json!(0)));
    assert!(outside.join("shared").exists());
}

#[test]
fn pins_that_fill_the_quota_by_themselves_do_not_empty_the_rest() {
    let cache =
        ScratchDir::with_files(64 * KIB, &[("pin/a", 9), ("pin/b", 9), ("pin/c", 9), ("x", 3), ("y", 2), ("z", 1)]);
    let summary = cache.sweep("Files", json!({"maxSize": "150Ki", "pinned": ["pin"]}));
    assert_eq!(cache.files(), names(["pin/a", "pin/b", "pin/c", "y", "z"]));
    assert!(warning_reasons(&summary).contains(&"TargetUnreachable"));
}

#[test]
fn a_plan_is_not_acted_on_once_the_owner_has_freed_the_space_itself() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 32);
    for n in 0..10 {
        files::write(disk.path().join(n.to_string()), MIB, 20 - n);
    }
    let mut stepper = Stepper::new(directory_shard(disk.path(), "Files", json!({"maxSize": "8Mi"})));
    assert!(stepper.survey().next_job.is_some() && !stepper.driver.needs_survey().unwrap());
    for n in 6..10 {
        fs::remove_file(disk.path().join(n.to_string())).unwrap();
    }
    assert!(stepper.driver.needs_survey().unwrap());
    assert!(stepper.survey().next_job.is_none() && !stepper.driver.needs_survey().unwrap());
    for n in 6..10 {
        files::write(disk.path().join(n.to_string()), MIB, 1);
    }
    assert!(stepper.driver.needs_survey().unwrap(), "growth past the limit is noticed without a walk");
}

#[test]
fn a_job_costs_what_it_evicts_and_not_a_walk() {
    let cache = ScratchDir::new();
    for n in 0..2000 {
        files::write(cache.join(&format!("{}/{n}", n % 20)), 0, if n < 10 { 30 } else { 1 });
    }
    let mut stepper = Stepper::new(directory_shard(cache.path(), "Files", one_week_max_age()));
    assert_eq!(stepper.survey().files_seen, 2020);
    // The driver checks its token before it examines each name, so a walk would use up 2,000 checks.
    assert_eq!(stepper.step_with_checks(60), Progress::Done);
    assert_eq!((stepper.total.removed, stepper.driver.report().unfinished), (10, false));
}

#[test]
fn more_entries_to_evict_than_fit_in_memory_still_end_at_exact_lru_even_in_one_directory() {
    for has_equal_timestamps in [false, true] {
        let cache = ScratchDir::new();
        let used_at = days_ago(9);
        for n in 0..3000 {
            files::write(cache.join(&n.to_string()), KIB, 4000 - n);
            if has_equal_timestamps {
                files::set_timestamps(cache.join(&n.to_string()), used_at, used_at);
            }
        }
        let eviction = json!({"maxSize": 4096 * 1000, "headroomPercent": 0});
        let report =
            Stepper::open(&factory(Clock::system(), 4 * KIB), directory_shard(cache.path(), "Files", eviction), None)
                .run_until_idle();
        assert_eq!((cache.files().len(), report.used.0), (1000, 4096 * 1000));
        assert!(has_equal_timestamps || cache.files() == (2000..3000).map(|n| n.to_string()).collect());
    }
}

#[test]
fn an_agent_that_is_killed_half_way_through_every_pass_leaves_no_half_tree_and_still_frees_space() {
    let cache = ScratchDir::new();
    let members = ["a", "b", "sub/c", "sub/deep/d"];
    for tree in 0..6 {
        for member in members {
            files::write(cache.join(&format!("t{tree}/{member}")), KIB, 30);
        }
    }
    let mut random = fastrand::Rng::with_seed(3);
    for restarts in 0.. {
        assert!(restarts < 500, "no progress");
        let mut stepper = Stepper::new(directory_shard(cache.path(), "Trees", one_week_max_age()));
        if stepper.survey().next_job.is_none() {
            break;
        }
        stepper.step_with_checks(random.u64(0..40));
        for tree in (0..6).map(|tree| cache.join(&format!("t{tree}"))).filter(|tree| tree.exists()) {
            assert_eq!(files::list(tree), names(members));
        }
    }
    assert_eq!(fs::read_dir(cache.path()).unwrap().count(), 0);
}

#[test]
fn odd_names_timestamps_kinds_and_depths_do_not_stop_a_pass() {
    for layout in ["Files", "Trees"] {
        let cache = ScratchDir::with_files(
            KIB,
            &[("t/plain", 30), ("t/-rf", 30), ("t/ ", 30), ("t/line\nbreak", 30), ("t/\u{1b}[2J", 30), ("t/*", 30)],
        );
        files::write(cache.join("t").join(OsStr::from_bytes(b"latin\xe9\xff")), KIB, 30);
        files::write(cache.join(&format!("t/{}", "n".repeat(255))), KIB, 30);
        files::write(cache.join("t/before-1970"), KIB, 30_000);
        rustix::fs::mkfifoat(rustix::fs::CWD, cache.join("t/fifo"), Mode::RWXU).unwrap();
        // This depth is far past PATH_MAX, and past any limit on open files.
        let mut dir: std::os::fd::OwnedFd = File::open(cache.join("t")).unwrap().into();
        for _ in 0..1500 {
            rustix::fs::mkdirat(&dir, "deeper", Mode::RWXU).unwrap();
            dir = rustix::fs::openat(&dir, "deeper", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).unwrap();
        }
        let bottom = File::from(
            rustix::fs::openat(&dir, "bottom", OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::RWXU).unwrap(),
        );
        bottom.set_times(fs::FileTimes::new().set_accessed(days_ago(30)).set_modified(days_ago(30))).unwrap();
        drop(bottom);
        drop(dir);

        let listing =
            sweep_with(&mut agent(), &[directory_shard(cache.path(), layout, one_week_max_age())], &["--dry-run"]).ok();
        assert!(!listing.contains('\u{1b}') && (layout == "Trees" || listing.contains("latin\\xe9\\xff")));
        let summary = cache.sweep(layout, one_week_max_age());
        assert_eq!(
            (&summary["removedEntries"], warning_reasons(&summary)),
            (&json!(if layout == "Files" { 10 } else { 1 }), vec![])
        );
        assert_eq!(cache.files(), if layout == "Files" { names(["t/fifo"]) } else { names([]) });
        run(Command::new("rm").arg("-rf").arg(cache.join("t")));
    }
}

#[test]
fn what_cannot_be_read_or_removed_is_counted_and_passed_over() {
    // Root is not stopped by modes, so it gives up the right to ignore them.
    let unprivileged = || {
        if rustix::process::geteuid().is_root() {
            agent_without_capabilities("-dac_override,-dac_read_search")
        } else {
            agent()
        }
    };
    let chmod = |cache: &ScratchDir, name: &str, mode| {
        fs::set_permissions(cache.join(name), Permissions::from_mode(mode)).unwrap()
    };
    // A tree is the agent's own, so it may change the modes in one that is about to go.
    for (layout, left, failed, warnings) in
        [("Files", names(["closed/in/f", "frozen/in/f"]), 1, vec!["EntriesSkipped"]), ("Trees", names([]), 0, vec![])]
    {
        let cache = ScratchDir::with_files(
            KIB,
            &[("closed/f", 30), ("closed/in/f", 30), ("frozen/in/f", 30), ("plain/f", 30), ("plain/no-mode", 30)],
        );
        chmod(&cache, "closed/in", 0o000);
        chmod(&cache, "frozen/in", 0o555);
        chmod(&cache, "plain/no-mode", 0o000);
        let summary = sweep_summary(&mut unprivileged(), directory_shard(cache.path(), layout, one_week_max_age()));
        for dir in ["closed/in", "frozen/in"].into_iter().filter(|dir| cache.join(dir).exists()) {
            chmod(&cache, dir, 0o755);
        }
        assert_eq!(
            (cache.files(), &summary["failedEntries"], warning_reasons(&summary)),
            (left, &json!(failed), warnings)
        );
    }
}

#[test]
fn a_survey_and_a_dry_run_leave_every_timestamp_as_it_was() {
    let cache = ScratchDir::with_files(KIB, &[("a/b/expired", 30), ("a/recent", 1)]);
    let paths = ["", "a", "a/b", "a/b/expired", "a/recent"];
    for dir in &paths[..3] {
        files::set_age(cache.join(dir), 30);
    }
    let timestamps = || {
        paths
            .map(|path| cache.join(path).metadata().map(|m| (m.atime(), m.mtime(), m.ctime(), m.ctime_nsec())).unwrap())
    };
    let before = timestamps();
    Stepper::new(directory_shard(cache.path(), "Files", one_week_max_age())).survey();
    sweep_with(&mut agent(), &[directory_shard(cache.path(), "Files", one_week_max_age())], &["--dry-run"]).ok();
    assert_eq!(timestamps(), before);
}

#[test]
fn a_tree_that_could_be_renamed_but_not_emptied_is_left_in_place() {
    needs_root!();
    let cache = ScratchDir::with_files(KIB, &[("theirs/f", 30), ("ours/f", 30), (".gleaner-trash-1/sub/f", 30)]);
    for dir in ["theirs", ".gleaner-trash-1"] {
        std::os::unix::fs::chown(cache.join(dir), Some(1234), None).unwrap();
    }
    let mut unprivileged = agent_without_capabilities("-dac_override,-fowner");
    let summary = sweep_summary(&mut unprivileged, directory_shard(cache.path(), "Trees", one_week_max_age()));
    assert_eq!(cache.files(), names([".gleaner-trash-1/sub/f", "theirs/f"]));
    assert_eq!((&summary["removedEntries"], warning_reasons(&summary)), (&json!(1), vec!["EntriesSkipped"]));
}

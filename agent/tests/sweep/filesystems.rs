//! Limits on a whole filesystem, tested on real filesystems. These tests need root.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use gleaner_agent::host::clock::Clock;
use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, KIB, MIB};
use gleaner_e2e::needs_root;
use gleaner_e2e::process::run;
use serde_json::json;

use crate::support::{
    Stepper, agent, directory_shard, factory, one_week_max_age, sweep, sweep_with, warning_reasons, with_name,
};

/// Writes `count` numbered files into `dir`. The lowest number is the oldest.
fn write_entries(disk: &Disk, dir: &str, count: u64, bytes: usize) {
    for n in 0..count {
        files::write(disk.path().join(format!("{dir}/{n}")), bytes, 1 + count - n);
    }
    disk.sync();
}

/// Creates empty files at `path(0)`, `path(1)` and so on, until the filesystem refuses one.
fn create_files_until_full(path: impl Fn(u64) -> PathBuf) {
    let mut number = 0;
    while File::create(path(number)).is_ok() {
        number += 1;
    }
}

#[test]
fn the_limit_is_read_as_df_reads_it_on_every_filesystem() {
    needs_root!();
    // With 30% reserved, counting those blocks as free would make the ext4 disk look 63% full.
    for mkfs in [&["ext4", "-m", "30"][..], &["xfs"], &["btrfs"]] {
        let disk = Disk::new(mkfs, 320);
        write_entries(&disk, "c", 100, MIB);
        disk.fill_to(90.0);
        disk.sync();
        sweep(directory_shard(
            &disk.path().join("c"),
            "Files",
            json!({"maxFilesystemPercent": 80, "maxInodePercent": 50}),
        ));
        disk.sync();
        disk.sync();
        assert!((73.5..=75.5).contains(&disk.used_percent()), "{mkfs:?}: {}", disk.used_percent());
        let left = files::list(disk.path().join("c"));
        assert_eq!(left, (100 - left.len()..100).map(|n| n.to_string()).collect());
    }
}

#[test]
fn a_small_cache_on_a_disk_that_others_have_filled_is_not_emptied() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 128);
    write_entries(&disk, "c", 5, MIB);
    files::set_age(disk.path().join("c/0"), 30);
    disk.fill_to(90.0);
    let mut stepper = Stepper::new(directory_shard(
        &disk.path().join("c"),
        "Files",
        json!({"maxFilesystemPercent": 80, "maxAge": "7d"}),
    ));
    let report = stepper.run_until_idle();
    assert_eq!(files::list(disk.path().join("c")).len(), 4, "only the expired entry goes");
    assert_eq!(
        report.warnings.iter().map(|warning| warning.reason.as_str()).collect::<Vec<_>>(),
        ["TargetUnreachable"]
    );
    assert!(report.next_job.is_none() && !stepper.driver.needs_survey().unwrap(), "it backs off");
}

#[test]
fn a_job_evicts_nothing_for_a_target_that_another_program_has_met_since_the_survey() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 32);
    write_entries(&disk, "c", 10, MIB);
    write_entries(&disk, "other", 1, 8 * MIB);
    let eviction = json!({"maxFilesystemPercent": disk.used_percent() as u32 - 5});
    let mut stepper = Stepper::new(directory_shard(&disk.path().join("c"), "Files", eviction));
    assert!(stepper.survey().next_job.is_some());

    fs::remove_file(disk.path().join("other/0")).unwrap();
    disk.sync();
    stepper.finish_plan();
    assert_eq!(files::list(disk.path().join("c")).len(), 10);
}

#[test]
fn two_shards_and_two_triggers_on_one_filesystem_reach_one_target_once() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 128);
    write_entries(&disk, "a", 120, 256 * KIB);
    write_entries(&disk, "b", 60, 256 * KIB);
    disk.fill_to(90.0);
    // Neither could reach the target alone.
    let shards = [("a", "28Mi"), ("b", "1Gi")].map(|(name, size)| {
        let eviction = json!({"maxFilesystemPercent": 65, "maxSize": size});
        with_name(name, directory_shard(&disk.path().join(name), "Files", eviction))
    });
    let dry_run = sweep_with(&mut agent(), &shards, &["-o", "json", "--dry-run"]).json();
    let real_run = sweep_with(&mut agent(), &shards, &["-o", "json"]).json();
    assert!((59.4..=60.0).contains(&disk.used_percent()), "{}", disk.used_percent());
    let [a, b] = ["a", "b"].map(|name| files::list(disk.path().join(name)).len());
    assert!(b > 0 && a.abs_diff(2 * b) <= 4, "each gives in proportion: {a} and {b} are left");
    let total = |output: &serde_json::Value, field: &str| {
        (0..2).map(|n| output["shards"][n][field].as_u64().unwrap()).sum::<u64>()
    };
    assert!(total(&dry_run, "reclaimableBytes").abs_diff(total(&real_run, "reclaimedBytes")) <= 512 << 10);
}

#[test]
fn inodes_have_a_limit_too() {
    needs_root!();
    let disk = Disk::new(&["ext4", "-N", "1024"], 64);
    write_entries(&disk, "c", 950, 0);
    sweep(directory_shard(&disk.path().join("c"), "Files", json!({"maxInodePercent": 80})));
    let stats = rustix::fs::statvfs(disk.path()).unwrap();
    assert_eq!(stats.f_files - stats.f_ffree, stats.f_files * 75 / 100);
    assert!(disk.path().join("c/949").exists() && !disk.path().join("c/0").exists());
}

#[test]
fn a_disk_with_no_free_block_or_inode_is_still_relieved() {
    needs_root!();
    for (layout, entry) in [("Files", "old"), ("Trees", "t/old"), ("BazelDisk", "cas/00/0000000000")] {
        let disk = Disk::new(&["ext4", "-N", "512", "-m", "0", "-b", "1024"], 16);
        let cache = disk.path().join("c");
        files::write(cache.join(entry), 256 * KIB, 30);
        files::write(cache.join(entry).with_file_name("0000000001"), 256 * KIB, 30);
        let mut ballast = File::create(disk.path().join("ballast")).unwrap();
        while ballast.write_all(&[1; KIB]).is_ok() {}
        disk.sync();
        while ballast.write_all(&[1; KIB]).is_ok() {}
        // This also fills the cache's own directory block, so that not even a longer name fits in it.
        create_files_until_full(|n| cache.join(format!("{n}.lock")));
        create_files_until_full(|n| disk.path().join(format!("lost+found/{n}")));
        assert!(fs::create_dir(cache.join("x")).is_err());
        assert!(
            sweep(directory_shard(&cache, layout, one_week_max_age()))["reclaimedBytes"].as_u64().unwrap() >= 512 << 10,
            "{layout}"
        );
    }
}

#[test]
fn space_that_does_not_come_back_is_not_chased() {
    needs_root!();
    let disk = Disk::new(&["xfs"], 320);
    write_entries(&disk, "c", 150, MIB);
    // A reflinked copy keeps the blocks as an unseen reader or a snapshot would.
    run(Command::new("cp").args(["-r", "--reflink=always", "c", "snapshot"]).current_dir(disk.path()));
    for n in 0..150 {
        files::set_age(disk.path().join(format!("c/{n}")), 200 - n);
    }
    disk.fill_to(90.0);
    disk.sync();
    let mut stepper =
        Stepper::new(directory_shard(&disk.path().join("c"), "Files", json!({"maxFilesystemPercent": 80})));
    stepper.run_until_idle();
    let left = files::list(disk.path().join("c")).len();
    let report = stepper.run_until_idle();
    assert!(disk.used_percent() > 85.0 && (100..120).contains(&left), "{left}");
    assert_eq!(files::list(disk.path().join("c")).len(), left);
    assert!(report.warnings.iter().any(|warning| warning.reason.as_str() == "SpaceNotReturned"));
}

#[test]
fn a_read_only_cache_is_refused_and_still_allows_a_dry_run() {
    needs_root!();
    let disk = Disk::mounted(&["ext4"], 16, "ro", None);
    let shards = [directory_shard(disk.path(), "Files", one_week_max_age())];
    assert!(sweep_with(&mut agent(), &shards, &[]).stdout.contains("mounted read-only"));
    assert!(
        warning_reasons(&sweep_with(&mut agent(), &shards, &["--dry-run", "-o", "json"]).json()["shards"][0])
            .is_empty()
    );
}

#[test]
fn a_shard_does_not_go_on_to_do_the_part_of_a_neighbour_that_has_no_token() {
    needs_root!();
    let disk = Disk::new(&["ext4"], 128);
    write_entries(&disk, "a", 40, 256 * KIB);
    write_entries(&disk, "b", 120, 256 * KIB);
    disk.fill_to(90.0);
    let factory = factory(Clock::system(), MIB);
    let [mut a, mut b] = ["a", "b"].map(|name| {
        let shard = directory_shard(&disk.path().join(name), "Files", json!({"maxFilesystemPercent": 80}));
        Stepper::open(&factory, with_name(name, shard), None)
    });
    b.survey();
    for _ in 0..10 {
        a.run_until_idle();
    }
    assert!((22..=26).contains(&files::list(disk.path().join("a")).len()));
    b.run_until_idle();
    assert!((74.5..=75.0).contains(&disk.used_percent()), "{}", disk.used_percent());
}

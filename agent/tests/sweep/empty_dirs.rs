//! Empty directories go where a layout makes them without end, and elsewhere by a setting.

use std::fs;
use std::os::unix::fs::MetadataExt;

use gleaner_e2e::disk::Disk;
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::needs_root;
use serde_json::json;

use crate::support::{
    ScratchDir, Stepper, directory_shard, dry_run_removals, one_week_max_age, sweep, warning_reasons, with_settings,
};

#[test]
fn a_disk_of_blocks_holds_as_many_after_six_sweeps_as_after_one() {
    needs_root!();
    let disk = Disk::new(&["ext4", "-N", "2048"], 64);
    let cache = disk.path().join("kv");
    let mut random = fastrand::Rng::with_seed(1);
    let mut counts = Vec::new();
    for round in 0..6 {
        while rustix::fs::statvfs(disk.path()).unwrap().f_ffree > 3 {
            let hash = format!("{:016x}", random.u64(..));
            files::write(cache.join(format!("m/{}/{}_g0/{hash}.bin", &hash[..3], &hash[3..5])), KIB, 30 - round);
        }
        counts.push(files::list(&cache).len());
        let summary = sweep(directory_shard(&cache, "KvBlocks", json!({"maxInodePercent": 30})));
        assert_eq!(warning_reasons(&summary), [""; 0]);
        let stats = rustix::fs::statvfs(disk.path()).unwrap();
        assert!((23..=25).contains(&(100 - stats.f_ffree * 100 / stats.f_files - 1)), "{} free", stats.f_ffree);
    }
    assert!(counts.iter().all(|count| count.abs_diff(counts[0]) < counts[0] / 20), "{counts:?}");
}

#[test]
fn directories_that_an_earlier_cleaner_left_go_and_count_as_bytes() {
    let cache = ScratchDir::with_files(KIB, &[("m/aaa/00_g0/used.bin", 1), ("m/bbb/00_g0/idle.bin", 30)]);
    for dir in ["m/ccc/00_g0", "tenant"] {
        fs::create_dir_all(cache.join(dir)).unwrap();
        files::set_age(cache.join(dir), 30);
    }
    let shard = directory_shard(cache.path(), "KvBlocks", one_week_max_age());
    assert_eq!(
        dry_run_removals(&shard),
        names(["m/bbb", "m/bbb/00_g0", "m/bbb/00_g0/idle.bin", "m/ccc", "m/ccc/00_g0"])
    );

    let bytes_of = |name: &str| fs::metadata(cache.join(name)).unwrap().blocks() * 512;
    let expected: u64 = dry_run_removals(&shard).iter().map(|name| bytes_of(name)).sum();
    let summary = sweep(shard);
    assert_eq!((&summary["reclaimedBytes"], &summary["removedEntries"]), (&json!(expected), &json!(1)));
    assert_eq!(fs::read_dir(cache.join("m")).unwrap().count(), 1);
}

#[test]
fn a_directory_stays_while_there_is_a_sign_of_a_writer() {
    let cache = ScratchDir::with_files(64 * KIB, &[("just-used/00_g0/a.bin", 0)]);
    fs::create_dir_all(cache.join("just-made/00_g0")).unwrap();
    cache.sweep("KvBlocks", json!({"maxSize": "40Ki"}));
    assert_eq!(cache.files(), names([]));
    assert!(cache.join("just-used/00_g0").is_dir() && cache.join("just-made/00_g0").is_dir());
}

#[test]
fn a_writer_that_makes_its_directories_and_does_not_retry_never_fails() {
    let cache = ScratchDir::new();
    let mut stepper = Stepper::new(directory_shard(cache.path(), "KvBlocks", json!({"maxSize": 1})));
    // The writer comes back to some directories and makes others. Each time, a whole job runs before it creates its file.
    for number in 0..50 {
        let dir = cache.join(&format!("m/{:03x}/{:02x}_g0", number % 3, number % 7));
        fs::create_dir_all(&dir).unwrap();
        stepper.run_until_idle();
        fs::write(dir.join(format!("{number}.bin")), "block").unwrap();
    }
    assert_eq!(stepper.total.removed, 49);
}

#[test]
fn a_setting_turns_the_removal_on_or_off_and_a_pin_holds() {
    let cases = [("Files", true, false), ("Trees", true, false), ("KvBlocks", false, true)];
    for (layout, setting, stays) in cases {
        let cache = ScratchDir::with_files(KIB, &[("aa/bb/cc/idle.bin", 30)]);
        fs::create_dir(cache.join("pinned")).unwrap();
        files::set_age(cache.join("pinned"), 30);
        let mut shard = directory_shard(cache.path(), layout, json!({"maxAge": "7d", "pinned": ["pinned"]}));
        if layout == "Trees" {
            shard["directory"]["depth"] = json!(3);
        }
        sweep(with_settings(shard, json!({"removeEmptyDirectories": setting})));
        assert_eq!((cache.files(), cache.join("aa").exists()), (names([]), stays), "{layout}");
        assert!(cache.join("pinned").is_dir());
    }
}

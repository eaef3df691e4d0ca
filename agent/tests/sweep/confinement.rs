//! Nothing outside the shard is touched: no symlink is followed and no mount is crossed.

use std::fs;
use std::os::unix::fs::symlink;

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::needs_root;
use serde_json::json;

use crate::rig::{Cache, Stepper, agent, shard, step_limits, sweep, sweep_with, week};

#[test]
fn a_bind_mount_from_the_same_filesystem_is_untouched() {
    needs_root!();
    for layout in ["Files", "Trees"] {
        let outside = Cache::with(KIB, &[("dir/precious", 30), ("file", 30)]);
        let cache = Cache::with(KIB, &[("a/expired", 30), ("b/expired", 30), ("c/target", 30)]);
        let _mounts = [
            Mounted::bind(&outside.at("dir"), &cache.at("top")),
            Mounted::bind(&outside.at("dir"), &cache.at("b/inner")),
            Mounted::bind(&outside.at("file"), &cache.at("c/target")),
        ];
        cache.sweep(layout, week());
        assert_eq!(outside.files(), names(["dir/precious", "file"]));
        assert!(!cache.at("a/expired").exists());
        assert_eq!(cache.at("b/expired").exists(), layout == "Trees", "a tree that cannot go whole stays whole");
    }
}

#[test]
fn a_symlink_out_of_the_cache_is_never_followed() {
    for layout in ["Files", "Trees"] {
        let outside = Cache::with(KIB, &[("dir/precious", 30)]);
        let cache = Cache::with(KIB, &[("tree/expired", 30)]);
        for link in ["dir-link", "tree/dir-link"] {
            symlink(outside.at("dir"), cache.at(link)).unwrap();
        }
        symlink(outside.at("dir/precious"), cache.at("tree/file-link")).unwrap();
        cache.sweep(layout, week());
        assert!(!cache.at("tree/expired").exists());
        assert_eq!(outside.files(), names(["dir/precious"]));
    }
}

#[test]
fn a_directory_swapped_for_a_link_or_moved_out_in_mid_job_is_left_alone() {
    for checks in [0, 3, 8] {
        let (cache, outside) = (Cache::new(), Cache::new());
        (0..20).for_each(|n| files::write(cache.at(&format!("sub/{n}")), KIB, 30));
        let mut stepper = Stepper::new(shard(cache.path(), "Files", week()));
        stepper.survey();
        stepper.step_for(checks);
        fs::rename(cache.at("sub"), outside.at("sub")).unwrap();
        symlink(outside.at("sub"), cache.at("sub")).unwrap();
        let moved = outside.files();
        stepper.work();
        assert!(!moved.is_empty());
        assert_eq!(outside.files(), moved);
    }
}

#[test]
fn a_root_that_is_moved_away_in_mid_job_is_left_alone() {
    let parent = Cache::with(KIB, &[("cache/expired", 30)]);
    let mut stepper = Stepper::new(shard(&parent.at("cache"), "Files", week()));
    stepper.survey();
    fs::rename(parent.at("cache"), parent.at("archive")).unwrap();
    fs::create_dir(parent.at("cache")).unwrap();
    assert_eq!(stepper.driver.step(&step_limits(&|| true, 1)).unwrap_err().reason.as_str(), "PathReplaced");
    assert_eq!(parent.files(), names(["archive/expired"]));
}

#[test]
fn a_missing_path_is_an_error_that_creates_nothing_and_stops_no_other_shard() {
    let cache = Cache::with(KIB, &[("good/expired", 30), ("real/expired", 30)]);
    symlink("real", cache.at("link")).unwrap();
    let named = |name: &str| {
        let mut shard = shard(&cache.at(name), "Files", week());
        shard["name"] = json!(name);
        shard
    };
    let output = sweep_with(&mut agent(), &[named("absent"), named("link"), named("good")], &[]);
    assert_eq!(output.code, Some(1));
    assert!(
        output.stdout.contains("absent does not exist") && output.stdout.contains("link is a symbolic link"),
        "{output:?}"
    );
    assert_eq!(cache.files(), names(["link", "real/expired"]));
    assert!(!cache.at("absent").exists());
}

#[test]
fn with_a_mount_point_nothing_runs_until_the_disk_is_mounted() {
    needs_root!();
    let host = Cache::with(KIB, &[("ssd/cache/on-the-root-disk", 30)]);
    let mut shard = shard(&host.at("ssd/cache"), "Files", week());
    shard["mountPoint"] = json!(host.at("ssd"));
    // As in a pod, where every host path is a mount point whether or not a disk is behind it.
    let in_pod = Mounted::bind(&host.at("ssd"), &host.at("ssd"));
    let output = sweep_with(&mut agent(), std::slice::from_ref(&shard), &["-o", "json"]);
    assert!(output.code == Some(1) && output.stdout.contains("NotMounted"), "{output:?}");
    drop(in_pod);

    let disk = Disk::mounted(&["ext4"], 16, "relatime", Some(&host.at("ssd")));
    files::write(disk.path().join("cache/expired"), KIB, 30);
    assert_eq!(sweep(shard)["removedEntries"], 1);
    drop(disk);
    assert_eq!(host.files(), names(["ssd/cache/on-the-root-disk"]));
}

#[test]
fn two_paths_to_one_directory_overlap() {
    needs_root!();
    let host = Cache::with(KIB, &[("a/inner/expired", 30)]);
    let _alias = Mounted::bind(&host.at("a/inner"), &host.at("b"));
    let mut shards = ["a", "b"].map(|name| shard(&host.at(name), "Files", week()));
    shards[1]["name"] = json!("t");
    let output = sweep_with(&mut agent(), &shards, &[]);
    assert!(output.code == Some(1) && output.stderr.contains("overlaps"), "{output:?}");
    assert!(host.at("a/inner/expired").exists());
}

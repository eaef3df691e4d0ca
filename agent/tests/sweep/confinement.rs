//! Nothing outside the shard is touched: no symlink is followed and no mount is crossed.

use std::fs;
use std::os::unix::fs::symlink;

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB, names};
use gleaner_e2e::needs_root;
use serde_json::json;

use crate::support::{
    ScratchDir, Stepper, agent, directory_shard, one_week_max_age, step_limits, sweep, sweep_with, with_name,
};

#[test]
fn a_bind_mount_from_the_same_filesystem_is_untouched() {
    needs_root!();
    for layout in ["Files", "Trees"] {
        let outside = ScratchDir::with_files(KIB, &[("dir/precious", 30), ("file", 30)]);
        let cache = ScratchDir::with_files(KIB, &[("a/expired", 30), ("b/expired", 30), ("c/target", 30)]);
        let _mounts = [
            Mounted::bind(&outside.join("dir"), &cache.join("top")),
            Mounted::bind(&outside.join("dir"), &cache.join("b/inner")),
            Mounted::bind(&outside.join("file"), &cache.join("c/target")),
        ];
        cache.sweep(layout, one_week_max_age());
        assert_eq!(outside.files(), names(["dir/precious", "file"]));
        assert!(!cache.join("a/expired").exists());
        assert_eq!(cache.join("b/expired").exists(), layout == "Trees", "a tree that cannot go whole stays whole");
    }
}

#[test]
fn a_symlink_out_of_the_cache_is_never_followed() {
    for layout in ["Files", "Trees"] {
        let outside = ScratchDir::with_files(KIB, &[("dir/precious", 30)]);
        let cache = ScratchDir::with_files(KIB, &[("tree/expired", 30)]);
        for link in ["dir-link", "tree/dir-link"] {
            symlink(outside.join("dir"), cache.join(link)).unwrap();
        }
        symlink(outside.join("dir/precious"), cache.join("tree/file-link")).unwrap();
        cache.sweep(layout, one_week_max_age());
        assert_eq!(outside.files(), names(["dir/precious"]));
        assert!(!cache.join("tree/expired").exists());
    }
}

#[test]
fn a_directory_swapped_for_a_link_or_moved_out_in_mid_job_is_left_alone() {
    for checks in [0, 3, 8] {
        let cache = ScratchDir::new();
        let outside = ScratchDir::new();
        for n in 0..20 {
            files::write(cache.join(&format!("sub/{n}")), KIB, 30);
        }
        let mut stepper = Stepper::new(directory_shard(cache.path(), "Files", one_week_max_age()));
        stepper.survey();
        stepper.step_with_checks(checks);
        fs::rename(cache.join("sub"), outside.join("sub")).unwrap();
        symlink(outside.join("sub"), cache.join("sub")).unwrap();
        let moved = outside.files();
        stepper.finish_plan();
        assert!(!moved.is_empty());
        assert_eq!(outside.files(), moved);
    }
}

#[test]
fn a_root_that_is_moved_away_in_mid_job_is_left_alone() {
    let parent = ScratchDir::with_files(KIB, &[("cache/expired", 30)]);
    let mut stepper = Stepper::new(directory_shard(&parent.join("cache"), "Files", one_week_max_age()));
    stepper.survey();
    fs::rename(parent.join("cache"), parent.join("archive")).unwrap();
    fs::create_dir(parent.join("cache")).unwrap();
    assert_eq!(stepper.driver.step(&step_limits(&|| true, 1)).unwrap_err().reason.as_str(), "PathReplaced");
    assert_eq!(parent.files(), names(["archive/expired"]));
}

#[test]
fn a_missing_path_is_an_error_that_creates_nothing_and_stops_no_other_shard() {
    let cache = ScratchDir::with_files(KIB, &[("good/expired", 30), ("real/expired", 30)]);
    symlink("real", cache.join("link")).unwrap();
    let named = |name: &str| with_name(name, directory_shard(&cache.join(name), "Files", one_week_max_age()));
    let output = sweep_with(&mut agent(), &[named("absent"), named("link"), named("good")], &[]);
    assert_eq!(output.code, Some(1));
    assert!(
        output.stdout.contains("absent does not exist") && output.stdout.contains("link is a symbolic link"),
        "{output:?}"
    );
    assert_eq!(cache.files(), names(["link", "real/expired"]));
    assert!(!cache.join("absent").exists());
}

#[test]
fn with_a_mount_point_nothing_runs_until_the_disk_is_mounted() {
    needs_root!();
    let host = ScratchDir::with_files(KIB, &[("ssd/cache/on-the-root-disk", 30)]);
    let mut shard = directory_shard(&host.join("ssd/cache"), "Files", one_week_max_age());
    shard["mountPoint"] = json!(host.join("ssd"));
    // As in a pod, where every host path is a mount point whether or not a disk is behind it.
    let in_pod = Mounted::bind(&host.join("ssd"), &host.join("ssd"));
    let output = sweep_with(&mut agent(), std::slice::from_ref(&shard), &["-o", "json"]);
    assert!(output.code == Some(1) && output.stdout.contains("NotMounted"), "{output:?}");
    drop(in_pod);

    let disk = Disk::mounted(&["ext4"], 16, "relatime", Some(&host.join("ssd")));
    files::write(disk.path().join("cache/expired"), KIB, 30);
    assert_eq!(sweep(shard)["removedEntries"], 1);
    drop(disk);
    assert_eq!(host.files(), names(["ssd/cache/on-the-root-disk"]));
}

#[test]
fn two_paths_to_one_directory_overlap() {
    needs_root!();
    let host = ScratchDir::with_files(KIB, &[("a/inner/expired", 30)]);
    let _alias = Mounted::bind(&host.join("a/inner"), &host.join("b"));
    let mut shards = ["a", "b"].map(|name| directory_shard(&host.join(name), "Files", one_week_max_age()));
    shards[1]["name"] = json!("t");
    let output = sweep_with(&mut agent(), &shards, &[]);
    assert!(output.code == Some(1) && output.stderr.contains("overlaps"), "{output:?}");
    assert!(host.join("a/inner/expired").exists());
}

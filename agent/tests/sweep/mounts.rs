//! Mounts that show only a part of a filesystem. These tests need root.

use std::fs;
use std::path::Path;
use std::process::Command;

use gleaner_e2e::disk::{Disk, Mounted};
use gleaner_e2e::files::{self, KIB};
use gleaner_e2e::needs_root;
use gleaner_e2e::process::{Output, run};
use serde_json::json;

use crate::support::{ScratchDir, agent, directory_shard, one_week_max_age, sweep_with};

/// Sweeps `/mnt/ssd/cache` with the `mountPoint` `/mnt/ssd`, on a node whose root disk is mounted at `node`.
fn sweep_ssd(node: &Path) -> Output {
    let mut shard = directory_shard("/mnt/ssd/cache".as_ref(), "Files", one_week_max_age());
    shard["mountPoint"] = json!("/mnt/ssd");
    sweep_with(&mut agent(), &[shard], &["-o", "json", "--host-root", node.to_str().unwrap()])
}

#[test]
fn a_directory_of_a_disk_that_is_bound_to_the_mount_point_is_a_mounted_disk() {
    needs_root!();
    let node = Disk::new(&["ext4"], 16);
    // `ssd` is also the name that the directory would have if nothing were mounted.
    for (filesystem, mib, dir) in [("ext4", 16, "teams/ci"), ("xfs", 320, "ssd"), ("btrfs", 128, "my volume/ci")] {
        let disk = Disk::new(&[filesystem], mib);
        if filesystem == "btrfs" {
            run(Command::new("btrfs").args(["subvolume", "create", "my volume"]).current_dir(disk.path()));
        }
        files::write(disk.path().join(dir).join("cache/expired"), KIB, 30);
        let _bound = Mounted::bind(&disk.path().join(dir), &node.path().join("mnt/ssd"));
        assert_eq!(sweep_ssd(node.path()).json()["shards"][0]["removedEntries"], 1, "{filesystem}");
    }
}

#[test]
fn a_directory_of_the_root_disk_that_is_bound_to_the_mount_point_is_not_a_mounted_disk() {
    needs_root!();
    let node = Disk::new(&["ext4"], 16);
    // The disk that belongs at `/mnt/disks/0` is missing.
    let expired = node.path().join("mnt/disks/0/ci/cache/expired");
    files::write(&expired, KIB, 30);
    let _bound = Mounted::bind(&node.path().join("mnt/disks/0/ci"), &node.path().join("mnt/ssd"));
    let output = sweep_ssd(node.path());
    assert!(output.code == Some(1) && output.stdout.contains("NotMounted"), "{output:?}");
    assert!(expired.exists());
}

#[test]
fn a_disk_that_is_mounted_above_or_below_the_mount_point_is_not_mounted_there() {
    needs_root!();
    let node = Disk::new(&["ext4"], 16);
    let disk = Disk::new(&["ext4"], 16);
    let expired = disk.path().join("ci/ssd/cache/expired");
    files::write(&expired, KIB, 30);
    for (dir, mount_point) in [("ci", "mnt"), ("ci/ssd/cache", "mnt/ssd/cache")] {
        let _bound = Mounted::bind(&disk.path().join(dir), &node.path().join(mount_point));
        let output = sweep_ssd(node.path());
        assert!(output.stdout.contains("NotMounted"), "{mount_point}: {output:?}");
    }
    assert!(expired.exists());
}

#[test]
fn a_mount_of_a_directory_that_has_been_removed_says_so() {
    needs_root!();
    let host = ScratchDir::new();
    fs::create_dir(host.join("source")).unwrap();
    let _bound = Mounted::bind(&host.join("source"), &host.join("cache"));
    fs::remove_dir(host.join("source")).unwrap();
    let output = sweep_with(&mut agent(), &[directory_shard(&host.join("cache"), "Files", one_week_max_age())], &[]);
    assert!(output.code == Some(1) && output.stdout.contains("was removed or moved"), "{output:?}");
}

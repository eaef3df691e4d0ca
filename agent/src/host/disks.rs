//! Finds the block devices under a filesystem, from sysfs. Their load is the load of the shards on that filesystem.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use super::mounts::Mount;

/// The list goes into a shard's `status.devices`, whose schema allows no more than this.
const MAX_DISKS: usize = 64;

const BLOCK_DEVICES_BY_NAME: &str = "/sys/class/block";
const BLOCK_DEVICES_BY_NUMBER: &str = "/sys/dev/block";
const BTRFS_FILESYSTEMS: &str = "/sys/fs/btrfs";

/// The kernel's names for the whole disks under a filesystem, and for any volumes in between, sorted.
pub fn disks_under(mount: &Mount) -> Vec<String> {
    let mut pending = devices_holding(mount);
    let mut disks = Vec::new();
    while let Some(device) = pending.pop() {
        let Ok(mut device) = device.canonicalize() else { continue };
        // A partition is replaced by its disk. node_exporter leaves partitions out, and I/O on another partition of
        // the same disk is load all the same.
        if device.join("partition").exists() {
            device.pop();
        }
        pending.extend(list_directory(&device.join("slaves")));
        if let Some(name) = device.file_name() {
            disks.push(name.to_string_lossy().into_owned());
        }
    }

    disks.sort();
    disks.dedup();
    disks.truncate(MAX_DISKS);
    disks
}

/// The sysfs directories of the devices that the filesystem is directly on.
fn devices_holding(mount: &Mount) -> Vec<PathBuf> {
    let by_number = Path::new(BLOCK_DEVICES_BY_NUMBER).join(&mount.device);
    if by_number.exists() {
        return vec![by_number];
    }

    // btrfs has a made-up device number, so it is found by the name of what was mounted. It may span several disks.
    if !mount.source.starts_with("/dev") {
        return Vec::new();
    }
    let Some(source_name) = mount.source.file_name() else { return Vec::new() };
    let device = find_mapper_device(source_name).unwrap_or_else(|| Path::new(BLOCK_DEVICES_BY_NAME).join(source_name));
    devices_of_same_btrfs(&device).unwrap_or_else(|| vec![device])
}

/// Finds the device, such as `dm-0`, that the device mapper calls `name`.
fn find_mapper_device(name: &OsStr) -> Option<PathBuf> {
    list_directory(Path::new(BLOCK_DEVICES_BY_NAME))
        .find(|device| fs::read_to_string(device.join("dm/name")).is_ok_and(|found| name == found.trim_end()))
}

/// All the devices of the btrfs that `device` is part of, if it is part of one.
fn devices_of_same_btrfs(device: &Path) -> Option<Vec<PathBuf>> {
    let name = device.file_name()?;
    let devices_dir = list_directory(Path::new(BTRFS_FILESYSTEMS))
        .map(|filesystem| filesystem.join("devices"))
        .find(|devices_dir| devices_dir.join(name).exists())?;
    Some(list_directory(&devices_dir).collect())
}

/// The paths in `dir`. A directory that is missing or unreadable counts as empty.
fn list_directory(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

//! Finds the mount that a directory is on, from `/proc/self/mountinfo`.

use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use gleaner_crds::conditions::{Problem, Reason};

use super::root::Root;

/// The filesystems that are known to be mounted by only one kernel at a time.
const LOCAL_FILESYSTEMS: [&str; 9] = ["ext4", "ext3", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "tmpfs", "overlay"];

/// The mount that one directory is on, and the directory's place in the mounted filesystem.
#[derive(Clone, Debug)]
pub struct Mount {
    pub(super) id: u64,
    /// The filesystem's `MAJOR:MINOR`. Unlike `st_dev`, it is the same for all the subvolumes of a btrfs.
    pub device: String,
    /// The filesystem's type, such as `ext4`.
    pub fs_type: String,
    /// What was mounted, such as `/dev/sda1`.
    pub(super) source: PathBuf,
    /// The options of the mount, and then those of the filesystem.
    options: Vec<String>,
    /// The directory's path from the top of its filesystem. Bind mounts and mount namespaces do not change it.
    pub(super) path_in_filesystem: PathBuf,
}

/// One line of mountinfo.
#[derive(Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub id: u64,
    pub parent_id: u64,
    pub device: String,
    /// The directory of the filesystem that the mount shows. It is `/` unless only a part was mounted.
    pub subtree: PathBuf,
    /// Where the mount is in this process's mount namespace.
    pub mount_point: PathBuf,
    pub fs_type: String,
    source: PathBuf,
    options: Vec<String>,
}

impl MountEntry {
    /// Whether this mount is attached to `other`. The top mount of a namespace may name itself as its parent.
    pub fn is_child_of(&self, other: &Self) -> bool {
        self.parent_id == other.id && self.id != other.id
    }

    /// The path from the top of the filesystem for `local_path`, which is a path in this process's mount namespace.
    /// It is `None` if that path is not below the mount point.
    pub fn path_in_filesystem(&self, local_path: &Path) -> Option<PathBuf> {
        Some(self.subtree.join(local_path.strip_prefix(&self.mount_point).ok()?))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        // The number of fields in the middle of a line varies, so the line is read from both ends.
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [id, parent_id, device, subtree, mount_point, mount_options, ..] = fields[..] else { return None };
        let [.., kind, source, filesystem_options] = fields[..] else { return None };
        let options = [mount_options, filesystem_options]
            .into_iter()
            .flat_map(|list| list.split(|byte| *byte == b','))
            .map(|option| unescape(option).to_string_lossy().into_owned())
            .collect();
        Some(Self {
            id: lossy_text(id).parse().ok()?,
            parent_id: lossy_text(parent_id).parse().ok()?,
            device: lossy_text(device),
            subtree: unescape(subtree),
            mount_point: unescape(mount_point),
            fs_type: lossy_text(kind),
            source: unescape(source),
            options,
        })
    }
}

/// This process's mounts. There are none if `/proc` is not mounted.
pub fn read_mountinfo() -> Vec<MountEntry> {
    parse_mountinfo(&fs::read("/proc/self/mountinfo").unwrap_or_default())
}

/// Parses the text of a mountinfo file, and leaves out any line that it cannot read.
pub fn parse_mountinfo(mountinfo: &[u8]) -> Vec<MountEntry> {
    mountinfo.split(|byte| *byte == b'\n').filter_map(MountEntry::parse).collect()
}

impl Mount {
    /// Finds the mount that `root` is on.
    pub fn of(root: &Root) -> Result<Self, Problem> {
        let path = root.path.display();
        let local_path = fs::read_link(format!("/proc/self/fd/{}", root.as_fd().as_raw_fd()));
        let entry = read_mountinfo().into_iter().find(|entry| entry.id == root.stat.mount_id);
        let (Ok(local_path), Some(entry)) = (local_path, entry) else {
            let message = format!("{path} is on no mount in /proc/self/mountinfo: mount /proc");
            return Err(Problem::new(Reason::PathUnreadable, message));
        };
        Self::at(&entry, &local_path).ok_or_else(|| {
            let message =
                format!("{path} was removed or moved after it was mounted: mount it again, or restart the pod");
            Problem::new(Reason::PathUnreadable, message)
        })
    }

    /// Describes the directory on `entry` whose path in this process's mount namespace is `local_path`.
    ///
    /// Returns `None` if that path is not below the mount point. The directory's place in its filesystem is then not
    /// known, and a guess could hide an overlap with another shard.
    pub(super) fn at(entry: &MountEntry, local_path: &Path) -> Option<Self> {
        Some(Self {
            id: entry.id,
            device: entry.device.clone(),
            fs_type: entry.fs_type.clone(),
            source: entry.source.clone(),
            options: entry.options.clone(),
            path_in_filesystem: entry.path_in_filesystem(local_path)?,
        })
    }

    /// Whether only this machine can be using the filesystem. One of an unknown type is not taken to be local.
    pub fn is_local(&self) -> bool {
        LOCAL_FILESYSTEMS.contains(&self.fs_type.as_str())
    }

    /// Whether the mount or its filesystem has `option`, such as `ro` or `noatime`.
    pub fn has_option(&self, option: &str) -> bool {
        self.options.iter().any(|present| present == option)
    }

    /// The value of an option such as `subvol=/@data`.
    pub(super) fn option_value(&self, name: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }

    /// Whether the directory is the top one of its filesystem.
    pub(super) fn is_top_of_filesystem(&self) -> bool {
        self.path_in_filesystem == Path::new("/")
    }
}

fn lossy_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field).into_owned()
}

/// Decodes a path in mountinfo, where the kernel writes a space, tab, newline or backslash as an escape such as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        if *first == b'\\'
            && let Some((digits, after_digits)) = rest.split_first_chunk()
            && let Some(byte) = parse_octal(digits)
        {
            bytes.push(byte);
            field = after_digits;
        } else {
            bytes.push(*first);
            field = rest;
        }
    }
    OsString::from_vec(bytes).into()
}

fn parse_octal(digits: &[u8; 3]) -> Option<u8> {
    u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_s_place_in_its_filesystem_starts_with_the_mounted_subtree_or_is_unknown() {
        let entries = parse_mountinfo(br"7 1 259:0 /teams/ci /host/my\040ssd rw shared:1 - ext4 /dev/nvme1n1 rw");
        let place =
            |local_path: &str| Mount::at(&entries[0], local_path.as_ref()).map(|mount| mount.path_in_filesystem);
        assert_eq!(place("/host/my ssd/cache"), Some("/teams/ci/cache".into()));
        assert_eq!(place("/host/my ssd (deleted)"), None);
        assert_eq!(place("/cache"), None);
    }
}

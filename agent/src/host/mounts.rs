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

impl Mount {
    /// Finds the mount that `root` is on.
    pub fn of(root: &Root) -> Result<Self, Problem> {
        Self::find_in_mountinfo(root).ok_or_else(|| {
            let message = format!("{} is on no mount in /proc/self/mountinfo: mount /proc", root.path.display());
            Problem::new(Reason::PathUnreadable, message)
        })
    }

    fn find_in_mountinfo(root: &Root) -> Option<Self> {
        let local_path = fs::read_link(format!("/proc/self/fd/{}", root.as_fd().as_raw_fd())).ok()?;
        let mountinfo = fs::read("/proc/self/mountinfo").ok()?;
        mountinfo.split(|byte| *byte == b'\n').find_map(|line| Self::parse(line, root.stat.mount_id, &local_path))
    }

    /// Parses one line of mountinfo, if that line describes the mount `mount_id`.
    /// `local_path` is the directory's path in this process's mount namespace.
    fn parse(line: &[u8], mount_id: u64, local_path: &Path) -> Option<Self> {
        // The number of fields in the middle of a line varies, so the line is read from both ends.
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [id, _parent_id, device, mounted_subtree, mount_point, mount_options, ..] = fields[..] else { return None };
        let [.., kind, source, filesystem_options] = fields[..] else { return None };
        if lossy_text(id) != mount_id.to_string() {
            return None;
        }

        let options = [mount_options, filesystem_options]
            .into_iter()
            .flat_map(|list| list.split(|byte| *byte == b','))
            .map(lossy_text)
            .collect();
        let below_mount_point = local_path.strip_prefix(unescape(mount_point)).unwrap_or(local_path);
        Some(Self {
            device: lossy_text(device),
            fs_type: lossy_text(kind),
            source: unescape(source),
            options,
            path_in_filesystem: unescape(mounted_subtree).join(below_mount_point),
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

    /// Whether the node has this filesystem mounted at `mount_point`, given that it knows the directory as `node_path`.
    ///
    /// In a pod every host path is a mount point, so the pod's own mount points prove nothing. Only the directory's
    /// place within its filesystem can tell.
    pub(super) fn is_mounted_at(&self, mount_point: &Path, node_path: &Path) -> bool {
        let Ok(below_mount_point) = node_path.strip_prefix(mount_point) else { return false };
        let subvolume = self.options.iter().find_map(|option| option.strip_prefix("subvol=")).unwrap_or("/");
        self.path_in_filesystem == Path::new(subvolume).join(below_mount_point)
    }
}

fn lossy_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field).into_owned()
}

/// Decodes a path in mountinfo, where the kernel writes a space, tab, newline or backslash as an escape such as `\040`.
pub fn unescape(mut field: &[u8]) -> PathBuf {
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
    fn a_pod_can_tell_whether_the_node_has_mounted_the_disk() {
        let is_mounted = |line: &str| {
            let mount = Mount::parse(line.as_bytes(), 7, Path::new("/host/mnt/my ssd/cache")).unwrap();
            mount.is_mounted_at(Path::new("/mnt/my ssd"), Path::new("/mnt/my ssd/cache"))
        };
        assert!(is_mounted(r"7 1 259:0 /cache /host/mnt/my\040ssd/cache rw shared:1 - ext4 /dev/nvme1n1 rw"));
        assert!(is_mounted(r"7 1 0:40 /@data /host/mnt/my\040ssd rw - btrfs /dev/sdb rw,subvol=/@data"));
        assert!(!is_mounted(r"7 1 8:1 /mnt/my\040ssd/cache /host/mnt/my\040ssd/cache rw - ext4 /dev/sda1 rw"));
        assert!(!is_mounted(r"7 1 8:2 /my\040ssd /host/mnt/my\040ssd rw - ext4 /dev/sda2 rw"));
    }
}

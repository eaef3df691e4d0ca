//! Decides whether the node has a disk mounted at a shard's `mountPoint`.
//!
//! In a pod every host path is a mount point, so the pod's own mount points prove nothing. The evidence is the
//! directory's place within its filesystem, and whatever else the pod can see of the node. Where that leaves a doubt,
//! the answer is no.

use std::path::{Path, PathBuf};

use super::mounts::{Mount, MountEntry};

/// The files that the kubelet or the container runtime mounts into a container from its own directory.
const RUNTIME_FILES: [&str; 4] = ["/etc/hosts", "/etc/hostname", "/etc/resolv.conf", "/dev/termination-log"];
/// Where those directories are, unless they have been moved to another disk than the node's root disk.
const RUNTIME_STATE_DIR: &str = "/var/lib/";

/// What this process can see of the node's mounts.
pub(super) struct NodeMounts<'a> {
    pub entries: &'a [MountEntry],
    /// `--host-root`, as an absolute path with no symbolic link in it.
    pub host_root: PathBuf,
}

impl NodeMounts<'_> {
    /// Whether the node has the filesystem of `mount`, or a directory of it, mounted at `mount_point`.
    /// `node_path` is the node's path for the directory that `mount` describes.
    pub fn has_disk_at(&self, mount_point: &Path, mount: &Mount, node_path: &Path) -> bool {
        let Ok(below_mount_point) = node_path.strip_prefix(mount_point) else { return false };
        let Some(mounted_dir) = strip_suffix(&mount.path_in_filesystem, below_mount_point) else { return false };
        if mounted_dir == Path::new(mount.option_value("subvol").unwrap_or("/")) {
            return true;
        }

        // A link or a bind mount that leads to where a missing disk should be shows a directory of the root disk.
        let root_disks = self.root_disks();
        if root_disks.is_empty() || root_disks.contains(&mount.device.as_str()) {
            return false;
        }

        let Ok(relative_mount_point) = mount_point.strip_prefix("/") else { return false };
        // Only the root disk is mounted at `/`.
        let Some(name) = mount_point.file_name() else { return false };
        let local_mount_point = self.host_root.join(relative_mount_point);
        let chain = self.mount_and_parents(mount.id);
        let holds_parent_dir =
            |entry: &&&MountEntry| local_mount_point.parent().is_some_and(|dir| dir.starts_with(&entry.mount_point));
        match chain.iter().find(holds_parent_dir) {
            Some(above) if self.is_from_node(above) => {
                let mounted = chain.iter().find(|entry| entry.mount_point == local_mount_point);
                above.device != mount.device && mounted.is_some_and(|entry| entry.device == mount.device)
            }
            // With nothing mounted there, the directory would have the same name in its filesystem as on the node.
            _ => mounted_dir.file_name() != Some(name),
        }
    }

    /// The devices that are known to be the node's root disk. There is none if the process cannot tell.
    fn root_disks(&self) -> Vec<&str> {
        let is_on_root_disk = |entry: &&MountEntry| {
            let is_node_root = entry.mount_point == self.host_root || entry.mount_point == Path::new("/");
            let is_in_state_dir = entry.subtree.to_string_lossy().contains(RUNTIME_STATE_DIR);
            (is_node_root && self.is_from_node(entry)) || (is_runtime_file(entry) && is_in_state_dir)
        };
        self.entries.iter().filter(is_on_root_disk).map(|entry| entry.device.as_str()).collect()
    }

    /// Whether a mount shows the node's directories, and not those of a container's image.
    fn is_from_node(&self, entry: &MountEntry) -> bool {
        if !self.is_in_container() {
            return true;
        }
        entry.mount_point != Path::new("/") && entry.mount_point.starts_with(&self.host_root)
    }

    fn is_in_container(&self) -> bool {
        let is_image = |entry: &MountEntry| entry.mount_point == Path::new("/") && entry.fs_type == "overlay";
        self.entries.iter().any(|entry| is_image(entry) || is_runtime_file(entry))
    }

    /// The mount `id`, the mount that it is attached to, and so on upwards.
    fn mount_and_parents(&self, mut id: u64) -> Vec<&MountEntry> {
        let mut chain: Vec<&MountEntry> = Vec::new();
        while let Some(entry) = self.entries.iter().find(|entry| entry.id == id) {
            // The top mount of a namespace may name itself as its parent.
            if chain.iter().any(|seen| seen.id == id) {
                break;
            }
            chain.push(entry);
            id = entry.parent_id;
        }
        chain
    }
}

fn is_runtime_file(entry: &MountEntry) -> bool {
    RUNTIME_FILES.iter().any(|file| entry.mount_point == Path::new(file))
}

fn strip_suffix<'a>(path: &'a Path, suffix: &Path) -> Option<&'a Path> {
    if !path.ends_with(suffix) {
        return None;
    }
    path.ancestors().nth(suffix.components().count())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::mounts::parse_mountinfo;

    /// A pod on a node whose root disk is 8:1.
    const POD: &str = "1 0 0:50 / / rw - overlay overlay rw
2 1 8:1 /var/lib/kubelet/pods/x/etc-hosts /etc/hosts rw - ext4 /dev/sda1 rw";
    /// A pod whose kubelet keeps its files on the disk 8:32.
    const POD_WITH_MOVED_KUBELET: &str = "1 0 0:50 / / rw - overlay overlay rw
2 1 8:32 /kubelet/pods/x/etc-hosts /etc/hosts rw - ext4 /dev/sdc rw";

    /// Whether the node has a disk at `/mnt/my ssd`, given that the shard's directory `cache` is on mount 7.
    fn is_mounted(pod: &str, volumes: &str) -> bool {
        let entries = parse_mountinfo(format!("{pod}\n{volumes}").as_bytes());
        let entry = entries.iter().find(|entry| entry.id == 7).unwrap();
        let mount = Mount::at(entry, Path::new("/host/mnt/my ssd/cache")).unwrap();
        let node = NodeMounts { entries: &entries, host_root: "/host".into() };
        node.has_disk_at(Path::new("/mnt/my ssd"), &mount, Path::new("/mnt/my ssd/cache"))
    }

    #[test]
    fn a_pod_can_tell_whether_the_node_has_mounted_the_disk() {
        for pod in [POD, POD_WITH_MOVED_KUBELET] {
            assert!(is_mounted(pod, r"7 1 259:0 /cache /host/mnt/my\040ssd/cache rw shared:1 - ext4 /dev/nvme1n1 rw"));
            assert!(is_mounted(pod, r"7 1 0:40 /@data /host/mnt/my\040ssd rw - btrfs /dev/sdb rw,subvol=/@data"));
            assert!(!is_mounted(pod, r"7 1 8:1 /mnt/my\040ssd/cache /host/mnt/my\040ssd/cache rw - ext4 /dev/sda1 rw"));
            assert!(!is_mounted(pod, r"7 1 8:2 /my\040ssd /host/mnt/my\040ssd rw - ext4 /dev/sda2 rw"));
        }
    }

    #[test]
    fn a_directory_of_a_disk_counts_as_mounted_unless_the_disk_may_be_the_root_disk() {
        let on_data_disk = r"7 1 259:0 /teams/ci /host/mnt/my\040ssd rw - xfs /dev/nvme1n1 rw";
        assert!(is_mounted(POD, on_data_disk));
        assert!(is_mounted(POD, r"7 1 259:0 /teams/ci/cache /host/mnt/my\040ssd/cache rw - xfs /dev/nvme1n1 rw"));
        assert!(!is_mounted(POD_WITH_MOVED_KUBELET, on_data_disk));
        assert!(!is_mounted(POD, r"7 1 8:1 /mnt/disks/0/ci /host/mnt/my\040ssd rw - ext4 /dev/sda1 rw"));
    }

    #[test]
    fn a_pod_that_sees_the_directory_above_the_mount_point_goes_by_what_is_mounted_in_it() {
        let is_mounted_below_mnt = |line: &str| {
            let volumes = format!("6 1 8:2 / /host/mnt rw - ext4 /dev/sda2 rw\n{line}");
            is_mounted(POD, &volumes)
        };
        assert!(is_mounted_below_mnt(r"7 6 259:0 /my\040ssd /host/mnt/my\040ssd rw - xfs /dev/nvme1n1 rw"));
        assert!(!is_mounted_below_mnt(r"7 6 8:2 /disks/0/ci /host/mnt/my\040ssd rw - ext4 /dev/sda2 rw"));
        assert!(!is_mounted_below_mnt(r"7 6 259:0 /ci/cache /host/mnt/my\040ssd/cache rw - xfs /dev/nvme1n1 rw"));
    }
}

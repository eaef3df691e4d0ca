//! The mount that a directory is on, and the disks under it.

use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use gleaner_crds::conditions::{Problem, Reason};

use super::root::Root;

#[derive(Clone, Debug)]
pub struct Mount {
    /// `MAJOR:MINOR` of the filesystem. Unlike `st_dev`, it is the same for all btrfs subvolumes.
    pub device: String,
    /// Such as `ext4`.
    pub kind: String,
    source: PathBuf,
    options: Vec<String>,
    /// Where the directory is within its filesystem, however that is bound into this mount namespace.
    pub within: PathBuf,
}

impl Mount {
    pub fn of(root: &Root) -> Result<Self, Problem> {
        let found = || {
            let seen_at = fs::read_link(format!("/proc/self/fd/{}", root.as_fd().as_raw_fd())).ok()?;
            let table = fs::read("/proc/self/mountinfo").ok()?;
            table.split(|byte| *byte == b'\n').find_map(|line| Self::parse(line, root.stat.mount_id, &seen_at))
        };
        found().ok_or_else(|| {
            Problem::new(
                Reason::PathUnreadable,
                format!("{} is on no mount in /proc/self/mountinfo: mount /proc", root.path.display()),
            )
        })
    }

    fn parse(line: &[u8], mount_id: u64, seen_at: &Path) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        let ([id, _, device, root, point, options, ..], [.., kind, source, super_options]) = (&fields[..], &fields[..])
        else {
            return None;
        };
        (text(id) == mount_id.to_string()).then(|| Self {
            device: text(device),
            kind: text(kind),
            source: unescape(source),
            options: [options, super_options]
                .iter()
                .flat_map(|list| list.split(|byte| *byte == b','))
                .map(text)
                .collect(),
            within: unescape(root).join(seen_at.strip_prefix(unescape(point)).unwrap_or(seen_at)),
        })
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.options.iter().any(|set| set == option)
    }

    /// Whether the node has this filesystem mounted at `point`, given that it knows the directory as `path`.
    /// In a pod every host path is a mount point, so only the place within the filesystem can tell.
    pub fn is_at(&self, point: &Path, path: &Path) -> bool {
        let top = self.options.iter().find_map(|option| option.strip_prefix("subvol=")).unwrap_or("/");
        path.strip_prefix(point).is_ok_and(|below| self.within == Path::new(top).join(below))
    }

    /// The whole disks under the filesystem, and the volumes between, as the kernel names them.
    pub fn disks(&self) -> Vec<String> {
        // btrfs has a made-up device number, and may span several disks.
        let by_source = || {
            let name = self.source.file_name()?;
            let mapped = entries(Path::new("/sys/class/block"))
                .find(|block| fs::read_to_string(block.join("dm/name")).is_ok_and(|found| name == found.trim_end()));
            let block = mapped.unwrap_or_else(|| Path::new("/sys/class/block").join(name));
            let members = entries(Path::new("/sys/fs/btrfs"))
                .map(|filesystem| filesystem.join("devices"))
                .find(|members| block.file_name().is_some_and(|name| members.join(name).exists()));
            Some(members.map_or_else(|| vec![block.clone()], |members| entries(&members).collect()))
        };
        let by_number = Path::new("/sys/dev/block").join(&self.device);
        let mut pending = match by_number.exists() {
            true => vec![by_number],
            false => self.source.starts_with("/dev").then(by_source).flatten().unwrap_or_default(),
        };
        let mut disks = Vec::new();
        while let Some(block) = pending.pop() {
            let Ok(mut block) = block.canonicalize() else { continue };
            // node_exporter leaves partitions out, and a neighbour on the same disk is load all the same.
            if block.join("partition").exists() {
                block.pop();
            }
            pending.extend(entries(&block.join("slaves")));
            disks.extend(block.file_name().map(|name| name.to_string_lossy().into_owned()));
        }
        disks.sort();
        disks.dedup();
        disks.truncate(64);
        disks
    }
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The kernel writes a space, tab, newline or backslash as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_can_tell_whether_the_node_has_mounted_the_disk() {
        let mounted = |line: &str| {
            let mount = Mount::parse(line.as_bytes(), 7, Path::new("/host/mnt/my ssd/cache")).unwrap();
            mount.is_at(Path::new("/mnt/my ssd"), Path::new("/mnt/my ssd/cache"))
        };
        assert!(mounted(r"7 1 259:0 /cache /host/mnt/my\040ssd/cache rw shared:1 - ext4 /dev/nvme1n1 rw"));
        assert!(mounted(r"7 1 0:40 /@data /host/mnt/my\040ssd rw - btrfs /dev/sdb rw,subvol=/@data"));
        assert!(!mounted(r"7 1 8:1 /mnt/my\040ssd/cache /host/mnt/my\040ssd/cache rw - ext4 /dev/sda1 rw"));
        assert!(!mounted(r"7 1 8:2 /my\040ssd /host/mnt/my\040ssd rw - ext4 /dev/sda2 rw"));
    }
}

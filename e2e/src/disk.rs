//! Real filesystems on loop devices, and other mounts. These need root.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Daemon, run};

/// Unmounted when dropped.
pub struct Mounted(PathBuf);

impl Mounted {
    /// `mount ARGUMENTS at`, after making `at` if need be.
    pub fn new(arguments: &[&str], at: &Path) -> Self {
        if !at.exists() {
            fs::create_dir_all(at).expect("a mount point");
        }
        run(Command::new("mount").args(arguments).arg(at));
        Self(at.into())
    }

    pub fn bind(source: &Path, at: &Path) -> Self {
        Self::new(&["--bind", source.to_str().expect("a plain path")], at)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").args(["--lazy", "--recursive"]).arg(&self.0).status();
    }
}

/// Every write to the filesystem hangs until this is dropped.
pub struct Frozen(PathBuf);

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.0).status();
    }
}

/// A filesystem in a sparse image.
pub struct Disk {
    mounted: Mounted,
    dir: TempDir,
}

impl Disk {
    /// `mkfs` is the filesystem's type, then any options for making it.
    pub fn new(mkfs: &[&str], mib: u64) -> Self {
        Self::mounted(mkfs, mib, "relatime", None)
    }

    pub fn mounted(mkfs: &[&str], mib: u64, options: &str, at: Option<&Path>) -> Self {
        let dir = tempfile::Builder::new().prefix("gleaner-disk-").tempdir().expect("a scratch directory");
        let image = dir.path().join("image");
        File::create(&image).and_then(|file| file.set_len(mib << 20)).expect("an image");
        run(Command::new(format!("mkfs.{}", mkfs[0])).arg("-q").args(&mkfs[1..]).arg(&image));
        Self::from_image(dir, options, at)
    }

    /// A second disk with the same contents, and nothing of it in the kernel's inode and name caches.
    pub fn copy(&self) -> Self {
        let dir = tempfile::Builder::new().prefix("gleaner-disk-").tempdir().expect("a scratch directory");
        let frozen = self.freeze();
        let copied = Command::new("cp")
            .arg("--sparse=always")
            .args([&self.dir, &dir].map(|dir| dir.path().join("image")))
            .status();
        drop(frozen);
        assert!(copied.is_ok_and(|status| status.success()), "cannot copy the image");
        rustix::fs::syncfs(File::open(dir.path()).expect("the directory")).expect("a sync");
        Self::from_image(dir, "relatime", None)
    }

    fn from_image(dir: TempDir, options: &str, at: Option<&Path>) -> Self {
        let image = dir.path().join("image");
        let arguments = ["-o", &format!("loop,nodiscard,{options}"), image.to_str().expect("a plain path")];
        Self { mounted: Mounted::new(&arguments, at.unwrap_or(&dir.path().join("mnt"))), dir }
    }

    pub fn path(&self) -> &Path {
        &self.mounted.0
    }

    /// Such as `loop3`.
    pub fn device(&self) -> String {
        run(Command::new("findmnt").args(["-no", "SOURCE"]).arg(self.path())).trim().trim_start_matches("/dev/").into()
    }

    pub fn freeze(&self) -> Frozen {
        run(Command::new("fsfreeze").arg("--freeze").arg(self.path()));
        Frozen(self.path().into())
    }

    pub fn sync(&self) {
        rustix::fs::syncfs(File::open(self.path()).expect("the mount point")).expect("a sync");
    }

    /// What the image takes on the real disk: the measure of what an SSD would think is in use.
    pub fn allocated(&self) -> u64 {
        self.dir.path().join("image").metadata().expect("the image").blocks() * 512
    }

    /// As `df` counts, unrounded.
    pub fn used_percent(&self) -> f64 {
        let stats = rustix::fs::statvfs(self.path()).expect("a mounted disk");
        let used = (stats.f_blocks - stats.f_bfree) as f64;
        100.0 * used / (used + stats.f_bavail as f64)
    }

    /// Grows the file `ballast` until the disk is `percent` full.
    pub fn fill_to(&self, percent: f64) {
        let ballast = File::options().create(true).append(true).open(self.path().join("ballast")).expect("a file");
        while self.used_percent() < percent {
            let length = ballast.metadata().expect("its size").len();
            rustix::fs::fallocate(&ballast, rustix::fs::FallocateFlags::empty(), length, 64 << 10).expect("room");
        }
    }

    /// Requests in the device's queue now.
    pub fn in_flight(&self) -> u64 {
        let counts = fs::read_to_string(format!("/sys/block/{}/inflight", self.device())).expect("a block device");
        counts.split_whitespace().filter_map(|count| count.parse::<u64>().ok()).sum()
    }

    /// Keeps the disk's queue deep until dropped.
    pub fn load(&self) -> Daemon {
        let mut fio = Command::new("fio");
        fio.args(
            "--name busy --thread --size 8M --rw randread --bs 64k --direct 1 --ioengine libaio --iodepth 256"
                .split(' '),
        );
        fio.args(["--time_based", "--runtime", "300", "--filename"]).arg(self.path().join("busy"));
        Daemon::start(&mut fio, self.dir.path(), "fio")
    }
}

//! Real filesystems on loop devices, and other mounts. These need root.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::FallocateFlags;
use tempfile::TempDir;

use crate::process::{Daemon, run};

/// The unit of a file's `st_blocks`.
const STAT_BLOCK_BYTES: u64 = 512;

/// How much [`Disk::fill_to`] allocates between two checks of the disk's fullness.
const FILL_STEP_BYTES: u64 = 64 << 10;

/// A mount, which is unmounted when this is dropped.
pub struct Mounted {
    mount_point: PathBuf,
}

impl Mounted {
    /// Runs `mount` with `arguments`, after creating `mount_point` if it is missing.
    pub fn new(arguments: &[&str], mount_point: &Path) -> Self {
        if !mount_point.exists() {
            fs::create_dir_all(mount_point).expect("a mount point");
        }
        run(Command::new("mount").args(arguments).arg(mount_point));
        Self { mount_point: mount_point.into() }
    }

    pub fn bind(source: &Path, mount_point: &Path) -> Self {
        Self::new(&["--bind", source.to_str().expect("a plain path")], mount_point)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").args(["--lazy", "--recursive"]).arg(&self.mount_point).status();
    }
}

/// A frozen filesystem. Every write to it hangs until this is dropped.
pub struct Frozen {
    mount_point: PathBuf,
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(&self.mount_point).status();
    }
}

/// A filesystem in a sparse image file, mounted through a loop device.
pub struct Disk {
    mounted: Mounted,
    dir: TempDir,
}

impl Disk {
    /// Creates and mounts a filesystem of `mib` MiB. `mkfs` is the filesystem's type, followed by any options for its
    /// `mkfs` program.
    pub fn new(mkfs: &[&str], mib: u64) -> Self {
        Self::mounted(mkfs, mib, "relatime", None)
    }

    /// Like [`Self::new`], with these mount `options`. With no `mount_point`, it mounts in a scratch directory.
    pub fn mounted(mkfs: &[&str], mib: u64, options: &str, mount_point: Option<&Path>) -> Self {
        let dir = scratch_dir();
        let image = dir.path().join("image");
        File::create(&image).and_then(|file| file.set_len(mib << 20)).expect("an image");
        run(Command::new(format!("mkfs.{}", mkfs[0])).arg("-q").args(&mkfs[1..]).arg(&image));
        Self::from_image(dir, options, mount_point)
    }

    /// Creates a second disk with the same contents. None of its files are in the kernel's inode and name caches.
    pub fn copy(&self) -> Self {
        let dir = scratch_dir();
        let frozen = self.freeze();
        let copied = Command::new("cp")
            .arg("--sparse=always")
            .arg(self.dir.path().join("image"))
            .arg(dir.path().join("image"))
            .status();
        drop(frozen);
        assert!(copied.is_ok_and(|status| status.success()), "cannot copy the image");
        rustix::fs::syncfs(File::open(dir.path()).expect("the directory")).expect("a sync");
        Self::from_image(dir, "relatime", None)
    }

    fn from_image(dir: TempDir, options: &str, mount_point: Option<&Path>) -> Self {
        let image = dir.path().join("image");
        let arguments = ["-o", &format!("loop,nodiscard,{options}"), image.to_str().expect("a plain path")];
        let default_mount_point = dir.path().join("mnt");
        let mounted = Mounted::new(&arguments, mount_point.unwrap_or(&default_mount_point));
        Self { mounted, dir }
    }

    /// Where the filesystem is mounted.
    pub fn path(&self) -> &Path {
        &self.mounted.mount_point
    }

    /// The name of the disk's block device, such as `loop3`.
    pub fn device(&self) -> String {
        let source = run(Command::new("findmnt").args(["-no", "SOURCE"]).arg(self.path()));
        source.trim().trim_start_matches("/dev/").into()
    }

    pub fn freeze(&self) -> Frozen {
        run(Command::new("fsfreeze").arg("--freeze").arg(self.path()));
        Frozen { mount_point: self.path().into() }
    }

    pub fn sync(&self) {
        rustix::fs::syncfs(File::open(self.path()).expect("the mount point")).expect("a sync");
    }

    /// The bytes that the image occupies on the real disk. They correspond to what an SSD would consider to be in use.
    pub fn allocated(&self) -> u64 {
        self.dir.path().join("image").metadata().expect("the image").blocks() * STAT_BLOCK_BYTES
    }

    /// How full the filesystem is, calculated as `df` does but not rounded.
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
            rustix::fs::fallocate(&ballast, FallocateFlags::empty(), length, FILL_STEP_BYTES).expect("free space");
        }
    }

    /// The number of requests in the device's queue.
    pub fn in_flight(&self) -> u64 {
        let counts = fs::read_to_string(format!("/sys/block/{}/inflight", self.device())).expect("a block device");
        counts.split_whitespace().filter_map(|count| count.parse::<u64>().ok()).sum()
    }

    /// Starts fio, which keeps the disk's queue deep until the result is dropped.
    pub fn load(&self) -> Daemon {
        let mut fio = Command::new("fio");
        fio.args(["--name", "busy", "--thread", "--size", "8M", "--rw", "randread", "--bs", "64k"]);
        fio.args(["--direct", "1", "--ioengine", "libaio", "--iodepth", "256"]);
        fio.args(["--time_based", "--runtime", "300", "--filename"]).arg(self.path().join("busy"));
        Daemon::start(&mut fio, self.dir.path(), "fio")
    }
}

fn scratch_dir() -> TempDir {
    tempfile::Builder::new().prefix("gleaner-disk-").tempdir().expect("a scratch directory")
}

//! Keeps ext4 from skipping groups in a pass whose least extent is lower than that of the trim before it.
//!
//! ext4 skips each group that it has trimmed and in which nothing has been freed since, unless the call has a lower
//! least extent than the previous call. Every slice is a call, so only a pass's first slice would count as lower. The
//! previous value is therefore put back after each slice, and is replaced only when the pass ends, as with `fstrim`.

use std::fs;
use std::path::Path;

use rustix::io::Errno;

use super::ioctl::{TrimRange, fitrim};
use crate::host::root::Root;

/// The least extent of an ext4's previous trim, as it was before a slice.
pub struct PreviousMinExtent<'a> {
    root: &'a Root,
    block_bytes: u64,
    blocks: u64,
}

impl<'a> PreviousMinExtent<'a> {
    /// Returns `None` if the kernel does not show the value, as older ones do not.
    pub fn read(root: &'a Root, block_bytes: u64) -> Option<Self> {
        let device = fs::read_link(Path::new("/sys/dev/block").join(root.stat.id.device())).ok()?;
        let file = Path::new("/sys/fs/ext4").join(device.file_name()?).join("last_trim_minblks");
        let blocks = fs::read_to_string(file).ok()?.trim().parse().ok()?;
        Some(Self { root, block_bytes, blocks })
    }

    /// Puts the value back, if a slice with `min_extent` has lowered it.
    pub fn restore(&self, min_extent: u64) -> Result<(), Errno> {
        let previous_bytes = self.blocks.saturating_mul(self.block_bytes);
        // No extent is shorter than one block.
        if previous_bytes > min_extent.max(self.block_bytes) {
            self.replace(previous_bytes)?;
        }
        Ok(())
    }

    /// Sets the value by a trim of the filesystem's first two blocks, which are never free. With 1 KiB blocks, the first
    /// is in no group, and the kernel would ignore a trim of that alone.
    pub fn replace(&self, min_extent: u64) -> Result<(), Errno> {
        match fitrim(self.root, TrimRange { start: 0, length: 2 * self.block_bytes, min_extent }) {
            // An administrator can write a value to sysfs that is too large for a trim. It is then not put back.
            Err(Errno::INVAL) => Ok(()),
            result => result,
        }
    }
}

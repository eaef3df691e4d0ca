//! The least free extent that is trimmed on XFS, when the shard does not set one.
//!
//! Before Linux 6.6, XFS holds the lock on an allocation group's free space while it discards that group's extents one
//! by one. Every write that needs the group waits meanwhile, and skipping small extents keeps that time short. Later
//! kernels hold the lock only while they gather a batch of extents, so nothing is skipped there, as with `fstrim`.

use std::fs;

const FIRST_KERNEL_WITH_UNLOCKED_DISCARDS: (u32, u32) = (6, 6);
const MIN_EXTENT_BYTES_ON_OLDER_KERNELS: u64 = 1 << 20;

/// The least extent for the running kernel, in bytes.
pub fn default_for_xfs() -> u64 {
    default_for_release(&fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default())
}

/// `release` is as `uname -r` prints it. One that cannot be read counts as old.
fn default_for_release(release: &str) -> u64 {
    let has_unlocked_discards = version(release).is_some_and(|version| version >= FIRST_KERNEL_WITH_UNLOCKED_DISCARDS);
    if has_unlocked_discards { 0 } else { MIN_EXTENT_BYTES_ON_OLDER_KERNELS }
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let major = numbers.next()?.parse().ok()?;
    let minor = numbers.next()?.parse().ok()?;
    Some((major, minor))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_extents_are_skipped_only_before_linux_6_6() {
        for release in ["5.14.0-427.el9.x86_64", "6.1.0-28-amd64\n", "6.5.13", "", "unknown"] {
            assert_eq!(default_for_release(release), 1 << 20, "{release}");
        }
        for release in ["6.6.0", "6.12.9+deb12-amd64\n", "7.0-rc1"] {
            assert_eq!(default_for_release(release), 0, "{release}");
        }
    }
}

//! Tells whether two directories of one device draw on the same space, from what `statfs` says of each.
//!
//! No identifier would do. An NFS client cannot see the server's quotas, and directories with different project IDs
//! share the device's space if those IDs have no limits.

use std::fmt::Debug;

use rustix::io::Errno;

use super::usage::{Resource, Usage};
use crate::host::root::Root;

/// How many times each directory is read before two whose figures keep moving are taken to differ.
const MAX_READINGS: usize = 8;

/// A directory whose usage can be read.
pub(super) trait UsageSource: Debug + Send + Sync {
    fn read_usage(&self) -> Result<Usage, Errno>;
}

impl UsageSource for Root {
    fn read_usage(&self) -> Result<Usage, Errno> {
        Usage::of(self)
    }
}

/// Whether both directories report the same capacity and the same use of `resource`.
///
/// Other programs write between any two readings. So the directories are read in turn, and are the same if the ranges
/// of their figures overlap. Two equal quotas that are equally full are the same too, until one of them changes.
pub(super) fn share_space(a: &dyn UsageSource, b: &dyn UsageSource, resource: Resource) -> Result<bool, Errno> {
    let mut range_of_a = UsageRange::read(a, resource)?;
    let mut range_of_b = UsageRange::read(b, resource)?;
    for _ in 1..MAX_READINGS {
        if range_of_a.overlaps(&range_of_b) {
            return Ok(true);
        }
        range_of_a.extend(&UsageRange::read(a, resource)?);
        range_of_b.extend(&UsageRange::read(b, resource)?);
        if range_of_a.is_steady() && range_of_b.is_steady() {
            break;
        }
    }
    Ok(range_of_a.overlaps(&range_of_b))
}

/// The figures that one directory has shown for one resource.
struct UsageRange {
    used: Range,
    /// This moves too: XFS makes inodes out of free space, and ZFS and btrfs estimate their size.
    capacity: Range,
}

impl UsageRange {
    fn read(source: &dyn UsageSource, resource: Resource) -> Result<Self, Errno> {
        let usage = source.read_usage()?;
        Ok(Self { used: Range::of(usage.used[resource]), capacity: Range::of(usage.capacity[resource]) })
    }

    fn extend(&mut self, other: &Self) {
        self.used.extend(other.used);
        self.capacity.extend(other.capacity);
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.used.overlaps(other.used) && self.capacity.overlaps(other.capacity)
    }

    fn is_steady(&self) -> bool {
        self.used.min == self.used.max && self.capacity.min == self.capacity.max
    }
}

#[derive(Clone, Copy)]
struct Range {
    min: u64,
    max: u64,
}

impl Range {
    fn of(value: u64) -> Self {
        Self { min: value, max: value }
    }

    fn extend(&mut self, other: Self) {
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
    }

    fn overlaps(self, other: Self) -> bool {
        self.min <= other.max && other.min <= self.max
    }
}

//! Quantities of disk space and inodes, and how much of each a filesystem has in use.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Index, IndexMut, Sub};
use std::os::fd::AsFd;

use rustix::fs::fstatvfs;
use rustix::io::Errno;

/// One of the two things that a filesystem can run out of. Each has its own limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Resource {
    Bytes,
    Inodes,
}

impl Resource {
    pub(super) const ALL: [Self; 2] = [Self::Bytes, Self::Inodes];
}

/// One value for each [`Resource`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerResource<T> {
    pub bytes: T,
    pub inodes: T,
}

impl<T> Index<Resource> for PerResource<T> {
    type Output = T;

    fn index(&self, resource: Resource) -> &T {
        match resource {
            Resource::Bytes => &self.bytes,
            Resource::Inodes => &self.inodes,
        }
    }
}

impl<T> IndexMut<Resource> for PerResource<T> {
    fn index_mut(&mut self, resource: Resource) -> &mut T {
        match resource {
            Resource::Bytes => &mut self.bytes,
            Resource::Inodes => &mut self.inodes,
        }
    }
}

/// A quantity of space and of inodes. Its arithmetic saturates, so subtraction stops at zero.
pub type Amount = PerResource<u64>;

impl Amount {
    pub const ZERO: Self = Self { bytes: 0, inodes: 0 };

    /// Whether this is at least `other`, both in bytes and in inodes.
    pub fn covers(self, other: Self) -> bool {
        self.bytes >= other.bytes && self.inodes >= other.inodes
    }

    /// The larger number of bytes, with the larger number of inodes.
    pub fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }

    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self { bytes: operation(self.bytes, other.bytes), inodes: operation(self.inodes, other.inodes) }
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

/// How full a filesystem is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub used: Amount,
    /// What is used plus what is available. Like `df`, this leaves out reserved blocks. btrfs reports no inodes.
    pub capacity: Amount,
}

impl Usage {
    /// Reads the usage of the filesystem that `file` is on.
    pub fn of(file: impl AsFd) -> Result<Self, Errno> {
        let raw = fstatvfs(file)?;
        let to_bytes = |blocks: u64| blocks.saturating_mul(raw.f_frsize);
        let used = Amount {
            bytes: to_bytes(raw.f_blocks.saturating_sub(raw.f_bfree)),
            inodes: raw.f_files.saturating_sub(raw.f_ffree),
        };
        let available = Amount { bytes: to_bytes(raw.f_bavail), inodes: raw.f_favail };
        Ok(Self { used, capacity: used + available })
    }

    pub fn available(self) -> Amount {
        self.capacity - self.used
    }

    /// Whether more than `percent` of the space, or of the inodes, is used.
    pub fn is_above_percent(self, percent: i32) -> bool {
        Resource::ALL.into_iter().any(|resource| {
            self.has_capacity_for(resource) && self.used[resource] > self.percent_of_capacity(resource, percent)
        })
    }

    /// Whether the filesystem reports any capacity for `resource`. If it does not, no limit on it applies.
    pub(super) fn has_capacity_for(self, resource: Resource) -> bool {
        self.capacity[resource] > 0
    }

    /// How many bytes or inodes make up `percent` of the capacity, rounded down. A negative percentage counts as zero.
    pub(super) fn percent_of_capacity(self, resource: Resource, percent: i32) -> u64 {
        (u128::from(self.capacity[resource]) * percent.max(0) as u128 / 100) as u64
    }
}

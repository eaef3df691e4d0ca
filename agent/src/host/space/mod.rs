//! Tracks the free space and inodes of each filesystem, for all the shards on it.
//!
//! Shards that each acted alone on a filesystem's limit would each evict the whole excess. So each shard's
//! [`Filesystem`] is linked with those of the shards that draw on the same space. A shard that evicts holds a
//! [`FilesystemShare`], and is told its share as a [`Demand`]. A shard that trims takes the device's [`TrimLock`].
//!
//! One device may have several spaces, because `statfs` reports a directory's quota if it has one. `comparison` tells
//! whether two directories draw on one space, and `device` keeps the records.

mod comparison;
mod device;
mod drain;
mod trim_lock;
mod usage;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use gleaner_crds::shard::Eviction;
use rustix::io::Errno;

use super::lock;
use super::mounts::Mount;
use super::root::Root;
use device::{Device, Directory, ViewId};
pub use drain::Demand;
use drain::Member;
pub use trim_lock::{HeldByOtherShard, TrimLock};
pub use usage::{Amount, Usage};

/// The filesystems that this node's shards are on.
#[derive(Debug, Default)]
pub struct Filesystems {
    by_device: Mutex<HashMap<String, Arc<Mutex<Device>>>>,
}

impl Filesystems {
    /// The filesystem as it is seen from the directory `root`, which is on `mount`.
    pub fn open(&self, root: Arc<Root>, mount: &Mount) -> Arc<Filesystem> {
        let device = lock(&self.by_device).entry(mount.device.clone()).or_default().clone();
        let directory = Directory { id: root.stat.id, is_top: mount.is_top_of_filesystem() };
        let view = lock(&device).open_view(directory, root);
        Arc::new(Filesystem { device, view })
    }
}

/// A filesystem as one shard sees it. Under a directory quota, its figures are those of the quota.
#[derive(Debug)]
pub struct Filesystem {
    device: Arc<Mutex<Device>>,
    view: ViewId,
}

/// Running totals for a whole device, from which the trim driver learns that blocks have become free.
#[derive(Clone, Copy, Debug, Default)]
pub struct FreeCounters {
    /// The sum of every fall in usage between two readings, whoever caused it.
    pub freed_bytes: u64,
    /// How many of Gleaner's steps have evicted something. Steps are counted, and not files, because a file gives up
    /// its blocks only when it is closed, and that is certain only at the end of its step.
    pub evicting_steps: u64,
}

impl Filesystem {
    /// Reads the usage, and starts or ends drains to match.
    pub(super) fn refresh_usage(&self) -> Result<Usage, Errno> {
        lock(&self.device).refresh(self.view, Instant::now())
    }

    /// The usage at the latest reading. [`ShardDir::refresh_usage`](super::ShardDir::refresh_usage) takes a new one.
    pub fn usage(&self) -> Usage {
        lock(&self.device).usage(self.view)
    }

    /// Records that `amount` has just been deleted. Every shard that draws on the same space then counts it as free,
    /// before a reading shows it.
    pub fn record_evicted(&self, amount: Amount) {
        lock(&self.device).record_evicted(self.view, amount);
    }

    /// What has been evicted, but has not yet shown up as free in a reading.
    pub fn pending_free(&self) -> Amount {
        lock(&self.device).pending_free(self.view)
    }

    /// The bytes that would be in use if Gleaner had never evicted anything. Only other programs change this figure.
    pub fn used_bytes_without_evictions(&self) -> u64 {
        lock(&self.device).used_bytes_without_evictions(self.view)
    }

    pub fn free_counters(&self) -> FreeCounters {
        lock(&self.device).free_counters
    }

    /// Whether the filesystem is still above the goal of `demand`, after what every shard has evicted so far.
    pub fn is_above_goal(&self, demand: &Demand) -> bool {
        let expected_used = lock(&self.device).expected_used(self.view);
        demand.is_unmet_at(expected_used)
    }

    /// Adds the shard, with the limits in `eviction`, to those that share the work of freeing space. A shard joins once.
    /// `allows_changes` is false for a shard that only reports what it would evict.
    pub fn join(self: &Arc<Self>, eviction: &Eviction, allows_changes: bool) -> FilesystemShare {
        *lock(&self.device).member_mut(self.view) = Some(Member::new(eviction, allows_changes));
        FilesystemShare { filesystem: self.clone() }
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        lock(&self.device).close_view(self.view);
    }
}

/// One shard's part in meeting the limits of a [`Filesystem`]. Once it is dropped, the other shards no longer count on this one.
#[derive(Debug)]
pub struct FilesystemShare {
    filesystem: Arc<Filesystem>,
}

impl FilesystemShare {
    /// Sets how much the shard could evict. Its share of a drain is in proportion to this.
    pub fn set_evictable(&self, evictable: Amount) {
        let mut device = lock(&self.filesystem.device);
        if let Some(member) = device.member_mut(self.filesystem.view) {
            member.evictable = evictable;
        }
    }

    /// Records, at the end of a step, that `evicted` of what the shard offered has gone, and freed `freed_bytes`.
    pub fn record_step(&self, evicted: Amount, freed_bytes: u64) {
        let mut device = lock(&self.filesystem.device);
        if freed_bytes > 0 {
            device.free_counters.evicting_steps += 1;
        }
        if let Some(member) = device.member_mut(self.filesystem.view) {
            member.record_eviction(evicted);
        }
    }

    /// What the filesystem's limits ask of this shard, as of the latest reading.
    pub fn demand(&self) -> Demand {
        lock(&self.filesystem.device).demand(self.filesystem.view)
    }
}

impl Drop for FilesystemShare {
    fn drop(&mut self) {
        *lock(&self.filesystem.device).member_mut(self.filesystem.view) = None;
    }
}

//! Tracks the free space and inodes of each filesystem, for all the shards on it.
//!
//! Shards that each acted alone on a filesystem's limit would each evict the whole excess. So they share one
//! [`Filesystem`]. A shard that evicts holds a [`FilesystemShare`] of it, and is told its share as a [`Demand`].
//! A shard that trims takes its [`TrimLock`].

mod drain;
mod trim_lock;
mod usage;

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use gleaner_crds::shard::Eviction;
use rustix::io::Errno;

use super::lock;
pub use drain::Demand;
use drain::Member;
pub use trim_lock::{HeldByOtherShard, TrimLock};
pub use usage::{Amount, Usage};

/// The filesystems that this node's shards are on.
#[derive(Debug, Default)]
pub struct Filesystems {
    by_device: Mutex<HashMap<String, Arc<Filesystem>>>,
}

impl Filesystems {
    /// The record of the filesystem whose number is `device`. The first call creates it.
    pub fn for_device(&self, device: &str) -> Arc<Filesystem> {
        lock(&self.by_device).entry(device.into()).or_default().clone()
    }
}

/// What the shards on one filesystem know about it together.
#[derive(Debug, Default)]
pub struct Filesystem {
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The latest reading.
    usage: Usage,
    /// What has been evicted, but has not yet shown up as free.
    /// A snapshot, a reflink or a reader that the agent cannot see may still hold it.
    pending_free: Amount,
    /// All the bytes that Gleaner has evicted here since the agent started.
    evicted_bytes: u64,
    free_counters: FreeCounters,
    members: HashMap<u64, Member>,
    last_member_id: u64,
    trim_lock_holder: Option<trim_lock::Holder>,
}

impl State {
    /// What will be in use once everything that was evicted has been freed.
    fn expected_used(&self) -> Amount {
        self.usage.used - self.pending_free
    }
}

/// Running totals, from which the trim driver learns that blocks have become free.
#[derive(Clone, Copy, Debug, Default)]
pub struct FreeCounters {
    /// The sum of every fall in usage between two readings, whoever caused it.
    pub freed_bytes: u64,
    /// How many of Gleaner's steps have evicted something. Steps are counted, and not files, because a file gives up
    /// its blocks only when it is closed, and that is certain only at the end of its step.
    pub evicting_steps: u64,
}

impl Filesystem {
    /// Reads the usage through `file`, which may be any file on the filesystem, and starts or ends drains to match.
    pub(super) fn refresh_usage(&self, file: impl AsFd) -> Result<Usage, Errno> {
        let mut state = lock(&self.state);
        let usage = Usage::of(file)?;
        let used_before = state.usage.used;
        state.usage = usage;

        state.free_counters.freed_bytes += (used_before - usage.used).bytes;
        // A change in either direction counts against what is pending. A fall is evicted space being freed.
        // A rise means that other programs are writing, and their writes may have hidden a fall.
        state.pending_free = state.pending_free - usage.used.abs_diff(used_before);

        let expected_used = state.expected_used();
        for member in state.members.values_mut() {
            member.update_drains(usage, expected_used);
        }
        Ok(usage)
    }

    /// The usage at the latest reading. [`ShardDir::refresh_usage`](super::ShardDir::observe) takes a new one.
    pub fn usage(&self) -> Usage {
        lock(&self.state).usage
    }

    /// Records that `amount` has just been deleted. Every shard then counts it as free, before a reading shows it.
    pub fn record_evicted(&self, amount: Amount) {
        let mut state = lock(&self.state);
        state.pending_free += amount;
        state.evicted_bytes += amount.bytes;
    }

    /// What has been evicted, but has not yet shown up as free in a reading.
    pub fn pending_free(&self) -> Amount {
        lock(&self.state).pending_free
    }

    /// The bytes that would be in use if Gleaner had never evicted anything. Only other programs change this figure.
    pub fn used_bytes_without_evictions(&self) -> u64 {
        let state = lock(&self.state);
        state.expected_used().bytes + state.evicted_bytes
    }

    pub fn free_counters(&self) -> FreeCounters {
        lock(&self.state).free_counters
    }

    /// Whether the filesystem is still above the goal of `demand`, after what every shard has evicted so far.
    pub fn is_above_goal(&self, demand: &Demand) -> bool {
        let expected_used = lock(&self.state).expected_used();
        demand.is_unmet_at(expected_used)
    }

    /// Adds a shard with the limits in `eviction` to those that share the work of freeing space.
    /// `allows_changes` is false for a shard that only reports what it would evict.
    pub fn join(self: &Arc<Self>, eviction: &Eviction, allows_changes: bool) -> FilesystemShare {
        let mut state = lock(&self.state);
        state.last_member_id += 1;
        let id = state.last_member_id;
        state.members.insert(id, Member::new(eviction, allows_changes));
        FilesystemShare { filesystem: self.clone(), id }
    }
}

/// One shard's part in meeting the limits of a [`Filesystem`]. Once it is dropped, the other shards no longer count on this one.
#[derive(Debug)]
pub struct FilesystemShare {
    filesystem: Arc<Filesystem>,
    id: u64,
}

impl FilesystemShare {
    /// Sets how much the shard could evict. Its share of a drain is in proportion to this.
    pub fn set_evictable(&self, evictable: Amount) {
        let mut state = lock(&self.filesystem.state);
        if let Some(member) = state.members.get_mut(&self.id) {
            member.evictable = evictable;
        }
    }

    /// Records, at the end of a step, that `evicted` of what the shard offered has gone, and freed `freed_bytes`.
    pub fn record_step(&self, evicted: Amount, freed_bytes: u64) {
        let mut state = lock(&self.filesystem.state);
        if freed_bytes > 0 {
            state.free_counters.evicting_steps += 1;
        }
        if let Some(member) = state.members.get_mut(&self.id) {
            member.record_eviction(evicted);
        }
    }

    /// What the filesystem's limits ask of this shard, as of the latest reading.
    pub fn demand(&self) -> Demand {
        let state = lock(&self.filesystem.state);
        state.members[&self.id].demand(state.members.values(), state.usage, state.expected_used())
    }
}

impl Drop for FilesystemShare {
    fn drop(&mut self) {
        lock(&self.filesystem.state).members.remove(&self.id);
    }
}

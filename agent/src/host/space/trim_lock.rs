//! Lets only one shard trim a filesystem. A trim covers the whole filesystem, so a second shard would repeat the work.

use std::sync::{Arc, Weak};

use super::Filesystem;
use crate::host::lock;

/// One shard's handle on a filesystem's trim lock. Once the shard has the lock, it keeps it until this is dropped.
#[derive(Debug)]
pub struct TrimLock {
    filesystem: Arc<Filesystem>,
    shard: String,
    /// The filesystem keeps a weak reference to this, and so can tell when the handle has been dropped.
    alive: Arc<()>,
}

/// Another shard holds the trim lock.
#[derive(Debug)]
pub struct HeldByOtherShard {
    pub shard: String,
}

/// The filesystem's record of the shard that took its trim lock.
#[derive(Debug)]
pub(super) struct Holder {
    shard: String,
    alive: Weak<()>,
}

impl TrimLock {
    /// Makes a handle for `shard`, without taking the lock.
    pub fn new(filesystem: Arc<Filesystem>, shard: &str) -> Self {
        Self { filesystem, shard: shard.into(), alive: Arc::default() }
    }

    /// Takes the lock if it is free. This also succeeds if the shard has the lock already.
    pub fn try_acquire(&self) -> Result<(), HeldByOtherShard> {
        let mut device = lock(&self.filesystem.device);
        let live_holder = device.trim_lock_holder.as_ref().filter(|holder| holder.alive.strong_count() > 0);
        match live_holder {
            Some(holder) if holder.shard == self.shard => Ok(()),
            Some(holder) => Err(HeldByOtherShard { shard: holder.shard.clone() }),
            None => {
                device.trim_lock_holder =
                    Some(Holder { shard: self.shard.clone(), alive: Arc::downgrade(&self.alive) });
                Ok(())
            }
        }
    }
}

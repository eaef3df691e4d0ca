//! A file that holds a segment's worth of blocks, so that compaction has somewhere to copy to when
//! other programs have filled the filesystem.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::Error;
use crate::dir::Dir;

pub const NAME: &str = "reserve";

pub struct Reserve {
    bytes: AtomicU64,
    lent: Mutex<bool>,
}

impl Reserve {
    pub fn new(bytes: u64) -> Self {
        Self { bytes: bytes.into(), lent: Mutex::new(false) }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    /// No blob is written unless the reserve is whole, or writers would use up what it had kept.
    pub fn ensure(&self, dir: &Dir, bytes: u64) -> Result<(), Error> {
        if self.bytes() == bytes {
            return Ok(());
        }
        let lent = self.lent.lock();
        if *lent {
            return Err(Error::DiskFull);
        }
        if self.bytes() != bytes {
            self.bytes.store(0, SeqCst);
            dir.remove(NAME)?;
            dir.create(NAME)?.allocate(bytes).inspect_err(|_| _ = dir.remove(NAME))?;
            self.bytes.store(bytes, SeqCst);
        }
        Ok(())
    }

    /// Frees the blocks until `recall`.
    pub fn lend(&self, dir: &Dir) -> Result<(), Error> {
        let mut lent = self.lent.lock();
        dir.remove(NAME)?;
        self.bytes.store(0, SeqCst);
        *lent = true;
        // Some filesystems hand out freed blocks only after a commit.
        Ok(dir.sync()?)
    }

    pub fn recall(&self) {
        *self.lent.lock() = false;
    }
}

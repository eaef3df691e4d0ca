//! The reserve: a file that holds a segment's worth of blocks and no data.
//!
//! When other programs have filled the filesystem, the file is deleted so that compaction has somewhere to copy to.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::Error;
use crate::dir::Dir;

pub const FILE_NAME: &str = "reserve";

/// Tracks the size of the reserve file, and whether compaction has borrowed its blocks.
pub struct ReserveFile {
    bytes: AtomicU64,
    /// This lock is also held while the file is created or deleted.
    is_lent: Mutex<bool>,
}

impl ReserveFile {
    /// `bytes` is the size of the file that is already on disk, or zero if there is none.
    pub fn new(bytes: u64) -> Self {
        Self { bytes: AtomicU64::new(bytes), is_lent: Mutex::new(false) }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    /// Makes sure that the file exists with this size, and fails if it cannot.
    ///
    /// No blob is written unless this succeeds. Otherwise writers would use up the blocks that the reserve had kept.
    pub fn ensure(&self, dir: &Dir, bytes: u64) -> Result<(), Error> {
        if self.bytes() == bytes {
            return Ok(());
        }
        let is_lent = self.is_lent.lock();
        if *is_lent {
            return Err(Error::DiskFull);
        }
        // Another writer may have created the file while this one waited for the lock.
        if self.bytes() == bytes {
            return Ok(());
        }

        self.bytes.store(0, SeqCst);
        dir.remove(FILE_NAME)?;
        if let Err(error) = dir.create(FILE_NAME)?.allocate(bytes) {
            let _ = dir.remove(FILE_NAME);
            return Err(error.into());
        }
        self.bytes.store(bytes, SeqCst);
        Ok(())
    }

    /// Frees the file's blocks for compaction. [`ReserveFile::ensure`] then fails until [`ReserveFile::end_loan`].
    pub fn lend(&self, dir: &Dir) -> Result<(), Error> {
        let mut is_lent = self.is_lent.lock();
        dir.remove(FILE_NAME)?;
        self.bytes.store(0, SeqCst);
        *is_lent = true;
        // Some filesystems reuse freed blocks only after a commit.
        dir.sync()?;
        Ok(())
    }

    /// Lets the next call to [`ReserveFile::ensure`] create the file again.
    pub fn end_loan(&self) {
        *self.is_lent.lock() = false;
    }
}

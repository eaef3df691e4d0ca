//! The store's error type. Its messages reach clients and the shard's status, so they name the fix where there is one.

use std::io;

use rustix::io::Errno;

/// Why a call to the store failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another process has locked the store's directory.
    #[error("another process holds this store: stop it, or use another directory")]
    Held,
    /// The named file has a format version that this release does not know.
    #[error("{0} was written by a later release: upgrade, or use another directory")]
    TooNew(String),
    /// The write would take the store over its own capacity.
    #[error("the store is full, and what it holds is protected or not yet collected: raise maxSize or lower minAge")]
    Full,
    /// The filesystem has no space, or the store has used all of it that it was allowed.
    #[error("the filesystem under the store is full: free space on it")]
    DiskFull,
    #[error("tenant {tenant:?} has used up its quota of {quota} bytes: raise it, or wait for its blobs to pass minAge")]
    OverQuota { tenant: String, quota: u64 },
    #[error("the store has {0} tenants, which is the most: use a prefix that exists")]
    TooManyTenants(usize),
    #[error("the blob is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("the key is longer than the limit of {0} bytes")]
    KeyTooLong(usize),
    /// The blob's bytes failed their checksum, or were cut short.
    #[error("the blob was damaged on disk, and has been dropped")]
    Damaged,
    #[error("the store is closed")]
    Closed,
    /// A system call failed for a reason other than lack of space.
    #[error("the disk failed: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Io(error),
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        io::Error::from(errno).into()
    }
}

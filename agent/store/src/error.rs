//! Why a call failed.

use std::io;

use rustix::io::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another process holds this store: stop it, or use another directory")]
    Held,
    #[error("{0} was written by a later release: upgrade, or use another directory")]
    TooNew(String),
    #[error("the store is full, and what it holds is leased or not yet collected: raise maxSize or lower minAge")]
    Full,
    #[error("the filesystem under the store is full: free space on it")]
    DiskFull,
    #[error("tenant {tenant:?} has used up its quota of {quota} bytes: raise it, or wait for leases to end")]
    OverQuota { tenant: String, quota: u64 },
    #[error("the store has {0} tenants, which is the most: use a prefix that exists")]
    TooManyTenants(usize),
    #[error("the blob is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("the key is longer than the limit of {0} bytes")]
    KeyTooLong(usize),
    #[error("the blob was damaged on disk, and has been dropped")]
    Damaged,
    #[error("the store is closed")]
    Closed,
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

//! Limits the memory that the requests under way may take for their buffers.
//!
//! Reads, small writes and streamed writes each have an allowance of their own, so that slow clients of one kind hold
//! up no client of another kind.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::Error;
use crate::body::MAX_WHOLE_BYTES;

/// What a streamed write reserves, whatever the size of its blob.
pub const STREAMED_WRITE_BYTES: u64 = MAX_WHOLE_BYTES as u64 / 2;

/// The allowance of each kind of request. A semaphore has one permit for each KiB.
const ALLOWANCE_KIB: u64 = 64 << 10;
/// How long a request waits for memory before it is refused.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Which allowance a request draws on.
#[derive(Clone, Copy)]
pub enum RequestKind {
    Read,
    SmallWrite,
    StreamedWrite,
}

/// Makes requests wait in line once their kind has used up its allowance.
pub struct MemoryLimiter {
    reads: Semaphore,
    small_writes: Semaphore,
    streamed_writes: Semaphore,
}

impl Default for MemoryLimiter {
    fn default() -> Self {
        let allowance = || Semaphore::new(ALLOWANCE_KIB as usize);
        Self { reads: allowance(), small_writes: allowance(), streamed_writes: allowance() }
    }
}

impl MemoryLimiter {
    /// Waits until `bytes` are free, and reserves them until the permit is dropped.
    pub async fn reserve(&self, kind: RequestKind, bytes: u64) -> Result<SemaphorePermit<'_>, Error> {
        let allowance = match kind {
            RequestKind::Read => &self.reads,
            RequestKind::SmallWrite => &self.small_writes,
            RequestKind::StreamedWrite => &self.streamed_writes,
        };
        let kib = bytes.div_ceil(1024).min(ALLOWANCE_KIB) as u32;
        match timeout(MAX_WAIT, allowance.acquire_many(kib)).await {
            Ok(Ok(permit)) => Ok(permit),
            Ok(Err(_)) | Err(_) => Err(Error::unavailable("too many requests are under way: try again")),
        }
    }
}

//! The memory that requests under way may take. Readers, small writes and streams each
//! have their own share, so that slow clients of one kind hold up none of another.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::Error;

/// For each share, in KiB.
const SHARE: u64 = 64 << 10;
/// How long a request waits for its turn, and for the next piece of its body.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Share {
    Reads,
    Writes,
    Streams,
}

pub struct Budget([Semaphore; 3]);

impl Default for Budget {
    fn default() -> Self {
        Self([(); 3].map(|()| Semaphore::new(SHARE as usize)))
    }
}

impl Budget {
    pub async fn take(&self, share: Share, bytes: u64) -> Result<SemaphorePermit<'_>, Error> {
        let turn = self.0[share as usize].acquire_many(bytes.div_ceil(1024).min(SHARE) as u32);
        let turn = timeout(PATIENCE, turn).await.ok().and_then(Result::ok);
        turn.ok_or_else(|| Error::unavailable("too many requests are under way: try again"))
    }
}

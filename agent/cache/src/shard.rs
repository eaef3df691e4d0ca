//! The interface through which the agent manages this process's own blobs, whether they are on disk or in S3.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gleaner_store::{Limits, ListedBlob, Micros, Stats, TrashAction, Usage, frame};

use crate::{BlobStore, Error, RunningSurvey, SpaceWaiter};

/// The longest that [`Shard::wait_and_housekeep`] waits before it does its work.
pub const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// Yields a shard's blobs, a page at a time.
pub type BlobPages = Box<dyn Iterator<Item = Result<Vec<ListedBlob>, Error>> + Send>;

/// A [`BlobStore`] that this process owns, and so has to survey, evict from and close.
///
/// The methods that wait for a disk or for S3 block their thread, and must not be called on the server's threads.
pub trait Shard: BlobStore {
    fn limits(&self) -> Arc<Limits>;

    fn set_limits(&self, limits: Limits);

    /// The time on the clock by which the shard records uses.
    fn now(&self) -> Micros;

    /// The shard's sizes and running totals.
    fn stats(&self) -> Stats;

    /// What each tenant holds.
    fn usage(&self) -> Vec<Usage>;

    /// Where writes wait while the shard is full.
    fn space_waiter(&self) -> &SpaceWaiter;

    /// The size in bytes of a write that is waiting for space, or zero if there is none.
    fn refused_write_bytes(&self) -> u64;

    /// Starts a survey. `bytes_to_free` is how much the shard's filesystem needs back from it.
    fn survey(self: Arc<Self>, bytes_to_free: u64) -> Box<dyn RunningSurvey>;

    /// Lists every blob, including those in the trash.
    fn list(self: Arc<Self>) -> BlobPages;

    /// Trashes, restores or evicts a listed blob, and returns whether it did.
    /// It does nothing if the blob has been used since it was listed, and never trashes or evicts a protected blob.
    fn apply_trash_action(&self, blob: &ListedBlob, action: TrashAction) -> Result<bool, Error>;

    /// Makes every earlier write and restore durable, so that a power cut cannot undo it.
    fn sync(&self) -> Result<(), Error>;

    /// Waits up to a second, and then does whatever is due to save the shard's state and keep its memory in bounds.
    /// The agent calls this in a loop, on a thread of its own.
    fn wait_and_housekeep(&self) -> Result<(), Error>;

    /// Saves the shard's state, and marks it as closed cleanly.
    fn close(&self) -> Result<(), Error>;
}

/// Where a read from some offset starts. Both kinds of shard store a blob as checksummed frames, and read whole frames.
pub struct ReadStart {
    /// The frame that holds the offset, or the last frame if the offset is past the end.
    pub frame_number: u64,
    offset_in_frame: u64,
}

impl ReadStart {
    pub fn new(offset: u64, frame_count: u64) -> Self {
        let frame_number = (offset / frame::SIZE as u64).min(frame_count - 1);
        Self { frame_number, offset_in_frame: offset - frame_number * frame::SIZE as u64 }
    }

    /// Returns the part of the first frame's data that is at or after the offset.
    pub fn skip_to_offset(&self, data: &Bytes) -> Bytes {
        let skipped = self.offset_in_frame.min(data.len() as u64);
        data.slice(skipped as usize..)
    }
}

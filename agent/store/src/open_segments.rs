//! The shared segments that are being appended to.
//!
//! Each kind of blob has two: one for new blobs, and one for the survivors of compaction. Survivors have shown that
//! they live longer, and keeping them apart saves copying them again along with the short-lived.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::Kind;
use crate::dir::WriteLifetime;
use crate::segment::Segment;

/// Which of a kind's two open segments a write goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Blobs that clients write.
    NewBlobs,
    /// Blobs that compaction copies.
    Survivors,
}

impl Stream {
    pub const COUNT: usize = 2;

    pub fn expected_lifetime(self) -> WriteLifetime {
        match self {
            Self::NewBlobs => WriteLifetime::Short,
            Self::Survivors => WriteLifetime::Long,
        }
    }
}

/// Holds one open segment, or `None` until the next write creates one.
type Slot = Mutex<Option<Arc<Segment>>>;

/// The open segment of each kind and stream.
#[derive(Default)]
pub struct OpenSegments {
    by_kind_and_stream: [[Slot; Stream::COUNT]; Kind::ALL.len()],
}

impl OpenSegments {
    /// Locks one open segment. The holder of the lock is that segment's only writer.
    pub fn lock(&self, kind: Kind, stream: Stream) -> MutexGuard<'_, Option<Arc<Segment>>> {
        self.by_kind_and_stream[kind as usize][stream as usize].lock()
    }

    /// Seals `segment` if it is one of the open shared segments, so that later writes go to a new one.
    pub fn seal(&self, segment: &Segment) {
        let Some(kind) = segment.placement else { return };
        for slot in &self.by_kind_and_stream[kind as usize] {
            let was_open = slot.lock().take_if(|open| open.id == segment.id).is_some();
            if was_open {
                segment.seal();
            }
        }
    }
}

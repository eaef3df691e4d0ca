//! Running totals of what the server and the pool have done, which the agent exports as metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Error;

/// Something that is counted. The names of the variants in [`Event::RESULTS`] are the values of a metric label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Hit,
    Miss,
    /// An action result was found, but counts as a miss because some of its outputs are gone.
    Incomplete,
    Stored,
    Deleted,
    Invalid,
    TooLarge,
    Full,
    Unavailable,
    Unauthorized,
    TooManyConnections,
    /// A peer asked which of some blobs are here.
    PeerLookup,
    /// A call to a peer was given up, because the peer was down or too slow.
    PeerTimeout,
    /// A copy of a blob was sent to a member that lacked it or had an older value.
    Repaired,
    /// A use to be recorded on other replicas, a repair or a hint was dropped because its queue was full.
    Dropped,
}

impl Event {
    /// The number of variants. `Dropped` must stay the last.
    const COUNT: usize = Self::Dropped as usize + 1;

    /// The ways in which a client's request can end.
    pub const RESULTS: [Self; 11] = [
        Self::Hit,
        Self::Miss,
        Self::Incomplete,
        Self::Stored,
        Self::Deleted,
        Self::Invalid,
        Self::TooLarge,
        Self::Full,
        Self::Unavailable,
        Self::Unauthorized,
        Self::TooManyConnections,
    ];
}

impl From<&Error> for Event {
    fn from(error: &Error) -> Self {
        match error {
            Error::Invalid(_) => Self::Invalid,
            Error::TooLarge(_) => Self::TooLarge,
            Error::Full(_) => Self::Full,
            Error::Unavailable(_) => Self::Unavailable,
            Error::Damaged | Error::DigestMismatch => Self::Miss,
        }
    }
}

/// How many times each [`Event`] has happened.
#[derive(Default)]
pub struct Counters {
    by_event: [AtomicU64; Event::COUNT],
}

impl Counters {
    pub(crate) fn increment(&self, event: Event) {
        self.by_event[event as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.by_event[event as usize].load(Relaxed)
    }
}

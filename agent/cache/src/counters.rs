//! Running totals, for the agent to export.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Hit,
    Miss,
    /// A miss, because an action's outputs are gone.
    Incomplete,
    Stored,
    Deleted,
    Invalid,
    TooLarge,
    Full,
    Unavailable,
    Unauthorized,
    TooManyConnections,
    /// A call from a peer that asks which blobs are here.
    PeerLookup,
    /// A call that waited for a peer in vain.
    PeerTimeout,
    Repaired,
    /// A renewal, a repair or a hint that its queue had no room for.
    Dropped,
}

impl Event {
    /// How a client's request can end.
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
            Error::Damaged | Error::Mismatch => Self::Miss,
        }
    }
}

#[derive(Default)]
pub struct Counters([AtomicU64; Event::Dropped as usize + 1]);

impl Counters {
    pub(crate) fn count(&self, event: Event) {
        self.0[event as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize].load(Relaxed)
    }
}

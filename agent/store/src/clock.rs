//! The store's time.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// Microseconds since 1970, or a difference of two such times.
pub type Micros = u64;

pub type Clock = Arc<dyn Fn() -> Micros + Send + Sync>;

/// The journal hears of a blob's use once in each stretch of this length, and not on every read.
const EPOCH: Micros = 16_000_000;

pub fn micros(duration: Duration) -> Micros {
    duration.as_micros().try_into().unwrap_or(Micros::MAX)
}

/// Reads the wall clock once and then counts on, so that no jump of it can end a lease.
pub fn system_clock() -> Clock {
    let (wall, began) = (SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros), Instant::now());
    Arc::new(move || wall + micros(began.elapsed()))
}

/// The latest time that the journal cannot tell from `time`.
pub(crate) fn end_of_epoch(time: Micros) -> Micros {
    (time - time % EPOCH).saturating_add(EPOCH - 1)
}

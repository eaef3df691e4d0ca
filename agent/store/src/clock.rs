//! How the store tells the time. The clock is passed in, so that tests can move it.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// Microseconds since 1970, or a difference of two such times.
pub type Micros = u64;

/// Returns the current time.
pub type Clock = Arc<dyn Fn() -> Micros + Send + Sync>;

pub(crate) const SECOND: Micros = 1_000_000;
pub(crate) const MINUTE: Micros = 60 * SECOND;

/// Time is divided into epochs of this length. A blob's use is journalled once in each epoch, and not on every read.
const EPOCH_LENGTH: Micros = 16 * SECOND;

/// Converts a duration to microseconds, and saturates if it is too long.
pub fn micros(duration: Duration) -> Micros {
    duration.as_micros().try_into().unwrap_or(Micros::MAX)
}

/// Returns a clock that reads the wall clock once, and then follows the monotonic clock.
/// A jump of the wall clock therefore cannot end a blob's protection early.
pub fn system_clock() -> Clock {
    let wall_time_at_start = SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros);
    let started = Instant::now();
    Arc::new(move || wall_time_at_start + micros(started.elapsed()))
}

/// The last moment of the epoch that contains `time`. The journal cannot tell a use at `time` from one at that moment.
pub(crate) fn end_of_epoch(time: Micros) -> Micros {
    let start_of_epoch = time - time % EPOCH_LENGTH;
    start_of_epoch.saturating_add(EPOCH_LENGTH - 1)
}

//! The wall clock, watched for jumps.
//!
//! File timestamps are in wall time, so a clock that jumps forward makes every file seem old at once. [`Clock`]
//! notices a jump by comparing the wall clock with a monotonic one, and [`ClockReading`] allows for it when it gives an age.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use super::lock;

/// Nanoseconds since 1970, or a difference of two such times.
pub type Nanos = i64;

/// The wall clock has jumped if it moves by more than this minute. A smaller step is an ordinary correction.
const MAX_CORRECTION: Nanos = 60_000_000_000;

/// Converts a duration to [`Nanos`], saturating at about 292 years.
pub fn to_nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

/// A time as it is shown to users, in whole seconds.
pub fn to_timestamp(time: Nanos) -> Option<jiff::Timestamp> {
    jiff::Timestamp::from_second(time.div_euclid(to_nanos(Duration::from_secs(1)))).ok()
}

/// One reading of a [`Clock`]: the wall time, and the forward jumps that came before it.
#[derive(Clone, Debug, Default)]
pub struct ClockReading {
    /// What the wall clock shows, jumps included.
    pub wall: Nanos,
    /// The time on a clock that cannot be set.
    monotonic: Nanos,
    /// The forward jumps that no backward jump has undone, oldest first.
    jumps: Vec<ForwardJump>,
}

#[derive(Clone, Copy, Debug)]
struct ForwardJump {
    /// When the jump was noticed, on the monotonic clock.
    noticed_at: Nanos,
    distance: Nanos,
}

impl ClockReading {
    /// How far the wall clock has jumped forward during the last `age`.
    /// A timestamp written in that time may seem older than it is by this much.
    pub fn forward_jumps_within(&self, age: Duration) -> Nanos {
        self.jumps
            .iter()
            .filter(|jump| self.monotonic - jump.noticed_at < to_nanos(age))
            .fold(0, |total, jump| total.saturating_add(jump.distance))
    }

    /// The latest timestamp that is certain to be at least `age` old, whatever jumps the clock has made.
    pub fn cutoff_for_age(&self, age: Duration) -> Nanos {
        self.wall.saturating_sub(to_nanos(age)).saturating_sub(self.forward_jumps_within(age))
    }

    /// Records that the wall clock has gained `gain` on the monotonic clock, which shows `monotonic`.
    fn record_gain(&mut self, mut gain: Nanos, monotonic: Nanos) {
        // A backward jump undoes the latest forward jumps. If it undoes only part of one, the rest keeps its date.
        let mut noticed_at = monotonic;
        while gain < -MAX_CORRECTION
            && let Some(undone) = self.jumps.pop()
        {
            noticed_at = undone.noticed_at;
            gain += undone.distance;
        }

        // The little that is left after a jump there and back is only drift, and is not recorded.
        if gain > MAX_CORRECTION {
            self.jumps.push(ForwardJump { noticed_at, distance: gain });
        }
    }
}

/// Returns the wall time and then the monotonic time.
type TimeSource = Box<dyn Fn() -> (Nanos, Nanos) + Send + Sync>;

/// A wall clock that remembers its forward jumps.
pub struct Clock {
    source: TimeSource,
    last_reading: Mutex<ClockReading>,
}

impl Clock {
    /// The machine's own clock.
    pub fn system() -> Self {
        Self::new(Box::new(|| {
            let wall = SystemTime::UNIX_EPOCH.elapsed().map_or(0, to_nanos);
            // Boot time goes on during a suspend, so waking up does not count as a jump.
            let monotonic = Duration::try_from(clock_gettime(ClockId::Boottime)).map_or(0, to_nanos);
            (wall, monotonic)
        }))
    }

    /// A clock that reads the wall time and the monotonic time from `source`, so that a test can make it jump.
    pub fn new(source: TimeSource) -> Self {
        let (wall, monotonic) = source();
        Self { source, last_reading: Mutex::new(ClockReading { wall, monotonic, jumps: Vec::new() }) }
    }

    /// Reads the time, and records any jump since the last reading.
    pub fn now(&self) -> ClockReading {
        let mut reading = lock(&self.last_reading);
        let (wall, monotonic) = (self.source)();
        let gain = (wall - reading.wall) - (monotonic - reading.monotonic);
        reading.record_gain(gain, monotonic);
        reading.wall = wall;
        reading.monotonic = monotonic;
        reading.clone()
    }
}

//! The wall clock, watched for jumps. File stamps are wall time, so a clock that
//! leaps forward makes everything look old at once.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use super::lock;

/// Nanoseconds since 1970, or a difference of two such times.
pub type Nanos = i64;

/// Smaller steps are ordinary corrections.
const JUMP: Nanos = 60_000_000_000;

pub fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

#[derive(Clone, Debug, Default)]
pub struct Moment {
    pub wall: Nanos,
    /// On a clock that cannot be set.
    steady: Nanos,
    /// The jumps forward that no jump back has undone: when, on the steady clock, and how far.
    jumps: Vec<(Nanos, Nanos)>,
}

impl Moment {
    /// How much older than it is a stamp from within the last `age` may look.
    pub fn error_within(&self, age: Duration) -> Nanos {
        self.jumps
            .iter()
            .filter(|(when, _)| self.steady - when < nanos(age))
            .fold(0, |sum, (_, far)| sum.saturating_add(*far))
    }

    /// The stamp that is surely at least `age` old.
    pub fn ago(&self, age: Duration) -> Nanos {
        self.wall.saturating_sub(nanos(age)).saturating_sub(self.error_within(age))
    }
}

/// Reads the wall clock and the steady one.
type Source = Box<dyn Fn() -> (Nanos, Nanos) + Send + Sync>;

pub struct Clock {
    source: Source,
    last: Mutex<Moment>,
}

impl Clock {
    pub fn system() -> Self {
        let steady = || Duration::try_from(clock_gettime(ClockId::Boottime)).map_or(0, nanos);
        Self::new(Box::new(move || (SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos), steady())))
    }

    pub fn new(source: Source) -> Self {
        let (wall, steady) = source();
        Self { source, last: Mutex::new(Moment { wall, steady, jumps: Vec::new() }) }
    }

    pub fn now(&self) -> Moment {
        let mut last = lock(&self.last);
        let (wall, steady) = (self.source)();
        let mut step = (wall - last.wall) - (steady - last.steady);
        // A jump back undoes the latest jumps forward. What is left of one there and back is only drift.
        let mut when = steady;
        while let Some((then, far)) = last.jumps.pop_if(|_| step < -JUMP) {
            (when, step) = (then, step + far);
        }
        last.jumps.extend((step > JUMP).then_some((when, step)));
        (last.wall, last.steady) = (wall, steady);
        last.clone()
    }
}

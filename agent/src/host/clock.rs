//! The wall clock, watched for jumps. File stamps are wall time, so a clock that
//! leaps forward makes everything look old at once.

use std::sync::Mutex;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::lock;

/// Nanoseconds since 1970, or a difference of two such times.
pub type Nanos = i64;

/// Smaller steps are ordinary corrections.
const JUMP: Nanos = 60_000_000_000;

pub fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub wall: Nanos,
    /// How far the wall clock has jumped forward, less any jumps back since.
    pub jumped: Nanos,
    /// True time since the last jump forward.
    pub since_jump: Nanos,
}

impl Moment {
    /// Whether stamps from before a jump could still be mistaken for more than `age` old.
    pub fn doubts(self, age: Duration) -> bool {
        self.jumped > 0 && self.since_jump < nanos(age)
    }

    /// The stamp that is surely at least `age` old.
    pub fn ago(self, age: Duration) -> Nanos {
        self.wall.saturating_sub(nanos(age)).saturating_sub(if self.doubts(age) { self.jumped } else { 0 })
    }
}

/// Reads the wall clock and a clock that cannot be set.
type Source = Box<dyn Fn() -> (Nanos, Nanos) + Send + Sync>;

pub struct Clock {
    source: Source,
    /// The last moment, and the steady clock's reading then.
    last: Mutex<(Moment, Nanos)>,
}

impl Clock {
    pub fn system() -> Self {
        let read = |id| Duration::try_from(clock_gettime(id)).map_or(0, nanos);
        Self::new(Box::new(move || (read(ClockId::Realtime), read(ClockId::Boottime))))
    }

    pub fn new(source: Source) -> Self {
        let (wall, steady) = source();
        Self { source, last: Mutex::new((Moment { wall, ..Moment::default() }, steady)) }
    }

    pub fn now(&self) -> Moment {
        let mut last = lock(&self.last);
        let (before, (wall, steady)) = (last.0, (self.source)());
        let passed = steady - last.1;
        let step = Some(wall - before.wall - passed).filter(|step| step.abs() > JUMP).unwrap_or(0);
        let since_jump = if step > 0 { 0 } else { before.since_jump + passed };
        // What is left after a jump there and back is only the drift in between.
        let jumped = Some(before.jumped.saturating_add(step)).filter(|net| *net > JUMP).unwrap_or(0);
        *last = (Moment { wall, jumped, since_jump }, steady);
        last.0
    }
}

//! A clock that a test can move. A file's birth time cannot be set back, so a test moves the clock forward instead.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use gleaner_agent::host::clock::{Clock, Nanos, to_nanos};

pub const NANOS_PER_DAY: Nanos = 86_400_000_000_000;

/// Controls the time that its [`Clock`]s show. They start at the real time, and keep running.
#[derive(Default)]
pub struct FakeTime {
    offsets: Arc<Offsets>,
}

/// How far each of the two clocks is ahead of the real time.
#[derive(Default)]
struct Offsets {
    wall_nanos: AtomicI64,
    monotonic_nanos: AtomicI64,
}

impl FakeTime {
    /// A clock that follows every later change to this time.
    pub fn clock(&self) -> Clock {
        let offsets = Arc::clone(&self.offsets);
        Clock::new(Box::new(move || {
            let wall = real_time() + offsets.wall_nanos.load(Relaxed);
            let monotonic = real_time() + offsets.monotonic_nanos.load(Relaxed);
            (wall, monotonic)
        }))
    }

    /// Moves only the wall clock, as when someone sets the date.
    pub fn jump(&self, days: i64) {
        self.offsets.wall_nanos.fetch_add(days * NANOS_PER_DAY, Relaxed);
    }

    /// Moves both clocks, as when time really passes.
    pub fn advance(&self, days: i64) {
        self.offsets.wall_nanos.fetch_add(days * NANOS_PER_DAY, Relaxed);
        self.offsets.monotonic_nanos.fetch_add(days * NANOS_PER_DAY, Relaxed);
    }
}

fn real_time() -> Nanos {
    to_nanos(SystemTime::UNIX_EPOCH.elapsed().unwrap())
}

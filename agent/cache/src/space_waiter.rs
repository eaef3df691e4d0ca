//! Where a write that finds the shard full meets the collector.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::Error;

/// How long a write waits for room that is being made.
const PATIENCE: Duration = Duration::from_secs(10);
const CALL_EVERY: Duration = Duration::from_millis(20);

type Collector = Arc<dyn Fn() + Send + Sync>;

pub struct SpaceWaiter {
    /// Whether waiting can help.
    hope: watch::Sender<bool>,
    collector: Mutex<(Collector, Option<Instant>)>,
}

impl Default for SpaceWaiter {
    fn default() -> Self {
        Self { hope: watch::Sender::new(false), collector: Mutex::new((Arc::new(|| ()), None)) }
    }
}

impl SpaceWaiter {
    /// `wake` is called when a write is refused for lack of room.
    pub fn set_wake_callback(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.collector.lock().0 = Arc::new(wake);
    }

    /// Has the waiting writes try again, and says whether they should go on waiting.
    pub fn notify_writers(&self, hope: bool) {
        self.hope.send_replace(hope);
    }

    /// Tries `write` until it finds room, or there is no more reason to think that it will.
    pub(crate) async fn patiently<T>(
        &self,
        mut write: impl FnMut() -> Result<T, gleaner_store::Error>,
    ) -> Result<T, Error> {
        let mut waiting: Option<(watch::Receiver<bool>, Instant)> = None;
        loop {
            let refusal = match write() {
                Err(refusal @ (gleaner_store::Error::Full | gleaner_store::Error::DiskFull)) => refusal,
                Err(refusal @ gleaner_store::Error::OverQuota { .. }) => {
                    self.call();
                    return Err(refusal.into());
                }
                result => return Ok(result?),
            };
            let Some((hope, deadline)) = &mut waiting else {
                // Room made between the refusal and now would go unnoticed, so there is one more try first.
                waiting = Some((self.hope.subscribe(), Instant::now() + PATIENCE));
                continue;
            };
            self.call();
            if !*self.hope.borrow() || Instant::now() >= *deadline {
                return Err(refusal.into());
            }
            let _ = timeout_at((*deadline).min(Instant::now() + 5 * CALL_EVERY), hope.changed()).await;
        }
    }

    fn call(&self) {
        let (wake, last) = &mut *self.collector.lock();
        if last.is_none_or(|last| last.elapsed() >= CALL_EVERY) {
            *last = Some(Instant::now());
            wake();
        }
    }
}

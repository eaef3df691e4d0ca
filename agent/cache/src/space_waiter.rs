//! Makes a write that finds its shard full wait while the agent's driver frees space.

use std::sync::Arc;
use std::time::Duration;

use gleaner_store::Error as StoreError;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::Error;

/// How long a write waits for space that is being freed.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// A waiting write tries again this often, even if the driver does not notify it.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// The driver is woken no more often than this, however many writes are refused.
const MIN_WAKE_INTERVAL: Duration = Duration::from_millis(20);

/// Connects the writes that lack space with the driver that can free it. Each side can wake the other.
pub struct SpaceWaiter {
    /// Whether the driver expects to free space, so that waiting can help.
    is_space_coming: watch::Sender<bool>,
    driver_waker: Mutex<DriverWaker>,
}

struct DriverWaker {
    callback: Arc<dyn Fn() + Send + Sync>,
    last_called: Option<Instant>,
}

impl Default for SpaceWaiter {
    fn default() -> Self {
        let driver_waker = DriverWaker { callback: Arc::new(|| ()), last_called: None };
        Self { is_space_coming: watch::Sender::new(false), driver_waker: Mutex::new(driver_waker) }
    }
}

impl SpaceWaiter {
    /// Sets the function that is called when a write is refused for lack of space.
    pub fn set_wake_callback(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.driver_waker.lock().callback = Arc::new(wake);
    }

    /// Makes the waiting writes try again. Those that are still refused go on waiting only if `is_space_coming`.
    pub fn notify_writers(&self, is_space_coming: bool) {
        self.is_space_coming.send_replace(is_space_coming);
    }

    /// Calls `write` until it finds space, no more space is coming, or [`MAX_WAIT`] has passed.
    /// A write that is over its tenant's quota wakes the driver too, but does not wait.
    pub(crate) async fn retry_while_full<T>(
        &self,
        mut write: impl FnMut() -> Result<T, StoreError>,
    ) -> Result<T, Error> {
        let mut waiting: Option<Waiting> = None;
        loop {
            let refusal = match write() {
                Err(refusal @ (StoreError::Full | StoreError::DiskFull)) => refusal,
                Err(refusal @ StoreError::OverQuota { .. }) => {
                    self.wake_driver();
                    return Err(refusal.into());
                }
                result => return Ok(result?),
            };
            let Some(Waiting { notifications, deadline }) = &mut waiting else {
                // Space freed between the refusal and this subscription would go unnoticed, so try once more first.
                let notifications = self.is_space_coming.subscribe();
                waiting = Some(Waiting { notifications, deadline: Instant::now() + MAX_WAIT });
                continue;
            };

            self.wake_driver();
            let is_space_coming = *self.is_space_coming.borrow();
            if !is_space_coming || Instant::now() >= *deadline {
                return Err(refusal.into());
            }
            let next_try = (*deadline).min(Instant::now() + RETRY_INTERVAL);
            let _ = timeout_at(next_try, notifications.changed()).await;
        }
    }

    fn wake_driver(&self) {
        let mut waker = self.driver_waker.lock();
        if waker.last_called.is_none_or(|then| then.elapsed() >= MIN_WAKE_INTERVAL) {
            waker.last_called = Some(Instant::now());
            (waker.callback)();
        }
    }
}

/// The state of a write that has been refused at least once.
struct Waiting {
    notifications: watch::Receiver<bool>,
    deadline: Instant,
}

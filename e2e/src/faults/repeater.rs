//! Runs a writer at a steady pace, beside whatever else the suite is doing.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// A thread that repeats an action until this is dropped.
pub struct Repeater {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Repeater {
    /// Calls `action` again and again, with `pause` between the calls.
    pub fn start(pause: Duration, mut action: impl FnMut() + Send + 'static) -> Self {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                action();
            }
        });
        Self { stop, thread: Some(thread) }
    }

    /// This is false if the action has panicked.
    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Repeater {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

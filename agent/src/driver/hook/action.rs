//! Runs one of a hook's actions with a timeout, whether that action is a command or an HTTP request.

use std::time::{Duration, Instant};

use gleaner_crds::HumanDuration;
use tokio::runtime::Handle;

use super::command::RunningCommand;
use super::error::{ActionError, ActionResult};
use super::http::RunningRequest;
use crate::config::Action;

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a command that has timed out gets to stop by itself before it is killed.
const GRACE_AFTER_TIMEOUT: Duration = Duration::from_secs(2);

/// An action that has been started. Dropping it stops it, with no grace.
pub struct RunningAction {
    kind: Kind,
    started_at: Instant,
    timeout: Duration,
}

enum Kind {
    Command(RunningCommand),
    Http(RunningRequest),
}

impl RunningAction {
    pub fn start(action: &Action, timeout: Duration, runtime: &Handle) -> Result<Self, ActionError> {
        let kind = match &action.http {
            Some(http) => Kind::Http(RunningRequest::start(http, runtime)?),
            None => Kind::Command(RunningCommand::start(action)?),
        };
        Ok(Self { kind, started_at: Instant::now(), timeout })
    }

    pub fn elapsed(&self) -> Duration {
        self.started_at.elapsed()
    }

    /// Waits for the action to end or to time out. Returns `None` if it is still running at `deadline`.
    pub fn wait_until(&mut self, deadline: Instant) -> Option<ActionResult> {
        loop {
            if let Some(result) = self.kind.poll() {
                return Some(result);
            }
            if self.elapsed() > self.timeout {
                self.kind.stop(GRACE_AFTER_TIMEOUT);
                return Some(Err(ActionError::TimedOut(HumanDuration(self.timeout))));
            }
            if Instant::now() >= deadline {
                return None;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Waits for the action to end or to time out.
    pub fn wait(mut self) -> ActionResult {
        loop {
            if let Some(result) = self.wait_until(Instant::now() + self.timeout) {
                return result;
            }
        }
    }

    /// Stops the action. A command gets `grace` to stop by itself before it is killed.
    pub fn stop(mut self, grace: Duration) {
        self.kind.stop(grace);
    }
}

impl Kind {
    fn poll(&mut self) -> Option<ActionResult> {
        match self {
            Self::Command(command) => command.poll(),
            Self::Http(request) => request.poll(),
        }
    }

    fn stop(&mut self, grace: Duration) {
        match self {
            Self::Command(command) => command.stop(grace),
            Self::Http(request) => request.stop(),
        }
    }
}

//! A command or an HTTP call that is under way, with a timeout. Dropping it stops it.

use std::time::{Duration, Instant};

use gleaner_crds::Span;
use tokio::runtime::Handle;

use super::command::Child;
use super::http::Request;
use crate::config::Action;

const POLL: Duration = Duration::from_millis(10);
/// How long a command that has run out of time gets to stop by itself.
const TIMEOUT_GRACE: Duration = Duration::from_secs(2);

enum Kind {
    Command(Child),
    Http(Request),
}

pub struct Launched {
    kind: Kind,
    began: Instant,
    timeout: Duration,
}

impl Launched {
    pub fn start(action: &Action, timeout: Duration, runtime: &Handle) -> Result<Self, String> {
        let kind = match &action.http {
            Some(http) => Kind::Http(Request::start(http, runtime)?),
            None => Kind::Command(Child::start(action)?),
        };
        Ok(Self { kind, began: Instant::now(), timeout })
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Its output or why it failed, if it ends before `until`.
    pub fn wait(&mut self, until: Instant) -> Option<Result<String, String>> {
        loop {
            let result = match &mut self.kind {
                Kind::Command(child) => child.poll(),
                Kind::Http(request) => request.poll(),
            };
            if result.is_none() && self.elapsed() > self.timeout {
                self.end(TIMEOUT_GRACE);
                return Some(Err(format!("it took longer than {}", Span(self.timeout))));
            }
            if result.is_some() || Instant::now() >= until {
                return result;
            }
            std::thread::sleep(POLL);
        }
    }

    pub fn finish(mut self) -> Result<String, String> {
        loop {
            if let Some(result) = self.wait(Instant::now() + self.timeout) {
                return result;
            }
        }
    }

    pub fn stop(mut self, grace: Duration) {
        self.end(grace);
    }

    fn end(&mut self, grace: Duration) {
        match &mut self.kind {
            Kind::Command(child) => child.stop(grace),
            Kind::Http(request) => request.stop(),
        }
    }
}

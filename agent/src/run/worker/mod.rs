//! The worker: the thread that runs one shard.
//!
//! A worker is in one of three states, which [`ShardState`] names:
//!
//! ```text
//!            the driver is built
//!   Closed ───────────────────────► Open
//!    ▲ │                             │
//!    │ │ the driver cannot be built  │ the driver returns an error
//!    │ ▼                             │
//!   Stalled ◄────────────────────────┘
//! ```
//!
//! A stalled worker closes and tries again after a delay. It does so at once, from any state, after an edit of the
//! spec, a change in a stop switch, or the gain or loss of its path.
//!
//! On each turn of its loop, an open worker does the first of these that applies, and then publishes its status:
//!
//! 1. It answers a token that is on offer, and runs that token's job. A stalled worker also answers, to return it.
//! 2. It runs a job without a token, if the driver reports an emergency.
//! 3. It goes on with its survey and its background work, which need no token.
//!
//! The first two are in [`jobs`], and the third is in [`open_shard`]. The rules that they follow are in
//! [`decisions`], [`super::emergency`] and [`super::survey_schedule`].

mod decisions;
mod inbox;
mod jobs;
mod open_shard;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use gleaner_crds::conditions::{Problem, Reason};
use kube::ResourceExt;
use tokio::sync::{oneshot, watch};

pub use inbox::Inbox;

use super::assignment::Assignment;
use super::emergency::EmergencyGate;
use super::node::NodeContext;
use super::status::{PendingStatus, ShardView, StatusPublisher};
use decisions::Retry;
use open_shard::OpenShard;

/// The longest that a worker sleeps between turns. It is woken sooner by a change to its shard or to the node's Lease.
const MAX_SLEEP: Duration = Duration::from_secs(2);
/// How long a shard that has won a path waits for the last holder to let go of it, before it reports the overlap.
const HANDOVER_TIME: Duration = Duration::from_secs(5);
const HANDOVER_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// The supervisor's ends of the channels to one worker.
pub struct WorkerHandle {
    pub inbox: Arc<Inbox>,
    /// The statuses that the worker wants written.
    pub statuses: watch::Receiver<PendingStatus>,
    /// Fires when the worker has ended, and fails if its thread has panicked.
    pub ended: oneshot::Receiver<()>,
}

/// Starts the worker for a shard on a thread of its own, since a driver's calls block.
pub fn spawn(node: Arc<NodeContext>, assignment: Assignment) -> io::Result<WorkerHandle> {
    let assignment = Arc::new(assignment);
    let inbox = Arc::new(Inbox::new(assignment.clone()));
    let (status_sender, statuses) = watch::channel(PendingStatus::default());
    let (ended_sender, ended) = oneshot::channel();
    let handle = WorkerHandle { inbox: inbox.clone(), statuses, ended };

    thread::Builder::new().name("shard".into()).spawn(move || {
        inbox.wake_this_thread_on_changes();
        node.grants.subscribe(thread::current());

        let mut worker = Worker::new(&node, &inbox, assignment, status_sender);
        worker.open();
        worker.run();

        node.grants.unsubscribe(thread::current().id());
        inbox.report_ended();
        let _ = ended_sender.send(());
    })?;
    Ok(handle)
}

enum ShardState {
    /// The shard has no driver. A worker is in this state just before it opens the shard, as it ends, and while it
    /// waits for an assignment that allows for a new mount.
    Closed,
    Open(Box<OpenShard>),
    /// The shard has no driver, because of `problem`.
    Stalled {
        problem: Problem,
        /// When to open the shard again. With `None`, that waits for an edit.
        retry_at: Option<Instant>,
    },
}

struct Worker<'a> {
    node: &'a NodeContext,
    inbox: &'a Inbox,
    name: String,
    /// The assignment that this turn works from.
    assignment: Arc<Assignment>,
    state: ShardState,
    publisher: StatusPublisher<'a>,
    /// How many jobs have failed in a row.
    failed_jobs: u32,
    emergency_gate: EmergencyGate,
}

impl<'a> Worker<'a> {
    fn new(
        node: &'a NodeContext,
        inbox: &'a Inbox,
        assignment: Arc<Assignment>,
        status_sender: watch::Sender<PendingStatus>,
    ) -> Self {
        Self {
            node,
            inbox,
            name: assignment.shard.name_any(),
            publisher: StatusPublisher::new(node, &assignment.shard, status_sender),
            assignment,
            state: ShardState::Closed,
            failed_jobs: 0,
            emergency_gate: EmergencyGate::default(),
        }
    }

    /// Takes turns until the inbox is closed, and then releases all that the shard holds.
    fn run(mut self) {
        while let Some(latest) = self.inbox.latest() {
            self.follow(latest);
            let next_turn = match self.take_turn() {
                Ok(next_turn) => next_turn,
                Err(problem) => {
                    self.stall(problem);
                    Instant::now()
                }
            };
            self.publish();
            thread::park_timeout(next_turn.saturating_duration_since(Instant::now()).min(MAX_SLEEP));
        }
        self.state = ShardState::Closed;
        self.node.factory.close(&self.name);
    }

    /// Moves to the latest assignment, and opens the shard again if that needs another driver or a retry is due.
    fn follow(&mut self, latest: Arc<Assignment>) {
        let was_edited = !latest.keeps_driver_of(&self.assignment);
        self.assignment = latest;
        if was_edited {
            self.failed_jobs = 0;
            self.publisher.tracker.spec_edited();
            self.publisher.metrics.relabel(&self.assignment.shard);
        }
        let is_retry_due = matches!(self.state, ShardState::Stalled { retry_at: Some(at), .. } if at <= Instant::now());
        if was_edited || is_retry_due || matches!(self.state, ShardState::Closed) {
            self.open();
        }
    }

    fn open(&mut self) {
        // The old driver is dropped first. Until then it counts as one of its filesystem's shards (`FilesystemShare`),
        // or as the one shard that trims it (`TrimLock`), and the new driver would compete with it.
        self.state = ShardState::Closed;
        if let Some(overlap) = &self.assignment.overlap {
            self.node.factory.close(&self.name);
            self.state = ShardState::Stalled { problem: overlap.clone(), retry_at: None };
            return;
        }
        // A new mount may have put another shard's directory at the path. It is checked for before the driver can write
        // there, and again once the directory that the driver has is settled.
        if self.assignment.has_path_moved() {
            return self.node.factory.close(&self.name);
        }
        let result = self.open_after_handover();
        if self.assignment.has_path_moved() {
            drop(result);
            return self.node.factory.close(&self.name);
        }
        match result {
            Ok(open_shard) => self.state = ShardState::Open(Box::new(open_shard)),
            Err(problem) => self.stall(problem),
        }
    }

    /// Opens the shard. A shard that has just lost the path to this one may still be stopping its job or its store.
    fn open_after_handover(&self) -> Result<OpenShard, Problem> {
        let deadline = Instant::now() + HANDOVER_TIME;
        loop {
            let result = OpenShard::open(self.node, &self.assignment, self.publisher.tracker.status());
            let is_still_held = result.as_ref().is_err_and(|problem| problem.reason == Reason::PathOverlap);
            if !is_still_held || Instant::now() >= deadline || !self.inbox.is_unchanged_since(&self.assignment) {
                return result;
            }
            thread::park_timeout(HANDOVER_CHECK_INTERVAL);
        }
    }

    fn stall(&mut self, problem: Problem) {
        let retry_at = match decisions::retry_after(&problem.reason, self.failed_jobs, self.node.survey_interval) {
            Retry::AtOnce => return self.open(),
            Retry::After(delay) => Some(Instant::now() + delay),
            Retry::Never => None,
        };
        self.state = ShardState::Stalled { problem, retry_at };
    }

    /// Does the most urgent thing, and returns when the next turn is due.
    fn take_turn(&mut self) -> Result<Instant, Problem> {
        if let ShardState::Open(open_shard) = &mut self.state {
            open_shard.driver.shard_updated(&self.assignment.shard);
            if self.publisher.tracker.take_run_request(&self.assignment.shard) {
                open_shard.request_run();
            }
            open_shard.check_for_changes()?;
        }

        // A stalled worker answers too, so that the token goes back at once.
        if let Some(offer) = self.new_offer() {
            self.use_token(&offer)?;
            return Ok(Instant::now());
        }
        let ran_emergency_job = self.handle_emergency()?;
        if ran_emergency_job {
            return Ok(Instant::now());
        }
        match &mut self.state {
            ShardState::Open(open_shard) => open_shard.do_tokenless_work(&self.publisher.metrics),
            ShardState::Closed | ShardState::Stalled { .. } => Ok(Instant::now() + MAX_SLEEP),
        }
    }

    fn publish(&mut self) {
        match &self.state {
            ShardState::Closed => {}
            ShardState::Open(open_shard) => open_shard.publish(&self.assignment, &mut self.publisher),
            ShardState::Stalled { problem, .. } => {
                let holds_path = self.node.factory.host.held_paths.is_held_by(&self.name);
                self.publisher.publish(&self.assignment.shard, &ShardView::Stalled { problem, holds_path });
            }
        }
    }
}

//! One cycle: it connects to the workers, divides the filters among them, reads the source once, and publishes the
//! filters that the workers build.
//!
//! An error in the source fails the whole cycle. An error in a worker costs only the shards whose filters it had.

mod assignment;
mod progress;
mod publish;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gleaner_crds::retain::CyclePhase;
use kube::Api;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::connection::{SessionResult, WorkerConnection};
use super::discovery::{self, DiscoveryError};
use super::router::{Destination, FilterLocation, KeyCounters, KeyRouter, SentKeys};
use super::sample::Sampler;
use super::setup::Setup;
use super::source::SourceError;
use super::wire::{FilterSpec, Payload, Plan};
pub use assignment::{Assignment, plan_filters};
pub use progress::CycleProgress;

/// The cycle fails if its source gives no key for this long.
const SOURCE_IDLE_TIMEOUT: Duration = Duration::from_secs(1800);
/// How many payloads may wait between the router and one worker's session.
const SESSION_QUEUE_LENGTH: usize = 2;

/// Why a cycle published no filter at all.
#[derive(Debug, thiserror::Error)]
enum CycleError {
    #[error(transparent)]
    Discovery(#[from] DiscoveryError),
    #[error(transparent)]
    Source(#[from] SourceError),
    #[error("no key has come for {} minutes", SOURCE_IDLE_TIMEOUT.as_secs() / 60)]
    SourceIdle,
}

/// What came of reading the source and building the filters.
struct BuildOutcome {
    workers: Vec<WorkerOutcome>,
    /// How old the source's snapshot was when the last session ended.
    snapshot_age: Duration,
    sampler: Sampler,
}

/// What one worker was sent, and what it made of that.
struct WorkerOutcome {
    address: SocketAddr,
    /// One item for each filter of the worker's plan.
    sent: Vec<SentKeys>,
    result: SessionResult,
}

/// The running sessions of a cycle's workers.
struct Sessions {
    /// The way into each worker's session.
    senders: Vec<mpsc::Sender<Payload>>,
    /// Each task returns its worker's index with its result. Dropping the tasks ends the sessions.
    tasks: JoinSet<(usize, SessionResult)>,
}

/// Runs a cycle to its end, and records how it went in `progress`. Returns for how long it kept the source busy.
pub async fn run(setup: &Setup, assignment: &Assignment, progress: &CycleProgress) -> Duration {
    let started = Instant::now();
    tracing::info!(source = assignment.source.name, session = assignment.session, "retain cycle started");
    let result = build_and_publish(setup, assignment, progress).await;
    progress.record_result(result);
    progress.build_time().unwrap_or_else(|| started.elapsed())
}

async fn build_and_publish(setup: &Setup, assignment: &Assignment, progress: &CycleProgress) -> Result<(), CycleError> {
    let mut connections = discovery::connect_to_workers(setup).await?;
    connections.truncate(assignment.filters.len());
    progress.set_worker_count(connections.len());

    let outcome = build_filters(connections, assignment, progress).await?;

    progress.set_phase(CyclePhase::Publishing);
    publish::publish_filters(&Api::all(setup.client.clone()), assignment, &outcome, progress).await;
    Ok(())
}

/// Streams the source's keys to the workers, and waits for every session to end.
async fn build_filters(
    connections: Vec<WorkerConnection>,
    assignment: &Assignment,
    progress: &CycleProgress,
) -> Result<BuildOutcome, CycleError> {
    let addresses: Vec<SocketAddr> = connections.iter().map(|connection| connection.address).collect();
    let seed = assignment.seed;
    let started = Instant::now();
    let Sessions { senders, tasks } = start_sessions(connections, assignment);

    let destinations = assignment.filters.values().enumerate().map(|(position, filter)| Destination {
        node: filter.node.as_deref(),
        location: filter_location(position, addresses.len()),
    });
    let mut router = KeyRouter::new(seed, senders, destinations, progress.key_counters.clone());
    router.expect_nodes(assignment.shard_nodes.names());
    let snapshot_lag = tokio::select! {
        lag = assignment.source.read(&mut router) => lag?,
        () = wait_until_idle(&progress.key_counters) => return Err(CycleError::SourceIdle),
    };

    progress.set_phase(CyclePhase::Building);
    let start_micros = assignment.start_time.as_microsecond().unsigned_abs();
    let snapshot_micros = start_micros.saturating_sub(snapshot_lag.as_micros() as u64);
    let sampler = router.take_sampler();
    let sent_by_worker = router.finish(snapshot_micros).await;
    let results_by_worker: BTreeMap<usize, SessionResult> = tasks.join_all().await.into_iter().collect();
    let build_time = started.elapsed();
    progress.set_build_time(build_time);

    let mut workers = Vec::new();
    for ((worker, result), sent) in results_by_worker.into_iter().zip(sent_by_worker) {
        workers.push(WorkerOutcome { address: addresses[worker], sent, result });
    }
    Ok(BuildOutcome { workers, snapshot_age: build_time + snapshot_lag, sampler })
}

/// Where the filter at `position` in the assignment is built. The filters go to the workers in rotation.
fn filter_location(position: usize, worker_count: usize) -> FilterLocation {
    FilterLocation { worker: position % worker_count, index: position / worker_count }
}

/// Starts a session with each worker, and queues that worker's plan as the first request.
fn start_sessions(connections: Vec<WorkerConnection>, assignment: &Assignment) -> Sessions {
    let worker_count = connections.len();
    let mut sessions = Sessions { senders: Vec::new(), tasks: JoinSet::new() };
    for (worker, connection) in connections.into_iter().enumerate() {
        let plan = Plan {
            source: assignment.source.name.clone(),
            seed: assignment.seed,
            filter_sequence: assignment.sequence,
            filters: filters_of_worker(assignment, worker, worker_count),
        };
        let (sender, payloads) = mpsc::channel(SESSION_QUEUE_LENGTH);
        sender.try_send(Payload::Plan(plan)).expect("a new channel has room");
        sessions.senders.push(sender);
        sessions.tasks.spawn(async move { (worker, connection.run_session(payloads).await) });
    }
    sessions
}

/// The filters that [`filter_location`] gives to one worker, in the order of their indexes.
fn filters_of_worker(assignment: &Assignment, worker: usize, worker_count: usize) -> Vec<FilterSpec> {
    let own_filters = assignment.filters.iter().skip(worker).step_by(worker_count);
    own_filters
        .map(|(audience, filter)| FilterSpec {
            audience: audience.0.into(),
            false_positive_percent: filter.false_positive_percent,
        })
        .collect()
}

/// Returns once a whole [`SOURCE_IDLE_TIMEOUT`] has passed with no new key.
async fn wait_until_idle(counters: &KeyCounters) {
    loop {
        let keys_before = counters.read.load(Relaxed);
        sleep(SOURCE_IDLE_TIMEOUT).await;
        if counters.read.load(Relaxed) == keys_before {
            return;
        }
    }
}

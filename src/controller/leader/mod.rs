//! The leader's loop. It wakes on every change, and at least every 200 ms.
//!
//! Each time round, the loop takes in what has happened and then runs one *turn*, whose stages are listed in
//! [`Leader::run_turn`]. A turn never waits. It starts each call to the API server or to Prometheus as a task, whose
//! result comes back to a later turn as a [`FinishedCall`].
//!
//! The stages are grouped by subject:
//!
//! - `watches` applies changes in the cluster to the state.
//! - `signals` reads Prometheus for each re-score.
//! - `shards` writes CacheShards.
//! - `tokens` follows a token from the planner to the agent, and back.
//! - `statuses` writes each policy's status and scoreboard.

mod shards;
mod signals;
mod statuses;
mod tokens;
mod watches;

use std::ops::Range;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use gleaner_crds::policy::GcPolicyStatus;
use gleaner_daemon::cluster::CallError;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::Context;
use super::election::Term;
use super::ledger::{Ledger, WriteResult};
use super::shard_write::Origin;
use super::state::State;
use super::writer::Writer;
use crate::retain::{Definitions, Manager};
use crate::schedule::{Name, Now};
use crate::signals::{Answers, Queries, SignalsError};
use watches::SyncedWatches;

/// With nothing to wake it, the loop still runs a turn this often, for renewals and timeouts.
const MAX_SLEEP: Duration = Duration::from_millis(200);
/// How often the policies' statuses are worked out again. Few of the results are written.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(100);
/// The most waiting changes that are taken in before a turn, so that a flood of them cannot hold up renewals.
const MAX_CHANGES_PER_TURN: usize = 256;
/// A term's token ids count up from a random number in this range. They stay below 2^53, so that every JSON reader
/// keeps them exact.
const FIRST_TOKEN_IDS: Range<i64> = 1..1 << 52;

/// Everything that belongs to one term of leadership.
struct Leader<'a> {
    context: &'a Context,
    writer: Writer,
    state: State,
    retain: Manager,
    /// The calls in flight.
    calls: JoinSet<FinishedCall>,
    /// The zero of [`Now::elapsed`].
    started: Instant,
    synced: SyncedWatches,
    /// The last leader's Leases, until this leader adopts them. Nothing is granted before that.
    inherited_leases: Option<Vec<Lease>>,
    next_publish: Duration,
}

/// The result of a call that a turn started.
enum FinishedCall {
    LeaseWrite {
        node: Name,
        result: WriteResult,
    },
    ShardWrite {
        shard: Name,
        origin: Origin,
        result: Result<(), CallError>,
    },
    SignalRead {
        policy: Name,
        /// The policy's queries as they were when the read started.
        queries: Queries,
        /// `None` if the controller has no Prometheus to ask.
        result: Option<Result<Answers, SignalsError>>,
    },
    StatusWrite {
        policy: Name,
        uid: String,
        /// The status that was stored. `None` if the write failed.
        stored: Option<Box<GcPolicyStatus>>,
    },
    ScoreboardWrite {
        policy: Name,
        uid: String,
        /// The revision of the ranking that was stored. `None` if the write failed.
        stored_revision: Option<u64>,
    },
    /// A scoreboard could not be encoded. No retry would help, so this ends the process.
    ScoreboardUnencodable(anyhow::Error),
}

/// Leads until the term ends. Dropping the future cancels every call in flight.
pub async fn lead(context: &Context, term: &Term) -> anyhow::Result<()> {
    let inherited_leases = tokens::list_grant_leases(context).await;
    let mut changes = watches::watch_cluster(&context.client);
    let mut leader = Leader::new(context, inherited_leases);

    loop {
        // Sleep until something happens.
        tokio::select! {
            Some(change) = changes.next() => leader.apply_change(change),
            Some(call) = leader.calls.join_next() => leader.finish_call(call?)?,
            () = sleep(MAX_SLEEP) => {}
        }
        let woke_at = Instant::now();

        // Take in whatever else is ready, so that one turn serves it all.
        for _ in 0..MAX_CHANGES_PER_TURN {
            let Some(change) = changes.next().now_or_never().flatten() else { break };
            leader.apply_change(change);
        }
        while let Some(call) = leader.calls.try_join_next() {
            leader.finish_call(call?)?;
        }

        // Every write starts in a turn. A process that was frozen may wake here, before the election has noticed that
        // the term is over.
        if term.has_ended(Instant::now()) {
            return Ok(());
        }
        leader.run_turn()?;
        context.probe_state.heartbeat();
        context.metrics.observe_turn(woke_at.elapsed());

        // This same task renews the leadership, so a busy loop must give that a chance to run.
        tokio::task::yield_now().await;
    }
}

impl<'a> Leader<'a> {
    fn new(context: &'a Context, inherited_leases: Vec<Lease>) -> Self {
        let start = Now { elapsed: Duration::ZERO, wall: Timestamp::now() };
        let ledger = Ledger::new(context.lease_duration, fastrand::i64(FIRST_TOKEN_IDS));
        let mut state = State::new(ledger, start);
        state.definitions = Definitions::of(&context.retain);
        Self {
            context,
            writer: Writer::new(context),
            state,
            retain: Manager::new(context.retain.clone(), context.retain_metrics.clone()),
            calls: JoinSet::new(),
            started: Instant::now(),
            synced: SyncedWatches::default(),
            inherited_leases: Some(inherited_leases),
            next_publish: Duration::ZERO,
        }
    }

    fn now(&self) -> Now {
        Now { elapsed: self.started.elapsed(), wall: Timestamp::now() }
    }

    /// Decides what the present state calls for, and starts the calls that will do it.
    fn run_turn(&mut self) -> anyhow::Result<()> {
        // Acting on half a list of nodes or policies would delete shards.
        if !self.synced.are_all_synced() {
            return Ok(());
        }
        let now = self.now();

        self.state.update_summaries();
        self.start_signal_reads(now);
        self.start_shard_writes(now);
        self.retain.poll(self.state.fleet.shards(), now.wall)?;

        // An inherited job may carry on only if its policy is known to work, which takes the policy's first signals.
        if self.inherited_leases.is_some() && self.state.is_awaiting_first_signals() {
            return Ok(());
        }
        self.adopt_inherited_leases(now)?;

        self.state.defer_unreported_policies(now);
        self.plan_tokens(now);
        self.start_lease_writes(now);

        if self.next_publish <= now.elapsed {
            self.next_publish = now.elapsed + PUBLISH_INTERVAL;
            self.publish_policies(now);
        }
        Ok(())
    }

    /// Passes the result of a call back to the stage that started it.
    fn finish_call(&mut self, call: FinishedCall) -> anyhow::Result<()> {
        let now = self.now();
        match call {
            FinishedCall::LeaseWrite { node, result } => self.finish_lease_write(&node, result, now),
            FinishedCall::ShardWrite { shard, origin, result } => self.finish_shard_write(shard, origin, result, now),
            FinishedCall::SignalRead { policy, queries, result } => {
                self.finish_signal_read(&policy, &queries, result, now);
            }
            FinishedCall::StatusWrite { policy, uid, stored } => {
                self.finish_status_write(&policy, &uid, stored.map(|status| *status));
            }
            FinishedCall::ScoreboardWrite { policy, uid, stored_revision } => {
                self.state.finish_scoreboard_write(&policy, &uid, stored_revision);
            }
            FinishedCall::ScoreboardUnencodable(error) => return Err(error),
        }
        Ok(())
    }
}

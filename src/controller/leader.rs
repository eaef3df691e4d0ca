//! The planner loop. It wakes on every change, and at least every 200 ms.

use std::time::Duration;

use anyhow::Context as _;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use gleaner_crds::grant::{self, Grant};
use gleaner_crds::policy::GcPolicyStatus;
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_daemon::cluster::call;
use gleaner_daemon::watch::{self, Change};
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use kube::api::ListParams;
use kube::{Api, Resource, ResourceExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::election::Term;
use super::fleet::NodeObject;
use super::ledger::{Ledger, Written};
use super::policy::{Policy, Signals};
use super::stamp::Origin;
use super::state::State;
use super::writer::{self, Writer};
use super::{Context, status};
use crate::retain::Manager;
use crate::schedule::{Decision, Name, Now};
use crate::scoreboard::Scoreboard;
use crate::signals::{Answers, Failure, Queries, Readings};

const TICK: Duration = Duration::from_millis(200);
/// Changes taken in before the next turn, so that a flood cannot hold up renewals.
const BATCH: usize = 256;

/// A change in the cluster.
enum Seen {
    Node(Box<Change<NodeObject>>),
    Policy(Box<Change<GcPolicy>>),
    Shard(Box<Change<CacheShard>>),
}

/// The end of a call that the loop started.
enum Done {
    Lease(Name, Written),
    Stamp(Name, Origin, Option<String>),
    Signals(Name, Queries, Option<Result<Answers, Failure>>),
    Status(Name, String, Option<Box<GcPolicyStatus>>),
    Scoreboard(Name, anyhow::Result<Option<u64>>),
}

struct Leader<'a> {
    context: &'a Context,
    writer: Writer,
    state: State,
    retain: Manager,
    calls: JoinSet<Done>,
    began: Instant,
    /// Watches whose first list is still coming in. Acting on half a list would delete shards.
    unsynced: [bool; 3],
    /// The last leader's Leases, until they are taken over. Nothing is granted before that.
    inherited: Option<Vec<Lease>>,
    next_report: Duration,
}

/// Leads until the term ends. Dropping the future cancels every call in flight.
pub async fn lead(context: &Context, term: &Term) -> anyhow::Result<()> {
    let inherited = Some(list_grants(context).await);
    let mut changes = watches(context);
    let start = Now { elapsed: Duration::ZERO, wall: Timestamp::now() };
    // Below 2^53, so that every JSON reader keeps ids exact.
    let ledger = Ledger::new(context.lease_duration, fastrand::i64(1..1 << 52));
    let mut leader = Leader {
        context,
        writer: Writer::new(context),
        state: State::new(ledger, start),
        retain: Manager::new(context.retain.clone(), context.retain_metrics.clone()),
        calls: JoinSet::new(),
        began: Instant::now(),
        unsynced: [true; 3],
        inherited,
        next_report: Duration::ZERO,
    };
    loop {
        tokio::select! {
            Some(seen) = changes.next() => leader.see(seen),
            Some(done) = leader.calls.join_next() => leader.finish(done?)?,
            () = sleep(TICK) => {}
        }
        let woke = Instant::now();
        std::iter::from_fn(|| changes.next().now_or_never().flatten()).take(BATCH).for_each(|seen| leader.see(seen));
        while let Some(done) = leader.calls.try_join_next() {
            leader.finish(done?)?;
        }
        if !term.lasts() {
            return Ok(());
        }
        leader.turn()?;
        context.probe_state.heartbeat();
        context.metrics.time_turn(woke.elapsed());
        // Leadership is renewed by this same task.
        tokio::task::yield_now().await;
    }
}

async fn list_grants(context: &Context) -> Vec<Lease> {
    let api: Api<Lease> = Api::namespaced(context.client.clone(), &context.namespace);
    loop {
        match call(api.list(&ListParams::default().labels(grant::LABEL))).await {
            Ok(list) => return list.items,
            Err(error) => tracing::warn!(%error, "cannot list the Leases, and grants nothing until it can"),
        }
        context.probe_state.heartbeat();
        sleep(Duration::from_secs(1)).await;
    }
}

fn watches(context: &Context) -> BoxStream<'static, Seen> {
    let (client, config) = (|| context.client.clone(), || watch::Config::default().page_size(250));
    let streams = [
        watch::changes(Api::all(client()), config()).map(Box::new).map(Seen::Node).boxed(),
        watch::changes(Api::all(client()), config()).map(Box::new).map(Seen::Policy).boxed(),
        watch::changes(Api::all(client()), config()).map(Box::new).map(Seen::Shard).boxed(),
    ];
    stream::select_all(streams).boxed()
}

impl Leader<'_> {
    fn now(&self) -> Now {
        Now { elapsed: self.began.elapsed(), wall: Timestamp::now() }
    }

    fn see(&mut self, seen: Seen) {
        let (now, state) = (self.now(), &mut self.state);
        match seen {
            Seen::Node(change) => match change.into_object() {
                Some((name, node)) => state.set_node(name.into(), node.map(Into::into), now),
                None => self.unsynced[0] = false,
            },
            Seen::Shard(change) => match change.into_object() {
                Some((name, shard)) => state.set_shard(name.into(), shard, now),
                None => self.unsynced[1] = false,
            },
            Seen::Policy(change) => match *change {
                Change::Applied(policy) => state.set_policy(policy.name_any().into(), Some(policy), None, now),
                Change::Unreadable(metadata, error) => {
                    let policy = Policy::blank(*metadata);
                    state.set_policy(policy.name_any().into(), Some(policy), Some(&error), now);
                }
                Change::Deleted(name) => {
                    state.set_policy(name.into(), None, None, now);
                    self.context.metrics.forget_policies();
                }
                Change::Synced => self.unsynced[2] = false,
            },
        }
    }

    fn finish(&mut self, done: Done) -> anyhow::Result<()> {
        let (now, state) = (self.now(), &mut self.state);
        match done {
            Done::Lease(node, written) => {
                for (shard, why) in state.ledger.written(&node, written, now.elapsed) {
                    tracing::info!(%node, %shard, ?why, "token released");
                    self.context.metrics.count_release(why);
                    state.planner.release(&shard, why, now);
                }
            }
            Done::Stamp(name, origin, error) => state.backlog.finished(name, origin, error, now.elapsed),
            Done::Signals(name, asked, result)
                if state.policies.get(&name).is_some_and(|policy| policy.queries.ask_the_same(&asked)) =>
            {
                let signals = match result {
                    None => Signals::NotConfigured,
                    Some(Ok(answers)) => Signals::Read(Readings::new(answers, &state.fleet.index())),
                    Some(Err(failure)) => Signals::Failed(failure),
                };
                self.context.metrics.count_rescore(&name, &signals);
                state.set_signals(&name, signals, now);
            }
            Done::Signals(..) => {}
            Done::Status(name, uid, written) => {
                if let Some(policy) = state.policies.get_mut(&name).filter(|policy| policy.object.uid() == Some(uid)) {
                    policy.published.finish_status(
                        written.map(|status| *status),
                        &policy.object.object_ref(&()),
                        &self.context.events,
                    );
                }
            }
            Done::Scoreboard(name, written) => {
                let written = written?;
                state.policies.get_mut(&name).into_iter().for_each(|policy| policy.published.finish_board(written));
            }
        }
        Ok(())
    }

    fn turn(&mut self) -> anyhow::Result<()> {
        if self.unsynced.contains(&true) {
            return Ok(());
        }
        let now = self.now();
        self.state.update_boards();
        self.rescore(now);
        self.stamp(now);
        self.retain.turn(self.state.fleet.shards(), now.wall)?;
        // An inherited job may go on only if its policy is known to work, so the first signals come first.
        if self.inherited.is_some() && self.awaits_first_signals() {
            return Ok(());
        }
        self.inherit(now)?;
        self.state.gather(now);
        self.grant(now);
        if self.next_report <= now.elapsed {
            self.next_report = now.elapsed + TICK / 2;
            self.report(now);
        }
        Ok(())
    }

    fn awaits_first_signals(&self) -> bool {
        self.state
            .policies
            .values()
            .any(|policy| matches!(policy.signals, Signals::Unread) && policy.next_rescore.is_none())
    }

    fn rescore(&mut self, now: Now) {
        for (name, policy) in &mut self.state.policies {
            let wanted = !name.is_empty() || policy.board.shards() > 0;
            if wanted && policy.next_rescore.take_if(|due| *due <= now.elapsed).is_some() {
                let (name, queries, prometheus) =
                    (name.clone(), policy.queries.clone(), self.context.prometheus.clone());
                self.calls.spawn(async move {
                    let Some(prometheus) = prometheus else { return Done::Signals(name, queries, None) };
                    let result = queries.run(&prometheus).await;
                    Done::Signals(name, queries, Some(result))
                });
            }
        }
    }

    fn stamp(&mut self, now: Now) {
        while let Some((name, origin)) = self.state.backlog.pop(now.elapsed) {
            if let Some(stamp) = self.state.stamp(&name, &origin) {
                self.state.backlog.started(name.clone(), &origin, &stamp, now.elapsed);
                let writer = self.writer.clone();
                self.calls.spawn(async move {
                    let error = writer.shard(&name, stamp).await.err().map(|error| error.to_string());
                    Done::Stamp(name, origin, error)
                });
            }
        }
    }

    fn inherit(&mut self, now: Now) -> anyhow::Result<()> {
        let State { ledger, planner, fleet, .. } = &mut self.state;
        for lease in self.inherited.take().into_iter().flatten() {
            let Some((node, version)) = grant::holder(&lease).zip(writer::version(&lease)) else { continue };
            // Granting around tokens that cannot be counted could pass a budget.
            let grant = Grant::from_lease(&lease).with_context(|| {
                format!("Lease {} cannot be counted; delete it once its node is idle", lease.name_any())
            })?;
            for holding in ledger.adopt(node.into(), grant, grant::duration(&lease), version, now.elapsed) {
                if let Some(status) = fleet.shard(&holding.shard).and_then(|shard| shard.status.as_ref()) {
                    ledger.observe(node, &holding.shard, status, now.elapsed);
                }
                let policy = holding.policy.clone();
                planner.hold(holding, now);
                planner.shed(&policy);
            }
        }
        Ok(())
    }

    fn grant(&mut self, now: Now) {
        let State { ledger, planner, fleet, .. } = &mut self.state;
        for decision in planner.plan(now) {
            match decision {
                Decision::Grant { holding, waited } => {
                    tracing::info!(node = %holding.node, shard = %holding.shard, tokens = holding.tokens, "token offered");
                    self.context.metrics.count_grant(&holding.policy, waited);
                    let generation = fleet.shard(&holding.shard).and_then(|shard| shard.metadata.generation);
                    ledger.offer(&holding, generation.unwrap_or(0), now.elapsed);
                }
                Decision::Revoke(holding) => {
                    tracing::info!(node = %holding.node, shard = %holding.shard, "token revoked");
                    ledger.revoke(&holding.node, &holding.shard, now.elapsed);
                }
            }
        }
        for write in ledger.due(now.elapsed) {
            let writer = self.writer.clone();
            self.calls.spawn(async move { Done::Lease(write.node.clone(), writer.lease(write).await) });
        }
    }

    fn report(&mut self, now: Now) {
        self.state.update_boards();
        let State { policies, planner, backlog, .. } = &mut self.state;
        for (name, policy) in policies.iter_mut().filter(|(name, policy)| !name.is_empty() || policy.board.shards() > 0)
        {
            self.context.metrics.show(name, policy, planner.held(name));
            let Some(owner) = policy.object.owner_ref(&()) else { continue };
            let previous = policy.published.status.as_ref().map_or(&[][..], |status| &status.retain);
            let status =
                status::build(policy, backlog, self.retain.cycles_of(name, previous), &self.context.namespace, now);
            if policy.published.start_status(&status, now.elapsed) {
                let (writer, name, uid) = (self.writer.clone(), name.clone(), owner.uid.clone());
                self.calls.spawn(async move {
                    let written = writer.status(&name, &uid, &status).await;
                    Done::Status(name, uid, written.then(|| Box::new(status)))
                });
            }
            let (revision, rows) = (policy.board.revision, policy.board.ranking());
            if policy.published.start_board(revision, rows.len(), policy.queries.interval, now.elapsed) {
                let board = Scoreboard { time: now.wall, rows: rows.cloned().collect() };
                let (writer, name) = (self.writer.clone(), name.clone());
                self.calls.spawn(async move {
                    Done::Scoreboard(
                        name,
                        writer.scoreboard(owner, board).await.map(|written| written.then_some(revision)),
                    )
                });
            }
        }
    }
}

//! Decides when each source is due and for which shards, and starts its cycles. It also withdraws void filters.
//!
//! All that the manager needs to know is in the shards' annotations, so a new leader simply carries on.

mod schedule;
mod urgency;
mod withdrawal;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Cycle, CyclePhase, Retain};
use jiff::Timestamp;
use kube::Api;
use tokio::task::{JoinError, JoinSet};
use tokio::time::Instant;

use super::cycle::{self, Assignment, CycleProgress};
use super::definitions::{Definitions, Published};
use super::metrics::{CountsByPolicy, Metrics};
use super::random::{random_bytes, random_u64};
use super::sample::ShardNodes;
use super::setup::Setup;
use super::source::Source;
use schedule::{Demand, SourceSchedule};
use urgency::Urgency;
use withdrawal::Withdrawal;

const MIN_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The interval between polls is at least this many times as long as a poll takes. The planner shares the manager's
/// thread, and must not be slowed by the parsing of a large fleet's annotations.
const INTERVAL_PER_POLL_TIME: u32 = 200;
/// How many sources a policy's status shows.
const MAX_SOURCES_IN_STATUS: usize = 16;

/// Runs retain's cycles for as long as this controller is the leader.
pub struct Manager {
    setup: Arc<Setup>,
    metrics: Metrics,
    /// Each source's schedule, by the source's name.
    schedules: BTreeMap<String, SourceSchedule>,
    /// The running cycles. They end when the manager is dropped, as it is when leadership ends.
    cycles: JoinSet<EndedCycle>,
    definitions: Definitions,
    /// The task that is withdrawing void filters, if there is one.
    withdrawing: JoinSet<()>,
    /// The highest sequence number of any void filter. Its agent still refuses a filter that is no newer.
    last_void_sequence: u64,
    /// The seed for each source's next cycle, if that follows a dry run. With the same seed, an unchanged listing has
    /// the same false positives, so the sweep moves no file that one of them hid from the dry run. It does also move
    /// the files that have become orphans since.
    dry_run_seeds: BTreeMap<String, u64>,
    shard_counts: CountsByPolicy,
    next_poll: Instant,
}

/// What a cycle's task returns.
struct EndedCycle {
    source: String,
    /// For how long the cycle kept the source busy.
    read_time: Duration,
}

impl Manager {
    pub fn new(setup: Arc<Setup>, metrics: Metrics) -> Self {
        Self {
            definitions: Definitions::of(&setup),
            withdrawing: JoinSet::new(),
            last_void_sequence: 0,
            dry_run_seeds: BTreeMap::new(),
            setup,
            metrics,
            schedules: BTreeMap::new(),
            cycles: JoinSet::new(),
            shard_counts: BTreeMap::new(),
            next_poll: Instant::now(),
        }
    }

    /// Records the cycles that have ended, and starts those that are due. It fails only if a cycle has panicked.
    ///
    /// The leader may call this as often as it likes, because most calls return at once.
    pub fn poll<'a>(&mut self, shards: impl Iterator<Item = &'a CacheShard>, now: Timestamp) -> Result<(), JoinError> {
        let started = Instant::now();
        if started < self.next_poll {
            return Ok(());
        }
        while let Some(ended) = self.cycles.try_join_next() {
            self.record_ended_cycle(&ended?);
        }

        self.withdrawing.try_join_next().transpose()?;

        let shards: Vec<&CacheShard> = shards.collect();
        let mut withdrawals = Vec::new();
        let mut demand_by_source: BTreeMap<&str, Demand<'_>> = BTreeMap::new();
        self.shard_counts.clear();
        for &shard in &shards {
            let published = self.definitions.judge(shard);
            if let Published::Void { sequence, dry_run_seed } = published {
                if let Some(seed) = dry_run_seed
                    && let Some(retain) = &shard.spec.config.retain
                {
                    self.dry_run_seeds.insert(retain.source.0.clone(), seed);
                }
                self.last_void_sequence = self.last_void_sequence.max(sequence);
                withdrawals.extend(Withdrawal::of(shard));
            }
            let Some(retain) = &shard.spec.config.retain else { continue };
            self.count_shard(shard, retain);
            let source = retain.source.0.as_str();
            let is_source_busy = self.schedules.get(source).is_some_and(SourceSchedule::is_running);
            let is_active = !shard.spec.suspend && shard.metadata.deletion_timestamp.is_none();
            if is_active && !is_source_busy {
                demand_by_source.entry(source).or_default().add(shard, Urgency::of(shard, retain, published, now));
            }
        }
        if !withdrawals.is_empty() && self.withdrawing.is_empty() {
            self.withdrawing.spawn(withdrawal::withdraw_all(Api::all(self.setup.client.clone()), withdrawals));
        }
        for (source, demand) in demand_by_source {
            self.start_cycle_if_ready(source, &demand, &shards, now);
        }

        let latest_cycles = self.schedules.values().filter_map(SourceSchedule::latest_cycle);
        self.metrics.set_gauges(latest_cycles, &self.shard_counts);
        self.next_poll = started + MIN_POLL_INTERVAL.max(started.elapsed() * INTERVAL_PER_POLL_TIME);
        Ok(())
    }

    fn count_shard(&mut self, shard: &CacheShard, retain: &Retain) {
        let status = shard.current_status().and_then(|status| status.details.retain.as_ref());
        let state = status.map(|status| status.state).unwrap_or_default();
        let by_source = self.shard_counts.entry(shard.spec.policy.clone().unwrap_or_default()).or_default();
        let by_state = by_source.entry(retain.source.0.clone()).or_default();
        *by_state.entry(format!("{state:?}")).or_default() += 1;
    }

    fn start_cycle_if_ready(&mut self, source_name: &str, demand: &Demand<'_>, shards: &[&CacheShard], now: Timestamp) {
        let Some(source) = self.setup.sources.get(source_name) else { return };
        let schedule = self.schedules.entry(source_name.into()).or_default();
        if !schedule.poll_ready(demand) {
            return;
        }

        let shard_nodes = nodes_of_source(source_name, shards);
        let seed = self.dry_run_seeds.get(source_name).copied().unwrap_or_else(random_u64);
        let assignment = new_assignment(source.clone(), demand, shard_nodes, self.last_void_sequence, seed, now);
        let progress = Arc::new(CycleProgress::new(&assignment));
        schedule.cycle_started(progress.clone(), demand);
        let setup = self.setup.clone();
        self.cycles.spawn(async move {
            let read_time = cycle::run(&setup, &assignment, &progress).await;
            EndedCycle { source: assignment.source.name.clone(), read_time }
        });
    }

    fn record_ended_cycle(&mut self, ended: &EndedCycle) {
        let Some(schedule) = self.schedules.get_mut(&ended.source) else { return };
        let Some(cycle) = schedule.latest_cycle() else { return };
        let Cycle { session, keys, published, skipped, message, .. } = &cycle;
        tracing::info!(source = ended.source, session, keys, published, skipped, error = message, "retain cycle ended");
        self.metrics.record_ended_cycle(&cycle);
        if cycle.phase == CyclePhase::Complete {
            self.dry_run_seeds.remove(&ended.source);
        }
        schedule.cycle_ended(&cycle, ended.read_time);
    }

    /// The latest cycle of each source that the policy's shards name, for the policy's status.
    /// `previous` is what that status has now, which may describe the cycles of an earlier leader.
    pub fn cycles_of(&self, policy: &str, previous: &[Cycle]) -> Vec<Cycle> {
        let Some(by_source) = self.shard_counts.get(policy) else { return Vec::new() };
        by_source
            .iter()
            .take(MAX_SOURCES_IN_STATUS)
            .map(|(source, by_state)| Cycle {
                source: source.clone(),
                shards: by_state.clone(),
                ..self.latest_cycle(source, previous)
            })
            .collect()
    }

    fn latest_cycle(&self, source: &str, previous: &[Cycle]) -> Cycle {
        if !self.setup.sources.contains_key(source) {
            let message = format!("the controller has no such source: give it --retain-source {source}=URL");
            return mark_failed(Cycle::default(), message);
        }
        if let Some(own_cycle) = self.schedules.get(source).and_then(SourceSchedule::latest_cycle) {
            return own_cycle;
        }

        // This leader has run no cycle for the source, so the status keeps what an earlier leader wrote.
        let Some(inherited) = previous.iter().find(|cycle| cycle.source == source) else { return Cycle::default() };
        if inherited.session.is_none() {
            Cycle::default()
        } else if matches!(inherited.phase, CyclePhase::Complete | CyclePhase::Failed) {
            inherited.clone()
        } else {
            mark_failed(inherited.clone(), "its controller stopped leading".into())
        }
    }
}

/// Describes a cycle that starts `now`, for the shards that are due or nearly due.
fn new_assignment(
    source: Arc<Source>,
    demand: &Demand<'_>,
    shard_nodes: ShardNodes,
    last_void_sequence: u64,
    seed: u64,
    now: Timestamp,
) -> Assignment {
    let session = format!("{}-{}", now.strftime("%Y%m%d-%H%M%S"), hex::encode(random_bytes::<2>()));
    let shards = || demand.at_least(Urgency::NearlyDue);

    // The sequence number is the time, unless a shard has a higher one, as it may after a clock was set back.
    let publications = shards().filter_map(|shard| shard.publication()?.ok());
    let last_sequence = publications.map(|publication| publication.sequence).fold(last_void_sequence, u64::max);
    let sequence = now.as_microsecond().unsigned_abs().max(last_sequence.saturating_add(1));

    Assignment { source, session, start_time: now, sequence, seed, filters: cycle::plan_filters(shards()), shard_nodes }
}

/// The nodes that have a shard of the source, including those whose shard is suspended or not due.
fn nodes_of_source(source: &str, shards: &[&CacheShard]) -> ShardNodes {
    let mut nodes = ShardNodes::default();
    for shard in shards {
        if shard.spec.config.retain.as_ref().is_some_and(|retain| retain.source.0 == source) {
            nodes.add(&shard.spec.node_name, ShardNodes::directory_id_of(shard));
        }
    }
    nodes
}

fn mark_failed(cycle: Cycle, message: String) -> Cycle {
    Cycle { phase: CyclePhase::Failed, message: Some(message), ..cycle }
}

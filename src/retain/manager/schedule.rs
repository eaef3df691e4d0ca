//! When one source's next cycle may start.
//!
//! Two things delay a cycle that is due: the pause after the last cycle, and a short wait for more shards to join.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Cycle, CyclePhase};
use tokio::time::Instant;

use super::urgency::Urgency;
use crate::retain::cycle::CycleProgress;
use crate::retain::sample::ShardNodes;

/// The pause after a cycle that left nothing to retry. It gives the new annotations time to come back through the
/// watch.
const MIN_PAUSE: Duration = Duration::from_secs(2);
/// The pause doubles with each incomplete cycle in a row, up to this.
const MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// Enough doublings to reach [`MAX_BACKOFF`], and few enough not to overflow.
const MAX_BACKOFF_DOUBLINGS: u32 = 12;
/// The pause is also at least this many times as long as the last reading. So unless a run is asked for, a source is
/// being read for at most a tenth of the time.
const PAUSE_PER_READ_TIME: u32 = 9;
/// For how many of the manager's polls a cycle may wait while more and more shards fall due.
const MAX_SETTLING_POLLS: u32 = 120;

/// The active shards that name one source, each with its need for a filter.
#[derive(Default)]
pub struct Demand<'a>(Vec<(&'a CacheShard, Urgency)>);

impl<'a> Demand<'a> {
    pub fn add(&mut self, shard: &'a CacheShard, urgency: Urgency) {
        self.0.push((shard, urgency));
    }

    /// The shards whose urgency is `minimum` or more.
    pub fn at_least(&self, minimum: Urgency) -> impl Iterator<Item = &'a CacheShard> {
        self.0.iter().filter(move |(_, urgency)| *urgency >= minimum).map(|(shard, _)| *shard)
    }

    fn has_refusals(&self) -> bool {
        self.0.iter().any(|(_, urgency)| *urgency == Urgency::Refused)
    }

    fn run_requests(&self) -> BTreeSet<String> {
        self.at_least(Urgency::Requested).filter_map(CacheShard::run_request).collect()
    }
}

/// What the manager remembers about one source's cycles.
#[derive(Default)]
pub struct SourceSchedule {
    /// The cycle that is running, or else the last one.
    latest_cycle: Option<Arc<CycleProgress>>,
    is_running: bool,
    paused_until: Option<Instant>,
    /// How many cycles in a row have left something to do again.
    incomplete_cycles: u32,
    settling: Settling,
    /// Whether the latest cycle was in part for shards that had refused a filter. They may refuse this one too.
    was_for_refusals: bool,
    /// The run requests that the latest cycle was for. They are no reason to cut the pause short again.
    attempted_requests: BTreeSet<String>,
}

/// The wait until no more shards fall due, and no more of their agents report.
#[derive(Default)]
struct Settling {
    /// How many shards were due at the last poll.
    due_shards: usize,
    /// How many of those had reported their directory.
    reported_shards: usize,
    /// For how many polls in a row some shards have been due.
    polls: u32,
}

impl SourceSchedule {
    pub fn is_running(&self) -> bool {
        self.is_running
    }

    /// The status of the cycle that is running, or else of the last one.
    pub fn latest_cycle(&self) -> Option<Cycle> {
        self.latest_cycle.as_ref().map(|progress| progress.status())
    }

    /// Decides whether a cycle should start now. Call it once in each of the manager's polls, which it counts.
    pub fn poll_ready(&mut self, demand: &Demand<'_>) -> bool {
        let due_shards = demand.at_least(Urgency::Due).count();
        let has_new_request = !demand.run_requests().is_subset(&self.attempted_requests);
        let is_paused = self.paused_until.is_some_and(|until| Instant::now() < until);
        if due_shards == 0 || (is_paused && !has_new_request) {
            self.settling = Settling::default();
            return false;
        }

        // A new policy's shards, or its run request, arrive over some seconds. One reading should serve them all.
        // It should also know their directories, or the agents may have to refuse their filters.
        let reported_shards = demand.at_least(Urgency::Due).filter_map(ShardNodes::directory_id_of).count();
        let is_growing = due_shards > self.settling.due_shards || reported_shards > self.settling.reported_shards;
        self.settling.due_shards = due_shards;
        self.settling.reported_shards = reported_shards;
        self.settling.polls += 1;
        !is_growing || self.settling.polls >= MAX_SETTLING_POLLS
    }

    pub fn cycle_started(&mut self, progress: Arc<CycleProgress>, demand: &Demand<'_>) {
        self.latest_cycle = Some(progress);
        self.is_running = true;
        self.paused_until = None;
        self.settling = Settling::default();
        self.was_for_refusals = demand.has_refusals();
        self.attempted_requests = demand.run_requests();
    }

    /// Starts the pause after `cycle`, which kept the source busy for `read_time`.
    pub fn cycle_ended(&mut self, cycle: &Cycle, read_time: Duration) {
        let served_every_shard = cycle.phase == CyclePhase::Complete && cycle.skipped == 0;
        if served_every_shard && !self.was_for_refusals {
            self.incomplete_cycles = 0;
        } else {
            self.incomplete_cycles += 1;
        }

        let doublings = self.incomplete_cycles.min(MAX_BACKOFF_DOUBLINGS);
        let backoff = (MIN_PAUSE * (1 << doublings)).min(MAX_BACKOFF);
        self.is_running = false;
        self.paused_until = Some(Instant::now() + backoff.max(read_time * PAUSE_PER_READ_TIME));
    }
}

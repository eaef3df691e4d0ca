//! When a source is due, and for which shards. All that it needs to know is in their annotations, so a new leader just goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::CacheShard;
use gleaner_crds::conditions::whole_seconds;
use gleaner_crds::retain::{Audience, Cycle, CyclePhase, Publication, Retain, RetainState};
use jiff::Timestamp;
use kube::ResourceExt;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::cycle::{self, Assignment, Progress, Recipient, Target};
use super::wire::random;
use super::{Metrics, Setup};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Unless a run is asked for, a source is being read for at most one part in this many of the time.
const SOURCE_SHARE: u32 = 10;
const MOST_LOOKS: u32 = 120;
const LONGEST_REST: Duration = Duration::from_secs(3600);

/// Why a shard wants a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Want {
    No,
    /// It is not due, but near enough to join a cycle, so that a source's shards fall into step.
    Soon,
    Due,
    /// It could not use the last one.
    Refused,
    Requested,
}

/// One source.
#[derive(Default)]
struct Track {
    progress: Option<Arc<Progress>>,
    running: bool,
    rest_until: Option<Instant>,
    /// Cycles in a row that left something to do again.
    setbacks: u32,
    /// How many shards were due at the last look, and for how many looks some have been.
    gathering: (usize, u32),
    /// The last cycle was in part for shards that had refused a filter, and may refuse this one too.
    for_refusals: bool,
    /// The run requests that the last cycle was for. They are no reason to hurry again.
    requests: BTreeSet<String>,
}

pub struct Manager {
    setup: Arc<Setup>,
    metrics: Metrics,
    tracks: BTreeMap<String, Track>,
    /// Dropping the manager, as when leadership ends, ends them.
    cycles: JoinSet<(String, Duration)>,
    /// By policy and source, how many shards are in each state.
    states: BTreeMap<String, BTreeMap<String, BTreeMap<String, i32>>>,
    next_look: Instant,
}

fn want(shard: &CacheShard, retain: &Retain, now: Timestamp) -> Want {
    let last =
        Publication::of(shard).and_then(Result::ok).filter(|last| Some(Audience(last.audience)) == shard.audience());
    let Some(last) = last else { return if shard.run_request().is_some() { Want::Requested } else { Want::Due } };
    let status = shard.status.as_ref().and_then(|status| status.details.retain.as_ref());
    // A time in the future was set by a clock that was wrong.
    match now.duration_since(last.time).unsigned_abs() {
        _ if shard.run_request().is_some_and(|request| Some(request) != last.request) => Want::Requested,
        _ if status
            .is_some_and(|status| status.state == RetainState::Refused && status.session == Some(last.session)) =>
        {
            Want::Refused
        }
        age if age >= retain.interval.0 => Want::Due,
        age if age >= retain.interval.0 / 2 => Want::Soon,
        _ => Want::No,
    }
}

impl Manager {
    pub fn new(setup: Arc<Setup>, metrics: Metrics) -> Self {
        Self {
            setup,
            metrics,
            tracks: BTreeMap::new(),
            cycles: JoinSet::new(),
            states: BTreeMap::new(),
            next_look: Instant::now(),
        }
    }

    /// Takes in the cycles that have ended, and starts those that are due.
    pub fn turn<'a>(&mut self, shards: impl Iterator<Item = &'a CacheShard>, now: Timestamp) -> anyhow::Result<()> {
        let began = Instant::now();
        if began < self.next_look {
            return Ok(());
        }
        while let Some((source, took)) = self.cycles.try_join_next().transpose()? {
            self.ended(&source, took);
        }
        let mut wanting: BTreeMap<&str, Vec<(&CacheShard, Want)>> = BTreeMap::new();
        self.states.clear();
        for (shard, retain) in shards.filter_map(|shard| Some((shard, shard.spec.config.retain.as_ref()?))) {
            let state =
                shard.current_status().and_then(|status| status.details.retain.as_ref()).map(|status| status.state);
            let by_source = self.states.entry(shard.spec.policy.clone().unwrap_or_default()).or_default();
            *by_source
                .entry(retain.source.0.clone())
                .or_default()
                .entry(format!("{:?}", state.unwrap_or_default()))
                .or_default() += 1;
            let idle = self.tracks.get(&retain.source.0).is_none_or(|track| !track.running);
            if idle && !shard.spec.suspend && shard.metadata.deletion_timestamp.is_none() {
                wanting.entry(&retain.source.0).or_default().push((shard, want(shard, retain, now)));
            }
        }
        wanting.into_iter().for_each(|(source, shards)| self.consider(source, &shards, now));
        let cycles = self.tracks.values().filter_map(|track| Some(track.progress.as_ref()?.show()));
        self.metrics.show(cycles, &self.states);
        // The planner shares this thread, and must not notice a large fleet's annotations being read.
        self.next_look = began + LOOK_EVERY.max(began.elapsed() * 200);
        Ok(())
    }

    fn consider(&mut self, name: &str, shards: &[(&CacheShard, Want)], now: Timestamp) {
        let Some(source) = self.setup.sources.get(name).cloned() else { return };
        let track = self.tracks.entry(name.into()).or_default();
        let wanting = |least: Want| shards.iter().filter(move |(_, want)| *want >= least).map(|(shard, _)| *shard);
        let requests: BTreeSet<String> = wanting(Want::Requested).filter_map(CacheShard::run_request).collect();
        let rested = track.rest_until.is_none_or(|until| until <= Instant::now());
        if wanting(Want::Due).next().is_none() || (!rested && requests.is_subset(&track.requests)) {
            track.gathering = (0, 0);
            return;
        }
        // A new policy's shards, or its run request, come in over some seconds. One reading should serve them all.
        let (counted, looks) = (wanting(Want::Due).count(), track.gathering.1 + 1);
        if std::mem::replace(&mut track.gathering, (counted, looks)).0 < counted && looks < MOST_LOOKS {
            return;
        }
        let session = format!("{}-{}", now.strftime("%Y%m%d-%H%M%S"), hex::encode(random::<2>()));
        let last = wanting(Want::Soon).filter_map(|shard| Publication::of(shard)?.ok()).map(|last| last.sequence).max();
        let sequence = now.as_microsecond().unsigned_abs().max(last.unwrap_or(0).saturating_add(1));
        let assignment =
            Assignment { source, session: session.clone(), time: now, sequence, targets: targets(wanting(Want::Soon)) };
        let progress = Arc::new(Progress::default());
        *progress.cycle.lock() = Cycle {
            source: name.into(),
            session: Some(session),
            phase: CyclePhase::Reading,
            start_time: Some(whole_seconds(now)),
            ..Cycle::default()
        };
        let for_refusals = shards.iter().any(|(_, want)| *want == Want::Refused);
        *track = Track {
            progress: Some(progress.clone()),
            running: true,
            setbacks: track.setbacks,
            for_refusals,
            requests,
            ..Track::default()
        };

        let setup = self.setup.clone();
        self.cycles.spawn(async move {
            let (name, began) = (assignment.source.name.clone(), Instant::now());
            tracing::info!(source = name, session = assignment.session, "retain cycle started");
            let failure = cycle::run(&setup, &assignment, &progress).await.err();
            let cycle = &mut *progress.cycle.lock();
            cycle.phase = if failure.is_some() { CyclePhase::Failed } else { CyclePhase::Complete };
            cycle.message = failure.map(|why| gleaner_crds::conditions::safe_message(&why));
            let took = if cycle.build_milliseconds > 0 {
                Duration::from_millis(cycle.build_milliseconds as u64)
            } else {
                began.elapsed()
            };
            (name, took)
        });
    }

    fn ended(&mut self, source: &str, took: Duration) {
        let Some(track) = self.tracks.get_mut(source) else { return };
        let Some(cycle) = track.progress.as_ref().map(|progress| progress.show()) else { return };
        let Cycle { session, keys, published, skipped, message, .. } = &cycle;
        tracing::info!(source, session, keys, published, skipped, error = message, "retain cycle ended");
        self.metrics.count(&cycle);
        let whole = cycle.phase == CyclePhase::Complete && cycle.skipped == 0 && !track.for_refusals;
        track.setbacks = if whole { 0 } else { track.setbacks + 1 };
        // It also gives the annotations time to come back through the watch.
        let backoff = (LOOK_EVERY * (2 << track.setbacks.min(12))).min(LONGEST_REST);
        (track.running, track.rest_until) = (false, Some(Instant::now() + backoff.max(took * (SOURCE_SHARE - 1))));
    }

    /// For a policy's status. `previous` stands in for the cycles of an earlier leader.
    pub fn cycles_of(&self, policy: &str, previous: &[Cycle]) -> Vec<Cycle> {
        let cycle = |(source, states): (&String, &BTreeMap<String, i32>)| {
            let failed = |cycle: Cycle, why: String| Cycle { phase: CyclePhase::Failed, message: Some(why), ..cycle };
            let own = self.tracks.get(source).and_then(|track| Some(track.progress.as_ref()?.show()));
            let cycle = match (own, previous.iter().find(|cycle| cycle.source == *source).cloned()) {
                _ if !self.setup.sources.contains_key(source) => failed(
                    Cycle::default(),
                    format!("the controller has no such source: give it --retain-source {source}=URL"),
                ),
                (Some(own), _) => own,
                (None, Some(old)) if old.session.is_none() => Cycle::default(),
                (None, Some(old)) if matches!(old.phase, CyclePhase::Complete | CyclePhase::Failed) => old,
                (None, Some(old)) => failed(old, "its controller stopped leading".into()),
                (None, None) => Cycle::default(),
            };
            Cycle { source: source.clone(), shards: states.clone(), ..cycle }
        };
        self.states.get(policy).into_iter().flatten().take(16).map(cycle).collect()
    }
}

fn targets<'a>(shards: impl Iterator<Item = &'a CacheShard>) -> BTreeMap<Audience, Target> {
    let mut targets: BTreeMap<Audience, Target> = BTreeMap::new();
    for shard in shards {
        let Some((audience, retain)) = shard.audience().zip(shard.spec.config.retain.as_ref()) else { continue };
        let (node, false_positive_percent) =
            (shard.retained_node().map(Into::into), retain.false_positive_percent.unsigned_abs());
        targets
            .entry(audience)
            .or_insert(Target {
                node,
                false_positive_percent,
                by_name: retain.key_pattern.is_none(),
                recipients: Vec::new(),
            })
            .recipients
            .push(Recipient {
                name: shard.name_any(),
                uid: shard.uid().unwrap_or_default(),
                node: shard.spec.node_name.clone(),
                request: shard.run_request(),
            });
    }
    targets
}

//! The use of one filter on one shard: first the whole shard is counted, and only then are its orphans moved.
//!
//! ```text
//! Counting ──► NeedsApproval ◄──► Sweeping ──► Swept
//!                    └─► Expired ◄──┘
//! ```
//!
//! A count that finds no orphan leads straight to `Swept`. A sweep that needs no approval passes through
//! `NeedsApproval` without stopping.

use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{Filter, KeyExtractor, Retain};

use crate::driver::retain::contents::{ItemStream, ItemTotal, ShardContents, Zone, visit_items};
use crate::driver::retain::fetcher::AcceptedFilter;
use crate::driver::retain::state_dir::batch_name;
use crate::driver::retain::trash::Trash;
use crate::driver::retain::verdict::{Classifier, GracePeriods, Verdict, VerdictTotals};
use crate::driver::{DriverContext, StepLimits, WorkDone};
use crate::host::clock::{ClockReading, Nanos, to_nanos};

/// A filter is used for two intervals from its cycle, or for this long if that is more.
const MIN_FILTER_LIFETIME: Duration = Duration::from_secs(86_400);

/// The settings of a shard that apply to each of its sweeps.
pub struct SweepRules {
    pub spec: Retain,
    key_extractor: KeyExtractor,
    grace: GracePeriods,
}

impl SweepRules {
    pub fn new(spec: &Retain, context: &DriverContext<'_>) -> Result<Self, Problem> {
        let key_extractor = spec
            .key_extractor()
            .map_err(|error| Problem::new(Reason::InvalidKeyPattern, format!("retain.keyPattern: {error}")))?;
        let min_age = context.config.eviction.clone().unwrap_or_default().min_age.0;
        Ok(Self { spec: spec.clone(), key_extractor, grace: GracePeriods { skew_margin: spec.skew_margin.0, min_age } })
    }

    fn classifier<'a>(&'a self, filter: &'a Filter, snapshot_time: Nanos, now: &ClockReading) -> Classifier<'a> {
        Classifier::new(filter, &self.key_extractor, snapshot_time, self.grace, now)
    }
}

/// How far a sweep has got.
pub enum Phase {
    Counting(ItemStream),
    NeedsApproval,
    /// Jobs may move orphans to the trash. The first of them starts the pass.
    Sweeping(Option<MovePass>),
    Swept,
    /// The filter became too old before the sweep had finished.
    Expired,
}

/// The pass over the shard that moves the orphans.
pub struct MovePass {
    items: ItemStream,
    /// The name of its folder in the trash.
    batch: String,
}

/// One filter, and what has been done with it.
pub struct Sweep {
    pub accepted: AcceptedFilter,
    pub phase: Phase,
    pub totals: VerdictTotals,
    /// The orphans that have not been moved yet. A sweep never moves more orphans than it counted.
    pub remaining: ItemTotal,
    /// How many items the count has examined. Moving the orphans takes a pass over about as many.
    pub items_examined: u64,
}

impl Sweep {
    pub fn new(accepted: AcceptedFilter, contents: &dyn ShardContents) -> Self {
        Self {
            accepted,
            phase: Phase::Counting(contents.list(Zone::Live)),
            totals: VerdictTotals::default(),
            remaining: ItemTotal::default(),
            items_examined: 0,
        }
    }

    pub fn is_sweeping(&self) -> bool {
        matches!(self.phase, Phase::Sweeping(_))
    }

    /// Starts the count again if one is under way. A count with a gap in it says nothing about the whole shard.
    pub fn restart_unfinished_count(&mut self, contents: &dyn ShardContents) {
        if matches!(self.phase, Phase::Counting(_)) {
            self.phase = Phase::Counting(contents.list(Zone::Live));
            self.totals = VerdictTotals::default();
        }
    }

    /// Stops moving orphans if that needs an approval. Call it when the shard has none.
    pub fn stop_if_approval_needed(&mut self, rules: &SweepRules) {
        if self.is_sweeping() && self.totals.needs_approval(&rules.spec) {
            self.phase = Phase::NeedsApproval;
        }
    }

    /// Does the work that needs no token: it counts, and then lets the sweep begin or expire.
    /// Returns true if there is more to count.
    pub fn background_step(
        &mut self,
        rules: &SweepRules,
        is_approved: bool,
        now: &ClockReading,
        limits: &StepLimits<'_>,
    ) -> Result<bool, Problem> {
        let snapshot_time = self.accepted.snapshot_time(now.wall);
        if let Phase::Counting(items) = &mut self.phase {
            let classifier = rules.classifier(&self.accepted.filter, snapshot_time, now);
            let has_ended = visit_items(items, limits, |item| {
                self.totals.add(item, classifier.verdict(item));
                self.items_examined += 1;
            })?;
            if !has_ended {
                return Ok(true);
            }
            self.remaining = self.totals.orphans;
            self.phase = if self.remaining.count == 0 { Phase::Swept } else { Phase::NeedsApproval };
        }

        let has_expired = now.wall.saturating_sub(snapshot_time) > to_nanos(self.max_snapshot_age(rules));
        let may_sweep = is_approved || !self.totals.needs_approval(&rules.spec);
        match self.phase {
            Phase::NeedsApproval | Phase::Sweeping(_) if has_expired => self.phase = Phase::Expired,
            Phase::NeedsApproval if may_sweep => self.phase = Phase::Sweeping(None),
            _ => {}
        }
        Ok(false)
    }

    /// The filter's lifetime counts from its publication, so the age that the snapshot had by then is added to it.
    fn max_snapshot_age(&self, rules: &SweepRules) -> Duration {
        let lifetime = (rules.spec.interval.0 * 2).max(MIN_FILTER_LIFETIME);
        lifetime + Duration::from_millis(self.accepted.publication.age_milliseconds)
    }

    /// Continues to move orphans to the trash, if the sweep is in that phase. Each item is classified again first.
    /// An item that cannot be moved does not stop the pass. Its problem goes into `last_problem`.
    pub fn move_orphans(
        &mut self,
        rules: &SweepRules,
        contents: &dyn ShardContents,
        trash: &mut Trash,
        now: &ClockReading,
        limits: &StepLimits<'_>,
        last_problem: &mut Option<Problem>,
    ) -> Result<WorkDone, Problem> {
        let mut done = WorkDone::default();
        let Phase::Sweeping(pass) = &mut self.phase else { return Ok(done) };
        let classifier = rules.classifier(&self.accepted.filter, self.accepted.snapshot_time(now.wall), now);
        let MovePass { items, batch } = pass.get_or_insert_with(|| MovePass {
            items: contents.list(Zone::Live),
            batch: batch_name(now.wall, &self.accepted.publication.session),
        });

        let has_ended = visit_items(items, limits, |item| {
            if self.remaining.count == 0 || classifier.verdict(item) != Verdict::Orphan {
                return;
            }
            match contents.move_to_trash(item, batch) {
                Ok(true) => {
                    done.removed += 1;
                    self.remaining.subtract(item);
                    trash.record_added(item, now.wall);
                }
                Ok(false) => {}
                Err(problem) => {
                    done.failed += 1;
                    *last_problem = Some(problem);
                }
            }
        })?;

        if has_ended || self.remaining.count == 0 {
            self.phase = Phase::Swept;
            self.remaining = ItemTotal::default();
        }
        Ok(done)
    }
}

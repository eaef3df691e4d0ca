//! The use of one filter on one shard: first the whole shard is counted, and only then is anything moved or deleted.
//!
//! ```text
//! counting ──► NeedsApproval ◄──► Sweeping ──► Swept
//!                    └─► Expired ◄──┘
//! ```
//!
//! A sweep that raises no [`Doubt`] needs no approval. One that finds no orphan passes straight to `Swept`.

use std::sync::Arc;
use std::time::Duration;

use gleaner_crds::conditions::Problem;

use crate::driver::retain::contents::{Item, ItemStream, ItemTotal, ShardContents, Zone, visit_items};
use crate::driver::retain::count::{Count, Findings};
use crate::driver::retain::evidence::Mismatch;
use crate::driver::retain::fetcher::AcceptedFilter;
use crate::driver::retain::relisting::RelistingHistory;
use crate::driver::retain::rules::{CountedFilter, SweepRules};
use crate::driver::retain::state_dir::batch_name;
use crate::driver::retain::trash::{Fate, Trash};
use crate::driver::retain::verdict::{Classifier, TrashVerdict};
use crate::driver::{StepLimits, WorkDone};
use crate::host::clock::{ClockReading, Nanos, to_nanos};
use crate::host::retained_keys::OtherShards;

/// A filter is used for two intervals from its cycle, or for this long if that is more.
const MIN_FILTER_LIFETIME: Duration = Duration::from_secs(86_400);
/// All that a filter has of the trash is restored if false positives explain that many hits with at most this chance.
const MAX_CHANCE_OF_FALSE_RELISTING: f64 = 1e-5;

/// Why a filter may move and delete nothing until a person approves.
pub enum Doubt {
    Mismatch(Mismatch),
    /// More than `maxRemovePercent` of the shard is not listed.
    TooMuchUnlisted,
    /// The listing has no key for the shard, so it would confirm the whole trash.
    EmptyListing,
}

/// How far a sweep has got since its count.
pub enum Phase {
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

/// One counted filter, and what has been done with it.
pub struct Sweep {
    pub filter: Arc<CountedFilter>,
    pub findings: Findings,
    pub doubt: Option<Doubt>,
    /// Whether the doubt may end by itself, once the node's other shards have been counted.
    pub is_waiting_for_other_shards: bool,
    pub phase: Phase,
    /// The orphans that have not been moved yet. A sweep never moves more orphans than it counted.
    pub remaining: ItemTotal,
    /// The part of the filter's keys that this shard should have.
    pub share_of_keys: f64,
    /// Whether the filter has more of the trash than false positives explain.
    pub has_relisted_items: bool,
    /// Whether the filter may confirm that an item in the trash is an orphan: it is recent, and not in doubt.
    is_trusted: bool,
}

impl Sweep {
    /// Concludes from a complete count. Call [`Self::weigh_evidence`] and [`Self::review`] before anything else.
    pub fn new(accepted: AcceptedFilter, count: Count, share_of_keys: f64) -> Self {
        let Count { findings, linked, .. } = count;
        let chance = findings.relisted.chance_of_false_positives(findings.evidence.false_positive_rate());
        Self {
            filter: Arc::new(CountedFilter { accepted, linked }),
            remaining: findings.totals.orphans,
            findings,
            doubt: None,
            is_waiting_for_other_shards: false,
            phase: Phase::NeedsApproval,
            share_of_keys,
            has_relisted_items: chance <= MAX_CHANCE_OF_FALSE_RELISTING,
            is_trusted: false,
        }
    }

    /// Decides whether the listing is in doubt, given the keys that the node's other shards hold.
    pub fn weigh_evidence(&mut self, rules: &SweepRules, other_shards: OtherShards) {
        self.findings.evidence.set_matched_elsewhere(other_shards.matched);
        let findings = &self.findings;
        let is_listing_empty = self.filter.accepted.filter.header.key_count == 0;
        let may_remove_all = rules.spec.max_remove_percent >= 100;
        self.doubt = match findings.evidence.mismatch(self.share_of_keys, rules.spec.max_missing_percent) {
            Some(mismatch) => Some(Doubt::Mismatch(mismatch)),
            None if findings.totals.needs_approval(&rules.spec) => Some(Doubt::TooMuchUnlisted),
            None if is_listing_empty && !may_remove_all && findings.relisted.lookups > 0 => Some(Doubt::EmptyListing),
            None => None,
        };
        let lacks_keys = matches!(self.doubt, Some(Doubt::Mismatch(Mismatch::MissingKeys { .. })));
        self.is_waiting_for_other_shards = lacks_keys && other_shards.is_count_awaited;
    }

    pub fn is_sweeping(&self) -> bool {
        matches!(self.phase, Phase::Sweeping(_))
    }

    /// Lets the sweep begin, stops it if its approval was withdrawn, or ends it if the filter has become too old.
    /// Returns true if that changes what may be deleted from the trash.
    pub fn review(&mut self, rules: &SweepRules, is_approved: bool, now: &ClockReading) -> bool {
        let snapshot_age = now.wall.saturating_sub(self.filter.accepted.snapshot_time(now.wall));
        let has_expired = snapshot_age > to_nanos(self.max_snapshot_age(rules));
        let is_believed = is_approved || self.doubt.is_none();
        let could_confirm_trash = self.findings.relisted.lookups > self.findings.relisted.hits;
        let has_work = self.remaining.count > 0 || could_confirm_trash;

        match self.phase {
            Phase::NeedsApproval if !has_work => self.phase = Phase::Swept,
            Phase::NeedsApproval | Phase::Sweeping(_) if has_expired => self.phase = Phase::Expired,
            Phase::NeedsApproval if is_believed && self.remaining.count == 0 => self.phase = Phase::Swept,
            Phase::NeedsApproval if is_believed => self.phase = Phase::Sweeping(None),
            Phase::Sweeping(_) if !is_believed => self.phase = Phase::NeedsApproval,
            Phase::Swept if !is_believed && could_confirm_trash && !has_expired => self.phase = Phase::NeedsApproval,
            _ => {}
        }

        let was_trusted = self.is_trusted;
        self.is_trusted = is_believed && !has_expired;
        self.is_trusted != was_trusted
    }

    /// The filter's lifetime counts from its publication, so the age that the snapshot had by then is added to it.
    fn max_snapshot_age(&self, rules: &SweepRules) -> Duration {
        let lifetime = (rules.spec.interval.0 * 2).max(MIN_FILTER_LIFETIME);
        lifetime + Duration::from_millis(self.filter.accepted.publication.age_milliseconds)
    }

    /// Decides what becomes of an item in the trash. This is the only place that lets one be deleted.
    /// An item that was moved there before `expiry_cutoff` has been there for `trashFor`.
    pub fn fate(
        &self,
        classifier: &Classifier<'_>,
        history: &RelistingHistory,
        item: &Item,
        expiry_cutoff: Nanos,
    ) -> Fate {
        match classifier.trash_verdict(item, &self.filter.linked) {
            TrashVerdict::Linked => Fate::Restore,
            TrashVerdict::Listed if self.has_relisted_items || history.is_surely_listed(item) => Fate::Restore,
            TrashVerdict::Listed | TrashVerdict::Pinned | TrashVerdict::NoKey => Fate::Hold,
            TrashVerdict::Unconfirmed => Fate::AwaitListing,
            TrashVerdict::Confirmed if !self.is_trusted => Fate::AwaitListing,
            TrashVerdict::Confirmed if item.touched >= expiry_cutoff => Fate::AwaitExpiry,
            TrashVerdict::Confirmed => Fate::Delete,
        }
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
        let classifier = rules.classifier(&self.filter.accepted, now);
        let MovePass { items, batch } = pass.get_or_insert_with(|| MovePass {
            items: contents.list(Zone::Live),
            batch: batch_name(now.wall, &self.filter.accepted.publication.session),
        });

        let has_ended = visit_items(items, limits, |item| {
            if self.remaining.count == 0 || !self.filter.is_orphan(&classifier, item) {
                return;
            }
            match contents.move_to_trash(item, batch) {
                Ok(true) => {
                    done.removed += 1;
                    done.trashed += 1;
                    self.remaining.subtract(item);
                    trash.record_added(item);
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

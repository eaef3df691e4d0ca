//! The three passes over a shard's trash: counting it, emptying it of what has expired, and restoring all of it.
//!
//! Each pass is spread over many short calls. An item has *expired* once it has been in the trash for `trashFor`.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;

use super::contents::{Item, ItemStream, ItemTotal, ShardContents, Zone, visit_items};
use crate::driver::{StepLimits, WorkDone};
use crate::host::clock::Nanos;

/// A trash that is not empty is counted at least this often. Another process may have restored from it, and a store
/// empties its own.
const MAX_COUNT_INTERVAL: Duration = Duration::from_secs(3600);
/// The shortest pause between counts while items keep expiring. Each item in the trash adds a millisecond to it.
const MIN_COUNT_INTERVAL: Duration = Duration::from_secs(1);

/// What is in the trash.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrashTotals {
    pub all: ItemTotal,
    /// The items that had expired when they were counted.
    pub expired: ItemTotal,
    /// When the oldest of the other items was moved to the trash.
    oldest_unexpired: Option<Nanos>,
}

impl TrashTotals {
    fn add(&mut self, item: &Item, expiry_cutoff: Nanos) {
        self.all.add(item);
        if item.touched < expiry_cutoff {
            self.expired.add(item);
        } else if self.oldest_unexpired.is_none_or(|oldest| item.touched < oldest) {
            self.oldest_unexpired = Some(item.touched);
        }
    }
}

/// How a restore went.
#[derive(Clone, Copy, Debug, Default)]
pub struct RestoreCounts {
    pub restored: u64,
    /// The items that stay in the trash. A directory that cannot be read counts as one.
    pub unrestored: u64,
}

struct CountPass {
    items: ItemStream,
    totals: TrashTotals,
}

struct RestorePass {
    items: ItemStream,
    counts: RestoreCounts,
}

/// What the agent knows of one shard's trash, and the passes over it that are under way.
///
/// Wherever a method takes an `expiry_cutoff`, an item that was moved to the trash before that time has expired.
#[derive(Default)]
pub struct Trash {
    /// The result of the last count, adjusted for what this agent has added and deleted since.
    pub totals: TrashTotals,
    /// `None` if a count is needed at once.
    last_counted: Option<Instant>,
    /// How long to leave between counts while items keep expiring.
    count_interval: Duration,
    count_pass: Option<CountPass>,
    emptying_pass: Option<ItemStream>,
    restore_pass: Option<RestorePass>,
}

impl Trash {
    /// Records that a sweep has moved `item` to the trash.
    pub fn record_added(&mut self, item: &Item, now: Nanos) {
        self.totals.all.add(item);
        self.totals.oldest_unexpired.get_or_insert(now);
        // A count that is under way may or may not see the item, so it has to start again.
        self.count_pass = None;
    }

    /// Asks for a new count if any item had expired. Call it after a job that may have deleted those.
    pub fn recount_if_any_expired(&mut self) {
        if self.totals.expired.count > 0 {
            self.last_counted = None;
        }
    }

    /// Continues the count, or starts one if it is due. Returns true if there is more to count.
    pub fn count_step(
        &mut self,
        contents: &dyn ShardContents,
        expiry_cutoff: Nanos,
        limits: &StepLimits<'_>,
    ) -> Result<bool, Problem> {
        if self.count_pass.is_none() && !self.is_count_due(expiry_cutoff) {
            return Ok(false);
        }
        let pass = self
            .count_pass
            .get_or_insert_with(|| CountPass { items: contents.list(Zone::Trash), totals: TrashTotals::default() });
        let has_ended = visit_items(&mut pass.items, limits, |item| pass.totals.add(item, expiry_cutoff))?;
        if !has_ended {
            return Ok(true);
        }

        self.totals = pass.totals;
        self.count_pass = None;
        self.last_counted = Some(Instant::now());
        let interval = MIN_COUNT_INTERVAL + Duration::from_millis(self.totals.all.count);
        self.count_interval = interval.min(MAX_COUNT_INTERVAL);
        Ok(false)
    }

    fn is_count_due(&self, expiry_cutoff: Nanos) -> bool {
        if self.emptying_pass.is_some() {
            return false;
        }
        let Some(last_counted) = self.last_counted else { return true };
        let since_count = last_counted.elapsed();

        // While some items are known to have expired, a job is waiting anyway, and newly expired ones can wait too.
        let has_newly_expired = self.totals.oldest_unexpired.is_some_and(|oldest| oldest < expiry_cutoff);
        if has_newly_expired && self.totals.expired.count == 0 && since_count > self.count_interval {
            return true;
        }
        self.totals.all.count > 0 && since_count > MAX_COUNT_INTERVAL
    }

    /// Continues to delete the expired items.
    /// An item that cannot be deleted does not stop the pass. Its problem goes into `last_problem`.
    pub fn empty_step(
        &mut self,
        contents: &dyn ShardContents,
        expiry_cutoff: Nanos,
        limits: &StepLimits<'_>,
        last_problem: &mut Option<Problem>,
    ) -> Result<WorkDone, Problem> {
        let mut done = WorkDone::default();
        self.count_pass = None;
        let items = self.emptying_pass.get_or_insert_with(|| contents.list(Zone::Trash));
        let has_ended = visit_items(items, limits, |item| {
            if item.touched >= expiry_cutoff {
                return;
            }
            match contents.delete_from_trash(item) {
                Ok(Some(freed_bytes)) => {
                    done.freed += freed_bytes;
                    self.totals.all.subtract(item);
                    self.totals.expired.subtract(item);
                }
                Ok(None) => {}
                Err(problem) => {
                    done.failed += 1;
                    *last_problem = Some(problem);
                }
            }
        })?;

        if has_ended || self.totals.expired.count == 0 {
            // An item that could not be deleted is tried again after the next count, and not at once.
            self.emptying_pass = None;
            self.totals.expired = ItemTotal::default();
            self.last_counted = Some(Instant::now());
        }
        Ok(done)
    }

    /// Continues to restore every item. Returns the counts once the restore has ended and is on the disk.
    pub fn restore_step(
        &mut self,
        contents: &dyn ShardContents,
        limits: &StepLimits<'_>,
    ) -> Result<Option<RestoreCounts>, Problem> {
        let pass = self
            .restore_pass
            .get_or_insert_with(|| RestorePass { items: contents.list(Zone::Trash), counts: RestoreCounts::default() });
        let result = visit_items(&mut pass.items, limits, |item| match contents.restore(item) {
            Ok(true) => pass.counts.restored += 1,
            Ok(false) | Err(_) => pass.counts.unrestored += 1,
        });
        let has_ended = match result {
            Ok(has_ended) => has_ended,
            // The next call goes on with whatever follows the part that cannot be read.
            Err(problem) => {
                tracing::warn!(why = problem.message, "cannot restore from the trash");
                pass.counts.unrestored += 1;
                false
            }
        };
        if !has_ended {
            return Ok(None);
        }

        contents.sync_restored()?;
        let counts = pass.counts;
        // Whatever is left in the trash has to be counted afresh.
        *self = Self::default();
        Ok(Some(counts))
    }
}

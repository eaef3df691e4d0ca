//! The three passes over a shard's trash: counting it, carrying out each item's [`Fate`], and restoring all of it.
//!
//! Each pass is spread over many short calls.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;

use super::contents::{Item, ItemStream, ItemTotal, ShardContents, Zone, visit_items};
use crate::driver::{StepLimits, WorkDone};
use crate::host::clock::Nanos;

/// A trash that is not empty is counted at least this often, because another process may have restored from it.
const MAX_COUNT_INTERVAL: Duration = Duration::from_secs(3600);
/// The shortest pause between counts while items keep expiring. Each item in the trash adds a millisecond to it.
const MIN_COUNT_INTERVAL: Duration = Duration::from_secs(1);

/// What is to become of an item in the trash, as things stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// No trusted listing that is newer than its move to the trash has confirmed that it is an orphan.
    AwaitListing,
    /// It is confirmed as an orphan, but has not been in the trash for `trashFor`.
    AwaitExpiry,
    /// It may be needed, and stays where it is.
    Hold,
    /// It is needed, and goes back.
    Restore,
    Delete,
}

/// What is in the trash.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrashTotals {
    pub all: ItemTotal,
    pub held: ItemTotal,
    pub to_restore: ItemTotal,
    pub to_delete: ItemTotal,
    /// When the oldest of the items that wait only for `trashFor` was moved to the trash.
    oldest_unexpired: Option<Nanos>,
}

impl TrashTotals {
    /// How many items a job has to restore or delete.
    pub fn items_to_change(&self) -> u64 {
        self.to_restore.count + self.to_delete.count
    }

    fn add(&mut self, item: &Item, fate: Fate) {
        self.all.add(item);
        match fate {
            Fate::AwaitListing => {}
            Fate::AwaitExpiry => {
                self.oldest_unexpired =
                    Some(self.oldest_unexpired.map_or(item.touched, |oldest| oldest.min(item.touched)));
            }
            Fate::Hold => self.held.add(item),
            Fate::Restore => self.to_restore.add(item),
            Fate::Delete => self.to_delete.add(item),
        }
    }

    /// Restores an item, and returns whether it did. One that stays, as when its path is taken, counts as held.
    fn restore(&mut self, contents: &dyn ShardContents, item: &Item) -> Result<bool, Problem> {
        self.to_restore.subtract(item);
        let result = contents.restore(item);
        if result == Ok(true) {
            self.all.subtract(item);
        } else {
            self.held.add(item);
        }
        result
    }

    /// Deletes an item, and returns how many bytes that freed.
    fn delete(&mut self, contents: &dyn ShardContents, item: &Item) -> Result<u64, Problem> {
        let Some(freed_bytes) = contents.delete_from_trash(item)? else { return Ok(0) };
        self.all.subtract(item);
        self.to_delete.subtract(item);
        Ok(freed_bytes)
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
#[derive(Default)]
pub struct Trash {
    /// The result of the last count, adjusted for what this agent has moved and deleted since.
    pub totals: TrashTotals,
    /// `None` if a count is needed at once.
    last_counted: Option<Instant>,
    /// How long to leave between counts while items keep expiring.
    count_interval: Duration,
    count_pass: Option<CountPass>,
    job_pass: Option<ItemStream>,
    restore_pass: Option<RestorePass>,
}

impl Trash {
    /// Records that a sweep has moved `item` to the trash.
    pub fn record_added(&mut self, item: &Item) {
        self.totals.all.add(item);
        // A count that is under way may or may not see the item, so it has to start again.
        self.count_pass = None;
    }

    /// Forgets the items' fates and counts again. Call it when the filter, or the trust in it, has changed.
    pub fn reconsider(&mut self) {
        self.totals = TrashTotals { all: self.totals.all, ..TrashTotals::default() };
        self.last_counted = None;
        self.count_pass = None;
        self.job_pass = None;
        // A restore that was called off must not be resumed later, since it would miss what has been swept meanwhile.
        self.restore_pass = None;
    }

    /// Whether [`Self::totals`] is from a complete count with the present filter.
    pub fn is_counted(&self) -> bool {
        self.last_counted.is_some()
    }

    /// Continues the count, or starts one if it is due. Returns true if there is more to count.
    /// An item that was moved to the trash before `expiry_cutoff` has been there for `trashFor`.
    pub fn count_step(
        &mut self,
        contents: &dyn ShardContents,
        fate_of: &dyn Fn(&Item) -> Fate,
        expiry_cutoff: Nanos,
        limits: &StepLimits<'_>,
    ) -> Result<bool, Problem> {
        if self.count_pass.is_none() && !self.is_count_due(expiry_cutoff) {
            return Ok(false);
        }
        let pass = self
            .count_pass
            .get_or_insert_with(|| CountPass { items: contents.list(Zone::Trash), totals: TrashTotals::default() });
        let has_ended = visit_items(&mut pass.items, limits, |item| {
            let mut fate = fate_of(item);
            // A job would be wasted on an item whose path has been taken.
            if fate == Fate::Restore && contents.can_restore(item) == Ok(false) {
                fate = Fate::Hold;
            }
            pass.totals.add(item, fate);
        })?;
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
        if self.job_pass.is_some() {
            return false;
        }
        let Some(last_counted) = self.last_counted else { return true };
        let since_count = last_counted.elapsed();

        // While a job is waiting anyway, newly expired items can wait too.
        let has_newly_expired = self.totals.oldest_unexpired.is_some_and(|oldest| oldest < expiry_cutoff);
        if has_newly_expired && self.totals.items_to_change() == 0 && since_count > self.count_interval {
            return true;
        }
        self.totals.all.count > 0 && since_count > MAX_COUNT_INTERVAL
    }

    /// Continues to restore and delete items. Each one's fate is decided again just before.
    /// An item that cannot be changed does not stop the pass. Its problem goes into `last_problem`.
    pub fn job_step(
        &mut self,
        contents: &dyn ShardContents,
        fate_of: &dyn Fn(&Item) -> Fate,
        limits: &StepLimits<'_>,
        last_problem: &mut Option<Problem>,
    ) -> Result<WorkDone, Problem> {
        let mut done = WorkDone::default();
        let mut has_restored = false;
        self.count_pass = None;
        let totals = &mut self.totals;
        let items = self.job_pass.get_or_insert_with(|| contents.list(Zone::Trash));
        let has_ended = visit_items(items, limits, |item| {
            let result = match fate_of(item) {
                Fate::Restore => totals.restore(contents, item).map(|is_restored| has_restored |= is_restored),
                Fate::Delete => totals.delete(contents, item).map(|freed_bytes| done.freed += freed_bytes),
                Fate::AwaitListing | Fate::AwaitExpiry | Fate::Hold => Ok(()),
            };
            if let Err(problem) = result {
                done.failed += 1;
                *last_problem = Some(problem);
            }
        })?;
        if has_restored {
            contents.sync_restored()?;
        }

        if has_ended || self.totals.items_to_change() == 0 {
            // An item that could not be changed is tried again after the next count, and not at once.
            self.job_pass = None;
            self.totals.to_restore = ItemTotal::default();
            self.totals.to_delete = ItemTotal::default();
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

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::atomic::{AtomicU32, Ordering};

    use gleaner_crds::shard::Pins;
    use gleaner_e2e::files;
    use tempfile::TempDir;

    use super::*;
    use crate::driver::retain::files::DirectoryFiles;
    use crate::driver::retain::restore::open_shard_dir;

    /// A shard whose trash has these files, each named by its batch and its old path.
    fn shard_with_trash(names: &[&str]) -> (TempDir, DirectoryFiles) {
        let dir = tempfile::tempdir().unwrap();
        for name in names {
            files::write(dir.path().join(".gleaner-retain/trash-v1").join(name), 1, 0);
        }
        let shard_dir = open_shard_dir(dir.path(), "/".as_ref()).unwrap();
        (dir, DirectoryFiles::new(shard_dir, Pins::default()))
    }

    fn limits(may_continue: &(dyn Fn() -> bool + Sync)) -> StepLimits<'_> {
        StepLimits {
            deadline: Instant::now() + Duration::from_secs(600),
            threads: 1,
            winding_down: false,
            may_continue,
        }
    }

    #[test]
    fn a_restore_after_one_that_was_called_off_also_finds_what_was_swept_in_between() {
        let (dir, contents) = shard_with_trash(&["1-first/a"]);
        let mut trash = Trash::default();
        // Three pieces of work are enough to read the names of the batches.
        let pieces = AtomicU32::new(0);
        let stops_early = || pieces.fetch_add(1, Ordering::Relaxed) < 3;
        assert!(trash.restore_step(&contents, &limits(&stops_early)).unwrap().is_none());

        trash.reconsider();
        files::write(dir.path().join(".gleaner-retain/trash-v1/2-second/b"), 1, 0);
        trash.restore_step(&contents, &limits(&|| true)).unwrap().unwrap();
        assert_eq!(files::list(dir.path()), files::names(["a", "b"]));
    }

    #[test]
    fn an_item_whose_path_is_taken_is_held_and_asks_for_no_job() {
        let (dir, contents) = shard_with_trash(&["1-first/taken", "1-first/free"]);
        fs::write(dir.path().join("taken"), "newer").unwrap();
        let mut trash = Trash::default();
        trash.count_step(&contents, &|_| Fate::Restore, 0, &limits(&|| true)).unwrap();
        assert_eq!((trash.totals.held.count, trash.totals.to_restore.count), (1, 1));
    }
}

//! A shard's trash: counting it, restoring it, and emptying it of what has been there long enough.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;

use super::contents::{Item, Items, ShardContents, Zone};
use super::verdict::Sum;
use crate::driver::{StepLimits, WorkDone};
use crate::host::clock::Nanos;

/// Someone else may have restored from it, and a store empties its own.
const COUNT_EVERY: Duration = Duration::from_secs(3600);

/// Calls `each` for the items of a pass until the permit ends, and says whether the pass has.
pub fn advance(items: &mut Items, step_limits: &StepLimits<'_>, mut each: impl FnMut(&Item)) -> Result<bool, Problem> {
    while step_limits.allows_more() {
        let Some(found) = items.next() else { return Ok(true) };
        found?.iter().for_each(&mut each);
    }
    Ok(false)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    pub all: Sum,
    /// What had been there long enough when it was counted.
    pub due: Sum,
    /// When the oldest of the rest got there.
    next: Option<Nanos>,
}

#[derive(Default)]
pub struct Trash {
    pub contents: Contents,
    counted: Option<Instant>,
    /// How long to leave between counts while more and more falls due.
    rest: Duration,
    counting: Option<(Items, Contents)>,
    emptying: Option<Items>,
    /// With how many have been restored, and how many could not be.
    restoring: Option<(Items, [u64; 2])>,
}

impl Trash {
    pub fn added(&mut self, item: &Item, now: Nanos) {
        self.contents.all.add(item);
        self.contents.next.get_or_insert(now);
        self.counting = None;
    }

    /// After a job that may have emptied it.
    pub fn recount(&mut self) {
        self.counted.take_if(|_| self.contents.due.files > 0);
    }

    /// Goes on with a count, if one is needed, and says whether there is more of it. What came before `due_before` is due.
    pub fn count(
        &mut self,
        shard: &dyn ShardContents,
        due_before: Nanos,
        step_limits: &StepLimits<'_>,
    ) -> Result<bool, Problem> {
        let Contents { all, due, next } = self.contents;
        let ripened = due.files == 0 && next.is_some_and(|next| next < due_before);
        let is_stale = |counted: Instant| {
            (ripened && counted.elapsed() > self.rest) || (all.files > 0 && counted.elapsed() > COUNT_EVERY)
        };
        if self.counting.is_none() && (self.emptying.is_some() || !self.counted.is_none_or(is_stale)) {
            return Ok(false);
        }
        let (items, contents) = self.counting.get_or_insert_with(|| (shard.list(Zone::Trash), Contents::default()));
        let finished = advance(items, step_limits, |item| {
            contents.all.add(item);
            match item.touched < due_before {
                true => contents.due.add(item),
                false => contents.next = Some(contents.next.map_or(item.touched, |next| next.min(item.touched))),
            }
        })?;
        if finished {
            (self.contents, self.counted) = (*contents, Some(Instant::now()));
            self.rest = Duration::from_millis(1000 + contents.all.files).min(COUNT_EVERY);
            self.counting = None;
        }
        Ok(!finished)
    }

    pub fn empty(
        &mut self,
        shard: &dyn ShardContents,
        due_before: Nanos,
        step_limits: &StepLimits<'_>,
        done: &mut WorkDone,
        failure: &mut Option<Problem>,
    ) -> Result<(), Problem> {
        self.counting = None;
        let contents = &mut self.contents;
        let finished = advance(self.emptying.get_or_insert_with(|| shard.list(Zone::Trash)), step_limits, |item| {
            match (item.touched < due_before).then(|| shard.destroy(item)) {
                Some(Ok(Some(freed))) => {
                    done.freed += freed;
                    [&mut contents.all, &mut contents.due].into_iter().for_each(|sum| sum.take(item));
                }
                Some(Err(note)) => (done.failed, *failure) = (done.failed + 1, Some(note)),
                _ => {}
            }
        })?;
        if finished || contents.due.files == 0 {
            // What would not go is tried again after the next count, and not at once.
            (self.emptying, self.contents.due, self.counted) = (None, Sum::default(), Some(Instant::now()));
        }
        Ok(())
    }

    /// Goes on restoring everything. At the end, says how many items were restored and how many stay in the trash.
    pub fn restore(
        &mut self,
        shard: &dyn ShardContents,
        step_limits: &StepLimits<'_>,
    ) -> Result<Option<[u64; 2]>, Problem> {
        let (items, counts) = self.restoring.get_or_insert_with(|| (shard.list(Zone::Trash), [0; 2]));
        match advance(items, step_limits, |item| counts[usize::from(shard.restore(item) != Ok(true))] += 1) {
            Ok(true) => {}
            Ok(false) => return Ok(None),
            Err(unreadable) => {
                tracing::warn!(why = unreadable.message, "cannot restore from the trash");
                counts[1] += 1;
                return Ok(None);
            }
        }
        shard.keep_restored()?;
        let counts = *counts;
        *self = Self::default();
        Ok(Some(counts))
    }
}

//! What is wrong with a directory that works nonetheless.

use std::path::PathBuf;
use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::{Bytes, Span};

use super::rules::Judge;
use super::{DirectoryDriver, Outlook};

impl DirectoryDriver {
    pub(super) fn warnings(&self, outlook: &Outlook) -> Vec<Problem> {
        let undersized = self.eviction.max_size.and_then(|limit| self.working_set.advise(limit));
        [
            self.unreachable(outlook),
            self.clock_jump(),
            self.unreturned(),
            self.skipped(outlook),
            unrecognized(outlook),
            undersized,
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    fn unreachable(&self, Outlook { totals, plan, .. }: &Outlook) -> Option<Problem> {
        let message = if plan.size.unreachable {
            let (young, pinned) = (Bytes(totals.active), Bytes(totals.pinned));
            let rest = Bytes(totals.used.saturating_sub(totals.active + totals.pinned + totals.evictable.bytes));
            format!(
                "maxSize is {} and cannot be met: {young} is younger than minAge or in use, {pinned} is pinned and {rest} is not \
                 evictable. Raise maxSize or lower minAge",
                self.eviction.max_size?
            )
        } else if self.membership.demand().unreachable {
            format!(
                "the filesystem is over its limit, and removing all {} that may go would not get it under, so the cache is kept. \
                 Free space elsewhere or raise the limit",
                Bytes(totals.evictable.bytes)
            )
        } else {
            return None;
        };
        Some(Problem::new(Reason::TargetUnreachable, message))
    }

    fn clock_jump(&self) -> Option<Problem> {
        let (moment, age) = (self.host.clock.now(), self.eviction.max_age?);
        Judge::age_paused(&self.eviction, &moment).then(|| {
            let jump = Span(Duration::from_nanos(moment.error_within(age.0).unsigned_abs()));
            let message = format!("the clock jumped forward by {jump}, so eviction by age is paused for one maxAge. If the new time is right, restart the agent");
            Problem::new(Reason::ClockJumped, message)
        })
    }

    fn unreturned(&self) -> Option<Problem> {
        let (usage, missing) = (self.shard_dir.filesystem.usage(), self.shard_dir.filesystem.unreturned().bytes);
        let over = self.eviction.max_filesystem_percent.is_some_and(|limit| usage.above(limit));
        (over && missing > usage.capacity.bytes / 100).then(|| {
            let message = format!(
                "{} was evicted and has not come back: a snapshot, a reflink or a reader may hold it",
                Bytes(missing)
            );
            Problem::new(Reason::SpaceNotReturned, message)
        })
    }

    fn skipped(&self, Outlook { totals, .. }: &Outlook) -> Option<Problem> {
        let unreadable = example(&totals.unreadable_example)
            .map(|path| format!("{} could not be read, such as {path}", totals.unreadable));
        let stuck =
            self.failures.as_ref().map(|(count, example)| format!("{count} could not be removed, such as {example}"));
        let whole = example(&totals.obstructed_example)
            .map(|path| format!("{} cannot be removed whole, such as {path}", totals.obstructed));
        let parts: Vec<String> = unreadable.into_iter().chain(stuck.or(whole)).collect();
        (!parts.is_empty())
            .then(|| Problem::new(Reason::EntriesSkipped, format!("entries were passed over: {}", parts.join("; "))))
    }
}

fn unrecognized(Outlook { totals, .. }: &Outlook) -> Option<Problem> {
    // A stray file or two is not a tree that has outgrown its layout.
    let path = example(&totals.unrecognized_example).filter(|_| totals.unrecognized > totals.used / 100)?;
    let message = format!(
        "{} does not fit the layout and is left alone, such as {path}: check directory.layout",
        Bytes(totals.unrecognized)
    );
    Some(Problem::new(Reason::UnrecognizedData, message))
}

fn example(path: &Option<PathBuf>) -> Option<String> {
    path.as_ref().map(|path| path.display().to_string().chars().take(200).collect())
}

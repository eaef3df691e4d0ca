//! The problems that do not stop a directory shard from working. Each becomes a condition in the shard's status.

use std::path::Path;
use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::{Bytes, HumanDuration};
use rustix::io::Errno;

use super::inventory::Totals;
use super::recognition::Top;
use super::rules::is_age_eviction_paused;
use super::{CompletedSurvey, DirectoryDriver};

/// A path that a message gives as an example is cut to this length.
const MAX_EXAMPLE_CHARS: usize = 200;

impl DirectoryDriver {
    pub(super) fn warnings(&self, survey: &CompletedSurvey) -> Vec<Problem> {
        let warnings = [
            // These two come first, because either can be why the target is out of reach.
            self.wrong_layout(&survey.totals),
            self.open_check_refused(&survey.totals),
            self.target_unreachable(survey),
            self.clock_jumped(),
            self.space_not_returned(),
            self.entries_skipped(&survey.totals),
            unrecognized_data(&survey.totals),
            self.eviction.max_size.and_then(|max_size| self.working_set.undersized_warning(max_size)),
        ];
        warnings.into_iter().flatten().collect()
    }

    fn wrong_layout(&self, totals: &Totals) -> Option<Problem> {
        let (dir, recognized) = totals.known_tree_example.as_ref()?;
        let found = self.cache.root.path.join(dir);
        let found = found.components().as_path();
        let subject = match recognized.top {
            Top::LevelsUp(0) | Top::MayBeShared => format!("{} is", shorten(found)),
            Top::LevelsUp(_) | Top::AboveDomain | Top::Unknown => format!("{} is, or is part of,", shorten(found)),
        };
        let size = Bytes(totals.known_tree_bytes);
        let extent = match totals.known_tree_count {
            1 => format!("Its {size} is left alone"),
            count => format!("In all, {count} directories of well-known tools, with {size}, are left alone"),
        };
        let message = format!(
            "{subject} {}, which this shard would break: {}. {extent}. `gleaner-agent scan {}` lists the caches there",
            recognized.tree.description,
            recognized.tree.remedy.advice(),
            shorten(&self.cache.root.path),
        );
        Some(Problem::new(Reason::WrongLayout, message))
    }

    fn open_check_refused(&self, totals: &Totals) -> Option<Problem> {
        let path = shorten(totals.unchecked_example.as_ref()?);
        let cause = self.cache.probe.last_refusal().unwrap_or(Errno::OPNOTSUPP);
        let message = format!(
            "{} entries are kept because the kernel refuses to say whether they are open ({cause}), such as {path}. \
             Give the agent CAP_LEASE and CAP_DAC_OVERRIDE, or set directory.evictUnchecked",
            totals.unchecked_count
        );
        Some(Problem::new(Reason::OpenCheckRefused, message))
    }

    fn target_unreachable(&self, survey: &CompletedSurvey) -> Option<Problem> {
        let totals = &survey.totals;
        let message = if survey.plan.size_excess.is_target_unreachable {
            let max_size = self.eviction.max_size?;
            let young = Bytes(totals.young_or_in_use_bytes);
            let pinned = Bytes(totals.pinned_bytes);
            let rest = Bytes(totals.used_bytes.saturating_sub(totals.protected_bytes() + totals.evictable.bytes));
            format!(
                "maxSize is {max_size} and cannot be met: {young} is younger than minAge or in use, {pinned} is pinned \
                 and {rest} is not evictable. Raise maxSize or lower minAge"
            )
        } else if self.filesystem_share.demand().unreachable {
            let evictable = Bytes(totals.evictable.bytes);
            format!(
                "the filesystem is over its limit, and removing all {evictable} that may go would not get it under, \
                 so the cache is kept. Free space elsewhere or raise the limit"
            )
        } else {
            return None;
        };
        Some(Problem::new(Reason::TargetUnreachable, message))
    }

    fn clock_jumped(&self) -> Option<Problem> {
        let moment = self.host.clock.now();
        let max_age = self.eviction.max_age?;
        if !is_age_eviction_paused(&self.eviction, &moment) {
            return None;
        }
        let jump = HumanDuration(Duration::from_nanos(moment.forward_jumps_within(max_age.0).unsigned_abs()));
        let message = format!(
            "the clock jumped forward by {jump}, so eviction by age is paused for one maxAge. \
             If the new time is right, restart the agent"
        );
        Some(Problem::new(Reason::ClockJumped, message))
    }

    fn space_not_returned(&self) -> Option<Problem> {
        let usage = self.shard_dir.filesystem.usage();
        let missing = Bytes(self.shard_dir.filesystem.pending_free().bytes);
        let is_over_limit = self.eviction.max_filesystem_percent.is_some_and(|limit| usage.is_above_percent(limit));
        let one_percent_of_filesystem = usage.capacity.bytes / 100;
        if !is_over_limit || missing.0 <= one_percent_of_filesystem {
            return None;
        }
        let message =
            format!("{missing} was evicted and has not come back: a snapshot, a reflink or a reader may hold it");
        Some(Problem::new(Reason::SpaceNotReturned, message))
    }

    fn entries_skipped(&self, totals: &Totals) -> Option<Problem> {
        let mut parts = Vec::new();
        if let Some(path) = &totals.unreadable_example {
            parts.push(format!("{} could not be read, such as {}", totals.unreadable_count, shorten(path)));
        }
        // Surveys count a failed removal as obstructed too, so only one of the two is reported.
        if let Some(failures) = &self.failures {
            parts.push(format!("{} could not be removed, such as {}", failures.count, failures.example));
        } else if let Some(path) = &totals.obstructed_example {
            parts.push(format!("{} cannot be removed whole, such as {}", totals.obstructed_count, shorten(path)));
        }

        if parts.is_empty() {
            return None;
        }
        Some(Problem::new(Reason::EntriesSkipped, format!("entries were passed over: {}", parts.join("; "))))
    }
}

fn unrecognized_data(totals: &Totals) -> Option<Problem> {
    // A stray file or two does not mean that the layout is the wrong one.
    let one_percent_of_shard = totals.used_bytes / 100;
    if totals.unrecognized_bytes <= one_percent_of_shard {
        return None;
    }
    let size = Bytes(totals.unrecognized_bytes);
    let path = shorten(totals.unrecognized_example.as_ref()?);
    let message = format!(
        "{size} does not fit the layout and is left alone, such as {path}: check directory.layout and path against `gleaner-agent scan`"
    );
    Some(Problem::new(Reason::UnrecognizedData, message))
}

fn shorten(path: &Path) -> String {
    path.display().to_string().chars().take(MAX_EXAMPLE_CHARS).collect()
}

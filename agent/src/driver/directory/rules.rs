//! The verdict on one entry. A survey, a job and a dry run all ask this same function.

use std::time::Duration;

use gleaner_crds::shard::Eviction;

use super::entry::{Entry, Form, Hold, Key};
use crate::driver::listing::Verdict;
use crate::host::clock::{Moment, Nanos, nanos};

/// A partial download that has not grown for this long is abandoned.
const STILL_GROWING: Duration = Duration::from_secs(3600);
/// Smaller jumps of the clock are allowed for. After a larger one, no age is believed.
const PAUSING_JUMP: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug)]
pub struct Judge {
    pub now: Nanos,
    /// What was touched after this is protected.
    pub young_after: Nanos,
    growing_after: Nanos,
    expired_before: Option<Nanos>,
    /// With no limit in the policy, not even leftovers go.
    evicts: bool,
    /// Entries up to these keys go, to meet `maxSize` and the filesystem's limit.
    pub size_cut: Option<Key>,
    pub space_cut: Option<Key>,
}

impl Judge {
    pub fn new(eviction: &Eviction, moment: &Moment) -> Self {
        // With no minAge, a stamp that is a tick or a layout's slack ahead of the clock protects nothing either.
        let young_after = if eviction.min_age.0.is_zero() { Nanos::MAX } else { moment.ago(eviction.min_age.0) };
        Self {
            now: moment.wall,
            young_after,
            growing_after: moment.ago(STILL_GROWING),
            expired_before: eviction
                .max_age
                .filter(|_| !Self::age_paused(eviction, moment))
                .map(|age| moment.ago(age.0)),
            evicts: eviction.has_limit(),
            size_cut: None,
            space_cut: None,
        }
    }

    pub fn age_paused(eviction: &Eviction, moment: &Moment) -> bool {
        eviction.max_age.is_some_and(|age| moment.error_within(age.0) > nanos(PAUSING_JUMP))
    }

    /// Takes the more careful of this judge's times and a later one's, so that a job removes
    /// nothing that its survey did not count on, whatever the clock has done since.
    pub fn tempered(self, later: Self) -> Self {
        Self {
            now: later.now,
            young_after: self.young_after.min(later.young_after),
            growing_after: self.growing_after.min(later.growing_after),
            expired_before: self.expired_before.min(later.expired_before),
            ..self
        }
    }

    pub fn is_growing(&self, modified: Nanos) -> bool {
        modified > self.growing_after
    }

    pub fn verdict(&self, entry: &Entry) -> Verdict {
        let within = |cut: Option<Key>| cut.is_some_and(|cut| entry.key() <= cut);
        match (entry.hold, entry.form) {
            (Some(Hold::Pinned), _) => Verdict::Pinned,
            (Some(Hold::Obstructed), _) => Verdict::Obstructed,
            (Some(Hold::InUse), _) => Verdict::InUse,
            (None, Form::Trash) if self.evicts => Verdict::Abandoned,
            _ if entry.touched > self.young_after => Verdict::Young,
            (None, Form::Partial) if self.is_growing(entry.modified) => Verdict::InUse,
            (None, Form::Partial | Form::Orphan) if self.evicts => Verdict::Abandoned,
            _ if self.expired_before.is_some_and(|limit| entry.last_use() < limit) => Verdict::Expired,
            _ if within(self.size_cut) => Verdict::OverSize,
            _ if within(self.space_cut) => Verdict::FilesystemFull,
            _ => Verdict::WithinLimits,
        }
    }
}

//! The verdict on one entry. A survey, a job and a dry run all ask this same function.

use std::time::Duration;

use gleaner_crds::shard::Eviction;

use super::entry::{Entry, Form, Hold, Key};
use crate::host::clock::{Moment, Nanos, nanos};

/// A partial download that has not grown for this long is abandoned.
const STILL_GROWING: Duration = Duration::from_secs(3600);
/// Smaller jumps of the clock are allowed for. After a larger one, no age is believed.
const PAUSING_JUMP: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub enum Reason {
    Expired,
    OverSize,
    FilesystemFull,
    Abandoned,
    WithinLimits,
    Young,
    InUse,
    Pinned,
    Obstructed,
    Layout,
    Unrecognized,
    OtherMount,
    Unreadable,
}

impl Reason {
    pub fn removes(self) -> bool {
        self <= Self::Abandoned
    }

    pub fn explanation(self) -> &'static str {
        match self {
            Self::Expired => "unused for longer than maxAge",
            Self::OverSize => "least recently used, and the shard is over maxSize",
            Self::FilesystemFull => "least recently used, and the filesystem is over its limit",
            Self::Abandoned => "left over from a download or a removal",
            Self::WithinLimits => "within the limits",
            Self::Young => "arrived or used within minAge",
            Self::InUse => "open, mapped or still growing",
            Self::Pinned => "pinned",
            Self::Obstructed => "cannot be removed whole",
            Self::Layout => "not an entry: a lock, a link or the owner's own file",
            Self::Unrecognized => "does not fit the layout",
            Self::OtherMount => "on another mount",
            Self::Unreadable => "cannot be read",
        }
    }
}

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

    pub fn verdict(&self, entry: &Entry) -> Reason {
        let within = |cut: Option<Key>| cut.is_some_and(|cut| entry.key() <= cut);
        match (entry.hold, entry.form) {
            (Some(Hold::Pinned), _) => Reason::Pinned,
            (Some(Hold::Obstructed), _) => Reason::Obstructed,
            (Some(Hold::InUse), _) => Reason::InUse,
            (None, Form::Trash) if self.evicts => Reason::Abandoned,
            _ if entry.touched > self.young_after => Reason::Young,
            (None, Form::Partial) if self.is_growing(entry.modified) => Reason::InUse,
            (None, Form::Partial | Form::Orphan) if self.evicts => Reason::Abandoned,
            _ if self.expired_before.is_some_and(|limit| entry.last_use() < limit) => Reason::Expired,
            _ if within(self.size_cut) => Reason::OverSize,
            _ if within(self.space_cut) => Reason::FilesystemFull,
            _ => Reason::WithinLimits,
        }
    }
}

//! Decides whether one entry is removed or kept. Surveys, jobs and dry runs all ask [`EvictionRules::verdict`].

use std::time::Duration;

use gleaner_crds::shard::Eviction;

use super::entry::{Entry, EntryKind, EvictionKey, KeepReason};
use crate::driver::listing::Verdict;
use crate::host::clock::{ClockReading, Nanos, to_nanos};

/// A partial download that has not grown for this long is abandoned.
const MAX_DOWNLOAD_IDLE_TIME: Duration = Duration::from_secs(3600);
/// A writer may be this long between making sure that a directory exists and creating a file in it.
const MAX_WRITER_PAUSE: Duration = Duration::from_secs(60);
/// Ages are corrected for a jump of the clock up to this size. After a larger one, eviction by age is paused.
const MAX_CORRECTED_CLOCK_JUMP: Duration = Duration::from_secs(86_400);

/// A shard's limits, turned into timestamps and cutoffs that an entry can be compared with.
#[derive(Clone, Copy, Debug)]
pub struct EvictionRules {
    /// The wall clock when the rules were made.
    pub now: Nanos,
    /// An entry with any activity after this is younger than `minAge`.
    young_after: Nanos,
    /// A partial download that was written after this is still growing.
    growing_after: Nanos,
    /// A directory with any sign of a writer after this may be about to get a file.
    writer_near_after: Nanos,
    /// An entry last used before this is older than `maxAge`. It is `None` if nothing is evicted by age.
    expired_before: Option<Nanos>,
    /// With no limit in the policy, not even leftovers are removed.
    has_limit: bool,
    /// Entries up to and including this key go to meet `maxSize`. The plan sets it.
    pub max_size_cutoff: Option<EvictionKey>,
    /// Entries up to and including this key go to meet the filesystem's limits. The plan sets it.
    pub filesystem_cutoff: Option<EvictionKey>,
}

impl EvictionRules {
    /// The age limits of `eviction` as they apply at `moment`, with no cutoffs.
    pub fn new(eviction: &Eviction, moment: &ClockReading) -> Self {
        // With no minAge nothing is young, not even a timestamp that is a tick or a layout's slack ahead of the clock.
        let young_after =
            if eviction.min_age.0.is_zero() { Nanos::MAX } else { moment.cutoff_for_age(eviction.min_age.0) };
        let max_age = if is_age_eviction_paused(eviction, moment) { None } else { eviction.max_age };
        Self {
            now: moment.wall,
            young_after,
            growing_after: moment.cutoff_for_age(MAX_DOWNLOAD_IDLE_TIME),
            writer_near_after: moment.cutoff_for_age(MAX_WRITER_PAUSE),
            expired_before: max_age.map(|age| moment.cutoff_for_age(age.0)),
            has_limit: eviction.has_limit(),
            max_size_cutoff: None,
            filesystem_cutoff: None,
        }
    }

    /// Takes each age limit from these rules or from `later` ones, whichever keeps more. A job then removes nothing
    /// that its survey did not count on, whatever the clock has done since.
    pub fn with_safer_age_limits(self, later: Self) -> Self {
        Self {
            now: later.now,
            young_after: self.young_after.min(later.young_after),
            growing_after: self.growing_after.min(later.growing_after),
            writer_near_after: self.writer_near_after.min(later.writer_near_after),
            // `None` is the minimum, so nothing expires if either has paused eviction by age.
            expired_before: self.expired_before.min(later.expired_before),
            ..self
        }
    }

    /// Whether `minAge` protects something that was last read, written or created at this time.
    pub fn is_young(&self, last_activity: Nanos) -> bool {
        last_activity > self.young_after
    }

    /// Whether a partial download that was last written at this time may still be completed.
    pub fn is_growing(&self, last_modified: Nanos) -> bool {
        last_modified > self.growing_after
    }

    /// Whether a directory that was changed at this time, or whose files were used then, may have a writer in it.
    pub fn may_have_writer(&self, last_sign: Nanos) -> bool {
        last_sign > self.writer_near_after
    }

    /// Says whether the entry is removed or kept, and why. The first rule that applies decides.
    pub fn verdict(&self, entry: &Entry) -> Verdict {
        match entry.keep_reason {
            Some(KeepReason::Pinned) => return Verdict::Pinned,
            Some(KeepReason::KnownTree) => return Verdict::KnownTree,
            Some(KeepReason::Obstructed) => return Verdict::Obstructed,
            Some(KeepReason::Unchecked) => return Verdict::Unchecked,
            Some(KeepReason::InUse) => return Verdict::InUse,
            None => {}
        }

        // A trashed tree is already out of its owner's view, so minAge does not apply to it.
        if entry.kind == EntryKind::TrashedTree && self.has_limit {
            return Verdict::Abandoned;
        }
        if self.is_young(entry.last_activity) {
            return Verdict::Young;
        }
        if entry.kind == EntryKind::PartialDownload && self.is_growing(entry.last_modified) {
            return Verdict::InUse;
        }
        if entry.kind == EntryKind::EmptyDir && self.may_have_writer(entry.last_modified) {
            return Verdict::Young;
        }
        if entry.kind == EntryKind::EmptyDir && self.has_limit {
            return Verdict::Emptied;
        }

        let is_leftover = matches!(entry.kind, EntryKind::PartialDownload | EntryKind::UnreferencedBlob);
        let is_within = |cutoff: Option<EvictionKey>| cutoff.is_some_and(|cutoff| entry.eviction_key() <= cutoff);
        if is_leftover && self.has_limit {
            Verdict::Abandoned
        } else if self.expired_before.is_some_and(|limit| entry.last_use() < limit) {
            Verdict::Expired
        } else if is_within(self.max_size_cutoff) {
            Verdict::OverSize
        } else if is_within(self.filesystem_cutoff) {
            Verdict::FilesystemFull
        } else {
            Verdict::WithinLimits
        }
    }
}

/// Whether the clock has jumped so far forward within the last `maxAge` that no entry's age can be believed.
pub fn is_age_eviction_paused(eviction: &Eviction, moment: &ClockReading) -> bool {
    eviction.max_age.is_some_and(|age| moment.forward_jumps_within(age.0) > to_nanos(MAX_CORRECTED_CLOCK_JUMP))
}

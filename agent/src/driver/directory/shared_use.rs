//! Decides which trees a shared file shows the use of.
//!
//! Several trees can reach one file, by hard links or by links to a shared blob. A read of that file does not say
//! through which tree it was made. So the file counts only for the sharer whose *own* files were used last. Idle
//! sharers can then go, and the file's data stays for as long as someone reads it.
//!
//! If no sharer's own files were used lately, any of them may be the one in use. The file then keeps them all for as
//! long as it is open or younger than `minAge`.
//!
//! Only a whole survey shows who the sharers are. Each scan therefore goes by the previous survey's [`Sharers`], and a
//! survey is repeated if its own findings would have changed an answer. A file that is not known counts for every tree.

use std::collections::HashMap;

use super::entry::Entry;
use crate::host::clock::Nanos;
use crate::host::stat::FileId;

/// The most shared files that one survey remembers.
pub const MAX_SHARED_FILES: usize = 50_000;

/// A sharer whose own files were used within this time (two days) is taken to be in use. `relatime` can be a day late.
const MAX_PAUSE_IN_USE: Nanos = 2 * 86_400_000_000_000;

/// For each file that several trees share, what is known of the tree that was used last.
#[derive(Debug, Default)]
pub struct Sharers {
    latest: HashMap<FileId, LatestSharer>,
}

#[derive(Debug)]
struct LatestSharer {
    own_use: Nanos,
    is_in_use: bool,
    /// A read of the file up to this time can have been part of a sharer's use of its own files.
    explains_reads_until: Nanos,
}

/// What a shared file does for one of the trees that reach it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credit {
    /// The file counts as one of the tree's own.
    Use,
    /// The file keeps the tree while it is open or young, and does not move it in the eviction order.
    Protection,
    Nothing,
}

impl Sharers {
    /// What the file does for a tree whose own files were last used at `own_use`, if it has any.
    pub fn credit(&self, file: FileId, own_use: Option<Nanos>) -> Credit {
        match own_use.zip(self.latest.get(&file)) {
            Some((own_use, latest)) if own_use < latest.own_use && latest.is_in_use => Credit::Nothing,
            Some((own_use, latest)) if own_use < latest.own_use => Credit::Protection,
            _ => Credit::Use,
        }
    }

    /// Whether one of the sharers used its own files at about the time that `file` was last used.
    pub fn explains_use_of(&self, file: &Entry) -> bool {
        self.latest.get(&file.id).is_some_and(|latest| file.last_use() <= latest.explains_reads_until)
    }
}

/// What a survey has seen of the shared files so far.
#[derive(Debug, Default)]
pub struct SharersSurvey {
    by_file: HashMap<FileId, Sightings>,
}

/// The own uses of the trees in which one file was seen.
#[derive(Debug)]
struct Sightings {
    earliest: Nanos,
    /// A tree with no files of its own counts here with the use of the shared file.
    latest: Nanos,
    /// The latest among the trees that have files of their own.
    latest_own: Nanos,
    /// The earliest among the trees that the file was counted for, and that it made more recent or kept.
    earliest_affected: Nanos,
    /// The latest among the trees that the file was not counted for.
    latest_denied: Option<Nanos>,
}

impl SharersSurvey {
    /// Notes that `tree`, which has been measured without its shared files, reaches `file`.
    pub fn record(&mut self, file: &Entry, tree: &Entry, is_counted: bool) {
        if self.by_file.len() >= MAX_SHARED_FILES && !self.by_file.contains_key(&file.id) {
            return;
        }
        let sightings = self.by_file.entry(file.id).or_insert(Sightings {
            earliest: Nanos::MAX,
            latest: Nanos::MIN,
            latest_own: Nanos::MIN,
            earliest_affected: Nanos::MAX,
            latest_denied: None,
        });
        let Some(own_use) = tree.recorded_use else {
            sightings.latest = sightings.latest.max(file.last_use());
            return;
        };
        sightings.earliest = sightings.earliest.min(own_use);
        sightings.latest = sightings.latest.max(own_use);
        sightings.latest_own = sightings.latest_own.max(own_use);

        let has_effect = file.recorded_use > tree.recorded_use
            || file.last_activity > tree.last_activity
            || file.keep_reason.is_some();
        if !is_counted {
            sightings.latest_denied = sightings.latest_denied.max(Some(own_use));
        } else if has_effect {
            sightings.earliest_affected = sightings.earliest_affected.min(own_use);
        }
    }

    /// Whether the survey counted some file for the wrong trees, by what it has found itself.
    pub fn has_wrong_answers(&self) -> bool {
        self.by_file
            .values()
            .any(|seen| seen.earliest_affected < seen.latest || seen.latest_denied == Some(seen.latest))
    }

    pub fn into_sharers(self, now: Nanos) -> Sharers {
        let mut latest = HashMap::new();
        for (file, seen) in self.by_file.into_iter().filter(|(_, seen)| seen.earliest < seen.latest) {
            let is_in_use = seen.latest_own > now.saturating_sub(MAX_PAUSE_IN_USE);
            let explains_reads_until = seen.latest_own.saturating_add(MAX_PAUSE_IN_USE);
            latest.insert(file, LatestSharer { own_use: seen.latest, is_in_use, explains_reads_until });
        }
        Sharers { latest }
    }
}

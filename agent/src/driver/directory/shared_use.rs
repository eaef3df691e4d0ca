//! Decides which trees a shared file shows the use of.
//!
//! Several trees can reach one file, by hard links or by links to a shared blob. A read of that file does not say
//! through which tree it was made. So the file counts only for the sharer whose *own* files were used last. Idle
//! sharers can then go, and the file's data stays for as long as someone reads it.
//!
//! Only a whole survey shows who the sharers are. Each scan therefore goes by the previous survey's [`Sharers`], and a
//! survey is repeated if its own findings would have changed an answer. A file that is not known counts for every tree.

use std::collections::HashMap;

use super::entry::Entry;
use crate::host::clock::Nanos;
use crate::host::stat::FileId;

/// The most shared files that one survey remembers.
pub const MAX_SHARED_FILES: usize = 50_000;

/// For each file that several trees share, the latest own use among those trees.
#[derive(Debug, Default)]
pub struct Sharers {
    latest_own_use: HashMap<FileId, Nanos>,
}

impl Sharers {
    /// Whether the file counts for a tree whose own files were last used at `own_use`. It always counts for a tree
    /// that has no files of its own.
    pub fn counts_for(&self, file: FileId, own_use: Option<Nanos>) -> bool {
        match own_use.zip(self.latest_own_use.get(&file)) {
            Some((own_use, latest)) => own_use >= *latest,
            None => true,
        }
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
    latest: Nanos,
    /// The earliest among the trees that the file was counted for, and that it made more recent or kept.
    earliest_affected: Nanos,
    /// The latest among the trees that the file was not counted for.
    latest_denied: Option<Nanos>,
}

impl SharersSurvey {
    /// Notes that `tree`, which has been measured without its shared files, reaches `file`.
    pub fn record(&mut self, file: &Entry, tree: &Entry, is_counted: bool) {
        let Some(own_use) = tree.recorded_use else { return };
        if self.by_file.len() >= MAX_SHARED_FILES && !self.by_file.contains_key(&file.id) {
            return;
        }
        let first =
            Sightings { earliest: own_use, latest: own_use, earliest_affected: Nanos::MAX, latest_denied: None };
        let sightings = self.by_file.entry(file.id).or_insert(first);
        sightings.earliest = sightings.earliest.min(own_use);
        sightings.latest = sightings.latest.max(own_use);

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

    pub fn into_sharers(self) -> Sharers {
        let contested = self.by_file.into_iter().filter(|(_, seen)| seen.earliest < seen.latest);
        Sharers { latest_own_use: contested.map(|(file, seen)| (file, seen.latest)).collect() }
    }
}

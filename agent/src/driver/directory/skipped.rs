//! The entries that jobs could not remove, because they were open or their removal failed.
//!
//! Surveys count these entries as kept, so that the next ones in the eviction order go instead.

use std::collections::HashMap;

use super::entry::KeepReason;
use crate::host::stat::FileId;

const MAX_SKIPPED_ENTRIES: usize = 100_000;

/// A set of entries, bounded in size, with the reason that each was skipped.
#[derive(Debug, Default)]
pub struct SkippedEntries {
    by_id: HashMap<FileId, KeepReason>,
}

impl SkippedEntries {
    /// Records the entry unless the set is full. Returns true if it was recorded and was not in the set before.
    pub fn insert(&mut self, id: FileId, reason: KeepReason) -> bool {
        if self.by_id.len() >= MAX_SKIPPED_ENTRIES {
            return false;
        }
        self.by_id.insert(id, reason).is_none()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn reason_for(&self, id: FileId) -> Option<KeepReason> {
        self.by_id.get(&id).copied()
    }

    /// Each entry's identity, with its reason.
    pub fn iter(&self) -> impl Iterator<Item = (FileId, KeepReason)> {
        self.by_id.iter().map(|(id, reason)| (*id, *reason))
    }
}

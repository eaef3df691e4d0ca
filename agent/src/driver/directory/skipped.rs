//! The entries that jobs could not remove, because they were open or their removal failed.
//!
//! Surveys count these entries as kept, so that the next ones in the eviction order go instead.

use std::collections::HashMap;

use super::entry::KeepReason;

const MAX_SKIPPED_ENTRIES: usize = 100_000;

/// A set of entries, bounded in size, with the reason that each was skipped.
#[derive(Debug, Default)]
pub struct SkippedEntries {
    by_inode: HashMap<u64, KeepReason>,
}

impl SkippedEntries {
    /// Records the entry unless the set is full. Returns true if it was recorded and was not in the set before.
    pub fn insert(&mut self, inode: u64, reason: KeepReason) -> bool {
        if self.by_inode.len() >= MAX_SKIPPED_ENTRIES {
            return false;
        }
        self.by_inode.insert(inode, reason).is_none()
    }

    pub fn reason_for(&self, inode: u64) -> Option<KeepReason> {
        self.by_inode.get(&inode).copied()
    }

    /// Each entry's inode, with its reason.
    pub fn iter(&self) -> impl Iterator<Item = (u64, KeepReason)> {
        self.by_inode.iter().map(|(inode, reason)| (*inode, *reason))
    }
}

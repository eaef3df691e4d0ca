//! Keeps a file that has several names (hard links) from being counted several times in the shard's size.

use std::collections::HashMap;

use rustix::fs::FileType;

use crate::host::space::Amount;
use crate::host::stat::{FileId, Stat};

/// The most files whose remaining names are waited for at once. This bounds a survey's memory.
const MAX_TRACKED_FILES: usize = 200_000;

/// Whether this is a file with several names. A directory's link count only tells how many subdirectories it has.
pub fn has_other_names(stat: &Stat) -> bool {
    stat.links > 1 && stat.kind != FileType::Directory
}

/// The files of which one scan has seen some names, and not yet all.
#[derive(Debug, Default)]
pub struct HardLinks {
    by_id: HashMap<FileId, TrackedFile>,
    /// The table has been full, so no more files are added to it in this scan.
    has_overflowed: bool,
}

#[derive(Debug)]
struct TrackedFile {
    unseen_names: u32,
    bytes: u64,
}

impl HardLinks {
    /// Notes one name of a file, and returns what it adds to the shard's size: the whole file for the first name,
    /// and nothing for the others.
    pub fn count_name(&mut self, stat: &Stat) -> Amount {
        let whole_file = Amount { bytes: stat.bytes, inodes: 1 };
        if !has_other_names(stat) {
            return whole_file;
        }

        if let Some(mut file) = self.by_id.remove(&stat.id) {
            if file.unseen_names > 1 {
                file.unseen_names -= 1;
                self.by_id.insert(stat.id, file);
            }
            return Amount::ZERO;
        }

        // Past the table's limit each name counts its share, which can only make the shard seem smaller.
        self.has_overflowed |= self.by_id.len() >= MAX_TRACKED_FILES;
        if self.has_overflowed {
            return Amount { bytes: stat.bytes / u64::from(stat.links), inodes: 0 };
        }
        self.by_id.insert(stat.id, TrackedFile { unseen_names: stat.links - 1, bytes: stat.bytes });
        whole_file
    }

    /// After a whole scan, the size of the files that also have a name outside the shard. Eviction cannot free them.
    pub fn linked_from_outside(&self) -> Amount {
        self.by_id.values().map(|file| Amount { bytes: file.bytes, inodes: 1 }).sum()
    }
}

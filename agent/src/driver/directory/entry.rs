//! An entry is the unit that is kept or evicted whole: a file, a group of files, or a tree.
//! This module holds what a scan has measured of one, and its place in the eviction order.

use std::cmp::Reverse;

use rustix::fs::FileType;

use super::layouts::LastUseRule;
use crate::host::clock::{Nanos, to_nanos};
use crate::host::space::Amount;
use crate::host::stat::{FileId, Stat};

/// A timestamp more than this (one day) ahead of the clock was set on purpose or by another machine, and says nothing
/// about use.
const MAX_TIMESTAMP_LEAD: Nanos = 86_400_000_000_000;

/// A change of a file's metadata within this time (ten minutes) of its birth may be part of copying it into place.
const MAX_COPY_TIME: Nanos = 600_000_000_000;

/// An entry's place in the eviction order. The lowest key goes first, and the fields are compared from the top.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EvictionKey {
    pub last_use: Nanos,
    /// Entries that refer to others have a lower tier, and so go before what they refer to.
    pub tier: u8,
    /// The larger entry goes first.
    pub bytes: Reverse<u64>,
    /// The inode makes the order total, and keeps the names of one file together.
    pub inode: u64,
}

/// What an entry consists of, which decides how it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// One regular file, or several in one directory that belong together.
    Files,
    /// A directory with everything in it.
    Tree,
    /// A file that the cache's owner is downloading, or has given up on.
    PartialDownload,
    /// A tree that an earlier job renamed and did not finish removing.
    TrashedTree,
    /// A shared blob that nothing links to any more.
    UnreferencedBlob,
    /// A directory with nothing in it, in a place where the layout or the settings remove those.
    EmptyDir,
}

/// Why an entry is kept whatever its age. If several reasons apply, the last one in this list is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeepReason {
    /// Part of the entry is open, mapped or still being downloaded.
    InUse,
    /// The kernel refused to say whether part of the entry is open.
    Unchecked,
    /// Part of the entry is on another mount, or cannot be read or removed.
    Obstructed,
    /// The entry holds a well-known tool's tree, which needs another layout.
    KnownTree,
    Pinned,
}

/// One entry, as measured at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub kind: EntryKind,
    pub tier: u8,
    /// The identity of the entry's first file, or of a tree's top directory.
    pub id: FileId,
    /// The size of all its files, whoever else links to them.
    allocated_bytes: u64,
    /// What the entry adds to the shard's size, in which a file with several names counts once.
    pub counted_size: Amount,
    /// The last use by the layout's [`LastUseRule`]. It is `None` until a file that shows use has been added.
    pub recorded_use: Option<Nanos>,
    pub last_modified: Nanos,
    /// The latest sign of any read, write or arrival. `minAge` is counted from this.
    pub last_activity: Nanos,
    pub keep_reason: Option<KeepReason>,
    /// Whether some file of the entry has another name too, or is needed by another entry.
    pub has_linked_files: bool,
    /// Whether everything in a tree has been checked for use. No tree is removed without that.
    pub is_checked_for_use: bool,
}

impl Entry {
    /// An entry with no files in it yet.
    pub fn new(kind: EntryKind, tier: u8, id: FileId) -> Self {
        Self {
            kind,
            tier,
            id,
            allocated_bytes: 0,
            counted_size: Amount::ZERO,
            recorded_use: None,
            last_modified: Nanos::MIN,
            last_activity: Nanos::MIN,
            keep_reason: None,
            has_linked_files: false,
            is_checked_for_use: false,
        }
    }

    /// Adds one file, directory or symlink. `use_rule` is `None` if its timestamps do not count as the entry's use.
    pub fn add_file(&mut self, stat: &Stat, counted_size: Amount, use_rule: Option<UseRule>, now: Nanos) {
        let times = FileTimes::of(stat, now);
        let recorded_use = use_rule.map(|rule| times.last_use(rule));
        let last_activity = times.last_activity().max(recorded_use.unwrap_or(Nanos::MIN));

        self.allocated_bytes += stat.bytes;
        self.counted_size += counted_size;
        self.recorded_use = self.recorded_use.max(recorded_use);
        self.last_modified = self.last_modified.max(times.modified);
        self.last_activity = self.last_activity.max(last_activity);
    }

    /// Adds a part that was measured by itself. Whatever keeps the part then keeps the whole entry.
    pub fn merge(&mut self, part: &Self) {
        self.add_size_of(part);
        self.add_use_of(part);
    }

    /// Counts the space that `other` takes as this entry's.
    pub fn add_size_of(&mut self, other: &Self) {
        self.allocated_bytes += other.allocated_bytes;
        self.counted_size += other.counted_size;
        self.has_linked_files |= other.has_linked_files;
    }

    /// Makes this entry at least as recent as `other`, and keeps it for whatever reason keeps `other`.
    pub fn add_use_of(&mut self, other: &Self) {
        self.recorded_use = self.recorded_use.max(other.recorded_use);
        self.last_modified = self.last_modified.max(other.last_modified);
        self.add_protection_of(other);
    }

    /// Keeps this entry for as long as `other` is young or marked, without moving it in the eviction order.
    pub fn add_protection_of(&mut self, other: &Self) {
        self.last_activity = self.last_activity.max(other.last_activity);
        self.keep_reason = self.keep_reason.max(other.keep_reason);
    }

    /// Marks the entry as one that must not be removed.
    pub fn keep(&mut self, reason: KeepReason) {
        self.keep_reason = self.keep_reason.max(Some(reason));
    }

    /// Whether two of a scan's threads can reach the same file at once. They can reach a linked file by two names,
    /// and a partial download both as an entry of its own and through its tree.
    pub fn is_reachable_twice(&self) -> bool {
        self.has_linked_files || self.kind == EntryKind::PartialDownload
    }

    /// The time that `maxAge` and the eviction order go by.
    pub fn last_use(&self) -> Nanos {
        self.recorded_use.unwrap_or(self.last_modified)
    }

    pub fn eviction_key(&self) -> EvictionKey {
        let last_use = match self.kind {
            EntryKind::Files | EntryKind::Tree => self.last_use(),
            // Leftovers are of no use to anyone, so they go before everything else.
            EntryKind::PartialDownload | EntryKind::TrashedTree | EntryKind::UnreferencedBlob | EntryKind::EmptyDir => {
                Nanos::MIN
            }
        };
        EvictionKey { last_use, tier: self.tier, bytes: Reverse(self.allocated_bytes), inode: self.id.inode }
    }
}

/// How a file's last use is read: the layout's rule, and the shard's setting for arrivals.
#[derive(Clone, Copy, Debug)]
pub struct UseRule {
    pub timestamps: LastUseRule,
    pub counts_arrival: bool,
}

/// One file's timestamps, as far as they can be taken for signs of use.
pub struct FileTimes {
    modified: Nanos,
    accessed: Nanos,
    /// When the file came to this filesystem. Its other timestamps can be older, since a freshly unpacked file
    /// carries the ones that it was packed with.
    arrived: Nanos,
    /// When a hard link to the file may last have been made or removed.
    linked: Nanos,
}

impl FileTimes {
    pub fn of(stat: &Stat, now: Nanos) -> Self {
        let latest_credible = now.saturating_add(MAX_TIMESTAMP_LEAD);
        let credible = |time: Nanos| if time > latest_credible { time.min(stat.changed) } else { time };
        // Listing a directory or following a link moves its atime, and every backup does that.
        let accessed = if stat.kind == FileType::RegularFile { credible(stat.accessed) } else { Nanos::MIN };
        let arrived = stat.created.unwrap_or(stat.changed);
        // A copy that is given its original's timestamps gets a new ctime too, and no link explains that one.
        let was_only_copied =
            stat.links == 1 && stat.modified < arrived && stat.changed < arrived.saturating_add(MAX_COPY_TIME);
        let linked = if was_only_copied { Nanos::MIN } else { stat.changed };
        Self { modified: credible(stat.modified), accessed, arrived, linked }
    }

    /// When the file was last read or written, or when it arrived if that was later.
    pub fn last_activity(&self) -> Nanos {
        self.modified.max(self.accessed).max(self.arrived)
    }

    fn last_use(&self, rule: UseRule) -> Nanos {
        let by_timestamps = match rule.timestamps {
            LastUseRule::MtimeOrAtime => self.modified.max(self.accessed),
            LastUseRule::Mtime { slack } => self.modified.saturating_add(to_nanos(slack)),
            LastUseRule::MtimeAtimeOrLink => self.modified.max(self.accessed).max(self.linked),
        };
        if rule.counts_arrival { by_timestamps.max(self.arrived) } else { by_timestamps }
    }
}

//! An entry: the unit that is kept or evicted, as measured at one moment.

use std::cmp::Reverse;

use rustix::fs::FileType;

use super::layout_specs::Stamp;
use crate::host::clock::{Nanos, nanos};
use crate::host::space::Amount;
use crate::host::stat::Stat;

/// A stamp this far ahead of the clock was set by hand or by another machine, and says nothing about use.
const AHEAD: Nanos = 86_400_000_000_000;

/// The order of eviction: least recently used first, then referrers before what they refer to, then the larger.
/// The inode makes it total, and keeps the names of one file together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub last_use: Nanos,
    pub tier: u8,
    pub bytes: Reverse<u64>,
    pub inode: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Files,
    Tree,
    Partial,
    Trash,
    /// A shared blob that nothing links to any more.
    Orphan,
}

/// Why an entry is kept whatever its age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hold {
    InUse,
    /// Part of it is on another mount, or cannot be read.
    Obstructed,
    Pinned,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub form: Form,
    pub tier: u8,
    pub inode: u64,
    /// All of its files, whoever else links to them.
    pub bytes: u64,
    /// What it adds to the shard's size, in which a file with several names counts once.
    pub weight: Amount,
    /// By the layout's own rule, once a file that shows use has been added.
    used: Option<Nanos>,
    pub modified: Nanos,
    /// The latest sign of any read, write or arrival.
    pub touched: Nanos,
    pub hold: Option<Hold>,
    /// Whether some of it has another name too.
    pub linked: bool,
}

impl Entry {
    pub fn new(form: Form, tier: u8, inode: u64) -> Self {
        Self {
            form,
            tier,
            inode,
            bytes: 0,
            weight: Amount::ZERO,
            used: None,
            modified: Nanos::MIN,
            touched: Nanos::MIN,
            hold: None,
            linked: false,
        }
    }

    /// Adds one file, directory or link. `stamp` is how it shows use, if it does.
    pub fn add(&mut self, stat: &Stat, weight: Amount, stamp: Option<Stamp>, now: Nanos) {
        let credible = |time: Nanos| if time > now.saturating_add(AHEAD) { time.min(stat.changed) } else { time };
        let modified = credible(stat.modified);
        // Listing a directory or following a link moves its atime, and every backup does that.
        let accessed = if stat.kind == FileType::RegularFile { credible(stat.accessed) } else { Nanos::MIN };
        let used = stamp.map(|stamp| match stamp {
            Stamp::Either => modified.max(accessed),
            Stamp::Touched { slack } => modified.saturating_add(nanos(slack)),
        });
        // A freshly unpacked file carries the stamps that it was packed with.
        let arrived = stat.born.unwrap_or(stat.changed);
        self.merge(&Self {
            bytes: stat.bytes,
            weight,
            used,
            modified,
            touched: modified.max(accessed).max(arrived).max(used.unwrap_or(Nanos::MIN)),
            hold: None,
            ..*self
        });
    }

    pub fn merge(&mut self, part: &Self) {
        self.bytes += part.bytes;
        self.weight += part.weight;
        self.used = self.used.max(part.used);
        self.modified = self.modified.max(part.modified);
        self.touched = self.touched.max(part.touched);
        self.hold = self.hold.max(part.hold);
        self.linked |= part.linked;
    }

    pub fn hold(&mut self, why: Hold) {
        self.hold = self.hold.max(Some(why));
    }

    /// Whether two of our threads can reach it at once: by another name, or a download both by itself and through its tree.
    pub fn has_two_ways(&self) -> bool {
        self.linked || self.form == Form::Partial
    }

    pub fn last_use(&self) -> Nanos {
        self.used.unwrap_or(self.modified)
    }

    pub fn key(&self) -> Key {
        // What is of no use to anyone goes before everything else.
        let last_use = if matches!(self.form, Form::Files | Form::Tree) { self.last_use() } else { Nanos::MIN };
        Key { last_use, tier: self.tier, bytes: Reverse(self.bytes), inode: self.inode }
    }
}

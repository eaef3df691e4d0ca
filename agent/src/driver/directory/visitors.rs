//! The two visitors that change nothing: the survey's and the dry run's.

use std::path::Path;
use std::sync::Mutex;

use jiff::Timestamp;

use super::judge::{Judge, Reason};
use super::remove::Spared;
use super::scan::{Found, Visitor};
use super::survey::Survey;
use crate::host::lock;

pub struct Counter<'a> {
    pub survey: &'a Mutex<Survey>,
    pub judge: Judge,
    pub spared: &'a Spared,
}

impl Visitor for Counter<'_> {
    fn entry(&self, Found { mut entry, dir, names, .. }: Found<'_>) {
        self.spared.get(&entry.inode).into_iter().for_each(|why| entry.hold(*why));
        lock(self.survey).count_entry(&entry, self.judge.verdict(&entry), dir, names);
    }

    fn other(&self, path: &Path, bytes: u64, why: Reason) {
        lock(self.survey).count_other(path, bytes, why);
    }
}

/// What would become of one path.
#[derive(Clone, Copy, Debug)]
pub struct Explained<'a> {
    /// Relative to the shard.
    pub path: &'a Path,
    pub bytes: u64,
    pub last_use: Option<Timestamp>,
    pub reason: Reason,
}

pub struct Explainer<'a> {
    pub judge: Judge,
    pub tell: &'a (dyn Fn(Explained<'_>) + Sync),
}

impl Visitor for Explainer<'_> {
    fn entry(&self, Found { entry, dir, names, .. }: Found<'_>) {
        let last_use = Timestamp::from_second(entry.last_use().div_euclid(1_000_000_000)).ok();
        (self.tell)(Explained {
            path: &dir.join(&names[0]),
            bytes: entry.weight.bytes,
            last_use,
            reason: self.judge.verdict(&entry),
        });
    }

    fn other(&self, path: &Path, bytes: u64, reason: Reason) {
        (self.tell)(Explained { path, bytes, last_use: None, reason });
    }
}

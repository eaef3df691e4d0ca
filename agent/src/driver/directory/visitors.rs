//! The two visitors that change nothing: the survey's and the dry run's.

use std::path::Path;
use std::sync::Mutex;

use jiff::Timestamp;

use super::remove::Spared;
use super::rules::Judge;
use super::scan::{Found, Visitor};
use super::survey::Survey;
use crate::driver::listing::ListedEntry;
use crate::driver::listing::Verdict;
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

    fn other(&self, path: &Path, bytes: u64, why: Verdict) {
        lock(self.survey).count_other(path, bytes, why);
    }
}

pub struct Explainer<'a> {
    pub judge: Judge,
    pub tell: &'a (dyn Fn(ListedEntry<'_>) + Sync),
}

impl Visitor for Explainer<'_> {
    fn entry(&self, Found { entry, dir, names, .. }: Found<'_>) {
        let last_use = Timestamp::from_second(entry.last_use().div_euclid(1_000_000_000)).ok();
        (self.tell)(ListedEntry {
            path: &dir.join(&names[0]),
            bytes: entry.weight.bytes,
            last_use,
            verdict: self.judge.verdict(&entry),
        });
    }

    fn other(&self, path: &Path, bytes: u64, reason: Verdict) {
        (self.tell)(ListedEntry { path, bytes, last_use: None, verdict: reason });
    }
}

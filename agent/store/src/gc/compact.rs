//! Moving what is live out of one segment.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::patrol::Check;
use crate::dir::File;
use crate::index::Entry;
use crate::journal::Line;
use crate::log::Stream;
use crate::segment::{Claim, Segment};
use crate::{Error, Kind, Store};

/// Adjacent records are copied in one call, up to this much.
const LONGEST_RUN: u64 = 1 << 20;

pub struct Compaction {
    pub source: Arc<Segment>,
    /// What the source held when the work began, the next to move last.
    left: Vec<Entry>,
    /// In a segment that is marked as damaged, each record is checked before any is moved.
    check: Option<Check>,
    /// A large blob's new segment, and how much of it has been filled.
    lone: Option<(Lone, u64)>,
    pub copied: u64,
}

/// Seals its segment when dropped, so that one left half filled is collected.
struct Lone(Claim);

impl Drop for Lone {
    fn drop(&mut self) {
        self.0.segment.sealed.store(true, SeqCst);
    }
}

impl Compaction {
    pub fn new(store: &Store, source: Arc<Segment>) -> Self {
        store.heads.seal(&source);
        let left = if source.live.load(SeqCst) > 0 { store.index.gather(|id| id == source.id) } else { Vec::new() };
        let check = source.damaged.load(SeqCst).then(|| Check::last_chance(left.clone()));
        Self { source, left, check, lone: None, copied: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Checks or copies about `budget` bytes, and says how many.
    pub fn step(&mut self, store: &Arc<Store>, budget: u64) -> Result<u64, Error> {
        if let Some(check) = self.check.as_mut().filter(|check| !check.is_done()) {
            return Ok(check.step(store, budget));
        }
        let result = match self.source.placement {
            Some(kind) => self.move_runs(store, kind, budget),
            None => self.move_lone(store, budget),
        };
        match result {
            // The fault may be the source's. The next plan will check it record by record.
            Err(Error::Io(error)) => {
                let checked = self.source.damaged.swap(true, SeqCst);
                let gone = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof);
                if gone && !checked {
                    *self = Self { copied: self.copied, ..Self::new(store, self.source.clone()) };
                    return Ok(0);
                }
                Err(Error::Io(error))
            }
            result => result.inspect(|copied| self.copied += copied),
        }
    }

    fn move_runs(&mut self, store: &Store, kind: Kind, budget: u64) -> Result<u64, Error> {
        let (limits, mut copied) = (store.limits(), 0);
        let longest = LONGEST_RUN.min(limits.segment() / 8).min(budget);
        let mut runs: Vec<Vec<Entry>> = Vec::new();
        let mut rest = self.left.len();
        while let Some(entry) = self.left[..rest].last().filter(|_| copied < budget) {
            rest -= 1;
            if !is_current(store, entry) {
                continue;
            }
            copied += entry.length();
            let continues = |run: &&mut Vec<Entry>| {
                let (first, last) = (run[0], run[run.len() - 1]);
                last.offset() + last.length() == entry.offset() && entry.offset() - first.offset() < longest
            };
            match runs.last_mut().filter(continues) {
                Some(run) => run.push(*entry),
                None => runs.push(vec![*entry]),
            }
        }

        let mut claims: Vec<Claim> = Vec::new();
        for run in &runs {
            let (source, length) = (self.source.file(&store.dir)?, run.iter().map(Entry::length).sum());
            let copy = |file: &File, at| file.copy_from(&source, run[0].offset(), at, length);
            claims.push(store.append((kind, Stream::Survivors), length, &limits, copy)?);
        }
        // The copies must be on the disk before the journal points to them, or a power cut would lose both.
        for same_segment in claims.chunk_by(|a, b| a.segment.id == b.segment.id) {
            same_segment[0].file.sync()?;
        }
        for (run, claim) in runs.iter().zip(&mut claims) {
            for entry in run {
                self.relink(store, entry, claim, claim.offset + entry.offset() - run[0].offset())?;
            }
        }
        self.left.truncate(rest);
        store.counters.copied.fetch_add(copied, Relaxed);
        Ok(copied)
    }

    fn move_lone(&mut self, store: &Store, budget: u64) -> Result<u64, Error> {
        let Some(entry) = self.left.last().copied().filter(|entry| is_current(store, entry)) else {
            self.left.clear();
            return Ok(0);
        };
        let (mut lone, done) = match self.lone.take() {
            Some(begun) => begun,
            None => {
                let mut lone = Lone(store.segments.create(&store.dir, None, store.now())?);
                lone.0.file.hint_lifetime(true);
                // The reserve is too small for a large blob. With no other room, it stays where it is for now.
                if store.grow(&mut lone.0, entry.length(), Stream::Fresh, &store.limits()).is_err() {
                    self.source.written.store(store.now(), SeqCst);
                    self.source.damaged.store(false, SeqCst);
                    self.left.clear();
                    return Ok(0);
                }
                (lone, 0)
            }
        };
        let (claim, length) = (&mut lone.0, budget.min(entry.length() - done));
        claim.file.copy_from(&*self.source.file(&store.dir)?, entry.offset() + done, claim.offset + done, length)?;
        claim.file.sync()?;
        store.counters.copied.fetch_add(length, Relaxed);
        if done + length < entry.length() {
            self.lone = Some((lone, done + length));
        } else {
            self.relink(store, &entry, claim, claim.offset)?;
            self.left.clear();
        }
        Ok(length)
    }

    /// Points the index at the copy, unless the blob has been rewritten or removed meanwhile. Then that wins.
    fn relink(&self, store: &Store, old: &Entry, claim: &mut Claim, offset: u64) -> Result<(), Error> {
        let mut part = store.index.of(old.id);
        let Some(entry) = part.get_mut(old.id).filter(|now| now.same_record(old)) else { return Ok(()) };
        let moved = entry.placed(claim.segment.id, offset, old.length());
        store.journal.append(&store.dir, [Line::Set(moved)])?;
        *entry = moved;
        claim.keep(old.length());
        self.source.live.fetch_sub(old.length(), SeqCst);
        Ok(())
    }
}

fn is_current(store: &Store, entry: &Entry) -> bool {
    store.index.of(entry.id).get(entry.id).is_some_and(|now| now.same_record(entry))
}

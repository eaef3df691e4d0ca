//! A survey's result, and the steps that carry it out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::choose::Candidate;
use super::compact::Compaction;
use super::patrol::Pass;
use super::survey::Totals;
use crate::index::{TRASHED, part_of};
use crate::journal::Line;
use crate::{Error, Id, Micros, Store, micros};

/// What evicting one blob, and removing one file, count for against a step's budget.
const EVICTION_COST: u64 = 1024;
const REMOVAL_COST: u64 = 64 << 10;
const REST_AFTER_FAILURE: Micros = 600_000_000;

/// What one step has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WorkDone {
    /// Given back to the filesystem.
    pub freed: u64,
    pub evicted: u64,
    /// Its cost, in bytes copied or the like.
    pub effort: u64,
    /// Blobs found, after their eviction, to have been leased. It stays at zero.
    pub evicted_while_protected: u64,
}

/// What some work would free, and its cost in bytes copied or the like.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    pub frees: u64,
    pub effort: u64,
}

#[derive(Default)]
pub struct Leftovers {
    compaction: Option<Compaction>,
    patrol: Option<Pass>,
}

pub struct Plan {
    pub totals: Totals,
    /// Another survey will find more to do.
    pub partial: bool,
    store: Arc<Store>,
    /// Each with its last use as surveyed, grouped by part of the index. One that has been used since stays.
    victims: Vec<(Id, Micros)>,
    rounds: VecDeque<Candidate>,
    /// The work on the first of `rounds`.
    compaction: Option<Compaction>,
    patrol: Option<Pass>,
    borrowed_reserve: bool,
    /// From a segment that would not move. It is told once the others have.
    failure: Option<Error>,
}

impl Plan {
    pub(super) fn new(
        store: &Arc<Store>,
        totals: Totals,
        victims: Vec<(Id, Micros)>,
        rounds: VecDeque<Candidate>,
        partial: bool,
    ) -> Self {
        // A writer that is waiting for room should not wait for the patrol too.
        let patrol = if store.wanted() == 0 { Pass::if_due(store) } else { None };
        Self {
            totals,
            partial,
            store: store.clone(),
            victims,
            rounds,
            compaction: None,
            patrol,
            borrowed_reserve: false,
            failure: None,
        }
    }

    pub fn is_done(&self) -> bool {
        !self.reclaims() && self.patrol.is_none()
    }

    /// Whether there is more left than the patrol.
    pub fn reclaims(&self) -> bool {
        !self.victims.is_empty() || !self.rounds.is_empty()
    }

    /// What the steps from here would achieve within `effort`, if nothing else changed.
    pub fn estimate(&self, effort: u64) -> Estimate {
        let mut sum = Estimate { frees: 0, effort: self.victims.len() as u64 * EVICTION_COST };
        for round in &self.rounds {
            if sum.effort >= effort {
                break;
            }
            sum = Estimate { frees: sum.frees + round.garbage(), effort: sum.effort + round.live + REMOVAL_COST };
        }
        let patrol = self.patrol.as_ref().map_or(0, Pass::bytes_left);
        Estimate { effort: sum.effort + patrol.min(effort.saturating_sub(sum.effort)), ..sum }
    }

    /// Does about `budget` bytes' worth of the work. The caller sets the pace by how much it asks for, and how often.
    pub fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let budget = budget.max(1);
        if !self.reclaims() {
            let effort = self.patrol.as_mut().map_or(0, |pass| pass.step(&self.store, budget));
            if self.patrol.take_if(|pass| pass.is_done()).is_some() {
                self.partial |= self.store.segments.list().iter().any(|segment| segment.damaged.load(SeqCst));
                self.store.sync()?;
            }
            return Ok(WorkDone { effort, ..WorkDone::default() });
        }
        let work = match if self.victims.is_empty() { self.collect(budget) } else { Ok(self.evict(budget)) } {
            Err(Error::DiskFull) if !self.borrowed_reserve => {
                self.borrowed_reserve = true;
                self.store.reserve.lend(&self.store.dir).map(|()| WorkDone::default())?
            }
            result => result?,
        };
        if !self.reclaims() {
            *self.store.wanted.lock() = (0, 0);
            self.store.tenants.forget_wants();
            self.pause();
            self.failure.take().map_or(Ok(()), Err)?;
        }
        Ok(work)
    }

    /// What is half done, for the next plan to `resume`. A large blob may take longer than any plan lasts.
    pub fn leftovers(&mut self) -> Leftovers {
        Leftovers { compaction: self.compaction.take(), patrol: self.patrol.take() }
    }

    pub fn resume(&mut self, Leftovers { compaction, patrol }: Leftovers) {
        if let Some((own, begun)) = self.patrol.as_mut().zip(patrol.filter(Pass::is_midway)) {
            *own = begun;
        }
        let place = |begun: &Compaction| self.rounds.iter().position(|round| round.segment.id == begun.source.id);
        if let Some(round) = compaction.as_ref().and_then(place).and_then(|place| self.rounds.remove(place)) {
            self.rounds.push_front(round);
            self.compaction = compaction;
        }
    }

    /// Lets writers take the reserve back. Call it when no step is to follow soon.
    pub fn pause(&mut self) {
        if std::mem::take(&mut self.borrowed_reserve) {
            self.store.reserve.recall();
        }
    }

    fn evict(&mut self, budget: u64) -> WorkDone {
        let (store, limits, mut work) = (&self.store, self.store.limits(), WorkDone::default());
        let batch = self.victims.split_off(self.victims.len().saturating_sub(budget.div_ceil(EVICTION_COST) as usize));
        for same_part in batch.chunk_by(|a, b| part_of(a.0) == part_of(b.0)) {
            let (mut part, now, mut lines) = (store.index.of(same_part[0].0), store.now(), Vec::new());
            for (id, surveyed) in same_part {
                let Some(entry) = part.get(*id).copied() else { continue };
                let is_kept = match entry.is(TRASHED) {
                    true => limits.keeps_trashed(entry.touched, now),
                    false => limits.is_leased(entry.touched, now),
                };
                if entry.touched != *surveyed || is_kept {
                    self.partial = true;
                    continue;
                }
                store.forget(&mut part, *id);
                lines.push(Line::Remove(*id));
                work.evicted += 1;
                let kept_for = if entry.is(TRASHED) { limits.trash_for } else { limits.min_age };
                work.evicted_while_protected += u64::from(entry.touched.saturating_add(micros(kept_for)) > store.now());
            }
            store.note(lines);
        }
        WorkDone { effort: batch.len() as u64 * EVICTION_COST, ..work }
    }

    fn collect(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let (store, mut work) = (&self.store, WorkDone::default());
        let mut emptied: Vec<Compaction> = Vec::new();
        while let Some(round) = self.rounds.get(emptied.len()).filter(|_| work.effort < budget) {
            // What is empty already must be freed before more is copied, or the reserve would not be enough.
            if !emptied.is_empty() && round.segment.live.load(SeqCst) > 0 {
                break;
            }
            // A large blob that was spared at the last moment has no garbage to be freed from.
            if round.live == 0 && round.segment.placement.is_none() && round.segment.live.load(SeqCst) > 0 {
                (self.compaction, _) = (None, self.rounds.pop_front());
                continue;
            }
            let compaction = self.compaction.get_or_insert_with(|| Compaction::new(store, round.segment.clone()));
            work.effort += match if compaction.is_done() { Ok(0) } else { compaction.step(store, budget) } {
                Err(error @ Error::Io(_)) => {
                    round.segment.resting_until.store(store.now() + REST_AFTER_FAILURE, SeqCst);
                    (self.failure, self.compaction, _) = (Some(error), None, self.rounds.pop_front());
                    break;
                }
                result => result?,
            };
            let Some(done) = self.compaction.take_if(|compaction| compaction.is_done()) else { break };
            emptied.push(done);
            work.effort += REMOVAL_COST;
        }
        if !emptied.is_empty() {
            // Whatever replaced these records must be on the disk before they leave it.
            store.sync()?;
            for Compaction { source, copied, .. } in emptied {
                work.freed += store.segments.remove_if_dead(&store.dir, &source)?.saturating_sub(copied);
                self.rounds.pop_front();
            }
        }
        Ok(work)
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        self.pause();
    }
}

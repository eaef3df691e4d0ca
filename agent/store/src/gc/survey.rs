//! Two passes over the index, a part at a time: one to count, and one to list the blobs to evict.

use std::collections::HashMap;
use std::sync::Arc;

use super::choose::{self, Candidate};
use super::plan::Plan;
use super::sample::{Rank, Sample, rank};
use crate::index::{Entry, PARTS, TRASHED};
use crate::{Id, Limits, Micros, Store, journal};

/// Bounds a plan's memory. If more has to go, the plan says that it is partial.
const MOST_VICTIMS: usize = 200_000;

/// What a survey found, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub leased: u64,
    /// In the trash, and not yet due to leave it.
    pub trashed: u64,
    /// Past `max_age`, or past their time in the trash.
    pub expired: u64,
    pub evictable: u64,
    /// In segments, and no longer pointed to.
    pub garbage: u64,
    /// What is protected is over the limit by itself.
    pub unreachable: bool,
}

enum Standing {
    Leased,
    Trashed,
    Expired,
    Evictable,
}

/// Eviction by size, for one tenant or for all.
enum Share {
    Counting { sample: Sample, need: u64 },
    Taking { up_to: Rank, left: u64 },
}

impl Share {
    fn count(&mut self, rank: Rank) {
        if let Self::Counting { sample, .. } = self {
            sample.add(rank);
        }
    }

    fn settle(self, need: impl FnOnce(u64) -> u64) -> Self {
        let Self::Counting { sample, need: before } = self else { return self };
        let left = need(before);
        Self::Taking { up_to: sample.cut(left), left }
    }

    fn left(&self) -> u64 {
        match self {
            Self::Counting { need, .. } => *need,
            Self::Taking { left, .. } => *left,
        }
    }

    fn takes(&mut self, rank: Rank, bytes: u64) -> bool {
        let Self::Taking { up_to, left } = self else { return false };
        let takes = *left > 0 && rank <= *up_to;
        *left = left.saturating_sub(if takes { bytes } else { 0 });
        takes
    }
}

pub struct Survey {
    store: Arc<Store>,
    limits: Arc<Limits>,
    now: Micros,
    wanted: u64,
    /// The most that the journal may take, and how much of that over-provisioning has no room for.
    journal: (u64, u64),
    shed: u64,
    /// Counts up through both passes.
    part: usize,
    totals: Totals,
    everyone: Option<Share>,
    tenants: HashMap<u16, Share>,
    victims: Vec<(Id, Micros)>,
    /// By segment, the bytes of its victims.
    doomed: HashMap<u32, u64>,
}

impl Survey {
    /// `shed` is how many bytes the filesystem needs back, whatever the store's own limits.
    pub fn new(store: &Arc<Store>, shed: u64) -> Self {
        let (limits, now, wanted, usage) = (store.limits(), store.now(), store.wanted(), store.tenants.usage());
        let (live, blobs) = (store.tenants.live(), usage.iter().map(|usage| usage.blobs).sum());
        let over_quota = (0..=u16::MAX).zip(&usage).filter_map(|(slot, usage)| {
            let need = limits.tenant_need(&usage.tenant, usage.bytes + usage.wanted);
            (need > 0).then(|| (slot, Share::Counting { sample: Sample::new(usage.bytes, usage.blobs, now), need }))
        });
        let most = blobs * journal::MOST_PER_BLOB;
        let spare = limits.fill().map_or(most, |fill| limits.cleaning_levels().0.saturating_sub(fill) / 3);
        let journal = (most, most.saturating_sub(spare));
        let over = shed > 0 || limits.fill().is_some_and(|fill| live + journal.1 + wanted > fill);
        Self {
            store: store.clone(),
            everyone: over.then(|| Share::Counting { sample: Sample::new(live, blobs, now), need: 0 }),
            tenants: over_quota.collect(),
            totals: Totals { garbage: store.segments.bytes().saturating_sub(live), ..Totals::default() },
            part: 0,
            victims: Vec::new(),
            doomed: HashMap::new(),
            limits,
            now,
            wanted,
            journal,
            shed,
        }
    }

    /// Looks at one more part of the index, and gives the plan after the last.
    pub fn advance(&mut self) -> Option<Plan> {
        let store = self.store.clone();
        let part = store.index.part(self.part % PARTS);
        let look = if self.part < PARTS { Self::count } else { Self::pick };
        part.entries().iter().for_each(|entry| look(self, entry));
        drop(part);
        self.part += 1;
        let nothing_to_evict = self.part == PARTS && !self.settle();
        (nothing_to_evict || self.part >= 2 * PARTS).then(|| self.plan())
    }

    pub fn finish(mut self) -> Plan {
        loop {
            if let Some(plan) = self.advance() {
                return plan;
            }
        }
    }

    fn standing(&self, entry: &Entry) -> Standing {
        match entry.is(TRASHED) {
            true if !self.limits.keeps_trashed(entry.touched, self.now) => Standing::Expired,
            true => Standing::Trashed,
            false if entry.touched > self.now || self.limits.is_leased(entry.touched, self.now) => Standing::Leased,
            false if self.limits.is_expired(entry.touched, self.now) => Standing::Expired,
            false => Standing::Evictable,
        }
    }

    fn count(&mut self, entry: &Entry) {
        let bytes = entry.length();
        match self.standing(entry) {
            Standing::Leased => self.totals.leased += bytes,
            Standing::Trashed => self.totals.trashed += bytes,
            Standing::Expired => {
                self.totals.expired += bytes;
                if let Some(Share::Counting { need, .. }) = self.tenants.get_mut(&entry.tenant) {
                    *need = need.saturating_sub(bytes);
                }
            }
            Standing::Evictable => {
                self.totals.evictable += bytes;
                for share in self.everyone.iter_mut().chain(self.tenants.get_mut(&entry.tenant)) {
                    share.count(rank(entry, &self.limits, self.now));
                }
            }
        }
    }

    /// Turns the counts into cut-offs, and says whether anything is to be evicted.
    fn settle(&mut self) -> bool {
        let Totals { leased, trashed, expired, evictable, garbage, .. } = self.totals;
        // A write that would not fit even then is no reason to evict anything.
        if leased + trashed + self.wanted > self.limits.ceiling() {
            self.wanted = 0;
        }
        let live = leased + trashed + evictable;
        // Where blobs are so small that the journal counts, each one that goes frees its share of that too.
        let weight =
            if self.journal.1 > 0 { 1.0 + self.journal.0 as f64 / (live + expired).max(1) as f64 } else { 1.0 };
        let mut need = self.limits.need(live + self.journal.1 + self.wanted, (evictable as f64 * weight) as u64);
        need.bytes = (need.bytes as f64 / weight).ceil() as u64;
        self.totals.unreachable = need.unreachable;
        self.tenants = self.tenants.drain().map(|(slot, share)| (slot, share.settle(|need| need))).collect();
        let by_tenants: u64 = self.tenants.values().map(Share::left).sum();
        // Compaction leaves up to a segment of garbage in each placement and each open segment.
        let collectable = garbage.saturating_sub(9 * self.limits.segment()) + expired;
        let by_size = need.bytes.max(self.shed.saturating_sub(collectable));
        self.everyone = self.everyone.take().map(|share| share.settle(|_| by_size));
        expired > 0 || (evictable > 0 && by_size + by_tenants > 0)
    }

    fn pick(&mut self, entry: &Entry) {
        let (rank, bytes) = (rank(entry, &self.limits, self.now), entry.length());
        let goes = self.victims.len() < MOST_VICTIMS
            && match self.standing(entry) {
                Standing::Leased | Standing::Trashed => false,
                Standing::Expired => true,
                Standing::Evictable => {
                    let for_quota = self.tenants.get_mut(&entry.tenant).is_some_and(|share| share.takes(rank, bytes));
                    // What goes for a quota counts towards the store's own need too.
                    let rank = if for_quota { ((0, 0), rank.1, rank.2) } else { rank };
                    self.everyone.as_mut().is_some_and(|share| share.takes(rank, bytes)) || for_quota
                }
            };
        if goes {
            self.victims.push((entry.id, entry.touched));
            *self.doomed.entry(entry.segment).or_default() += bytes;
        }
    }

    fn plan(&mut self) -> Plan {
        let doomed = |id: u32| self.doomed.get(&id).copied().unwrap_or(0);
        let candidates: Vec<Candidate> =
            self.store.segments.list().into_iter().map(|segment| Candidate::new(doomed(segment.id), segment)).collect();
        let disk = self.store.stats().disk_bytes;
        let live: u64 = candidates.iter().map(|candidate| candidate.live).sum();
        let (start, stop) = self.limits.cleaning_levels();
        let segments = self.store.segments.bytes();
        let needs = [
            if disk + self.wanted > start { disk + self.wanted - stop } else { 0 },
            // Segments that are mostly garbage cost little to compact, so that space is given back at any level.
            if segments > 2 * live { segments - live - live / 2 } else { 0 },
            self.shed,
            if self.wanted > 0 { self.wanted + self.limits.segment() } else { 0 },
        ];
        let need = needs.into_iter().max().unwrap_or(0);
        let (rounds, more_to_rotate) = choose::rounds(candidates, need, &self.limits, self.now, self.wanted == 0);
        let partial = more_to_rotate || self.victims.len() == MOST_VICTIMS;
        Plan::new(&self.store, self.totals, std::mem::take(&mut self.victims), rounds, partial)
    }
}

//! Eviction from a bucket, by age, by quota and by size.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use gleaner_store::{Estimate, Id, Limits, Micros, Totals, WorkDone};

use super::Bucket;
use super::catalog::Object;
use super::object::Name;
use crate::{Error, MaintenanceTask, RunningSurvey, Shard, SurveyResult};

/// What deleting one object counts for against a step's budget.
const DELETE_COST: u64 = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Victim {
    rank: (u8, Micros),
    bytes: Reverse<u64>,
    id: Id,
    tenant: u16,
}

pub struct Survey {
    bucket: Arc<Bucket>,
    limits: Arc<Limits>,
    now: Micros,
    cursor: Bound<Id>,
    totals: Totals,
    expired: Vec<Victim>,
    evictable: Vec<Victim>,
}

impl Survey {
    pub fn new(bucket: Arc<Bucket>) -> Self {
        let (limits, now, totals) = (bucket.limits(), bucket.now(), Totals::default());
        Self { bucket, limits, now, totals, cursor: Bound::Unbounded, expired: Vec::new(), evictable: Vec::new() }
    }

    fn victims(&mut self) -> Vec<Victim> {
        let Totals { leased, trashed, evictable, .. } = self.totals;
        // A write that would not fit even then is no reason to evict anything.
        let wanted = Some(self.bucket.wanted()).filter(|wanted| leased + trashed + wanted <= self.limits.capacity);
        let need = self.limits.need(leased + trashed + evictable + wanted.unwrap_or(0), evictable);
        self.totals.unreachable = need.unreachable;
        let tenants = (0..=u16::MAX).zip(self.bucket.tenants.usage());
        let mut over: HashMap<u16, u64> = tenants
            .map(|(slot, usage)| (slot, self.limits.tenant_need(&usage.tenant, usage.bytes + usage.wanted)))
            .collect();
        let mut take_from_tenant = |victim: &Victim| {
            let need = over.entry(victim.tenant).or_default();
            std::mem::replace(need, need.saturating_sub(victim.bytes.0)) > 0
        };
        let (mut victims, mut left) = (std::mem::take(&mut self.expired), need.bytes);
        victims.iter().for_each(|victim| _ = take_from_tenant(victim));
        self.evictable.sort_unstable();
        for victim in self.evictable.drain(..) {
            if take_from_tenant(&victim) || left > 0 {
                left = left.saturating_sub(victim.bytes.0);
                victims.push(victim);
            }
        }
        victims.reverse();
        victims
    }
}

impl RunningSurvey for Survey {
    fn advance(&mut self) -> Option<SurveyResult> {
        let Self { bucket, limits, now, cursor, totals, expired, evictable } = self;
        let more = bucket.page(cursor, |catalog, object| {
            let (touched, bytes) = (object.touched, object.charge.bytes());
            let (total, list) = match object.trashed {
                true if !limits.keeps_trashed(touched.max(catalog.unsure_until), *now) => {
                    (&mut totals.expired, Some(&mut *expired))
                }
                true => (&mut totals.trashed, None),
                false if touched > *now || limits.is_leased(touched.max(catalog.unsure_until), *now) => {
                    (&mut totals.leased, None)
                }
                false if limits.is_expired(touched, *now) => (&mut totals.expired, Some(&mut *expired)),
                false => (&mut totals.evictable, Some(&mut *evictable)),
            };
            *total += bytes;
            let (rank, id) = (limits.rank(touched, object.uses, *now), object.name.key.id());
            list.into_iter()
                .for_each(|list| list.push(Victim { rank, bytes: Reverse(bytes), id, tenant: object.charge.slot() }));
        });
        if more {
            return None;
        }
        let (victims, garbage) = (self.victims(), self.bucket.catalog.lock().garbage.clone());
        self.totals.garbage = garbage.iter().map(|(_, length)| length).sum();
        Some(SurveyResult {
            totals: self.totals,
            task: Box::new(Plan { bucket: self.bucket.clone(), victims, garbage }),
        })
    }
}

struct Plan {
    bucket: Arc<Bucket>,
    /// The first to go comes last.
    victims: Vec<Victim>,
    garbage: Vec<(Name, u64)>,
}

impl MaintenanceTask for Plan {
    fn is_done(&self) -> bool {
        self.victims.is_empty() && self.garbage.is_empty()
    }

    fn reclaims(&self) -> bool {
        !self.is_done()
    }

    fn estimate(&self, effort: u64) -> Estimate {
        let sizes = self
            .garbage
            .iter()
            .map(|(_, length)| *length)
            .chain(self.victims.iter().rev().map(|victim| victim.bytes.0));
        let add = |sum: Estimate, bytes| Estimate { frees: sum.frees + bytes, effort: sum.effort + DELETE_COST };
        sizes.take(effort.div_ceil(DELETE_COST) as usize).fold(Estimate::default(), add)
    }

    fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let (bucket, count) = (&self.bucket, budget.div_ceil(DELETE_COST).clamp(1, 1000) as usize);
        let mut work = WorkDone { effort: count as u64 * DELETE_COST, ..WorkDone::default() };
        // Old values go before the latest, or a restart in between would bring one back.
        let mut names: Vec<Name> = self.garbage.drain(..count.min(self.garbage.len())).map(|(name, _)| name).collect();
        if names.is_empty() {
            let (mut catalog, limits, now) = (bucket.catalog.lock(), bucket.limits(), bucket.now());
            for victim in self.victims.split_off(self.victims.len().saturating_sub(count)) {
                let unused = catalog.objects.get(&victim.id).filter(|object| object.touched == victim.rank.1);
                let is_kept = |object: &&Object| object.trashed && limits.keeps_trashed(object.touched, now);
                let Some(object) = unused.filter(|object| !is_kept(object)) else { continue };
                work.evicted += 1;
                work.evicted_while_protected += u64::from(!object.trashed && limits.is_leased(object.touched, now));
                names.push(object.name.clone());
                catalog.discard(victim.id);
            }
        }
        work.freed = bucket.runtime.block_on(bucket.delete(&names))?;
        if self.is_done() {
            bucket.wanted.store(0, Relaxed);
            bucket.tenants.forget_wants();
        }
        Ok(work)
    }
}

//! Evicts blobs from a bucket, by age, by tenant's quota and by total size, and deletes the bucket's garbage.
//!
//! A [`BucketSurvey`] goes through the catalog and chooses the victims. An [`EvictionPlan`] then deletes them in steps.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use gleaner_store::{Estimate, Id, Limits, Micros, Totals, Usage, WorkDone, micros};

use super::Bucket;
use super::catalog::{self, Catalog, Garbage, Object};
use super::object::ObjectName;
use crate::{Error, MaintenanceTask, RunningSurvey, Shard, SurveyResult};

/// The effort that deleting one object counts as.
const DELETE_EFFORT: u64 = 16 << 10;
/// This is as many as S3 deletes in one request.
const MAX_DELETES_PER_STEP: u64 = 1000;

/// What the limits say about one object.
enum Verdict {
    /// It has been used within `minAge`.
    Protected,
    /// It is in the trash, from which only retain deletes.
    Trashed,
    /// It is past `maxAge`.
    Expired,
    /// It may go if space is needed.
    Evictable,
}

fn verdict(catalog: &Catalog, object: &Object, limits: &Limits, now: Micros) -> Verdict {
    let latest_possible_use = catalog.latest_possible_use(object);
    if object.is_trashed {
        return Verdict::Trashed;
    }

    let was_used_during_survey = object.last_used > now;
    if was_used_during_survey || limits.is_protected(latest_possible_use, now) {
        Verdict::Protected
    } else if limits.is_expired(object.last_used, now) {
        Verdict::Expired
    } else {
        Verdict::Evictable
    }
}

/// An object that may be evicted. Victims sort by these fields in order, and the lowest is evicted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Victim {
    /// How often the blob has been used lately. It is zero unless the eviction order is LFU.
    frequency: u8,
    /// The blob's last use when it was surveyed.
    last_used: Micros,
    length: Reverse<u64>,
    id: Id,
    tenant_slot: u16,
}

impl Victim {
    fn new(object: &Object, limits: &Limits, now: Micros) -> Self {
        let rank = limits.eviction_rank(object.last_used, object.use_count, now);
        Self {
            frequency: rank.frequency,
            last_used: rank.last_used,
            length: Reverse(object.charge.bytes()),
            id: object.name.key.id(),
            tenant_slot: object.charge.slot(),
        }
    }

    fn length(&self) -> u64 {
        self.length.0
    }
}

/// How many more bytes each tenant must lose for its quota's sake.
struct QuotaExcess {
    bytes_by_slot: HashMap<u16, u64>,
}

impl QuotaExcess {
    /// `usage_by_slot` has a row for every tenant's slot, in order.
    fn new(usage_by_slot: &[Usage], limits: &Limits) -> Self {
        let excess = usage_by_slot
            .iter()
            .map(|usage| limits.tenant_bytes_to_evict(&usage.tenant, usage.bytes + usage.refused_write_bytes));
        Self { bytes_by_slot: (0..=u16::MAX).zip(excess).collect() }
    }

    fn is_over(&self, tenant_slot: u16) -> bool {
        self.bytes_by_slot.get(&tenant_slot).is_some_and(|bytes| *bytes > 0)
    }

    fn subtract(&mut self, victim: &Victim) {
        if let Some(bytes) = self.bytes_by_slot.get_mut(&victim.tenant_slot) {
            *bytes = bytes.saturating_sub(victim.length());
        }
    }
}

/// Goes through a bucket's catalog a page at a time. It makes no request to S3.
pub struct BucketSurvey {
    bucket: Arc<Bucket>,
    limits: Arc<Limits>,
    started_at: Micros,
    cursor: Bound<Id>,
    totals: Totals,
    expired: Vec<Victim>,
    evictable: Vec<Victim>,
}

impl BucketSurvey {
    pub fn new(bucket: Arc<Bucket>) -> Self {
        Self {
            limits: bucket.limits(),
            started_at: bucket.now(),
            cursor: Bound::Unbounded,
            totals: Totals::default(),
            expired: Vec::new(),
            evictable: Vec::new(),
            bucket,
        }
    }

    /// Adds the next page of objects to the totals and the lists. Returns false if there were no more objects.
    fn survey_page(&mut self) -> bool {
        self.bucket.visit_page(&mut self.cursor, |catalog, object| {
            let length = object.charge.bytes();
            match verdict(catalog, object, &self.limits, self.started_at) {
                Verdict::Protected => self.totals.protected += length,
                Verdict::Trashed => self.totals.trashed += length,
                Verdict::Expired => {
                    self.totals.expired += length;
                    self.expired.push(Victim::new(object, &self.limits, self.started_at));
                }
                Verdict::Evictable => {
                    self.totals.evictable += length;
                    self.evictable.push(Victim::new(object, &self.limits, self.started_at));
                }
            }
        })
    }

    /// Chooses all that has expired, and as much of what is evictable as the quotas and the size limit call for.
    /// The first victim to go comes last in the result.
    fn choose_victims(&mut self) -> Vec<Victim> {
        let kept_bytes = self.totals.protected + self.totals.trashed;
        let evictable_bytes = self.totals.evictable;
        // A blocked write that would not fit even with everything evictable gone is no reason to evict anything.
        let blocked_write_bytes = self.bucket.refused_write_bytes();
        let could_fit = kept_bytes + blocked_write_bytes <= self.limits.capacity;
        let incoming_bytes = if could_fit { blocked_write_bytes } else { 0 };
        let need = self.limits.eviction_goal(kept_bytes + evictable_bytes + incoming_bytes, evictable_bytes);
        self.totals.unreachable = need.unreachable;

        let mut quota_excess = QuotaExcess::new(&self.bucket.tenants.usage(), &self.limits);
        let mut victims = std::mem::take(&mut self.expired);
        for victim in &victims {
            quota_excess.subtract(victim);
        }

        let mut bytes_to_evict = need.bytes;
        self.evictable.sort_unstable();
        for victim in self.evictable.drain(..) {
            if quota_excess.is_over(victim.tenant_slot) || bytes_to_evict > 0 {
                quota_excess.subtract(&victim);
                bytes_to_evict = bytes_to_evict.saturating_sub(victim.length());
                victims.push(victim);
            }
        }
        victims.reverse();
        victims
    }
}

impl RunningSurvey for BucketSurvey {
    fn advance(&mut self) -> Option<SurveyResult> {
        let found_more = self.survey_page();
        if found_more {
            return None;
        }

        let victims = self.choose_victims();
        let garbage = self.bucket.catalog.lock().garbage.clone();
        self.totals.garbage = catalog::total_length(&garbage);
        let plan = EvictionPlan { bucket: self.bucket.clone(), victims, garbage };
        Some(SurveyResult { totals: self.totals, task: Box::new(plan) })
    }
}

/// The objects that a survey has chosen to delete.
struct EvictionPlan {
    bucket: Arc<Bucket>,
    /// The first to go comes last.
    victims: Vec<Victim>,
    /// The first to go comes first.
    garbage: Vec<Garbage>,
}

impl EvictionPlan {
    fn take_garbage(&mut self, max_objects: usize) -> Vec<ObjectName> {
        let count = max_objects.min(self.garbage.len());
        self.garbage.drain(..count).map(|garbage| garbage.name).collect()
    }

    /// Moves the next victims to the catalog's garbage, counts them in `work`, and returns their names.
    /// A victim that has been used, trashed or protected since the survey stays.
    fn evict_victims(&mut self, max_objects: usize, work: &mut WorkDone) -> Vec<ObjectName> {
        let mut catalog = self.bucket.catalog.lock();
        let limits = self.bucket.limits();
        let now = self.bucket.now();

        let mut names = Vec::new();
        for victim in self.victims.split_off(self.victims.len().saturating_sub(max_objects)) {
            let Some(object) = catalog.objects.get(&victim.id) else { continue };
            let was_used_since_survey = object.last_used != victim.last_used;
            let is_protected = limits.is_protected(catalog.latest_possible_use(object), now);
            if was_used_since_survey || object.is_trashed || is_protected {
                continue;
            }

            work.evicted += 1;
            // The audit has its own arithmetic and its own reading of the clock, so that it can catch a bug above.
            if object.last_used.saturating_add(micros(limits.min_age)) > self.bucket.now() {
                work.evicted_while_protected += 1;
            }
            names.push(object.name.clone());
            catalog.discard(victim.id);
        }
        names
    }
}

impl MaintenanceTask for EvictionPlan {
    fn is_done(&self) -> bool {
        self.victims.is_empty() && self.garbage.is_empty()
    }

    fn frees_space(&self) -> bool {
        !self.is_done()
    }

    fn estimate(&self, max_effort: u64) -> Estimate {
        let garbage_lengths = self.garbage.iter().map(|garbage| garbage.length);
        let victim_lengths = self.victims.iter().rev().map(Victim::length);
        let max_objects = max_effort.div_ceil(DELETE_EFFORT) as usize;

        let mut estimate = Estimate::default();
        for length in garbage_lengths.chain(victim_lengths).take(max_objects) {
            estimate.freed += length;
            estimate.effort += DELETE_EFFORT;
        }
        estimate
    }

    fn step(&mut self, max_effort: u64) -> Result<WorkDone, Error> {
        let max_objects = max_effort.div_ceil(DELETE_EFFORT).clamp(1, MAX_DELETES_PER_STEP);
        let mut work = WorkDone { effort: max_objects * DELETE_EFFORT, ..WorkDone::default() };

        // A key's old values must go before its latest, or a restart in between would bring an old one back.
        let names = if self.garbage.is_empty() {
            self.evict_victims(max_objects as usize, &mut work)
        } else {
            self.take_garbage(max_objects as usize)
        };
        work.freed = self.bucket.runtime.block_on(self.bucket.delete_garbage(&names))?;

        // Eviction has done what it can for the refused writes. One that is still blocked will say so again.
        if self.is_done() {
            self.bucket.blocked_write_bytes.store(0, Relaxed);
            self.bucket.tenants.forget_refused_writes();
        }
        Ok(work)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;
    use std::time::Duration;

    use bytes::Bytes;
    use gleaner_store::{Key, Kind};
    use tokio::runtime::Runtime;

    use super::*;
    use crate::BlobStore;

    const HOUR: Duration = Duration::from_secs(3600);

    /// A bucket with one blob, and the plan of a survey that found it expired, four hours after it was written.
    struct Surveyed {
        bucket: Arc<Bucket>,
        plan: Box<dyn MaintenanceTask>,
        /// How many more readings of the clock give the time of the survey. The rest give the time of the write.
        late_readings: Arc<AtomicU64>,
        _runtime: Runtime,
    }

    fn surveyed() -> Surveyed {
        let late_readings = Arc::new(AtomicU64::new(0));
        let readings = late_readings.clone();
        let clock = move || {
            let is_late = readings.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
            micros(if is_late { HOUR * 14 } else { HOUR * 10 })
        };
        let runtime = Runtime::new().unwrap();
        let limits = Limits { min_age: HOUR * 3, max_age: Some(HOUR * 3), ..Limits::new(1 << 20) };
        let bucket = Arc::new(runtime.block_on(Bucket::in_memory(limits, Arc::new(clock))));
        let key = Key::new(Kind::Opaque, "", "key").unwrap();
        runtime.block_on(bucket.put(&key, 1, Bytes::from("value").into())).unwrap();

        late_readings.store(u64::MAX, Relaxed);
        let mut survey = BucketSurvey::new(bucket.clone());
        let plan = std::iter::repeat_with(|| survey.advance()).flatten().next().unwrap().task;
        assert!(!plan.is_done());
        Surveyed { bucket, plan, late_readings, _runtime: runtime }
    }

    #[test]
    fn a_victim_stays_if_min_age_was_raised_after_the_survey() {
        let mut surveyed = surveyed();
        surveyed.bucket.set_limits(Limits { min_age: HOUR * 5, ..Limits::new(1 << 20) });
        let work = surveyed.plan.step(1 << 20).unwrap();
        assert_eq!((work.evicted, work.evicted_while_protected), (0, 0));
    }

    /// No real clock of a store goes backwards. This one does, so that the guard and the audit disagree.
    #[test]
    fn the_audit_counts_a_young_blob_that_the_guard_let_go() {
        let mut surveyed = surveyed();
        surveyed.late_readings.store(1, Relaxed);
        let work = surveyed.plan.step(1 << 20).unwrap();
        assert_eq!((work.evicted, work.evicted_while_protected), (1, 1));
    }
}

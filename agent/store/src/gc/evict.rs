//! The first stage of a plan: evicting the blobs that the survey picked.
//!
//! Each victim is checked again under its partition's lock, because it may have been used since the survey, or the
//! limits may have changed.

use super::WorkDone;
use crate::index::{Entry, partition_of};
use crate::journal::JournalRecord;
use crate::{Id, Limits, Micros, Store, micros};

/// The effort that evicting one blob counts for.
pub const EFFORT_PER_EVICTION: u64 = 1024;

/// A blob that a survey picked for eviction.
pub struct Victim {
    pub id: Id,
    /// The blob's last use, as the survey saw it. If it has been used since, it stays.
    pub last_used: Micros,
}

/// The result of [`evict_batch`].
#[derive(Default)]
pub struct BatchOutcome {
    pub work: WorkDone,
    /// Some victims were spared, so the plan will free less than the survey meant it to.
    pub has_spared_victims: bool,
}

/// Evicts the victims that may still go. Neighbours in the same partition share one lock and one journal write.
pub fn evict_batch(store: &Store, victims: &[Victim]) -> BatchOutcome {
    let limits = store.limits();
    let mut outcome = BatchOutcome::default();
    for same_partition in victims.chunk_by(|a, b| partition_of(a.id) == partition_of(b.id)) {
        let mut partition = store.index.lock_for(same_partition[0].id);
        let now = store.now();
        let mut removals = Vec::new();

        for victim in same_partition {
            let Some(entry) = partition.get(victim.id).copied() else { continue };
            let was_used_since_survey = entry.last_used != victim.last_used;
            if was_used_since_survey || must_be_kept(&entry, &limits, now) {
                outcome.has_spared_victims = true;
                continue;
            }

            store.remove_entry(&mut partition, victim.id);
            removals.push(JournalRecord::Remove(victim.id));
            outcome.work.evicted += 1;
            if kept_until(&entry, &limits) > store.now() {
                outcome.work.evicted_while_protected += 1;
            }
        }
        store.journal_best_effort(removals);
    }
    outcome.work.effort = victims.len() as u64 * EFFORT_PER_EVICTION;
    outcome
}

/// Whether a blob is protected, or is in the trash.
fn must_be_kept(entry: &Entry, limits: &Limits, now: Micros) -> bool {
    entry.is_trashed() || limits.is_protected(entry.last_used, now)
}

/// When a blob may first be evicted. It is worked out apart from [`must_be_kept`], so that it can catch a bug there.
fn kept_until(entry: &Entry, limits: &Limits) -> Micros {
    if entry.is_trashed() { Micros::MAX } else { entry.last_used.saturating_add(micros(limits.min_age)) }
}

//! Decides which changes to a shard's status are worth a write.
//!
//! A fleet has thousands of shards, so writes must follow the work done and not the passing of time. A change that the
//! controller or a peer acts on is written at once. Sizes and load are written only when they have moved noticeably,
//! and at a bounded rate.

use std::time::Duration;

use gleaner_crds::conditions::{self, Reason};
use gleaner_crds::retain::RetainStatus;
use gleaner_crds::shard::{CacheShardStatus, DriverStatus, HOT_PERCENT, StoreStatus, WARM_PERCENT};

/// The shortest time between writes that only refine sizes or load, while work is waiting.
const MIN_GAP: Duration = Duration::from_secs(10);
/// The same while no work is waiting. Nothing then depends on the sizes, so they may lag for longer.
const MIN_GAP_WHEN_IDLE: Duration = Duration::from_secs(30);
/// A change of pressure is noticeable when it crosses one of these. With the default `nodeTokens`, a node drops to
/// one token at 65, and a hot node gets a token again below 70.
const PRESSURE_STEPS: [f64; 4] = [WARM_PERCENT, 65.0, 70.0, HOT_PERCENT];

/// How soon a change should be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    /// The change goes out with the next write that is made for another reason.
    Incidental,
    /// The change is written once the minimum gap has passed.
    AfterGap,
    AtOnce,
}

/// Whether `new` should replace `old`, which was written `age` ago.
pub fn is_worth_writing(old: &CacheShardStatus, new: &CacheShardStatus, age: Duration) -> bool {
    let has_work = new.next_job.is_some();
    let is_idle = !has_work && new.active_jobs == 0;
    let min_gap = if has_work { MIN_GAP } else { MIN_GAP_WHEN_IDLE };
    match shared_fields_urgency(old, new).max(details_urgency(&old.details, &new.details, is_idle)) {
        Urgency::AtOnce => true,
        Urgency::AfterGap => age >= min_gap,
        Urgency::Incidental => false,
    }
}

fn shared_fields_urgency(old: &CacheShardStatus, new: &CacheShardStatus) -> Urgency {
    let state_changed = old.observed_generation != new.observed_generation
        || old.active_jobs != new.active_jobs
        || old.next_job.is_some() != new.next_job.is_some()
        || old.handled_run_request != new.handled_run_request
        || old.last_completion_time != new.last_completion_time
        || old.held_path != new.held_path;
    if state_changed || claim_changed(old, new) || conditions_changed(old, new) {
        Urgency::AtOnce
    } else if sizes_moved(old, new) || (new.next_job.is_some() && score_inputs_moved(old, new)) {
        Urgency::AfterGap
    } else {
        Urgency::Incidental
    }
}

fn claim_changed(old: &CacheShardStatus, new: &CacheShardStatus) -> bool {
    if old.agent != new.agent {
        // A restarted agent announces itself only when it has work or has answered a token.
        return new.next_job.is_some() || new.claim.is_some();
    }
    // The heartbeat is left out, because the status writer sends heartbeats on a timer of its own.
    let answer = |status: &CacheShardStatus| status.claim.as_ref().map(|claim| (claim.token, claim.outcome));
    answer(old) != answer(new)
}

fn conditions_changed(old: &CacheShardStatus, new: &CacheShardStatus) -> bool {
    // A disk near the threshold can swing between these two reasons all day, so that counts as a change of pressure.
    let is_waiting = |status: &CacheShardStatus| {
        let ready = conditions::find_true(&status.conditions, conditions::READY);
        ready.is_some_and(|ready| matches!(conditions::reason_of(ready), Reason::Hot | Reason::WaitingForToken))
    };
    let kept_waiting = is_waiting(old) && is_waiting(new);
    !kept_waiting && !conditions::same_apart_from_messages(&old.conditions, &new.conditions)
}

fn sizes_moved(old: &CacheShardStatus, new: &CacheShardStatus) -> bool {
    let five_percent_of_shard = new.used_bytes.unsigned_abs() / 20;
    differs_by_percent(old.used_bytes, new.used_bytes, 2)
        || differs_by_percent(old.reclaimable_bytes, new.reclaimable_bytes, 5)
        || old.protected_bytes.abs_diff(new.protected_bytes) > five_percent_of_shard
        || old.reclaimed_bytes != new.reclaimed_bytes
        || old.devices != new.devices
}

/// Whether something has moved that the planner ranks a waiting shard by.
fn score_inputs_moved(old: &CacheShardStatus, new: &CacheShardStatus) -> bool {
    let pressure_step = |status: &CacheShardStatus| {
        let pressure = f64::from(status.pressure_percent?);
        Some(PRESSURE_STEPS.iter().filter(|step| pressure >= **step).count())
    };
    let old_job = old.next_job.unwrap_or_default();
    let new_job = new.next_job.unwrap_or_default();
    let free_space_moved = match (old.filesystem, new.filesystem) {
        (Some(old), Some(new)) => {
            old.available_bytes.abs_diff(new.available_bytes) > new.capacity_bytes.unsigned_abs() / 100
        }
        _ => false,
    };
    pressure_step(old) != pressure_step(new)
        || differs_by_percent(old_job.free_bytes, new_job.free_bytes, 20)
        || differs_by_percent(old_job.work_milliseconds, new_job.work_milliseconds, 20)
        || free_space_moved
}

fn details_urgency(old: &DriverStatus, new: &DriverStatus, is_idle: bool) -> Urgency {
    // The pattern has no `..`, so a new section does not compile until its urgency is decided here.
    // A trim's progress is incidental: it changes during jobs, whose heartbeats carry it.
    let DriverStatus { trim: _, store, retain } = new;
    let store = store_urgency(old.store.as_ref(), store.as_ref());
    let retain = retain_urgency(old.retain.as_ref(), retain.as_ref(), is_idle);
    store.max(retain)
}

fn store_urgency(old: Option<&StoreStatus>, new: Option<&StoreStatus>) -> Urgency {
    let (old, new) = match (old, new) {
        (Some(old), Some(new)) => (old, new),
        (None, None) => return Urgency::Incidental,
        _ => return Urgency::AtOnce,
    };
    let peers_must_know = old.address != new.address
        || old.capacity_bytes != new.capacity_bytes
        || old.rebalanced_for != new.rebalanced_for;
    let sizes_moved = old.tenants.len() != new.tenants.len()
        || differs_by_percent(old.physical_bytes, new.physical_bytes, 2)
        || differs_by_percent(old.logical_bytes, new.logical_bytes, 2);
    if peers_must_know {
        Urgency::AtOnce
    } else if sizes_moved {
        Urgency::AfterGap
    } else {
        Urgency::Incidental
    }
}

fn retain_urgency(old: Option<&RetainStatus>, new: Option<&RetainStatus>, is_idle: bool) -> Urgency {
    let (old, new) = match (old, new) {
        (Some(old), Some(new)) => (old, new),
        (None, None) => return Urgency::Incidental,
        _ => return Urgency::AtOnce,
    };
    let stage_changed =
        old.session != new.session || old.state != new.state || old.handled_restore != new.handled_restore;
    // The counts change with every step of a sweep, so they are written on their own only once the sweep is over.
    let final_counts_changed = is_idle && old != new;
    if stage_changed || final_counts_changed { Urgency::AtOnce } else { Urgency::Incidental }
}

/// Whether the two differ by more than `percent` of the larger.
fn differs_by_percent(old: i64, new: i64, percent: u64) -> bool {
    old.abs_diff(new) > old.max(new).unsigned_abs() / 100 * percent
}

#[cfg(test)]
mod tests {
    use gleaner_crds::shard::{JobSize, NextJob};

    use super::*;

    const LONG: Duration = Duration::from_secs(86_400);

    fn idle() -> CacheShardStatus {
        CacheShardStatus {
            used_bytes: 1 << 30,
            pressure_percent: Some(0),
            agent: "a".into(),
            ..CacheShardStatus::default()
        }
    }

    fn waiting() -> CacheShardStatus {
        let job = NextJob { free_bytes: 1 << 20, work_milliseconds: 10, size: JobSize::Light, ..NextJob::default() };
        CacheShardStatus { next_job: Some(job), ..idle() }
    }

    #[test]
    fn an_idle_shard_never_writes_for_load_drift_or_a_restart() {
        let drifted =
            CacheShardStatus { pressure_percent: Some(99), used_bytes: (1 << 30) + 4096, agent: "b".into(), ..idle() };
        assert!(!is_worth_writing(&idle(), &drifted, LONG));
    }

    #[test]
    fn new_work_is_reported_at_once_and_heat_at_a_bounded_rate() {
        assert!(is_worth_writing(&idle(), &waiting(), Duration::ZERO));
        let hot = CacheShardStatus { pressure_percent: Some(90), ..waiting() };
        assert!(
            !is_worth_writing(&waiting(), &hot, Duration::from_secs(1)) && is_worth_writing(&waiting(), &hot, MIN_GAP)
        );
        assert!(!is_worth_writing(&waiting(), &CacheShardStatus { pressure_percent: Some(40), ..waiting() }, LONG));
    }

    #[test]
    fn a_stores_address_is_written_at_once_and_its_size_at_a_bounded_rate() {
        let with_store = |address: &str, physical_bytes| {
            let store = StoreStatus { address: address.into(), physical_bytes, ..StoreStatus::default() };
            CacheShardStatus { details: DriverStatus { store: Some(store), ..DriverStatus::default() }, ..idle() }
        };
        let old = with_store("10.0.0.1:8080", 1000);
        assert!(is_worth_writing(&idle(), &old, Duration::ZERO));
        assert!(is_worth_writing(&old, &with_store("10.0.0.2:8080", 1000), Duration::ZERO));
        assert!(!is_worth_writing(&old, &with_store("10.0.0.1:8080", 2000), MIN_GAP));
        assert!(is_worth_writing(&old, &with_store("10.0.0.1:8080", 2000), MIN_GAP_WHEN_IDLE));
        assert!(!is_worth_writing(&old, &with_store("10.0.0.1:8080", 1010), LONG));
    }

    #[test]
    fn retains_counts_wait_for_the_end_of_the_sweep() {
        let with_orphans = |orphans, status| {
            let retain = RetainStatus { orphans, ..RetainStatus::default() };
            CacheShardStatus { details: DriverStatus { retain: Some(retain), ..DriverStatus::default() }, ..status }
        };
        assert!(!is_worth_writing(&with_orphans(9, waiting()), &with_orphans(5, waiting()), LONG));
        assert!(is_worth_writing(&with_orphans(9, idle()), &with_orphans(5, idle()), Duration::ZERO));
    }
}

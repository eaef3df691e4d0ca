//! A shard's status, and which changes to it are worth a write.

use std::time::Duration;

use gleaner_crds::conditions::{self, Health, Problem, Reason};
use gleaner_crds::shard::{CacheShardStatus, Display, Filesystem, HOT_PERCENT, NextJob, WARM_PERCENT};
use gleaner_crds::{Bytes, CacheShard};

use crate::driver::Report;

/// Changes that only refine the picture are written no more often than this.
const GAP: Duration = Duration::from_secs(10);
/// With no work waiting, nothing depends on the sizes, so they can lag for longer.
const IDLE_GAP: Duration = Duration::from_secs(30);

pub fn held_its_path(shard: &CacheShard) -> bool {
    let held = shard.status.as_ref().and_then(|status| status.held_path.as_ref());
    held.is_some() && held == shard.spec.config.path.as_ref().map(|path| &path.0)
}

/// Puts what a driver reports into `status`.
pub fn apply(status: &mut CacheShardStatus, report: &Report) {
    status.used_bytes = report.used.to_api();
    status.protected_bytes = report.protected.to_api();
    status.reclaimable_bytes = report.reclaimable.to_api();
    status.unrecognized_bytes = report.unrecognized.to_api();
    status.next_job = report.next_job;
    status.guarantee.clone_from(&report.guarantee);
    status.details.trim = report.details.trim;
    status.details.retain.clone_from(&report.details.retain);
    status.details.store.clone_from(&report.details.store);
    status.filesystem = report.usage.map(|usage| Filesystem {
        capacity_bytes: Bytes(usage.capacity.bytes).to_api(),
        available_bytes: Bytes(usage.available().bytes).to_api(),
    });
}

pub fn finish(status: &mut CacheShardStatus, health: &Health, warnings: &[Problem]) {
    let now = jiff::Timestamp::now();
    status.conditions = conditions::build(health, warnings, status.observed_generation, &status.conditions, now);
    status.display = Some(Display::of(status.used_bytes, status.reclaimable_bytes, status.reclaimed_bytes));
}

/// What a working shard is doing, or why it is not.
pub fn activity(shard: &CacheShard, status: &CacheShardStatus, report: &Report) -> Problem {
    let reclaimable = report.reclaimable;
    let hot = status.pressure_percent.is_some_and(|percent| f64::from(percent) >= HOT_PERCENT);
    let (reason, message) = match () {
        () if shard.spec.suspend => (Reason::Suspended, format!("{reclaimable} would be reclaimed")),
        () if shard.spec.observe => (Reason::Observing, format!("{reclaimable} would be reclaimed")),
        () if shard.spec.dry_run => (Reason::DryRun, format!("{reclaimable} would be reclaimed")),
        () if status.active_jobs > 0 => (Reason::Working, "a job is running".into()),
        () if status.next_job.is_some() && hot => (Reason::Hot, "the disk is too busy".into()),
        () if status.next_job.is_some() => (Reason::WaitingForToken, "`gleaner explain NODE` says why".into()),
        () if report.unfinished => (Reason::Surveying, "looking for what is left to do".into()),
        // With nothing to do, the most useful thing to show is what is wrong.
        () => {
            return report
                .warnings
                .first()
                .cloned()
                .unwrap_or_else(|| Problem::new(Reason::NothingToReclaim, "within its limits"));
        }
    };
    Problem::new(reason, message)
}

/// Whether `new` should replace `old`, which was written `age` ago.
pub fn matters(old: &CacheShardStatus, new: &CacheShardStatus, age: Duration) -> bool {
    let waiting = new.next_job.is_some();
    let claim = |status: &CacheShardStatus| status.claim.as_ref().map(|claim| (claim.token, claim.outcome));
    let band = |status: &CacheShardStatus| {
        status.pressure_percent.map(|percent| {
            [WARM_PERCENT, 65.0, 70.0, HOT_PERCENT].iter().filter(|edge| f64::from(percent) >= **edge).count()
        })
    };
    let heat_only = |status: &CacheShardStatus| {
        conditions::holding(&status.conditions, conditions::READY)
            .is_some_and(|ready| matches!(&*ready.reason, "Hot" | "WaitingForToken"))
    };
    // A new process with nothing to do has no need to say that it is new.
    let fresh_start = old.agent != new.agent && !waiting && new.claim.is_none();
    // What a store's peers need to know.
    let seat = |status: &CacheShardStatus| {
        status
            .details
            .store
            .as_ref()
            .map(|store| (store.address.clone(), store.capacity_bytes, store.rebalanced_for.clone()))
    };
    let stage = |status: &CacheShardStatus| {
        status
            .details
            .retain
            .as_ref()
            .map(|retain| (retain.session.clone(), retain.state, retain.handled_restore.clone()))
    };
    let at_once = old.observed_generation != new.observed_generation
        || (!fresh_start && (old.agent != new.agent || claim(old) != claim(new)))
        || old.active_jobs != new.active_jobs
        || old.next_job.is_some() != waiting
        || old.handled_run_request != new.handled_run_request
        || old.last_completion_time != new.last_completion_time
        || old.held_path != new.held_path
        || seat(old) != seat(new)
        || stage(old) != stage(new)
        || (old.details.retain != new.details.retain && !waiting && new.active_jobs == 0)
        || !(conditions::agree(&old.conditions, &new.conditions) || (heat_only(old) && heat_only(new)));

    let moved = |old: i64, new: i64, percent: u64| old.abs_diff(new) > old.max(new).unsigned_abs() / 100 * percent;
    let job = |status: &CacheShardStatus| {
        status.next_job.map_or((0, 0), |job: NextJob| (job.free_bytes, job.work_milliseconds))
    };
    let sizes = moved(old.used_bytes, new.used_bytes, 2)
        || moved(old.reclaimable_bytes, new.reclaimable_bytes, 5)
        || old.protected_bytes.abs_diff(new.protected_bytes) > new.used_bytes.unsigned_abs() / 20
        || old.reclaimed_bytes != new.reclaimed_bytes
        || old.details.store.as_ref().zip(new.details.store.as_ref()).is_some_and(|(old, new)| {
            old.tenants.len() != new.tenants.len()
                || moved(old.physical_bytes, new.physical_bytes, 2)
                || moved(old.logical_bytes, new.logical_bytes, 2)
        })
        || old.devices != new.devices;
    let room = old.filesystem.zip(new.filesystem).is_some_and(|(old, new)| {
        old.available_bytes.abs_diff(new.available_bytes) > new.capacity_bytes.unsigned_abs() / 100
    });
    let ranking =
        band(old) != band(new) || moved(job(old).0, job(new).0, 20) || moved(job(old).1, job(new).1, 20) || room;
    at_once || if waiting { age >= GAP && (sizes || ranking) } else { age >= IDLE_GAP && sizes }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::shard::JobSize;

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
        assert!(!matters(&idle(), &drifted, LONG));
    }

    #[test]
    fn new_work_is_reported_at_once_and_heat_at_a_bounded_rate() {
        assert!(matters(&idle(), &waiting(), Duration::ZERO));
        let hot = CacheShardStatus { pressure_percent: Some(90), ..waiting() };
        assert!(!matters(&waiting(), &hot, Duration::from_secs(1)) && matters(&waiting(), &hot, GAP));
        assert!(!matters(&waiting(), &CacheShardStatus { pressure_percent: Some(40), ..waiting() }, LONG));
    }
}

//! Builds the store driver's [`Report`]: its sizes, its next job, its section of the status, and its warnings.

use std::time::Duration;

use gleaner_cache::MaintenanceTask;
use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{DriverStatus, NextJob, StoreStatus, TenantUsage};
use gleaner_store::{Estimate, Totals};

use super::{FinishedSurvey, StoreDriver};
use crate::driver::{Driver, JOB_TIME, Report, estimate_next_job};
use crate::host::lock;

/// The status lists only this many of the largest tenants.
const MAX_TENANTS_IN_STATUS: usize = 16;

impl StoreDriver {
    pub(super) fn build_report(&self, last_survey: &FinishedSurvey) -> Report {
        let stats = self.store.blobs.stats();
        let usage = self.disk.as_ref().map(|disk| disk.dir.filesystem.usage());
        let pool = self.store.server().map(|server| server.pool.health()).unwrap_or_default();
        let task = self.tasks.first();
        let whole_task = task.map_or(Estimate::default(), |task| task.estimate(u64::MAX));

        let emergency_percent = self.eviction.emergency_percent;
        let emergency_bytes = self.store.blobs.limits().capacity / 100 * emergency_percent as u64;
        let is_nearly_full =
            stats.disk_bytes > emergency_bytes || usage.is_some_and(|usage| usage.is_above_percent(emergency_percent));
        let needs_space_now =
            || self.has_blocked_writes() || self.has_tenant_at_quota() || (is_nearly_full && whole_task.freed > 0);

        Report {
            used: Bytes(stats.disk_bytes + stats.reserve_bytes),
            protected: protected_bytes(&last_survey.totals),
            reclaimable: Bytes(whole_task.freed),
            next_job: task.map(|task| self.next_job(task, whole_task)),
            emergency: emergency_percent < 100 && self.tasks.will_free_space() && needs_space_now(),
            unfinished: self.unfinished,
            usage,
            guarantee: Some("Every read and write is seen, and protects its blob for minAge.".into()),
            details: DriverStatus { store: self.status(stats.live_bytes, pool.replicas), ..DriverStatus::default() },
            not_ready: pool.not_ready_cause.map(|why| Problem::new(Reason::BelowQuorum, why)),
            warnings: self.warnings(last_survey, pool.replicas),
            ..Report::default()
        }
    }

    /// A task's first steps may free more than its last, so the task itself is asked what one job's effort would free.
    fn next_job(&self, task: &dyn MaintenanceTask, whole_task: Estimate) -> NextJob {
        let bytes_per_second = self.rate_limiter.rate();
        let first_job = task.estimate((bytes_per_second * JOB_TIME.as_secs_f64()) as u64);
        let total_time = Duration::from_secs_f64(whole_task.effort as f64 / bytes_per_second);
        // Only the job's time and size come from the general estimate.
        NextJob { free_bytes: Bytes(first_job.freed).to_api(), ..estimate_next_job(0, total_time) }
    }

    /// The status's `store` section. A store that is not being served has none.
    fn status(&self, live_bytes: u64, achievable_replicas: usize) -> Option<StoreStatus> {
        let server = self.store.server()?;
        let mut tenants = self.store.blobs.usage();
        tenants.sort_by_key(|usage| std::cmp::Reverse(usage.bytes));
        let largest_tenants = tenants.iter().take(MAX_TENANTS_IN_STATUS).map(|usage| TenantUsage {
            name: usage.tenant.clone(),
            bytes: Bytes(usage.bytes).to_api(),
            blobs: usage.blobs as i64,
        });
        Some(StoreStatus {
            address: server.address.to_string(),
            capacity_bytes: Bytes(self.store.blobs.limits().capacity).to_api(),
            blobs: tenants.iter().map(|usage| usage.blobs as i64).sum(),
            physical_bytes: Bytes(live_bytes).to_api(),
            logical_bytes: Bytes(live_bytes / achievable_replicas.max(1) as u64).to_api(),
            tenants: largest_tenants.collect(),
            rebalanced_for: lock(&self.rebalanced_for).clone(),
        })
    }

    /// The most serious comes first, because an idle shard shows its first warning in `kubectl get`.
    fn warnings(&self, last_survey: &FinishedSurvey, achievable_replicas: usize) -> Vec<Problem> {
        let warnings = [
            self.writes_refused(last_survey),
            self.target_unreachable(&last_survey.totals),
            self.store.housekeeping_error().map(|error| Problem::new(Reason::SyncFailed, error)),
            self.no_write_token(),
            self.too_few_shards(achievable_replicas),
        ];
        warnings.into_iter().flatten().collect()
    }

    fn writes_refused(&self, last_survey: &FinishedSurvey) -> Option<Problem> {
        let space_is_coming = self.allows_changes && self.tasks.will_free_space();
        if !last_survey.baseline.had_blocked_writes || space_is_coming {
            return None;
        }
        let message = if self.allows_changes {
            "writes are being refused, and nothing may be evicted. \
             Raise maxSize, lower minAge, or set maxFilesystemPercent if it is the disk that is full"
        } else {
            "writes are being refused, as the store is full and is suspended, observing or in a dry run"
        };
        Some(Problem::new(Reason::WritesRefused, message))
    }

    fn target_unreachable(&self, totals: &Totals) -> Option<Problem> {
        if totals.unreachable {
            let protected = protected_bytes(totals);
            let fill_percent = self.spec.gc.fill_percent;
            let message = format!(
                "{protected} is protected or in the trash, which is over {fill_percent}% of maxSize. \
                 Raise maxSize or lower minAge"
            );
            return Some(Problem::new(Reason::TargetUnreachable, message));
        }
        if self.disk.as_ref().is_some_and(|disk| disk.filesystem_share.demand().unreachable) {
            let message = "the filesystem is over its limit, and emptying the store would not get it under. \
                           Free space elsewhere or raise the limit";
            return Some(Problem::new(Reason::TargetUnreachable, message));
        }
        None
    }

    fn no_write_token(&self) -> Option<Problem> {
        let secrets = self.access.as_ref()?.get();
        if secrets.anonymous_writes || !secrets.write_tokens.is_empty() {
            return None;
        }
        let message = "nobody may write: give the agent --store-token-file, which the chart does with store.secretName";
        Some(Problem::new(Reason::NoWriteToken, message))
    }

    /// `achievable_replicas` is how many copies the pool can keep. It is 0 until the pool's members are known.
    fn too_few_shards(&self, achievable_replicas: usize) -> Option<Problem> {
        let wanted = self.spec.replicas;
        if achievable_replicas == 0 || achievable_replicas >= wanted as usize {
            return None;
        }
        let message =
            format!("replicas is {wanted}, and the pool has only {achievable_replicas} shards to keep copies on");
        Some(Problem::new(Reason::TooFewShards, message))
    }
}

fn protected_bytes(totals: &Totals) -> Bytes {
    Bytes(totals.protected + totals.trashed)
}

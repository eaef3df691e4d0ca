//! How a store stands.

use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{NextJob, StoreStatus, TenantUsage};
use gleaner_store::Estimate;

use super::{Outlook, StoreDriver};
use crate::driver::{Driver, JOB_TIME, Report, estimate_next_job};
use crate::host::lock;

impl StoreDriver {
    pub(super) fn describe(&self, outlook: &Outlook) -> Report {
        let (stats, usage) =
            (self.service.shard.stats(), self.disk.as_ref().map(|(shard_dir, _)| shard_dir.filesystem.usage()));
        let task = self.chores.iter().flatten().next();
        let all = task.map_or(Estimate::default(), |task| task.estimate(u64::MAX));
        let next_job = task.map(|task| {
            let first = task.estimate((self.pace.rate() * JOB_TIME.as_secs_f64()) as u64);
            let work = Duration::from_secs_f64(all.effort as f64 / self.pace.rate());
            NextJob { free_bytes: Bytes(first.frees).to_api(), ..estimate_next_job(0, work) }
        });
        let (percent, capacity) = (self.eviction.emergency_percent, self.service.shard.limits().capacity);
        let nearly_full =
            stats.disk_bytes > capacity / 100 * percent as u64 || usage.is_some_and(|usage| usage.above(percent));
        let health = self.service.serving().map(|serving| serving.pool.health()).unwrap_or_default();
        Report {
            used: Bytes(stats.disk_bytes + stats.reserve_bytes),
            protected: Bytes(outlook.totals.leased + outlook.totals.trashed),
            reclaimable: Bytes(all.frees),
            emergency: percent < 100
                && self.reclaims()
                && (self.has_blocked_writes() || self.is_at_quota() || (nearly_full && all.frees > 0)),
            unfinished: self.unfinished,
            guarantee: Some("Every read and write is seen, and leases its blob.".into()),
            warnings: self.warnings(outlook, health.replicas),
            details: gleaner_crds::shard::DriverStatus {
                store: self.status(stats.live_bytes, health.replicas),
                ..Default::default()
            },
            not_ready: health.shortfall.map(|why| Problem::new(Reason::BelowQuorum, why)),
            next_job,
            usage,
            ..Report::default()
        }
    }

    fn status(&self, live: u64, replicas: usize) -> Option<StoreStatus> {
        let mut usage = self.service.shard.usage();
        usage.sort_by_key(|usage| std::cmp::Reverse(usage.bytes));
        let tenant = |usage: &gleaner_store::Usage| TenantUsage {
            name: usage.tenant.clone(),
            bytes: Bytes(usage.bytes).to_api(),
            blobs: usage.blobs as i64,
        };
        Some(StoreStatus {
            address: self.service.serving()?.address().to_string(),
            capacity_bytes: Bytes(self.service.shard.limits().capacity).to_api(),
            blobs: usage.iter().map(|usage| usage.blobs as i64).sum(),
            physical_bytes: Bytes(live).to_api(),
            logical_bytes: Bytes(live / replicas.max(1) as u64).to_api(),
            tenants: usage.iter().take(16).map(tenant).collect(),
            rebalanced_for: lock(&self.rebalanced_for).clone(),
        })
    }

    fn warnings(&self, outlook: &Outlook, replicas: usize) -> Vec<Problem> {
        let (totals, secrets) = (outlook.totals, self.access.as_ref().map(|access| access.get()));
        let leased = totals.unreachable.then(|| {
            let (leased, fill) = (Bytes(totals.leased + totals.trashed), self.spec.gc.fill_percent);
            format!(
                "{leased} is leased or in the trash, which is over {fill}% of maxSize. Raise maxSize or lower minAge"
            )
        });
        let crowded = self.disk.as_ref().filter(|(_, membership)| membership.demand().unreachable).map(|_| {
            "the filesystem is over its limit, and emptying the store would not get it under. Free space elsewhere or raise the limit".into()
        });
        let refusing = (outlook.pressed && !(self.allows_changes && self.reclaims())).then(|| match self.allows_changes {
            true => "writes are being refused, and nothing may be evicted. Raise maxSize, lower minAge, or set maxFilesystemPercent if it is the disk that is full".into(),
            false => "writes are being refused, as the store is full and is suspended, observing or in a dry run".into(),
        });
        let closed = secrets.filter(|secrets| secrets.write_tokens.is_empty() && !secrets.anonymous_writes);
        let closed = closed.map(|_| {
            "nobody may write: give the agent --store-token-file, which the chart does with store.secretName".into()
        });
        let few = (1..self.spec.replicas as usize).contains(&replicas);
        let few = few.then(|| {
            format!("replicas is {}, and the pool has only {replicas} shards to keep copies on", self.spec.replicas)
        });
        let notes: [(Reason, Option<String>); 5] = [
            (Reason::WritesRefused, refusing),
            (Reason::TargetUnreachable, leased.or(crowded)),
            (Reason::SyncFailed, lock(&self.service.fault).clone()),
            (Reason::NoWriteToken, closed),
            (Reason::TooFewShards, few),
        ];
        notes.into_iter().filter_map(|(reason, message)| Some(Problem::new(reason, message?))).collect()
    }
}

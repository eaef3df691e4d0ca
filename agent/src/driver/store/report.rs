//! How a store stands.

use std::time::Duration;

use gleaner_crds::Bytes;
use gleaner_crds::conditions::Note;
use gleaner_crds::shard::{BELOW_QUORUM, NextJob, StoreStatus, TenantUsage};
use gleaner_store::Yield;

use super::{Outlook, Store};
use crate::driver::{Driver, JOB_TIME, Report, first_job};
use crate::host::lock;

impl Store {
    pub(super) fn describe(&self, outlook: &Outlook) -> Report {
        let (stats, usage) = (self.service.shard.stats(), self.disk.as_ref().map(|(site, _)| site.filesystem.usage()));
        let chore = self.chores.iter().flatten().next();
        let all = chore.map_or(Yield::default(), |chore| chore.outlook(u64::MAX));
        let next_job = chore.map(|chore| {
            let first = chore.outlook((self.pace.rate() * JOB_TIME.as_secs_f64()) as u64);
            let work = Duration::from_secs_f64(all.effort as f64 / self.pace.rate());
            NextJob { free_bytes: Bytes(first.frees).to_api(), ..first_job(0, work) }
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
                && (self.is_pressed() || self.is_at_quota() || (nearly_full && all.frees > 0)),
            unfinished: self.unfinished,
            guarantee: Some("Every read and write is seen, and leases its blob.".into()),
            warnings: self.warnings(outlook, health.replicas),
            store: self.status(stats.live_bytes, health.replicas),
            unready: health.shortfall.map(|why| Note::new(BELOW_QUORUM, why)),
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

    fn warnings(&self, outlook: &Outlook, replicas: usize) -> Vec<Note> {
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
        let refusing = (outlook.pressed && !(self.acts && self.reclaims())).then(|| match self.acts {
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
        let notes: [(&str, Option<String>); 5] = [
            ("WritesRefused", refusing),
            ("TargetUnreachable", leased.or(crowded)),
            ("SyncFailed", lock(&self.service.fault).clone()),
            ("NoWriteToken", closed),
            ("TooFewShards", few),
        ];
        notes.into_iter().filter_map(|(reason, message)| Some(Note::new(reason, message?))).collect()
    }
}

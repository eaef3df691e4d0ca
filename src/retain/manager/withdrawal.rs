//! Removes the publications of void filters from their CacheShards. An agent drops a filter when it sees that.

use futures::{StreamExt, stream};
use gleaner_crds::{CacheShard, names};
use gleaner_daemon::cluster::call;
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use serde_json::json;

const MAX_CONCURRENT_WRITES: usize = 16;

/// One publication that has to go.
pub struct Withdrawal {
    shard: String,
    annotation: String,
}

impl Withdrawal {
    pub fn of(shard: &CacheShard) -> Option<Self> {
        let annotation = shard.annotations().get(names::RETAIN_FILTER)?.clone();
        Some(Self { shard: shard.name_any(), annotation })
    }

    /// The patch fails if a cycle has replaced the publication in the meantime, so that the new one stays.
    fn patch(&self) -> Patch<()> {
        let path = format!("/metadata/annotations/{}", names::RETAIN_FILTER.replace('/', "~1"));
        let operations =
            json!([{"op": "test", "path": path, "value": self.annotation}, {"op": "remove", "path": path}]);
        Patch::Json(serde_json::from_value(operations).expect("a valid JSON patch"))
    }
}

/// Makes one attempt at each withdrawal. The manager's next poll finds those that are left.
pub async fn withdraw_all(api: Api<CacheShard>, withdrawals: Vec<Withdrawal>) {
    tracing::info!(shards = withdrawals.len(), "withdrawing retain filters whose source has changed or is gone");
    let api = &api;
    let withdraw = |withdrawal: Withdrawal| async move {
        let result = call(api.patch_metadata(&withdrawal.shard, &PatchParams::default(), &withdrawal.patch())).await;
        if let Err(error) = result {
            tracing::warn!(shard = withdrawal.shard, %error, "a retain filter was not withdrawn");
        }
    };
    stream::iter(withdrawals).for_each_concurrent(MAX_CONCURRENT_WRITES, withdraw).await;
}

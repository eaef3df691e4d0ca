//! A pool's members are the CacheShards of one policy entry. The API server is the only source of that.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use gleaner_cache::{Member, Peers, Pool};
use gleaner_crds::shard::Scope;
use gleaner_crds::{Bytes, CacheShard, names};
use gleaner_daemon::watch;
use kube::{Api, Client, ResourceExt};

/// While the API server is away, the last members stand.
pub async fn follow(client: Client, selector: String, own_node: String, pool: Arc<Pool>) {
    let changes = watch::changes::<CacheShard>(Api::all(client), watch::Config::default().labels(&selector));
    let (mut batches, mut synced) = (changes.ready_chunks(256), false);
    // By shard. One that has not said where it is has `None`.
    let mut shards: BTreeMap<String, Option<Member>> = BTreeMap::new();
    while let Some(batch) = batches.next().await {
        for change in batch {
            let Some((name, shard)) = change.into_object() else {
                synced = true;
                continue;
            };
            match shard.filter(|shard| shard.spec.node_name != own_node && is_pooled(shard)) {
                Some(shard) => shards.insert(name, member(&shard)),
                None => shards.remove(&name),
            };
        }
        if synced {
            let others: Vec<Member> = shards.values().flatten().cloned().collect();
            pool.set_peers(Peers { unannounced: shards.len() - others.len(), others });
        }
    }
}

fn is_pooled(shard: &CacheShard) -> bool {
    shard.metadata.deletion_timestamp.is_none()
        && shard.spec.config.driver.store().is_some_and(|store| store.scope == Scope::Pool)
}

fn member(shard: &CacheShard) -> Option<Member> {
    let status = shard.status.as_ref()?.details.store.as_ref()?;
    Some(Member {
        name: shard.spec.node_name.clone(),
        domain: shard.annotations().get(names::FAILURE_DOMAIN).cloned(),
        capacity: Bytes::from_api(status.capacity_bytes).0,
        address: status.address.parse().ok()?,
        live_bytes: Bytes::from_api(status.physical_bytes).0,
    })
}

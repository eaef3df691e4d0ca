//! Tells a store who the other members of its pool are.
//!
//! A pool's members are the CacheShards that come from one shard template. Each gives its address in its status, so
//! the API server is the only source of membership.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use gleaner_cache::{Member, Peers, Pool};
use gleaner_crds::shard::Scope;
use gleaner_crds::{Bytes, CacheShard, names};
use gleaner_daemon::watch;
use kube::{Api, Client, ResourceExt};

/// Changes that have queued up, to this many, lead to a single update of the pool.
const MAX_CHANGES_PER_UPDATE: usize = 256;

/// Watches the CacheShards that match the label `selector`, and keeps `pool` up to date with them.
/// While the API server is unreachable, the pool keeps the last members that it was given.
pub async fn watch_peers(client: Client, selector: String, own_node: String, pool: Arc<Pool>) {
    let changes = watch::changes::<CacheShard>(Api::all(client), watch::Config::default().labels(&selector));
    let mut batches = changes.ready_chunks(MAX_CHANGES_PER_UPDATE);
    let mut has_listed_all = false;
    // By the name of the shard. A peer that has not reported its address yet is `None`.
    let mut peers: BTreeMap<String, Option<Member>> = BTreeMap::new();

    while let Some(batch) = batches.next().await {
        for change in batch {
            match change.into_object() {
                Some((name, Some(shard))) if shard.spec.node_name != own_node && is_in_pool(&shard) => {
                    peers.insert(name, as_member(&shard));
                }
                Some((name, _)) => {
                    peers.remove(&name);
                }
                None => has_listed_all = true,
            }
        }
        if has_listed_all {
            let others: Vec<Member> = peers.values().flatten().cloned().collect();
            pool.set_peers(Peers { unannounced_count: peers.len() - others.len(), announced: others });
        }
    }
}

fn is_in_pool(shard: &CacheShard) -> bool {
    shard.metadata.deletion_timestamp.is_none()
        && shard.spec.config.driver.store().is_some_and(|store| store.scope == Scope::Pool)
}

fn as_member(shard: &CacheShard) -> Option<Member> {
    let status = shard.status.as_ref()?.details.store.as_ref()?;
    Some(Member {
        name: shard.spec.node_name.clone(),
        failure_domain: shard.annotations().get(names::FAILURE_DOMAIN).cloned(),
        capacity: Bytes::from_api(status.capacity_bytes).0,
        address: status.address.parse().ok()?,
        live_bytes: Bytes::from_api(status.physical_bytes).0,
    })
}

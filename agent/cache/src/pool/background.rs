//! The pool's background loops, which need no token: they ping the peers, record uses on the other replicas, and
//! repair the replicas that reads have found to be stale.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, join4};
use futures::{StreamExt, stream};
use gleaner_store::Key;
use tokio::time::sleep;

use super::{Pool, replicas};
use crate::RecordUse;

const PING_INTERVAL: Duration = Duration::from_secs(1);
/// Peers that are up take turns, and about this many are pinged in each interval. Peers that are down are all pinged.
const PINGS_PER_INTERVAL: usize = 4;
/// Uses are gathered for this long, so that a peer gets one call for many reads.
const USE_BATCH_INTERVAL: Duration = Duration::from_millis(500);
/// Uses are sent in batches of this size, so that the requests on this thread are not held up.
const MAX_USES_PER_BATCH: usize = 1024;
const MAX_CONCURRENT_REPAIRS: usize = 4;

impl Pool {
    /// Never returns. The server runs this for as long as it serves the pool.
    pub(crate) async fn run_background_work(self: Arc<Self>) {
        join4(self.ping_loop(), self.record_uses_loop(), self.repair_loop(), self.missed_uses_loop()).await;
    }

    async fn ping_loop(&self) {
        for tick in 0.. {
            sleep(PING_INTERVAL).await;
            let Ok(view) = self.view() else { continue };

            let group_count = view.members.len().div_ceil(PINGS_PER_INTERVAL);
            let mut pings = Vec::new();
            for (index, member) in view.members.iter().enumerate() {
                let Some(peer) = &member.peer else { continue };
                let has_turn = index % group_count == tick % group_count;
                if has_turn || !member.is_up() {
                    pings.push(peer.ping());
                }
            }
            join_all(pings).await;
        }
    }

    async fn record_uses_loop(&self) {
        loop {
            self.queues.uses.wait_for_keys().await;
            sleep(USE_BATCH_INTERVAL).await;
            self.record_uses(self.queues.uses.take_all()).await;
        }
    }

    /// Sends the uses that owners missed again, whenever a peer has come back or none is down.
    async fn missed_uses_loop(&self) {
        let mut previously_down: BTreeSet<String> = BTreeSet::new();
        loop {
            sleep(USE_BATCH_INTERVAL).await;
            let Ok(view) = self.view() else { continue };
            if self.queues.missed_uses.is_empty() {
                continue;
            }

            let down_members = view.members.iter().filter(|handle| !handle.is_up());
            let down: BTreeSet<String> = down_members.map(|handle| handle.member.name.clone()).collect();
            let has_any_come_back = !previously_down.is_subset(&down);
            if down.is_empty() || has_any_come_back {
                self.record_uses(self.queues.missed_uses.take_all()).await;
            }
            previously_down = down;
        }
    }

    /// Records a use of each key on all of its candidates, and queues whatever their answers call for.
    async fn record_uses(&self, keys: Vec<Key>) {
        let Ok(view) = self.view() else { return };
        for batch in keys.chunks(MAX_USES_PER_BATCH) {
            let all_states = replicas::query(&view, batch, RecordUse::Yes).await;
            for (key, states) in batch.iter().zip(&all_states) {
                self.queues.add_follow_ups(&view, key, states);
            }
        }
    }

    async fn repair_loop(&self) {
        loop {
            self.queues.repairs.wait_for_keys().await;
            let keys = stream::iter(self.queues.repairs.take_all());
            keys.for_each_concurrent(MAX_CONCURRENT_REPAIRS, |key| self.query_and_repair(key)).await;
        }
    }

    /// A repair that fails is not tried again until another read queues the key.
    async fn query_and_repair(&self, key: Key) {
        let Ok(view) = self.view() else { return };
        let states = replicas::query_one(&view, &key, RecordUse::No).await;
        self.repair(&view, &key, &states, None).await;
    }
}

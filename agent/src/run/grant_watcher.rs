//! Reads the node's Lease, and works out how long its grant may be trusted.
//!
//! The agent's wall clock may differ from the controller's by any amount, so only this process's monotonic clock is
//! used. A watch event can arrive any time late, so the watch only prompts a direct read.
//! [`LeaseReading`] has the rule.

use std::sync::Mutex;
use std::thread::{Thread, ThreadId};
use std::time::{Duration, Instant};

use futures::StreamExt;
pub use gleaner_crds::grant::ObservedToken;
use gleaner_crds::grant::{self, Grant, LeaseReading};
use gleaner_crds::names;
use gleaner_daemon::cluster::call_with_timeout;
use gleaner_daemon::watch;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use tokio::time::sleep;

use crate::host::lock;

const READ_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Watch events that have queued up, to this many, prompt a single read.
const MAX_EVENTS_PER_READ: usize = 64;

/// Keeps the latest reading of the node's Lease, and wakes the workers after each new one.
#[derive(Default)]
pub struct GrantWatcher {
    reading: Mutex<LeaseReading>,
    subscribers: Mutex<Vec<Thread>>,
}

impl GrantWatcher {
    /// The token that the grant holds for the CacheShard named `shard`, at any stage.
    pub fn token(&self, shard: &str) -> Option<ObservedToken> {
        lock(&self.reading).token(shard, Instant::now())
    }

    /// Unparks `thread` after every read of the Lease.
    pub fn subscribe(&self, thread: Thread) {
        lock(&self.subscribers).push(thread);
    }

    pub fn unsubscribe(&self, id: ThreadId) {
        lock(&self.subscribers).retain(|thread| thread.id() != id);
    }

    /// Reads the Lease whenever it changes, and at short intervals while it holds tokens. It never returns.
    pub async fn run(&self, client: &Client, namespace: &str, node: &str) {
        let lease_name = names::grant_lease_name(node);
        let api: Api<Lease> = Api::namespaced(client.clone(), namespace);
        let only_this_lease = watch::Config::default().fields(&format!("metadata.name={lease_name}"));
        let changes = watch::changes::<Lease>(Api::namespaced(client.clone(), namespace), only_this_lease);
        let mut changes = changes.ready_chunks(MAX_EVENTS_PER_READ);

        let mut read_again_in = None;
        loop {
            tokio::select! {
                _ = changes.next() => {}
                () = sleep(read_again_in.unwrap_or_default()), if read_again_in.is_some() => {}
            }
            let sent_at = Instant::now();
            read_again_in = match call_with_timeout(READ_TIMEOUT, api.get_opt(&lease_name)).await {
                Ok(lease) => {
                    let own_lease = lease.filter(|lease| grant::lease_holder(lease) == Some(node));
                    self.record(own_lease.as_ref(), sent_at)
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot read the Lease");
                    Some(RETRY_INTERVAL)
                }
            };
        }
    }

    /// Records the answer to a read that was sent at `sent_at`. Returns how soon to read again, if at all.
    pub fn record(&self, lease: Option<&Lease>, sent_at: Instant) -> Option<Duration> {
        let grant = match lease.map(Grant::from_lease) {
            Some(Ok(grant)) => grant,
            Some(Err(error)) => {
                tracing::error!(%error, "the Lease is ignored");
                Grant::default()
            }
            None => Grant::default(),
        };
        let lease_duration = lease.map(grant::lease_duration).unwrap_or_default();

        let mut reading = lock(&self.reading);
        *reading = reading.followed_by(grant, lease_duration, sent_at);
        for thread in lock(&self.subscribers).iter() {
            thread.unpark();
        }
        reading.poll_interval(Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::grant::{Stage, Token};
    use jiff::{SignedDuration, Timestamp};

    use super::*;

    #[test]
    fn only_a_renewal_that_was_seen_makes_a_grant_valid_whatever_the_controller_s_date() {
        for days_ahead in [-365, 0, 365] {
            let watcher = GrantWatcher::default();
            let is_valid_after_reading = |epoch| {
                let token = Token { id: 1, tokens: 1, policy: "p".into(), generation: 1, stage: Stage::Offered };
                let grant = Grant { epoch, shards: [("s".into(), token)].into() };
                let date = Timestamp::now() + SignedDuration::from_hours(24 * days_ahead);
                watcher.record(Some(&grant.to_lease("a", Duration::from_secs(3600), date)), Instant::now());
                watcher.token("s").unwrap().is_unexpired
            };
            assert_eq!([1, 1, 2].map(is_valid_after_reading), [false, false, true], "{days_ahead} days ahead");
        }
    }
}

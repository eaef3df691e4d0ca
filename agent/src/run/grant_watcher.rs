//! Reads the node's Lease, and works out how long its grant may be trusted.
//!
//! The agent's wall clock may differ from the controller's by any amount, so only this process's monotonic clock is
//! used. A watch event can arrive any time late, so the watch only prompts a direct read.
//!
//! The controller changes the grant's `epoch` number with every write. If a read finds a new epoch, that write came
//! after the previous read was sent, and it may have come at once. So the grant is taken to be valid for one lease
//! duration from the moment when the previous read was sent.

use std::sync::Mutex;
use std::thread::{Thread, ThreadId};
use std::time::{Duration, Instant};

use futures::StreamExt;
use gleaner_crds::grant::{self, Grant, Token};
use gleaner_crds::names;
use gleaner_daemon::cluster::call_with_timeout;
use gleaner_daemon::watch;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use tokio::time::sleep;

use crate::host::lock;

const READ_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How many times the Lease is read in one lease duration while the node has tokens.
const READS_PER_LEASE: u32 = 10;
/// Watch events that have queued up, to this many, prompt a single read.
const MAX_EVENTS_PER_READ: usize = 64;

/// A shard's token, as the Lease last showed it.
#[derive(Clone, Debug)]
pub struct ObservedToken {
    pub token: Token,
    /// Whether the Lease is known not to have expired.
    pub is_unexpired: bool,
    pub lease_duration: Duration,
}

/// Keeps the latest reading of the node's Lease, and wakes the workers after each new one.
#[derive(Default)]
pub struct GrantWatcher {
    reading: Mutex<LeaseReading>,
    subscribers: Mutex<Vec<Thread>>,
}

impl GrantWatcher {
    /// The token that the grant holds for the CacheShard named `shard`, at any stage.
    pub fn token(&self, shard: &str) -> Option<ObservedToken> {
        let reading = lock(&self.reading);
        let token = reading.grant.shards.get(shard)?.clone();
        let is_unexpired = reading.valid_until.is_some_and(|until| Instant::now() < until);
        Some(ObservedToken { token, is_unexpired, lease_duration: reading.lease_duration })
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

/// What one read of the Lease showed, and what follows from it and the reads before it.
#[derive(Clone, Debug, Default)]
struct LeaseReading {
    grant: Grant,
    lease_duration: Duration,
    /// When the read was sent.
    sent_at: Option<Instant>,
    /// Until when jobs may run on this grant.
    valid_until: Option<Instant>,
    /// When a read last found a new epoch.
    renewed_at: Option<Instant>,
}

impl LeaseReading {
    fn followed_by(&self, grant: Grant, lease_duration: Duration, sent_at: Instant) -> Self {
        let is_renewed = grant.epoch != self.grant.epoch;
        let mut next = Self { grant, lease_duration, sent_at: Some(sent_at), ..*self };
        if is_renewed {
            // The first read has no read before it, so a Lease that a dead controller left behind is never valid.
            next.valid_until = self.sent_at.map(|previous_read| previous_read + lease_duration);
            next.renewed_at = Some(sent_at);
        }
        next
    }

    /// The Lease is polled only while it holds tokens and a controller is renewing it.
    fn poll_interval(&self, now: Instant) -> Option<Duration> {
        let is_being_renewed = self.renewed_at.is_some_and(|renewed_at| now - renewed_at < self.lease_duration * 2);
        let has_tokens = !self.grant.shards.is_empty();
        (is_being_renewed && has_tokens).then(|| self.lease_duration / READS_PER_LEASE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_good_for_one_lease_from_the_read_before_it_changed() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let read = |last: &LeaseReading, epoch, second| {
            last.followed_by(Grant { epoch, ..Grant::default() }, Duration::from_secs(15), at(second))
        };

        let found_at_start = read(&LeaseReading::default(), 7, 0);
        assert_eq!(found_at_start.valid_until, None);
        let reread = read(&found_at_start, 7, 2);
        assert_eq!(reread.valid_until, None);
        let renewed = read(&reread, 8, 4);
        assert_eq!(renewed.valid_until, Some(at(17)));
        assert_eq!(read(&renewed, 8, 16).valid_until, Some(at(17)), "a reread extends nothing");
        assert_eq!(read(&renewed, 9, 600).valid_until, Some(at(19)), "a renewal seen after a partition may be old");
    }
}

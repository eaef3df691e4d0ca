//! Lease keeping: how long the node's grant is good for, by this process's own monotonic clock.
//!
//! A watch event can be delayed by any amount, so the watch is only a doorbell.
//! What counts is two direct reads: if the second finds a new epoch, that epoch
//! was written after the first was sent, and is good for one lease from then.

use std::sync::Mutex;
use std::thread::{Thread, ThreadId};
use std::time::{Duration, Instant};

use futures::StreamExt;
use gleaner_crds::grant::{self, Grant, Token};
use gleaner_crds::names;
use gleaner_daemon::cluster::call_within;
use gleaner_daemon::watch;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use tokio::time::sleep;

use crate::host::lock;

const READ_WITHIN: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default)]
struct Reading {
    grant: Grant,
    duration: Duration,
    /// When the read was sent.
    sent: Option<Instant>,
    good_until: Option<Instant>,
    /// When the epoch was last seen to change.
    changed: Option<Instant>,
}

impl Reading {
    fn next(&self, grant: Grant, duration: Duration, sent: Instant) -> Self {
        let (good_until, changed) = match grant.epoch == self.grant.epoch {
            true => (self.good_until, self.changed),
            // On the first read there is no earlier one, so a Lease that a dead controller left is never good.
            false => (self.sent.map(|earlier| earlier + duration), Some(sent)),
        };
        Self { grant, duration, sent: Some(sent), good_until, changed }
    }

    /// Reads come often while tokens are about, and not at all otherwise.
    fn next_read(&self) -> Option<Duration> {
        let lively = self.changed.is_some_and(|changed| changed.elapsed() < self.duration * 2);
        (lively && !self.grant.shards.is_empty()).then(|| self.duration / 10)
    }
}

/// A shard's token, as last read.
#[derive(Clone, Debug)]
pub struct Held {
    pub token: Token,
    /// Whether the Lease is known to be unexpired.
    pub fresh: bool,
    pub duration: Duration,
}

#[derive(Default)]
pub struct Keeper {
    reading: Mutex<Reading>,
    listeners: Mutex<Vec<Thread>>,
}

impl Keeper {
    pub fn token(&self, shard: &str) -> Option<Held> {
        let reading = lock(&self.reading);
        let fresh = reading.good_until.is_some_and(|until| Instant::now() < until);
        Some(Held { token: reading.grant.shards.get(shard)?.clone(), fresh, duration: reading.duration })
    }

    /// Has `thread` unparked whenever the grant changes.
    pub fn subscribe(&self, thread: Thread) {
        lock(&self.listeners).push(thread);
    }

    pub fn unsubscribe(&self, id: ThreadId) {
        lock(&self.listeners).retain(|thread| thread.id() != id);
    }

    pub async fn keep(&self, client: &Client, namespace: &str, node: &str) {
        let name = names::lease(node);
        let api: Api<Lease> = Api::namespaced(client.clone(), namespace);
        let own = watch::Config::default().fields(&format!("metadata.name={name}"));
        let mut doorbell = watch::changes::<Lease>(Api::namespaced(client.clone(), namespace), own).ready_chunks(64);
        let mut next_read = None;
        loop {
            tokio::select! {
                _ = doorbell.next() => {}
                () = sleep(next_read.unwrap_or_default()), if next_read.is_some() => {}
            }
            let sent = Instant::now();
            next_read = match call_within(READ_WITHIN, api.get_opt(&name)).await {
                Ok(lease) => self.take(lease.filter(|lease| grant::holder(lease) == Some(node)), sent),
                Err(error) => {
                    tracing::warn!(%error, "cannot read the Lease");
                    Some(RETRY)
                }
            };
        }
    }

    fn take(&self, lease: Option<Lease>, sent: Instant) -> Option<Duration> {
        let grant = lease.as_ref().and_then(|lease| {
            Grant::from_lease(lease).inspect_err(|error| tracing::error!(%error, "the Lease is ignored")).ok()
        });
        let mut reading = lock(&self.reading);
        *reading =
            reading.next(grant.unwrap_or_default(), lease.as_ref().map(grant::duration).unwrap_or_default(), sent);
        lock(&self.listeners).iter().for_each(Thread::unpark);
        reading.next_read()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_good_for_one_lease_from_the_read_before_it_changed() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let read = |last: &Reading, epoch, second| {
            last.next(Grant { epoch, ..Grant::default() }, Duration::from_secs(15), at(second))
        };

        let found_at_start = read(&Reading::default(), 7, 0);
        assert_eq!(found_at_start.good_until, None);
        let reread = read(&found_at_start, 7, 2);
        assert_eq!(reread.good_until, None);
        let renewed = read(&reread, 8, 4);
        assert_eq!(renewed.good_until, Some(at(17)));
        assert_eq!(read(&renewed, 8, 16).good_until, Some(at(17)), "a reread extends nothing");
        assert_eq!(read(&renewed, 9, 600).good_until, Some(at(19)), "a renewal seen after a partition may be old");
    }
}

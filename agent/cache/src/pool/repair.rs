//! What follows a read, in the background: leases are renewed on the other replicas, and missing copies are made.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, join4};
use futures::{StreamExt, stream};
use gleaner_store::{Key, Kind};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Pool;
use super::read::{Copies, census, first};
use super::view::{Seat, View};
use crate::version::VOUCHED;
use crate::{Content, Counters, Error, Event, Read};

/// Renewals are gathered for this long, so that a peer gets one call for many reads.
const GATHER: Duration = Duration::from_millis(500);
const MOST_QUEUED: usize = 100_000;
const REPAIRS_AT_ONCE: usize = 4;
/// Peers that are up are pinged this many a second, in turn. Those that are down are all pinged.
const PINGS: usize = 4;
/// In bytes a second. A copy that is slower is given up.
const SLOWEST_COPY: u64 = 1 << 20;

pub struct Healed {
    pub sent: u64,
    /// All the owners have it now.
    pub whole: bool,
    /// One that does not was away, and did not refuse it.
    pub try_again: bool,
}

/// A bounded set of keys.
pub struct Queue {
    keys: Mutex<BTreeSet<Key>>,
    filled: Notify,
    counters: Arc<Counters>,
}

impl Queue {
    pub fn add(&self, key: &Key) {
        let mut keys = self.keys.lock();
        match keys.len() {
            _ if keys.contains(key) => return,
            0 => self.filled.notify_one(),
            MOST_QUEUED.. => return self.counters.count(Event::Dropped),
            _ => {}
        }
        keys.insert(key.clone());
    }

    pub fn len(&self) -> usize {
        self.keys.lock().len()
    }

    pub fn list(&self) -> Vec<Key> {
        self.keys.lock().iter().cloned().collect()
    }

    pub fn remove(&self, key: &Key) {
        self.keys.lock().remove(key);
    }

    fn take(&self) -> Vec<Key> {
        std::mem::take(&mut *self.keys.lock()).into_iter().collect()
    }
}

pub struct Errands {
    /// Read from one replica, and yet to be renewed on the others.
    pub renewals: Queue,
    /// Renewals that an owner was down for.
    pub owed: Queue,
    pub repairs: Queue,
    /// Writes that an owner missed. They wait for a token.
    pub hints: Queue,
}

impl Errands {
    pub fn new(counters: Arc<Counters>) -> Self {
        let queue = || Queue { keys: Mutex::default(), filled: Notify::new(), counters: counters.clone() };
        Self { renewals: queue(), owed: queue(), repairs: queue(), hints: queue() }
    }

    pub fn follow_up(&self, view: &View, key: &Key, copies: &Copies) {
        if copies.behind().next().is_some() {
            self.repairs.add(key);
        }
        if copies.newest().is_some() && copies.unanswered().any(|seat| view.seats[seat].peer.is_some()) {
            self.owed.add(key);
        }
    }
}

impl Pool {
    /// Runs for as long as the pool is served.
    pub(crate) async fn keep(self: Arc<Self>) {
        join4(self.ping_peers(), self.renew(), self.repair(), self.pay_owed()).await;
    }

    async fn ping_peers(&self) {
        for turn in 0.. {
            sleep(Duration::from_secs(1)).await;
            let Ok(view) = self.view() else { continue };
            let rounds = view.seats.len().div_ceil(PINGS);
            let due = |(number, seat): &(usize, &Seat)| number % rounds == turn % rounds || seat.fault().is_some();
            let peers = view.seats.iter().enumerate().filter(due).filter_map(|(_, seat)| seat.peer.as_ref());
            join_all(peers.map(|peer| peer.ping())).await;
        }
    }

    async fn renew(&self) {
        loop {
            self.errands.renewals.filled.notified().await;
            sleep(GATHER).await;
            self.renew_all(self.errands.renewals.take()).await;
        }
    }

    async fn renew_all(&self, keys: Vec<Key>) {
        let Ok(view) = self.view() else { return };
        // In pieces, so that requests on this thread are not held up.
        for keys in keys.chunks(1024) {
            let census = census(&view, keys, true).await;
            keys.iter().zip(&census).for_each(|(key, copies)| self.errands.follow_up(&view, key, copies));
        }
    }

    /// Whenever fewer peers are down than before.
    async fn pay_owed(&self) {
        let mut down_before: BTreeSet<String> = BTreeSet::new();
        loop {
            sleep(GATHER).await;
            let Some(view) = self.view().ok().filter(|_| self.errands.owed.len() > 0) else { continue };
            let down = view.seats.iter().filter(|seat| seat.fault().is_some()).map(|seat| seat.member.name.clone());
            let down: BTreeSet<String> = down.collect();
            if down.is_empty() || !down_before.is_subset(&down) {
                self.renew_all(self.errands.owed.take()).await;
            }
            down_before = down;
        }
    }

    async fn repair(&self) {
        loop {
            self.errands.repairs.filled.notified().await;
            let heal = |key: Key| async move {
                let Ok(view) = self.view() else { return };
                let copies = census(&view, std::slice::from_ref(&key), false).await.remove(0);
                self.heal(&view, &key, &copies, None).await;
            };
            stream::iter(self.errands.repairs.take()).for_each_concurrent(REPAIRS_AT_ONCE, heal).await;
        }
    }

    /// Copies the newest to the owners that are behind. `own` is a version that this process is known to have, which
    /// the census may have missed.
    pub(super) async fn heal(&self, view: &View, key: &Key, copies: &Copies, own: Option<u64>) -> Healed {
        let known = copies.newest().map(|stat| stat.version);
        let (sources, targets): (Vec<usize>, Vec<usize>) = match own > known {
            true => (vec![0], copies.homes.owners().to_vec()),
            false => (copies.holders(), copies.behind().collect()),
        };
        let answered = copies.unanswered().next().is_none();
        let mut healed = Healed { sent: 0, whole: answered, try_again: !answered };
        for target in targets {
            let found = first(view, &mut sources.iter().copied(), key, Read { offset: 0, renew: false }, known).await;
            // Content vouches for itself. Anything else is spread only if a writer with the right to write sent it.
            let trusted = |version: u64| {
                key.kind() == Kind::Content || version & VOUCHED != 0 || self.access.get().anonymous_writes
            };
            let Some(blob) = found.filter(|blob| trusted(blob.stat.version)) else {
                return Healed { whole: false, ..healed };
            };
            let content = Content { size: Some(blob.stat.size), body: blob.body };
            let longest = Duration::from_secs(30 + blob.stat.size / SLOWEST_COPY);
            match timeout(longest, view.seats[target].blobs.put(key, blob.stat.version, content)).await {
                Ok(Ok(_)) => self.counters.count(Event::Repaired),
                Err(_) | Ok(Err(Error::Unavailable(_))) => (healed.whole, healed.try_again) = (false, true),
                Ok(Err(_)) => healed.whole = false,
            }
            healed.sent += blob.stat.size;
        }
        healed
    }
}

//! The shards of several nodes as one cache. Any member answers for any key.
//!
//! `placement` gives each key its owners. A `write` goes to all of them, and a `read` to one after another.
//! What a read shows to be missing is put right by `repair`. What no read comes for is left to `rebalance`.

mod peer;
mod placement;
pub(crate) mod protocol;
mod read;
mod rebalance;
mod repair;
mod view;
mod write;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use gleaner_store::{Key, Kind, Put, Stat};
use parking_lot::{Mutex, RwLock};

pub use view::{Member, Peers, ReplicationRules};

use crate::version::{self, DELETED, VOUCHED};
use crate::{Access, Blob, Blobs, Content, Counters, Error, Read, Shard};
use peer::Peer;
use repair::Errands;
use view::{Seat, View};

pub struct Pool {
    name: String,
    pub(crate) local: Arc<dyn Shard>,
    pub(crate) access: Arc<Access>,
    pub(crate) counters: Arc<Counters>,
    /// What the view is made from. Until the seating is known there is none, or a write might get too few copies.
    settings: Mutex<(Member, ReplicationRules, Option<Peers>)>,
    view: RwLock<Option<Arc<View>>>,
    errands: Arc<Errands>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PoolHealth {
    pub members: usize,
    pub reachable: usize,
    pub replicas: usize,
    /// Over all members, as they last reported.
    pub physical_bytes: u64,
    pub hints: usize,
    /// Why the pool is not ready, if it is not.
    pub shortfall: Option<String>,
}

const UNSEATED: &str = "the pool's members are not known yet";

impl Pool {
    pub fn new(name: &str, local: Arc<dyn Shard>, own: Member, access: Arc<Access>) -> Arc<Self> {
        let (settings, counters) = (Mutex::new((own, ReplicationRules::default(), None)), Arc::<Counters>::default());
        let errands = Arc::new(Errands::new(counters.clone()));
        Arc::new(Self { name: name.into(), local, access, counters, settings, view: RwLock::default(), errands })
    }

    pub fn configure(&self, own: Member, rules: ReplicationRules) {
        self.change(|settings| (settings.0, settings.1) = (own, rules));
    }

    pub fn set_peers(&self, seating: Peers) {
        self.change(|settings| settings.2 = Some(seating));
    }

    fn change(&self, change: impl FnOnce(&mut (Member, ReplicationRules, Option<Peers>))) {
        let mut settings = self.settings.lock();
        change(&mut settings);
        let (own, rules, Some(seating)) = settings.clone() else { return };
        let old = self.view.read().clone();
        let known: HashMap<_, _> = old
            .iter()
            .flat_map(|view| &view.seats)
            .map(|seat| ((&seat.member.name, seat.member.address), &seat.peer))
            .collect();
        let others = seating.others.into_iter().map(|member| {
            let peer = known.get(&(&member.name, member.address)).and_then(|peer| (*peer).clone());
            let new = || {
                Peer::new(
                    self.seat_of(&member),
                    &member.name,
                    member.address,
                    self.access.clone(),
                    self.counters.clone(),
                )
            };
            let peer = peer.unwrap_or_else(new);
            Seat { blobs: Arc::new(peer.clone()), peer: Some(peer), member }
        });
        let seats = [Seat { member: own, peer: None, blobs: self.local.clone() }].into_iter().chain(others);
        *self.view.write() = Some(Arc::new(View::new(seats.collect(), seating.unannounced, rules)));
    }

    fn seat_of(&self, member: &Member) -> String {
        format!("{} {} {}", self.name, member.name, member.address)
    }

    pub(crate) fn own_seat(&self) -> String {
        self.seat_of(&self.settings.lock().0)
    }

    fn view(&self) -> Result<Arc<View>, Error> {
        self.view.read().clone().ok_or_else(|| Error::unavailable(UNSEATED))
    }

    pub(crate) fn has_peer_at(&self, address: IpAddr) -> bool {
        self.view().is_ok_and(|view| view.seats[1..].iter().any(|seat| seat.member.address.ip() == address))
    }

    /// Content that is on as many owners as a write of it would have to reach. Asking renews its lease.
    pub(crate) async fn settled(&self, key: &Key) -> Result<Option<Stat>, Error> {
        let view = self.view()?;
        let copies = read::census(&view, std::slice::from_ref(key), true).await.remove(0);
        let held = copies.holders().into_iter().filter(|seat| copies.homes.owners().contains(seat)).count();
        self.errands.follow_up(&view, key, &copies);
        Ok(copies.newest().filter(|_| held >= view.write_quorum))
    }

    /// It is ready while it reaches a write quorum and at least half of its members.
    pub fn health(&self) -> PoolHealth {
        let Ok(view) = self.view() else {
            return PoolHealth { shortfall: Some(UNSEATED.into()), ..PoolHealth::default() };
        };
        let faults: Vec<Error> = view.seats.iter().filter_map(Seat::fault).collect();
        let (members, reachable) = (view.seats.len(), view.seats.len() - faults.len());
        let needed = view.write_quorum.max(members.div_ceil(2));
        let cause = faults.first().map_or("check that the agent runs on the other nodes".into(), Error::to_string);
        PoolHealth {
            members,
            reachable,
            replicas: view.replicas,
            physical_bytes: self.local.stats().live_bytes
                + view.seats[1..].iter().map(|seat| seat.member.live_bytes).sum::<u64>(),
            hints: self.errands.hints.len(),
            shortfall: (reachable < needed)
                .then(|| format!("{reachable} of the pool's shards can be reached, and {needed} are needed: {cause}")),
        }
    }
}

#[async_trait]
impl Blobs for Pool {
    async fn get(&self, key: &Key, read: Read) -> Result<Option<Blob>, Error> {
        match self.view()? {
            view if view.is_alone() => self.local.get(key, read).await,
            view if key.kind() == Kind::Content => read::content(view, &self.errands, key, read).await,
            view => Box::pin(read::latest(&view, &self.errands, key, read)).await,
        }
    }

    async fn stat(&self, keys: &[Key], renew: bool) -> Result<Vec<Option<Stat>>, Error> {
        let view = self.view()?;
        if view.is_alone() {
            return self.local.stat(keys, renew).await;
        }
        let census = read::census(&view, keys, renew).await;
        // Without `renew` the caller is about to write, and must go above any version that there is.
        if !renew {
            return Ok(census.iter().map(read::Copies::newest).collect());
        }
        keys.iter().zip(&census).for_each(|(key, copies)| self.errands.follow_up(&view, key, copies));
        Ok(keys.iter().zip(&census).map(|(key, copies)| copies.verdict(&view, key)).collect())
    }

    async fn put(&self, key: &Key, version: u64, content: Content) -> Result<Put, Error> {
        match self.view()? {
            view if view.is_alone() => self.local.put(key, version, content).await,
            view => Box::pin(write::put(&view, &self.errands, key, version, content)).await,
        }
    }

    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        let view = self.view()?;
        if view.is_alone() {
            return self.local.remove(key).await;
        }
        let copies = read::census(&view, std::slice::from_ref(key), false).await.remove(0);
        let found = copies.newest().filter(|stat| stat.version & DELETED == 0);
        // An owner that did not answer may hold a value, which must not come back.
        if found.is_some() || copies.unanswered().next().is_some() {
            let version = version::after(copies.newest().map_or(0, |stat| stat.version), DELETED | VOUCHED);
            write::put(&view, &self.errands, key, version, Bytes::new().into()).await?;
        }
        Ok(found.is_some())
    }
}

//! Makes the shards of several nodes act as one cache, in which any member answers for any key.
//!
//! - `view` holds a handle to each `member`, and `placement` gives each key its owners among them.
//! - `write` sends a blob to all of its owners, and `read` tries one after another. `replicas` finds out which members
//!   have which version of a key.
//! - A read that finds a replica missing or out of date puts the key in one of the `queues`. The `background` loops
//!   take it from there, and `repair` makes the copy.
//! - `handoff` and `rebalance` make the copies that no read has asked for, when the agent has a token.
//! - `peer` is the client for another member's shard. It uses the `protocol` and the `handshake`.

mod background;
mod handoff;
pub(crate) mod handshake;
mod member;
mod peer;
mod placement;
pub(crate) mod protocol;
mod queues;
mod read;
mod rebalance;
mod repair;
mod replicas;
#[cfg(test)]
mod tests;
mod view;
mod write;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use async_trait::async_trait;
use bytes::Bytes;
use gleaner_store::{Key, Kind, Put, Stat};
use parking_lot::{Mutex, RwLock};

pub use member::{Member, Peers, ReplicationRules};

use crate::{Access, Blob, BlobStore, Counters, Error, Payload, ReadOptions, RecordUse, Shard, version};
use peer::Peer;
use queues::ReplicationQueues;
use replicas::ReplicaStates;
use view::{MemberHandle, View};

const MEMBERS_UNKNOWN: &str = "the pool's members are not known yet";

/// One member's access to the whole pool. As a [`BlobStore`], it sends each call to the members that own the key.
pub struct Pool {
    name: String,
    pub(crate) local_shard: Arc<dyn Shard>,
    pub(crate) access: Arc<Access>,
    pub(crate) counters: Arc<Counters>,
    settings: Mutex<Settings>,
    /// The view is rebuilt whenever the settings change. There is none until the peers are known, because a write
    /// made before then might get too few replicas.
    view: RwLock<Option<Arc<View>>>,
    queues: Arc<ReplicationQueues>,
    /// This changes whenever a blob that belongs on other members comes out of the local trash. It starts at random,
    /// because that can also happen while no agent runs.
    restore_epoch: AtomicU64,
}

/// What a [`View`] is built from.
#[derive(Clone)]
struct Settings {
    local_member: Member,
    rules: ReplicationRules,
    peers: Option<Peers>,
}

/// The state of a pool, as one member sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PoolHealth {
    /// How many members have announced their address, counting this one.
    pub members: usize,
    /// How many of those are up, counting this one.
    pub reachable: usize,
    /// How many replicas each key should have.
    pub replicas: usize,
    /// The bytes of live blobs on all members, as they last reported.
    pub physical_bytes: u64,
    /// How many writes are waiting for hinted handoff.
    pub hints: usize,
    /// Why the pool is not ready, if it is not.
    pub not_ready_cause: Option<String>,
}

impl Pool {
    /// Creates a pool in which this process is `local_member`. It fails every request until [`Pool::set_peers`] is
    /// called. All members must use the same `name`, because their handshake covers it.
    pub fn new(name: &str, local_shard: Arc<dyn Shard>, local_member: Member, access: Arc<Access>) -> Arc<Self> {
        let counters = Arc::<Counters>::default();
        Arc::new(Self {
            name: name.into(),
            settings: Mutex::new(Settings { local_member, rules: ReplicationRules::default(), peers: None }),
            view: RwLock::default(),
            queues: Arc::new(ReplicationQueues::new(&counters)),
            restore_epoch: AtomicU64::new(fastrand::u64(..)),
            local_shard,
            access,
            counters,
        })
    }

    /// Replaces the description of this member, and the rules for replication.
    pub fn configure(&self, local_member: Member, rules: ReplicationRules) {
        let mut settings = self.settings.lock();
        settings.local_member = local_member;
        settings.rules = rules;
        self.rebuild_view(&settings);
    }

    /// Replaces the list of the other members.
    pub fn set_peers(&self, peers: Peers) {
        let mut settings = self.settings.lock();
        settings.peers = Some(peers);
        self.rebuild_view(&settings);
    }

    /// The pool is ready while this member reaches a write quorum and at least half of the members.
    pub fn health(&self) -> PoolHealth {
        let Ok(view) = self.view() else {
            return PoolHealth { not_ready_cause: Some(MEMBERS_UNKNOWN.into()), ..PoolHealth::default() };
        };

        let down_errors: Vec<Error> = view.members.iter().filter_map(MemberHandle::down_error).collect();
        let members = view.members.len();
        let reachable = members - down_errors.len();
        let needed = view.write_quorum.max(members.div_ceil(2));
        let not_ready_cause = (reachable < needed).then(|| {
            let cause = match down_errors.first() {
                Some(error) => error.to_string(),
                None => "check that the agent runs on the other nodes".into(),
            };
            format!("{reachable} of the pool's shards can be reached, and {needed} are needed: {cause}")
        });

        let bytes_on_peers: u64 = view.other_members().map(|member| member.live_bytes).sum();
        PoolHealth {
            members,
            reachable,
            replicas: view.replicas,
            physical_bytes: self.local_shard.stats().live_bytes + bytes_on_peers,
            hints: self.queues.hints.len(),
            not_ready_cause,
        }
    }

    /// Identifies the current placement of keys, with a fingerprint that changes whenever some key's owners do.
    /// Returns `None` unless every member can be reached, since a rebalancing could not finish otherwise.
    fn placement_fingerprint(&self) -> Option<String> {
        let view = self.view().ok()?;
        view.members.iter().all(MemberHandle::is_up).then(|| view.fingerprint())
    }

    /// The text that identifies this member in the handshake with a peer that calls it.
    pub(crate) fn local_member_id(&self) -> String {
        handshake::member_id(&self.name, &self.settings.lock().local_member)
    }

    pub(crate) fn has_peer_at(&self, address: IpAddr) -> bool {
        self.view().is_ok_and(|view| view.other_members().any(|member| member.address.ip() == address))
    }

    /// Finds content only if it is on as many owners as a write of it would have to reach. Asking counts as a use.
    pub(crate) async fn stat_on_write_quorum(&self, key: &Key) -> Result<Option<Stat>, Error> {
        let view = self.view()?;
        let states = replicas::query_one(&view, key, RecordUse::Yes).await;
        self.queues.add_follow_ups(&view, key, &states);

        let owners_with_copy =
            states.holders().into_iter().filter(|member| states.candidates.is_owner(*member)).count();
        if owners_with_copy < view.write_quorum {
            return Ok(None);
        }
        Ok(states.newest())
    }

    fn view(&self) -> Result<Arc<View>, Error> {
        self.view.read().clone().ok_or_else(|| Error::unavailable(MEMBERS_UNKNOWN))
    }

    /// The caller holds the lock on the settings, so that two rebuilds cannot store their views in the wrong order.
    fn rebuild_view(&self, settings: &Settings) {
        let Settings { local_member, rules, peers } = settings.clone();
        let Some(peers) = peers else { return };

        // A member with the same name and address keeps its `Peer`, which has its connections and knows if it is down.
        let old_view = self.view.read().clone();
        let old_peers: HashMap<(&str, SocketAddr), &Peer> = old_view
            .iter()
            .flat_map(|view| &view.members)
            .filter_map(|handle| Some(((handle.member.name.as_str(), handle.member.address), handle.peer.as_ref()?)))
            .collect();

        let mut members = vec![MemberHandle { member: local_member, peer: None, blobs: self.local_shard.clone() }];
        for member in peers.announced {
            let peer = match old_peers.get(&(member.name.as_str(), member.address)) {
                Some(&peer) => peer.clone(),
                None => Peer::new(&self.name, &member, self.access.clone(), self.counters.clone()),
            };
            members.push(MemberHandle { blobs: Arc::new(peer.clone()), peer: Some(peer), member });
        }
        *self.view.write() = Some(Arc::new(View::new(members, peers.unannounced_count, rules)));
    }
}

// The larger futures are boxed, so that a call that takes a short path does not allocate space for them.
#[async_trait]
impl BlobStore for Pool {
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        let view = self.view()?;
        if view.is_standalone() {
            self.local_shard.get(key, options).await
        } else if key.kind() == Kind::Content {
            Ok(read::get_content(view, &self.queues, key, options).await)
        } else {
            Ok(Box::pin(read::get_newest(&view, &self.queues, key, options)).await)
        }
    }

    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error> {
        let view = self.view()?;
        if view.is_standalone() {
            return self.local_shard.stat(keys, record_use).await;
        }

        let all_states = replicas::query(&view, keys, record_use).await;
        // A caller that records no use is about to write. It must go above any version that exists, quorum or not.
        if record_use == RecordUse::No {
            return Ok(all_states.iter().map(ReplicaStates::newest).collect());
        }

        let mut stats = Vec::with_capacity(keys.len());
        for (key, states) in keys.iter().zip(&all_states) {
            self.queues.add_follow_ups(&view, key, states);
            stats.push(states.newest_with_read_quorum(&view, key));
        }
        Ok(stats)
    }

    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error> {
        let view = self.view()?;
        if view.is_standalone() {
            return self.local_shard.put(key, version, payload).await;
        }
        Box::pin(write::put(&view, &self.queues, key, version, payload)).await
    }

    /// Among several members, a delete is a write of an empty value whose version has the `DELETED` flag.
    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        let view = self.view()?;
        if view.is_standalone() {
            return self.local_shard.remove(key).await;
        }

        let states = replicas::query_one(&view, key, RecordUse::No).await;
        let newest_version = states.newest().map(|stat| stat.version);
        let has_value = newest_version.is_some_and(|newest| !version::is_deleted(newest));
        // An owner that did not answer may hold a value, which must not come back.
        if has_value || !states.did_all_owners_answer() {
            let flags = version::DELETED | version::AUTHENTICATED;
            let delete_version = version::after(newest_version.unwrap_or(version::NONE), flags);
            write::put(&view, &self.queues, key, delete_version, Bytes::new().into()).await?;
        }
        Ok(has_value)
    }
}

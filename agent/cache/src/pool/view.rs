//! The pool's members at one moment, and which of them a key belongs to.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use gleaner_store::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::peer::Peer;
use super::placement::{Place, rank};
use crate::{Blobs, Error};

/// How many members past its owners are asked for a key. They owned it before the last ones joined.
const SPARES: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Placement follows this, and not the address, so a restart moves nothing.
    pub name: String,
    pub domain: Option<String>,
    pub capacity: u64,
    pub address: SocketAddr,
    pub live_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicationRules {
    pub replicas: usize,
    pub write_quorum: usize,
    pub hinted_handoff: bool,
    /// The tenants that are kept to some of the members, and to how many.
    pub pins: BTreeMap<String, usize>,
}

impl Default for ReplicationRules {
    fn default() -> Self {
        Self { replicas: 1, write_quorum: 1, hinted_handoff: false, pins: BTreeMap::new() }
    }
}

/// Who is in the pool, apart from this process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peers {
    pub others: Vec<Member>,
    /// Shards that exist and have not said where they are. They hold no keys, but a quorum is not lowered for them.
    pub unannounced: usize,
}

pub struct Seat {
    pub member: Member,
    /// Absent for this process's own.
    pub peer: Option<Peer>,
    pub blobs: Arc<dyn Blobs>,
}

impl Seat {
    pub fn fault(&self) -> Option<Error> {
        self.peer.as_ref().and_then(Peer::fault)
    }
}

/// The members to ask for one key, as places in `View::seats`.
pub struct Homes {
    pub ranked: Vec<usize>,
    /// The first so many should hold it.
    pub owners: usize,
}

impl Homes {
    pub fn owners(&self) -> &[usize] {
        &self.ranked[..self.owners]
    }
}

pub struct View {
    /// This process's own comes first.
    pub seats: Vec<Seat>,
    pub rules: ReplicationRules,
    /// A pool with fewer shards than the rules ask for makes do with those.
    pub replicas: usize,
    pub write_quorum: usize,
    places: Vec<Place>,
    pinned: BTreeMap<String, Vec<usize>>,
}

impl View {
    pub fn new(seats: Vec<Seat>, unannounced: usize, rules: ReplicationRules) -> Self {
        let place = |Seat { member, .. }: &Seat| Place::new(&member.name, member.domain.as_deref(), member.capacity);
        let places: Vec<Place> = seats.iter().map(place).collect();
        let subset = |tenant: &str, size: usize| rank(&places, 0..places.len(), tenant, size, size);
        let pinned =
            rules.pins.iter().map(|(tenant, size)| (tenant.clone(), subset(tenant, rules.replicas.max(*size))));
        Self {
            pinned: pinned.collect(),
            replicas: rules.replicas.clamp(1, seats.len()),
            write_quorum: rules.write_quorum.min(seats.len() + unannounced),
            seats,
            rules,
            places,
        }
    }

    /// Whether every call can go straight to this process's own shard.
    pub fn is_alone(&self) -> bool {
        self.seats.len() == 1 && self.write_quorum <= 1
    }

    pub fn homes(&self, key: &Key) -> Homes {
        let (owners, count) = (self.replicas, self.replicas + SPARES);
        let ranked = match self.pinned.get(key.tenant()) {
            Some(subset) => rank(&self.places, subset.iter().copied(), key.leaf(), owners, count),
            None => rank(&self.places, 0..self.places.len(), key.leaf(), owners, count),
        };
        Homes { owners, ranked }
    }

    /// So many owners of an overwritable key include one that took its last acknowledged write.
    /// Whoever has set a write quorum of half or less has chosen to go on regardless, and reads do too.
    pub fn read_quorum(&self) -> usize {
        (self.replicas + 1).saturating_sub(self.write_quorum).min(self.write_quorum).max(1)
    }

    /// Changes whenever some key's owners do.
    pub fn fingerprint(&self) -> String {
        let line = |Seat { member, .. }: &Seat| {
            format!("{} {} {}", member.name, member.domain.as_deref().unwrap_or(""), member.capacity)
        };
        let mut lines: Vec<String> = self.seats.iter().map(line).collect();
        lines.sort_unstable();
        lines.extend(self.rules.pins.iter().map(|(tenant, size)| format!("{tenant} {size}")));
        format!("{:016x}", xxh3_64(format!("{}\n{}", self.replicas, lines.join("\n")).as_bytes()))
    }
}

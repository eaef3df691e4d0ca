//! What the agent tells the pool about its members, and about how keys are replicated among them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

/// One store in a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The name of the member's node. Placement follows the name and not the address, so a restart moves nothing.
    pub name: String,
    /// The member's failure domain. A key's replicas go to different domains, as far as there are enough.
    pub failure_domain: Option<String>,
    /// The most bytes that the member may hold. Its share of the keys is in proportion to this.
    pub capacity: u64,
    pub address: SocketAddr,
    /// The bytes of live blobs that the member last reported.
    pub live_bytes: u64,
}

/// The members of a pool, apart from this process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Peers {
    pub announced: Vec<Member>,
    /// How many more shards exist that have not announced their address.
    /// They hold no keys, but the write quorum is not lowered because they are absent.
    pub unannounced_count: usize,
}

/// How many copies of each key a pool keeps, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicationRules {
    /// How many members own each key.
    pub replicas: usize,
    /// How many owners must take a write before it is acknowledged.
    pub write_quorum: usize,
    /// Whether a write that an owner missed is remembered, and delivered when the owner is back.
    pub hinted_handoff: bool,
    /// For each tenant that is confined to some of the members, how many members that is.
    pub shards_per_tenant: BTreeMap<String, usize>,
}

impl Default for ReplicationRules {
    fn default() -> Self {
        Self { replicas: 1, write_quorum: 1, hinted_handoff: false, shards_per_tenant: BTreeMap::new() }
    }
}

//! A snapshot of the pool's members, which says where each key belongs.
//!
//! A request uses one [`View`] from start to end, so a change of members cannot confuse it.

use std::collections::BTreeMap;
use std::sync::Arc;

use gleaner_store::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::member::{Member, ReplicationRules};
use super::peer::Peer;
use super::placement::{self, MemberIndex, WeightedMember};
use crate::{BlobStore, Error};

/// The index of this process's own member in every view.
pub const LOCAL_MEMBER: MemberIndex = 0;
/// How many members after its owners are asked for a key. They are the ones that owned it before the latest members
/// joined.
const FALLBACK_MEMBERS: usize = 2;

/// A member, and the means to call it.
pub struct MemberHandle {
    pub member: Member,
    /// This is `None` for the local member.
    pub peer: Option<Peer>,
    /// The local shard, or else the same peer as in `peer`.
    pub blobs: Arc<dyn BlobStore>,
}

impl MemberHandle {
    /// Says why the member is down, if it is. The local member never is.
    pub fn down_error(&self) -> Option<Error> {
        self.peer.as_ref().and_then(Peer::down_error)
    }

    pub fn is_up(&self) -> bool {
        self.down_error().is_none()
    }
}

/// The members that may have one key: first its owners, and then the fallback members.
pub struct Candidates {
    pub ranked: Vec<MemberIndex>,
    pub owner_count: usize,
}

impl Candidates {
    /// The members that should hold the key.
    pub fn owners(&self) -> &[MemberIndex] {
        &self.ranked[..self.owner_count]
    }

    pub fn is_owner(&self, member: MemberIndex) -> bool {
        self.owners().contains(&member)
    }
}

/// Moves the local member to the start, if it is among `members`. The others keep their order.
pub fn put_local_first(members: &mut [MemberIndex]) {
    members.sort_by_key(|member| *member != LOCAL_MEMBER);
}

/// The pool's members and rules at one moment.
pub struct View {
    /// The local member comes first.
    pub members: Vec<MemberHandle>,
    pub rules: ReplicationRules,
    /// The number in the rules, or the number of members if that is less.
    pub replicas: usize,
    /// The number in the rules, or the number of shards, announced or not, if that is less.
    pub write_quorum: usize,
    /// The same members in the same order, as placement sees them.
    weighted_members: Vec<WeightedMember>,
    /// For each tenant that is confined to some of the members, which those are.
    members_by_tenant: BTreeMap<String, Vec<MemberIndex>>,
}

impl View {
    pub fn new(members: Vec<MemberHandle>, unannounced: usize, rules: ReplicationRules) -> Self {
        let weighted_members: Vec<WeightedMember> = members
            .iter()
            .map(|MemberHandle { member, .. }| {
                WeightedMember::new(&member.name, member.failure_domain.as_deref(), member.capacity)
            })
            .collect();

        // A tenant's members are chosen as a key's owners are, with the tenant's name for the key.
        let mut members_by_tenant = BTreeMap::new();
        for (tenant, requested) in &rules.shards_per_tenant {
            let count = rules.replicas.max(*requested);
            let chosen = placement::rank(&weighted_members, 0..members.len(), tenant, count, count);
            members_by_tenant.insert(tenant.clone(), chosen);
        }

        Self {
            replicas: rules.replicas.clamp(1, members.len()),
            write_quorum: rules.write_quorum.min(members.len() + unannounced),
            members,
            rules,
            weighted_members,
            members_by_tenant,
        }
    }

    /// Whether every call can go straight to the local shard.
    pub fn is_standalone(&self) -> bool {
        self.members.len() == 1 && self.write_quorum <= 1
    }

    /// All the members but the local one.
    pub fn other_members(&self) -> impl Iterator<Item = &Member> {
        self.members[LOCAL_MEMBER + 1..].iter().map(|handle| &handle.member)
    }

    /// Ranks the members for a key, by the key's last part. For content, that is the digest.
    pub fn candidates(&self, key: &Key) -> Candidates {
        let members = &self.weighted_members;
        let owner_count = self.replicas;
        let count = owner_count + FALLBACK_MEMBERS;
        let ranked = match self.members_by_tenant.get(key.tenant()) {
            Some(allowed) => placement::rank(members, allowed.iter().copied(), key.leaf(), owner_count, count),
            None => placement::rank(members, 0..members.len(), key.leaf(), owner_count, count),
        };
        Candidates { ranked, owner_count }
    }

    /// How many owners must answer a read of an overwritable key.
    ///
    /// That many are sure to include one that took the last acknowledged write. The exception is a write quorum of half
    /// the replicas or less: whoever set it has chosen to go on with few owners, so reads need no more than writes do.
    pub fn read_quorum(&self) -> usize {
        let overlapping_any_write = (self.replicas + 1).saturating_sub(self.write_quorum);
        overlapping_any_write.min(self.write_quorum).max(1)
    }

    /// A hash of all that placement depends on, so it changes whenever some key's owners do.
    /// It is stored in the shard's status.
    pub fn fingerprint(&self) -> String {
        let mut lines = Vec::new();
        for MemberHandle { member, .. } in &self.members {
            let domain = member.failure_domain.as_deref().unwrap_or("");
            lines.push(format!("{} {domain} {}", member.name, member.capacity));
        }
        lines.sort_unstable();
        for (tenant, count) in &self.rules.shards_per_tenant {
            lines.push(format!("{tenant} {count}"));
        }

        let description = format!("{}\n{}", self.replicas, lines.join("\n"));
        format!("{:016x}", xxh3_64(description.as_bytes()))
    }
}

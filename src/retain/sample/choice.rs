//! Picks, for one shard, the other names in the listing that are likeliest to stand for its own directory.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{ListingSample, OtherNode, hash_key};

use super::{SampledNode, Sampler, short_name};

/// Nodes that were cloned from one image may all report the same directory. They leave this many places to lookalikes.
const PLACES_KEPT_FOR_LOOKALIKES: usize = 2;
/// A node whose agent has not reported may have any directory. So many of those go before the names of no node.
const PLACES_FOR_UNREPORTED_NODES: usize = 4;

/// The nodes that have a shard of one source, whether or not that is due, each with the `directoryId`s that it reports.
#[derive(Debug, Default)]
pub struct ShardNodes(BTreeMap<String, BTreeSet<String>>);

impl ShardNodes {
    pub fn add(&mut self, node: &str, directory_id: Option<&str>) {
        self.0.entry(node.into()).or_default().extend(directory_id.map(String::from));
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    fn has_reported(&self, node: &str) -> bool {
        self.0.get(node).is_some_and(|directory_ids| !directory_ids.is_empty())
    }

    /// The `directoryId` that a shard's agent has reported.
    pub fn directory_id_of(shard: &CacheShard) -> Option<&str> {
        shard.status.as_ref()?.details.retain.as_ref()?.directory_id.as_deref()
    }
}

/// The samples of a whole listing, grouped for [`Self::for_node`]. A name that has no keys is in no group.
pub struct Samples<'a> {
    sampler: &'a Sampler,
    by_directory_id: HashMap<&'a str, Group<'a>>,
    strangers_by_short_name: HashMap<&'a str, Group<'a>>,
    strangers: Group<'a>,
    /// The nodes that have a shard, but whose agents have reported no directory.
    unreported_nodes: Group<'a>,
    reported_nodes: Group<'a>,
}

/// Nodes in the order of their names' hashes, which differs in each cycle.
type Group<'a> = Vec<&'a SampledNode>;

impl<'a> Samples<'a> {
    pub fn new(sampler: &'a Sampler, shard_nodes: &'a ShardNodes) -> Self {
        let mut listed: Group<'a> = sampler.nodes.iter().filter(|node| !node.keys.is_empty()).collect();
        listed.sort_unstable_by_key(|node| node.name_hash);

        let mut by_directory_id: HashMap<&str, Group<'_>> = HashMap::new();
        let mut strangers_by_short_name: HashMap<&str, Group<'_>> = HashMap::new();
        for node in &listed {
            for directory_id in shard_nodes.0.get(&*node.name).into_iter().flatten() {
                by_directory_id.entry(directory_id).or_default().push(node);
            }
            if !node.has_shard {
                strangers_by_short_name.entry(short_name(&node.name)).or_default().push(node);
            }
        }
        let (with_shard, strangers): (Group<'a>, Group<'a>) = listed.into_iter().partition(|node| node.has_shard);
        let (reported_nodes, unreported_nodes) =
            with_shard.into_iter().partition(|node| shard_nodes.has_reported(&node.name));
        Self { sampler, by_directory_id, strangers_by_short_name, strangers, unreported_nodes, reported_nodes }
    }

    /// Up to `limit` of the names in the listing that are no shard's node.
    pub fn strangers(&self, limit: usize) -> Vec<&str> {
        self.strangers.iter().take(limit).map(|node| &*node.name).collect()
    }

    /// A pool's filter holds the keys of every node, so no node is another.
    pub fn for_pool(&self) -> ListingSample {
        ListingSample { keys: self.sampler.pool.examples(), ..ListingSample::default() }
    }

    /// The sample for a shard on `node` that has reported `directory_id`.
    pub fn for_node(&self, node: &str, directory_id: Option<&str>) -> ListingSample {
        let name_hash = hash_key(node.as_bytes(), self.sampler.seed);
        let own = self.sampler.index_of(name_hash).map(|index| &self.sampler.nodes[index]);
        let keys = own.map(|own| own.keys.examples()).unwrap_or_default();

        let same_directory = directory_id.and_then(|id| self.by_directory_id.get(id)).map_or(&[][..], Vec::as_slice);
        let lookalikes = self.strangers_by_short_name.get(short_name(node)).map_or(&[][..], Vec::as_slice);
        let same_directory_places = ListingSample::MAX_OTHER_NODES - lookalikes.len().min(PLACES_KEPT_FOR_LOOKALIKES);
        let candidates = others_in(same_directory, name_hash)
            .take(same_directory_places)
            .chain(others_in(lookalikes, name_hash))
            .chain(others_in(&self.unreported_nodes, name_hash).take(PLACES_FOR_UNREPORTED_NODES))
            .chain(others_in(&self.strangers, name_hash))
            .chain(others_in(&self.unreported_nodes, name_hash))
            .chain(others_in(&self.reported_nodes, name_hash));

        let mut other_nodes: Vec<OtherNode> = Vec::new();
        for candidate in candidates {
            if other_nodes.len() == ListingSample::MAX_OTHER_NODES {
                break;
            }
            if other_nodes.iter().all(|chosen| *chosen.node != *candidate.name) {
                other_nodes.push(OtherNode {
                    node: candidate.name.to_string(),
                    hashes: candidate.keys.short_hashes(),
                    has_same_directory: same_directory
                        .binary_search_by_key(&candidate.name_hash, |node| node.name_hash)
                        .is_ok(),
                });
            }
        }

        let is_chosen = |node: &SampledNode| other_nodes.iter().any(|chosen| *chosen.node == *node.name);
        let has_every_shard_node = others_in(&self.unreported_nodes, name_hash)
            .chain(others_in(&self.reported_nodes, name_hash))
            .all(is_chosen);
        let may_miss_second_owner = directory_id.is_none() && !has_every_shard_node;
        ListingSample { keys, other_nodes, may_miss_second_owner }
    }
}

/// Goes once round `group` from just after the node with `name_hash`, which is left out. So each node gets other picks.
fn others_in<'a>(group: &[&'a SampledNode], name_hash: u64) -> impl Iterator<Item = &'a SampledNode> {
    let (before, after) = group.split_at(group.partition_point(|node| node.name_hash <= name_hash));
    after.iter().chain(before).copied().filter(move |node| node.name_hash != name_hash)
}

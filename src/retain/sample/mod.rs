//! Draws the [`ListingSample`] that goes into each publication, while the router reads the source.
//!
//! The [`Sampler`] keeps a few keys for each name in the listing's `node` column, and `smallest` decides which.
//! Afterwards `choice` picks the other nodes that each shard is to compare itself with.

mod choice;
mod smallest;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use gleaner_crds::retain::{ListingSample, hash_key};
use hashbrown::HashTable;

pub use choice::{Samples, ShardNodes};
use smallest::KeySample;
pub use smallest::Threshold;

/// How many names are sampled that are no shard's node. A listing whose columns are swapped has one on every row.
const MAX_STRANGERS: usize = 16_384;
/// Beyond [`MAX_STRANGERS`], this many more are sampled for each node that they resemble.
const MAX_LATE_LOOKALIKES: usize = ListingSample::MAX_OTHER_NODES / 2;
/// No node has a longer name.
const MAX_NAME_BYTES: usize = 253;

/// One name that the listing has, or may have.
#[derive(Debug)]
struct SampledNode {
    name: Box<str>,
    name_hash: u64,
    /// False for a *stranger*, which is a name that no shard of the source has as its node.
    has_shard: bool,
    keys: KeySample,
}

/// Samples the keys of every name in one listing. Its memory depends on the number of shards, and not on the listing.
#[derive(Debug, Default)]
pub struct Sampler {
    seed: u64,
    nodes: Vec<SampledNode>,
    /// Leads from the hash of a name to its index in `nodes`.
    indexes: HashTable<u32>,
    /// The keys of all nodes together, which is what a pool's filter holds.
    pool: KeySample,
    stranger_count: usize,
    /// How many more late lookalikes are wanted, by the [`short_name`] of each node that has a shard.
    lookalike_room: HashMap<Box<str>, usize>,
}

impl Sampler {
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    /// Records that `node` has a shard, whether or not that is due.
    pub fn expect_node(&mut self, node: &str) {
        let name_hash = hash_key(node.as_bytes(), self.seed);
        if self.index_of(name_hash).is_none() {
            self.insert(node, name_hash, true);
            self.lookalike_room.insert(short_name(node).into(), MAX_LATE_LOOKALIKES);
        }
    }

    /// Offers a key of an expected node that gets a filter, and returns the threshold for its next.
    pub fn add_own_key(&mut self, name_hash: u64, key_hash: u64, key: &str) -> Threshold {
        let Some(index) = self.index_of(name_hash) else { return Threshold::OPEN };
        self.nodes[index].keys.add(key_hash, key)
    }

    /// Offers a key to the pools' sample, and returns the threshold for the next.
    pub fn add_pool_key(&mut self, key_hash: u64, key: &str) -> Threshold {
        self.pool.add(key_hash, key)
    }

    /// Offers a key of a node that gets no filter in this cycle.
    pub fn add_other_key(&mut self, node: &str, name_hash: u64, key_hash: u64) {
        let index = match self.index_of(name_hash) {
            Some(index) => index,
            None if self.take_room_for(node) => self.insert(node, name_hash, false),
            None => return,
        };
        self.nodes[index].keys.add_hash(key_hash);
    }

    fn take_room_for(&mut self, stranger: &str) -> bool {
        if stranger.len() > MAX_NAME_BYTES {
            return false;
        }
        if self.stranger_count < MAX_STRANGERS {
            self.stranger_count += 1;
            return true;
        }
        let Some(room) = self.lookalike_room.get_mut(short_name(stranger)).filter(|room| **room > 0) else {
            return false;
        };
        *room -= 1;
        true
    }

    fn index_of(&self, name_hash: u64) -> Option<usize> {
        let index = self.indexes.find(name_hash, |index| self.nodes[*index as usize].name_hash == name_hash)?;
        Some(*index as usize)
    }

    fn insert(&mut self, name: &str, name_hash: u64, has_shard: bool) -> usize {
        let index = self.nodes.len();
        self.nodes.push(SampledNode { name: name.into(), name_hash, has_shard, keys: KeySample::default() });
        self.indexes.insert_unique(name_hash, index as u32, |index| self.nodes[*index as usize].name_hash);
        index
    }
}

/// What the ways to write one host's name have in common: its first label, or all of an IP address.
/// Case and whitespace need no folding, since the router fails a cycle for a name with a capital or a space.
fn short_name(name: &str) -> &str {
    let name = name.trim_matches('.');
    let is_address = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    match name.split_once('.') {
        Some((first_label, _)) if !is_address => first_label,
        _ => name,
    }
}

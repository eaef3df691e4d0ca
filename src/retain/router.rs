//! Routes each of a source's keys to the workers whose filters must contain it.
//!
//! The router keeps a checksum of what it has sent for each filter. It holds only one batch for each worker, so its
//! memory does not grow with the size of the source.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use gleaner_crds::names;
use gleaner_crds::retain::hash_key;
use hashbrown::HashTable;
use memchr::memchr;
use tokio::sync::mpsc::Sender;

use super::sample::{Sampler, Threshold};
use super::wire::{EndOfKeys, KeyChecksum, Payload, Row};

/// A batch is sent once it has this many bytes.
const FULL_BATCH_BYTES: usize = 8192 * Row::BYTES;
/// How much of an invalid node name an error quotes.
const MAX_QUOTED_BYTES: usize = 80;
/// The replacement character and the byte-order mark, which a wrong conversion between encodings leaves behind.
const SIGNS_OF_WRONG_ENCODING: [char; 2] = ['\u{fffd}', '\u{feff}'];

/// Why a row cannot be what the source meant. Such a row fails the cycle, or its file would be taken for an orphan.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RowError {
    #[error("{0:?} is not a node's name, as `kubectl get nodes` shows them")]
    InvalidNode(String),
    #[error("the key is empty, or has been through the wrong encoding")]
    InvalidKey,
}

/// Where a filter is built.
#[derive(Clone, Copy, Debug)]
pub struct FilterLocation {
    /// The worker's index among the cycle's workers.
    pub worker: usize,
    /// The filter's index in that worker's plan.
    pub index: usize,
}

/// A filter that keys are routed to.
pub struct Destination<'a> {
    /// The node whose keys the filter gets. A pool's filter has none, and gets the keys of every node.
    pub node: Option<&'a str>,
    pub location: FilterLocation,
}

/// A summary of the keys that have been sent for one filter.
#[derive(Clone, Copy, Debug, Default)]
pub struct SentKeys {
    pub checksum: KeyChecksum,
    /// Whether any key had a slash in it, which no file's name has.
    pub has_slash: bool,
}

/// The router's progress, for other tasks to read while the cycle runs.
#[derive(Debug, Default)]
pub struct KeyCounters {
    pub read: AtomicU64,
    /// The keys that went to no filter, because their node takes no part in the cycle.
    pub unused: AtomicU64,
}

/// The rows that are waiting to be sent to one worker.
struct WorkerBuffer {
    session: Sender<Payload>,
    batch: Vec<u8>,
}

/// The router's record of one filter.
///
/// With thousands of nodes, cache misses are the main cost of a key. So all that a key touches is in this one struct.
struct Route {
    /// The hash of the node's name, or zero for a pool. If two nodes had the same hash, each would only get the
    /// other's keys as well as its own.
    node_hash: u64,
    worker: u32,
    filter_index: u32,
    sent: SentKeys,
    /// Which keys the sampler wants. Only the first route of a node, and of the pools, uses this.
    threshold: Threshold,
}

/// Hashes the keys of one cycle, and collects them into batches for the workers.
pub struct KeyRouter {
    seed: u64,
    /// The routes of pools come first. The others follow, sorted by `node_hash`.
    routes: Vec<Route>,
    pool_count: usize,
    /// For each node, the index of its first route.
    first_routes: HashTable<u32>,
    workers: Vec<WorkerBuffer>,
    has_full_batch: bool,
    keys_read: u64,
    keys_unused: u64,
    counters: Arc<KeyCounters>,
    sampler: Sampler,
}

impl KeyRouter {
    /// `sessions` has one channel for each worker, in the order that [`FilterLocation::worker`] refers to.
    pub fn new<'a>(
        seed: u64,
        sessions: Vec<Sender<Payload>>,
        destinations: impl Iterator<Item = Destination<'a>>,
        counters: Arc<KeyCounters>,
    ) -> Self {
        let mut routes = Vec::new();
        let mut node_routes = Vec::new();
        let mut sampler = Sampler::new(seed);
        for Destination { node, location } in destinations {
            let route = Route {
                node_hash: node.map_or(0, |node| hash_key(node.as_bytes(), seed)),
                worker: location.worker as u32,
                filter_index: location.index as u32,
                sent: SentKeys::default(),
                threshold: Threshold::OPEN,
            };
            match node {
                Some(node) => {
                    sampler.expect_node(node);
                    node_routes.push(route);
                }
                None => routes.push(route),
            }
        }
        let pool_count = routes.len();
        node_routes.sort_by_key(|route| route.node_hash);
        routes.append(&mut node_routes);

        Self {
            seed,
            first_routes: index_first_routes(&routes, pool_count),
            routes,
            pool_count,
            workers: sessions.into_iter().map(|session| WorkerBuffer { session, batch: Vec::new() }).collect(),
            has_full_batch: false,
            keys_read: 0,
            keys_unused: 0,
            counters,
            sampler,
        }
    }

    /// Names the nodes that have a shard, so that those that are not due are told from names that no node has.
    pub fn expect_nodes<'a>(&mut self, nodes: impl Iterator<Item = &'a str>) {
        for node in nodes {
            self.sampler.expect_node(node);
        }
    }

    /// Returns the samples of the keys that have been routed. Call it once, after the last key.
    pub fn take_sampler(&mut self) -> Sampler {
        std::mem::take(&mut self.sampler)
    }

    /// Adds the key to the batches for each filter of its node, and for the filter of every pool.
    /// Nothing is sent until [`Self::flush`].
    pub fn route(&mut self, node: &str, key: &str) -> Result<(), RowError> {
        let node_hash = hash_key(node.as_bytes(), self.seed);
        let first_route = self.first_route_of(node_hash);
        if first_route.is_none() && names::parse_node_name(node).is_err() {
            return Err(RowError::InvalidNode(node[..node.floor_char_boundary(MAX_QUOTED_BYTES)].into()));
        }
        if !is_plausible_key(key) {
            return Err(RowError::InvalidKey);
        }

        let key_hash = hash_key(key.as_bytes(), self.seed);
        let has_slash = memchr(b'/', key.as_bytes()).is_some();
        let (pool_routes, node_routes) = self.routes.split_at_mut(self.pool_count);
        let start = first_route.map_or(node_routes.len(), |first| first - self.pool_count);
        let own_routes = node_routes[start..].iter_mut().take_while(|route| route.node_hash == node_hash);
        for route in own_routes.chain(pool_routes) {
            route.sent.checksum.add(key_hash);
            route.sent.has_slash |= has_slash;
            let batch = &mut self.workers[route.worker as usize].batch;
            Row { filter_index: route.filter_index, key_hash }.append_to(batch);
            self.has_full_batch |= batch.len() >= FULL_BATCH_BYTES;
        }

        match first_route {
            Some(first) if self.routes[first].threshold.admits(key_hash, key) => {
                self.routes[first].threshold = self.sampler.add_own_key(node_hash, key_hash, key);
            }
            None if self.pool_count < self.routes.len() => self.sampler.add_other_key(node, node_hash, key_hash),
            Some(_) | None => {}
        }
        if self.pool_count > 0 && self.routes[0].threshold.admits(key_hash, key) {
            self.routes[0].threshold = self.sampler.add_pool_key(key_hash, key);
        }

        self.keys_read += 1;
        if first_route.is_none() && self.pool_count == 0 {
            self.keys_unused += 1;
        }
        Ok(())
    }

    fn first_route_of(&self, node_hash: u64) -> Option<usize> {
        let index = self.first_routes.find(node_hash, |index| self.routes[*index as usize].node_hash == node_hash)?;
        Some(*index as usize)
    }

    /// How many keys [`Self::route`] has accepted.
    pub fn keys_read(&self) -> u64 {
        self.keys_read
    }

    /// Updates the counters, and sends the batches that are full.
    /// It waits while a worker is behind, which is what slows the reading of the source.
    pub async fn flush(&mut self) {
        self.counters.read.store(self.keys_read, Relaxed);
        self.counters.unused.store(self.keys_unused, Relaxed);
        if self.has_full_batch {
            self.has_full_batch = false;
            self.send_batches(FULL_BATCH_BYTES).await;
        }
    }

    async fn send_batches(&mut self, min_bytes: usize) {
        for worker in self.workers.iter_mut().filter(|worker| worker.batch.len() >= min_bytes) {
            let batch = std::mem::replace(&mut worker.batch, Vec::with_capacity(2 * FULL_BATCH_BYTES));
            // A session that has failed reports its own error.
            let _ = worker.session.send(Payload::Batch(batch.into())).await;
        }
    }

    /// Sends the remaining rows, and tells each worker that the keys have ended.
    /// Returns what was sent for each filter, indexed by worker and then by the filter's index in its plan.
    pub async fn finish(mut self, snapshot_micros: u64) -> Vec<Vec<SentKeys>> {
        self.flush().await;
        self.send_batches(1).await;

        self.routes.sort_unstable_by_key(|route| route.filter_index);
        let mut sent_by_worker = vec![Vec::new(); self.workers.len()];
        for route in &self.routes {
            sent_by_worker[route.worker as usize].push(route.sent);
        }

        for (worker, sent) in self.workers.iter().zip(&sent_by_worker) {
            let checksums = sent.iter().map(|keys| keys.checksum).collect();
            let _ = worker.session.send(Payload::End(EndOfKeys { snapshot_micros, checksums })).await;
        }
        sent_by_worker
    }
}

/// Builds the table that leads from a node's hash to the first of that node's routes.
fn index_first_routes(routes: &[Route], pool_count: usize) -> HashTable<u32> {
    let node_hash_at = |index: &u32| routes[*index as usize].node_hash;
    let mut first_routes = HashTable::new();
    for index in pool_count as u32..routes.len() as u32 {
        let node_hash = node_hash_at(&index);
        first_routes.entry(node_hash, |other| node_hash_at(other) == node_hash, node_hash_at).or_insert(index);
    }
    first_routes
}

fn is_plausible_key(key: &str) -> bool {
    let is_misencoded = !key.is_ascii() && key.contains(SIGNS_OF_WRONG_ENCODING);
    !key.is_empty() && !is_misencoded && memchr(0, key.as_bytes()).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_key_goes_to_every_shard_of_its_node_and_to_every_pool() {
        let (sessions, _workers): (Vec<_>, Vec<_>) = (0..2).map(|_| tokio::sync::mpsc::channel(2)).unzip();
        let nodes = [Some("a"), None, Some("b"), Some("a"), Some("idle")];
        let destinations = nodes.into_iter().enumerate().map(|(number, node)| Destination {
            node,
            location: FilterLocation { worker: number % 2, index: number / 2 },
        });
        let mut router = KeyRouter::new(7, sessions, destinations, Arc::default());
        for node in ["a", "b", "a", "gone"] {
            router.route(node, "key").unwrap();
        }

        let counts = |sent: Vec<SentKeys>| sent.iter().map(|keys| keys.checksum.count).collect::<Vec<_>>();
        assert_eq!(router.finish(0).await.into_iter().map(counts).collect::<Vec<_>>(), [vec![2, 1, 0], vec![4, 2]]);
    }
}

//! Deals a source's keys out to the workers, and counts what each target was sent. It holds one batch for each worker.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gleaner_crds::retain::hash;
use hashbrown::HashTable;
use memchr::memchr;
use tokio::sync::mpsc::Sender;

use super::wire::{Content, End, ROW, Tally};

const BATCH: usize = 8192 * ROW;

/// Which worker has a target, and its place in that worker's plan.
#[derive(Clone, Copy, Debug)]
pub struct Seat {
    pub worker: usize,
    pub place: usize,
}

/// What one target has been sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub tally: Tally,
    /// Whether any key held a slash, which no file's name does.
    pub paths: bool,
}

/// For watching a cycle from outside.
#[derive(Debug, Default)]
pub struct Counts {
    pub keys: AtomicU64,
    pub unused: AtomicU64,
}

struct Hand {
    link: Sender<Content>,
    batch: Vec<u8>,
}

/// One target. With thousands of nodes, what a key costs is cache misses, so all that it touches is here.
struct Slot {
    /// The hash of its node's name. Two nodes that shared one would only get each other's keys as well.
    node: u64,
    worker: u32,
    place: u32,
    sent: Sent,
}

pub struct Dealer {
    seed: u64,
    /// First those of pools, which keep the keys of every node, and then the others by node.
    slots: Vec<Slot>,
    pools: usize,
    /// The first slot of each node.
    by_node: HashTable<u32>,
    hands: Vec<Hand>,
    full: bool,
    keys: u64,
    unused: u64,
    counts: Arc<Counts>,
}

impl Dealer {
    pub fn new<'a>(
        seed: u64,
        links: Vec<Sender<Content>>,
        seats: impl Iterator<Item = (Option<&'a str>, Seat)>,
        counts: Arc<Counts>,
    ) -> Self {
        let mut seats: Vec<(Option<u64>, Seat)> =
            seats.map(|(node, seat)| (node.map(|node| hash(node.as_bytes(), seed)), seat)).collect();
        seats.sort_by_key(|(node, _)| *node);
        let slot = |(node, seat): &(Option<u64>, Seat)| Slot {
            node: node.unwrap_or(0),
            worker: seat.worker as u32,
            place: seat.place as u32,
            sent: Sent::default(),
        };
        let (slots, pools): (Vec<Slot>, _) =
            (seats.iter().map(slot).collect(), seats.partition_point(|(node, _)| node.is_none()));
        let (mut by_node, node_of) = (HashTable::new(), |number: &u32| slots[*number as usize].node);
        for number in pools as u32..slots.len() as u32 {
            by_node.entry(node_of(&number), |other| node_of(other) == node_of(&number), node_of).or_insert(number);
        }
        let hands = links.into_iter().map(|link| Hand { link, batch: Vec::new() }).collect();
        Self { seed, slots, pools, by_node, hands, full: false, keys: 0, unused: 0, counts }
    }

    /// Fails for a row that cannot be what the source meant, since its file would then be taken for an orphan.
    pub fn deal(&mut self, node: &str, key: &str) -> Result<(), String> {
        let wanted = hash(node.as_bytes(), self.seed);
        let first = self
            .by_node
            .find(wanted, |number| self.slots[*number as usize].node == wanted)
            .map(|first| *first as usize);
        if first.is_none() && gleaner_crds::names::node(node).is_err() {
            let node = &node[..node.floor_char_boundary(80)];
            return Err(format!("{node:?} is not a node's name, as `kubectl get nodes` shows them"));
        }
        if key.is_empty()
            || (!key.is_ascii() && key.contains(['\u{fffd}', '\u{feff}']))
            || memchr(0, key.as_bytes()).is_some()
        {
            return Err("the key is empty, or has been through the wrong encoding".into());
        }
        let (hash, is_path) = (hash(key.as_bytes(), self.seed), memchr(b'/', key.as_bytes()).is_some());
        let (pools, nodes) = self.slots.split_at_mut(self.pools);
        let own = first.map_or(nodes.len(), |first| first - self.pools);
        for slot in nodes[own..].iter_mut().take_while(|slot| slot.node == wanted).chain(pools) {
            slot.sent.tally.add(hash);
            slot.sent.paths |= is_path;
            let batch = &mut self.hands[slot.worker as usize].batch;
            batch.extend_from_slice(&slot.place.to_le_bytes());
            batch.extend_from_slice(&hash.to_le_bytes());
            self.full |= batch.len() >= BATCH;
        }
        self.keys += 1;
        self.unused += u64::from(first.is_none() && self.pools == 0);
        Ok(())
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }

    /// Sends the batches that are full. It waits while a worker is behind, and that is what holds the source back.
    pub async fn flush(&mut self) {
        self.counts.keys.store(self.keys, Relaxed);
        self.counts.unused.store(self.unused, Relaxed);
        if std::mem::take(&mut self.full) {
            self.send(BATCH).await;
        }
    }

    async fn send(&mut self, at_least: usize) {
        for hand in self.hands.iter_mut().filter(|hand| hand.batch.len() >= at_least) {
            let batch = std::mem::replace(&mut hand.batch, Vec::with_capacity(2 * BATCH));
            // A link that has failed says so itself.
            let _ = hand.link.send(Content::Batch(batch.into())).await;
        }
    }

    /// Ends the session, and returns what was sent by worker and place.
    pub async fn end(mut self, snapshot: u64) -> Vec<Vec<Sent>> {
        self.flush().await;
        self.send(1).await;
        self.slots.sort_unstable_by_key(|slot| slot.place);
        let mut sent: Vec<Vec<Sent>> = vec![Vec::new(); self.hands.len()];
        self.slots.iter().for_each(|slot| sent[slot.worker as usize].push(slot.sent));
        for (hand, sent) in self.hands.iter().zip(&sent) {
            let _ = hand
                .link
                .send(Content::End(End { snapshot, tallies: sent.iter().map(|sent| sent.tally).collect() }))
                .await;
        }
        sent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_key_goes_to_every_shard_of_its_node_and_to_every_pool() {
        let (links, _workers): (Vec<_>, Vec<_>) = (0..2).map(|_| tokio::sync::mpsc::channel(2)).unzip();
        let targets = [Some("a"), None, Some("b"), Some("a"), Some("idle")].into_iter().zip(0..);
        let seats = targets.map(|(node, number)| (node, Seat { worker: number % 2, place: number / 2 }));
        let mut dealer = Dealer::new(7, links, seats, Arc::default());
        ["a", "b", "a", "gone"].into_iter().for_each(|node| dealer.deal(node, "key").unwrap());
        let counts = |sent: Vec<Sent>| sent.iter().map(|sent| sent.tally.count).collect::<Vec<_>>();
        assert_eq!(dealer.end(0).await.into_iter().map(counts).collect::<Vec<_>>(), [vec![2, 1, 0], vec![4, 2]]);
    }
}

//! Deals a source's keys out to the workers, and counts what each target was sent. It holds one batch for each worker.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gleaner_crds::retain::hash;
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
    sent: Vec<Sent>,
}

pub struct Dealer {
    seed: u64,
    by_node: HashMap<String, Vec<Seat>>,
    /// Pools, which keep the keys of every node.
    for_all: Vec<Seat>,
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
        let hands = links.into_iter().map(|link| Hand { link, batch: Vec::new(), sent: Vec::new() }).collect();
        let mut dealer =
            Self { seed, by_node: HashMap::new(), for_all: Vec::new(), hands, full: false, keys: 0, unused: 0, counts };
        for (node, seat) in seats {
            dealer.hands[seat.worker].sent.push(Sent::default());
            node.map_or(&mut dealer.for_all, |node| dealer.by_node.entry(node.into()).or_default()).push(seat);
        }
        dealer
    }

    /// Fails for a row that cannot be what the source meant, since its file would then be taken for an orphan.
    pub fn deal(&mut self, node: &str, key: &str) -> Result<(), String> {
        let own = self.by_node.get(node).map_or(&[][..], Vec::as_slice);
        if own.is_empty() && gleaner_crds::names::node(node).is_err() {
            return Err(format!(
                "{:?} is not a node's name, as `kubectl get nodes` shows them",
                &node[..node.floor_char_boundary(80)]
            ));
        }
        if key.is_empty() || (!key.is_ascii() && key.contains(['\u{fffd}', '\u{feff}'])) || key.as_bytes().contains(&0)
        {
            return Err("the key is empty, or has been through the wrong encoding".into());
        }
        let (hash, is_path) = (hash(key.as_bytes(), self.seed), memchr::memchr(b'/', key.as_bytes()).is_some());
        for Seat { worker, place } in own.iter().chain(&self.for_all) {
            let hand = &mut self.hands[*worker];
            hand.sent[*place].tally.add(hash);
            hand.sent[*place].paths |= is_path;
            hand.batch.extend_from_slice(&(*place as u32).to_le_bytes());
            hand.batch.extend_from_slice(&hash.to_le_bytes());
            self.full |= hand.batch.len() >= BATCH;
        }
        self.keys += 1;
        self.unused += u64::from(own.is_empty() && self.for_all.is_empty());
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
        for hand in &self.hands {
            let _ = hand
                .link
                .send(Content::End(End { snapshot, tallies: hand.sent.iter().map(|sent| sent.tally).collect() }))
                .await;
        }
        self.hands.into_iter().map(|hand| hand.sent).collect()
    }
}

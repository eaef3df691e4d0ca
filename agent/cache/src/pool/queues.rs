//! The keys whose replicas need some work after a read or a write, which the client should not have to wait for.
//!
//! Requests add keys here. `background` works through the uses and the repairs, and `handoff` through the hints.

use std::collections::BTreeMap;
use std::sync::Arc;

use gleaner_store::Key;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::placement::MemberIndex;
use super::replicas::ReplicaStates;
use super::view::View;
use crate::{Counters, Event};

const MAX_KEYS_PER_QUEUE: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyState {
    Waiting,
    /// Work on the key has begun since it was last added.
    Started,
}

/// A set of keys with a limit on its size. A key that does not fit is dropped and counted.
pub struct KeyQueue {
    keys: Mutex<BTreeMap<Key, KeyState>>,
    became_non_empty: Notify,
    counters: Arc<Counters>,
}

impl KeyQueue {
    fn new(counters: &Arc<Counters>) -> Self {
        Self { keys: Mutex::default(), became_non_empty: Notify::new(), counters: counters.clone() }
    }

    pub fn add(&self, key: &Key) {
        let mut keys = self.keys.lock();
        if let Some(state) = keys.get_mut(key) {
            *state = KeyState::Waiting;
            return;
        }
        if keys.len() >= MAX_KEYS_PER_QUEUE {
            self.counters.increment(Event::Dropped);
            return;
        }
        if keys.is_empty() {
            self.became_non_empty.notify_one();
        }
        keys.insert(key.clone(), KeyState::Waiting);
    }

    /// Records that work on a key begins. The key stays in the queue until [`Self::finish`].
    pub fn start(&self, key: &Key) {
        if let Some(state) = self.keys.lock().get_mut(key) {
            *state = KeyState::Started;
        }
    }

    /// Removes a key, unless it was added again after [`Self::start`]. The work may have missed the cause of that.
    pub fn finish(&self, key: &Key) {
        let mut keys = self.keys.lock();
        if keys.get(key) == Some(&KeyState::Started) {
            keys.remove(key);
        }
    }

    pub fn len(&self) -> usize {
        self.keys.lock().len()
    }

    pub fn is_empty(&self) -> bool {
        self.keys.lock().is_empty()
    }

    /// Copies the keys, and leaves them in the queue.
    pub fn to_vec(&self) -> Vec<Key> {
        self.keys.lock().keys().cloned().collect()
    }

    /// Empties the queue, and returns the keys that were in it.
    pub fn take_all(&self) -> Vec<Key> {
        std::mem::take(&mut *self.keys.lock()).into_keys().collect()
    }

    /// Waits for a key to be added to the empty queue. Returns at once if that has happened since the last wait.
    pub async fn wait_for_keys(&self) {
        self.became_non_empty.notified().await;
    }
}

/// One queue for each kind of work that keeps replicas in step.
pub struct ReplicationQueues {
    /// Keys that were read from one replica, and whose use is yet to be recorded on the others.
    pub uses: KeyQueue,
    /// Keys whose use could not be recorded on some owner, because that owner was down.
    pub missed_uses: KeyQueue,
    /// Keys with a replica that is missing, damaged or out of date.
    pub repairs: KeyQueue,
    /// Keys with a write that an owner missed. Delivering them waits for a token.
    pub hints: KeyQueue,
}

impl ReplicationQueues {
    pub fn new(counters: &Arc<Counters>) -> Self {
        Self {
            uses: KeyQueue::new(counters),
            missed_uses: KeyQueue::new(counters),
            repairs: KeyQueue::new(counters),
            hints: KeyQueue::new(counters),
        }
    }

    /// Queues the work that the answers about a key call for, after the key has been used.
    pub fn add_follow_ups(&self, view: &View, key: &Key, states: &ReplicaStates) {
        if states.stale_members().next().is_some() {
            self.repairs.add(key);
        }
        let is_peer = |member: MemberIndex| view.members[member].peer.is_some();
        if states.newest().is_some() && states.unanswered_owners().any(is_peer) {
            self.missed_uses.add(key);
        }
    }
}

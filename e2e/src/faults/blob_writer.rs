//! Writes blobs to one cache, and records which of the writes were acknowledged.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::record::{Cache, SharedRecord, contents};
use crate::cache::{Client, cas};
use crate::files::KIB;

/// These keys are overwritten again and again, which makes the garbage that compaction frees.
const OVERWRITTEN_KEYS: u64 = 64;
const OVERWRITTEN_BYTES: usize = 32 * KIB;
/// One write in this many is to a key that is never written again, so that no later write can hide its loss.
const WRITES_PER_LASTING_BLOB: u64 = 8;
const LASTING_BYTES: usize = 128;

/// The clients of the stores that are serving, by cache and node.
///
/// A store is taken out before a fault closes it, because any other program may get its port.
#[derive(Clone, Default)]
pub struct Endpoints(Arc<Mutex<BTreeMap<(Cache, &'static str), Client>>>);

impl Endpoints {
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<(Cache, &'static str), Client>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A client for each of the stores through which `cache` can be reached.
    pub fn clients(&self, cache: Cache) -> Vec<Client> {
        self.lock().iter().filter(|((of, _), _)| *of == cache).map(|(_, client)| client.clone()).collect()
    }
}

/// The only writer of one cache. It makes one write at a time, so the order of its writes is known.
pub struct BlobWriter {
    cache: Cache,
    endpoints: Endpoints,
    record: SharedRecord,
    random: fastrand::Rng,
    serial: u64,
}

impl BlobWriter {
    pub fn new(cache: Cache, endpoints: Endpoints, record: SharedRecord, random: fastrand::Rng) -> Self {
        Self { cache, endpoints, record, random, serial: 0 }
    }

    /// Writes one blob through any store of the cache, unless none is serving.
    pub fn write_one(&mut self) {
        let Some(client) = self.random.choice(self.endpoints.clients(self.cache)) else { return };
        self.serial += 1;
        let (path, bytes) = self.next_blob();

        self.record_write(&path, bytes.len(), false);
        let (status, _) = client.try_put(&path, &bytes);
        // A pool whose policy is being deleted shrinks to one member, and then promises no quorum.
        let is_pool_dissolving = self.cache == Cache::Pool && self.endpoints.clients(Cache::Pool).is_empty();
        self.record_write(&path, bytes.len(), status == 200 && !is_pool_dissolving);
    }

    fn next_blob(&mut self) -> (String, Vec<u8>) {
        if !self.serial.is_multiple_of(WRITES_PER_LASTING_BLOB) {
            let path = format!("/overwritten/{}", self.random.u64(..OVERWRITTEN_KEYS));
            return (path, contents(self.serial, OVERWRITTEN_BYTES));
        }
        // A pool reads content and other keys in different ways, so both kinds are written in turn.
        let bytes = contents(self.serial, LASTING_BYTES);
        let is_content = self.serial.is_multiple_of(2 * WRITES_PER_LASTING_BLOB);
        let path = if is_content { cas(&bytes) } else { format!("/lasting/{}", self.serial) };
        (path, bytes)
    }

    fn record_write(&self, path: &str, size: usize, is_acknowledged: bool) {
        let mut record = self.record.lock();
        let history = record.blobs.entry((self.cache, path.into())).or_default();
        history.size = size;
        history.writes.insert(self.serial, is_acknowledged);
    }
}

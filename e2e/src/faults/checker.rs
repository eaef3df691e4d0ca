//! Compares the disks and the caches with the writer's record, and the agents' jobs with the budgets.
//!
//! Nothing here uses Gleaner's code or believes its statuses. Files are read with `std::fs`, blobs over HTTP, and jobs
//! from the agents' logs.

use std::fs;
use std::path::PathBuf;
use std::thread;

use super::blob_writer::Endpoints;
use super::record::{Cache, FILE_BYTES, Protection, SharedRecord, contents, serial_of};
use super::testbed::{NODES, is_whole_pool_reachable};
use super::workload::{FLEET_TOKENS, NODE_TOKENS};
use crate::cache::Client;
use crate::jobs::{Job, peak_tokens};
use crate::wait_for;

/// How many threads read blobs at once.
const READERS: usize = 8;

/// One way in which Gleaner has broken a promise.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    /// A file that must stay is not in its place. A file in retain's trash counts as lost.
    FileLost {
        path: PathBuf,
        protection: Protection,
    },
    FileDamaged {
        path: PathBuf,
    },
    /// A key with an acknowledged write is a miss.
    BlobLost {
        cache: Cache,
        path: String,
    },
    /// A key has the value of a write that came before its last acknowledged one.
    BlobStale {
        cache: Cache,
        path: String,
    },
    /// A key has bytes that were never written to it.
    BlobDamaged {
        cache: Cache,
        path: String,
    },
    FleetBudgetPassed {
        tokens: u64,
    },
    NodeBudgetPassed {
        node: &'static str,
        tokens: u64,
    },
    JobWithoutToken {
        shard: String,
    },
    /// An agent's own audit has counted the removal of something protected.
    AuditFailed {
        node: &'static str,
    },
}

/// Reads every file that must stay. The disks are mounted with `noatime`, so this makes no file look used.
pub fn check_files(record: &SharedRecord) -> Vec<Violation> {
    let kept_files = record.lock().kept_files.clone();
    let mut violations = Vec::new();
    for (path, kept) in kept_files {
        match fs::read(&path) {
            Ok(bytes) if bytes == contents(kept.serial, FILE_BYTES) => {}
            Ok(_) => violations.push(Violation::FileDamaged { path }),
            // The writer has closed the file since the record was copied.
            Err(_) if !record.lock().kept_files.contains_key(&path) => {}
            Err(_) => violations.push(Violation::FileLost { path, protection: kept.protection }),
        }
    }
    violations
}

/// Reads every key that has an acknowledged write. Every store must be serving.
pub fn check_blobs(record: &SharedRecord, endpoints: &Endpoints) -> Vec<Violation> {
    let keys: Vec<(Cache, String)> = record.lock().blobs.keys().cloned().collect();
    let keys_per_reader = keys.len().div_ceil(READERS).max(1);
    thread::scope(|scope| {
        let start_reader = |keys| scope.spawn(move || check_keys(record, endpoints, keys));
        let readers: Vec<_> = keys.chunks(keys_per_reader).map(start_reader).collect();
        readers.into_iter().flat_map(|reader| reader.join().expect("every store to answer")).collect()
    })
}

fn check_keys(record: &SharedRecord, endpoints: &Endpoints, keys: &[(Cache, String)]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for (number, key) in keys.iter().enumerate() {
        let mut clients = endpoints.clients(key.0);
        // The members of the pool take turns to be asked first.
        let first = number % clients.len();
        clients.rotate_left(first);
        violations.extend(check_blob(record, key.clone(), &clients));
    }
    violations
}

fn check_blob(record: &SharedRecord, key: (Cache, String), clients: &[Client]) -> Option<Violation> {
    let acknowledged_before_read = record.lock().blobs[&key].last_acknowledged()?;
    let bytes = clients.iter().find_map(|client| read_blob(client, key.0, &key.1));
    // The writer goes on meanwhile, so the read may have returned a write that only now is in the record.
    let history = record.lock().blobs[&key].clone();

    let (cache, path) = key;
    let Some(bytes) = bytes else { return Some(Violation::BlobLost { cache, path }) };
    let was_written = |serial: &u64| history.writes.contains_key(serial) && bytes == contents(*serial, history.size);
    let Some(serial) = serial_of(&bytes).filter(was_written) else {
        return Some(Violation::BlobDamaged { cache, path });
    };
    // A write that was never acknowledged may take effect at any later time.
    let is_stale = serial < acknowledged_before_read && history.writes[&serial];
    is_stale.then_some(Violation::BlobStale { cache, path })
}

/// Returns `None` for a miss. A pool also misses when too few members answer, so that kind of miss is tried again.
fn read_blob(client: &Client, cache: Cache, path: &str) -> Option<Vec<u8>> {
    wait_for("a store to answer a read", || match Client::send(client.request("GET", path)) {
        (200, bytes) => Some(Some(bytes)),
        (404, _) if cache != Cache::Pool || is_whole_pool_reachable(client) => Some(None),
        _ => None,
    })
}

/// Checks that every job had a token, and that no budget was passed at any instant.
pub fn check_budgets(jobs: &[Job]) -> Vec<Violation> {
    let mut violations = Vec::new();
    let tokens = peak_tokens(jobs);
    if tokens > FLEET_TOKENS {
        violations.push(Violation::FleetBudgetPassed { tokens });
    }
    for node in NODES {
        let tokens = peak_tokens(jobs.iter().filter(|job| job.node == node));
        if tokens > NODE_TOKENS {
            violations.push(Violation::NodeBudgetPassed { node, tokens });
        }
    }
    for job in jobs.iter().filter(|job| job.tokens == 0) {
        violations.push(Violation::JobWithoutToken { shard: job.shard.clone() });
    }
    violations
}

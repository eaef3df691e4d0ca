//! The writer's own account of what it has written, which is all that the checker takes as the truth.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::cache::blob;

/// Why a file must stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protection {
    /// It was used within `maxAge`.
    Live,
    /// It is expired, and pinned.
    Pinned,
    /// It is expired, and the writer has it open.
    Open,
    /// Its timestamps are ancient and its shard is over `maxSize`, but it arrived within `minAge`.
    Young,
    /// Retain's source lists it.
    Listed,
    /// Retain's source does not list it, but it is pinned.
    PinnedOrphan,
    /// Retain's source does not list it, but the writer has it open.
    OpenOrphan,
}

/// A file that must stay, with the [`contents`] for its `serial`.
#[derive(Clone, Copy, Debug)]
pub struct KeptFile {
    pub protection: Protection,
    pub serial: u64,
}

/// One of the caches that the writer stores blobs in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cache {
    /// The store of one node. It has the only copy of each blob, so no replica can hide a loss.
    Local(&'static str),
    Pool,
}

/// Every write to one key of a cache.
#[derive(Clone, Debug, Default)]
pub struct BlobHistory {
    pub size: usize,
    /// Whether each write was acknowledged, by its serial number. Later writes have higher numbers.
    pub writes: BTreeMap<u64, bool>,
}

impl BlobHistory {
    pub fn last_acknowledged(&self) -> Option<u64> {
        self.writes.iter().rfind(|(_, is_acknowledged)| **is_acknowledged).map(|(serial, _)| *serial)
    }
}

/// What has been written so far.
#[derive(Debug, Default)]
pub struct Record {
    pub kept_files: BTreeMap<PathBuf, KeptFile>,
    /// The rows of retain's source: a node, and a key that is live there.
    pub listing: Vec<(&'static str, String)>,
    pub expired_files: usize,
    pub orphans: usize,
    /// The blobs, by their cache and the path of their URL.
    pub blobs: BTreeMap<(Cache, String), BlobHistory>,
}

/// A [`Record`] that several threads use.
#[derive(Clone, Default)]
pub struct SharedRecord(Arc<Mutex<Record>>);

impl SharedRecord {
    pub fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The size of every file that the writer creates.
pub const FILE_BYTES: usize = 1024;

/// The bytes of the write with this serial number. They start with the number, so a reader can tell which write it got.
pub fn contents(serial: u64, size: usize) -> Vec<u8> {
    let mut bytes = blob(serial, size);
    bytes[..size_of::<u64>()].copy_from_slice(&serial.to_le_bytes());
    bytes
}

/// The serial number that [`contents`] put into `bytes`.
pub fn serial_of(bytes: &[u8]) -> Option<u64> {
    bytes.first_chunk().map(|serial| u64::from_le_bytes(*serial))
}

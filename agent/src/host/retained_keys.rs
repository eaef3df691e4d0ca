//! Lets the retain shards of one node tell each other how many of a source's keys they hold.
//!
//! A listing has one set of keys for each node. If the node spreads its files over several disks, each disk's shard
//! holds only part of that set, and the rest is not missing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::lock;

/// An estimate of how many of a filter's keys match an item.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MatchedKeys {
    pub count: f64,
    pub variance: f64,
}

/// What the other shards of a source hold together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OtherShards {
    pub matched: MatchedKeys,
    /// Whether one of them has yet to finish its first count.
    pub is_incomplete: bool,
}

#[derive(Debug)]
struct Record {
    source: String,
    /// `None` until the shard has been counted.
    matched: Option<MatchedKeys>,
}

/// The latest count of each open shard, by the shard's name.
#[derive(Clone, Debug, Default)]
pub struct RetainedKeys(Arc<Mutex<HashMap<String, Record>>>);

/// One shard's place in [`RetainedKeys`]. Once it is dropped, the shard's keys no longer count.
pub struct RetainedKeysShare {
    all: RetainedKeys,
    shard: String,
    source: String,
}

impl RetainedKeys {
    pub fn join(&self, shard: &str, source: &str) -> RetainedKeysShare {
        lock(&self.0).insert(shard.into(), Record { source: source.into(), matched: None });
        RetainedKeysShare { all: self.clone(), shard: shard.into(), source: source.into() }
    }
}

impl RetainedKeysShare {
    pub fn set_matched(&self, matched: MatchedKeys) {
        if let Some(record) = lock(&self.all.0).get_mut(&self.shard) {
            record.matched = Some(matched);
        }
    }

    pub fn other_shards(&self) -> OtherShards {
        let mut others = OtherShards::default();
        let records = lock(&self.all.0);
        for (_, record) in
            records.iter().filter(|(shard, record)| **shard != self.shard && record.source == self.source)
        {
            let matched = record.matched.unwrap_or_default();
            others.matched.count += matched.count;
            others.matched.variance += matched.variance;
            others.is_incomplete |= record.matched.is_none();
        }
        others
    }
}

impl Drop for RetainedKeysShare {
    fn drop(&mut self) {
        lock(&self.all.0).remove(&self.shard);
    }
}

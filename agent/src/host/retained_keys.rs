//! Lets the retain shards of one node tell each other how many of a source's keys they hold.
//!
//! A listing has one set of keys for each node. If the node spreads its files over several disks, each disk's shard
//! holds only part of that set, and the rest is not missing.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lock;

/// How long after one shard's count another shard of the node may still get its filter from the same cycle.
const MAX_PUBLICATION_LAG: Duration = Duration::from_secs(120);

/// An estimate of how many of a filter's keys match an item.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MatchedKeys {
    pub count: f64,
    pub variance: f64,
}

/// What the other shards of a source hold together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OtherShards {
    /// This leaves out any shard whose count is awaited.
    pub matched: MatchedKeys,
    /// Whether a newer count is expected from one of them.
    pub is_count_awaited: bool,
}

#[derive(Debug)]
struct Record {
    source: String,
    is_counting: bool,
    last_count: Option<FinishedCount>,
}

#[derive(Debug)]
struct FinishedCount {
    /// The sequence number of the filter, which is the same for all the shards of one cycle.
    sequence: u64,
    matched: MatchedKeys,
    finished_at: Instant,
}

/// The latest count of each open shard, by the shard's name.
#[derive(Clone, Debug, Default)]
pub struct RetainedKeys(Arc<Mutex<HashMap<String, Record>>>);

/// One shard's place in [`RetainedKeys`]. Once it is dropped, the shard's keys no longer count.
pub struct RetainedKeysShare {
    all: RetainedKeys,
    shard: String,
}

impl RetainedKeys {
    pub fn join(&self, shard: &str, source: &str) -> RetainedKeysShare {
        lock(&self.0).insert(shard.into(), Record { source: source.into(), is_counting: false, last_count: None });
        RetainedKeysShare { all: self.clone(), shard: shard.into() }
    }
}

impl RetainedKeysShare {
    pub fn set_counting(&self, is_counting: bool) {
        if let Some(record) = lock(&self.all.0).get_mut(&self.shard) {
            record.is_counting = is_counting;
        }
    }

    pub fn record_count(&self, sequence: u64, matched: MatchedKeys, now: Instant) {
        if let Some(record) = lock(&self.all.0).get_mut(&self.shard) {
            record.last_count = Some(FinishedCount { sequence, matched, finished_at: now });
        }
    }

    /// What the others hold, to go with this shard's last count.
    pub fn other_shards(&self, now: Instant) -> OtherShards {
        let mut others = OtherShards::default();
        let records = lock(&self.all.0);
        let Some(Record { source, last_count: Some(own_count), .. }) = records.get(&self.shard) else { return others };
        let is_own_count_recent = now < own_count.finished_at + MAX_PUBLICATION_LAG;

        for (shard, record) in records.iter() {
            if *shard == self.shard || record.source != *source {
                continue;
            }
            let is_behind = record.last_count.as_ref().is_none_or(|count| count.sequence < own_count.sequence);
            if is_behind && (record.is_counting || is_own_count_recent) {
                others.is_count_awaited = true;
            } else if let Some(count) = &record.last_count {
                others.matched.count += count.matched.count;
                others.matched.variance += count.matched.variance;
            }
        }
        others
    }
}

impl Drop for RetainedKeysShare {
    fn drop(&mut self) {
        lock(&self.all.0).remove(&self.shard);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_from_an_earlier_cycle_is_used_only_once_no_newer_one_can_be_expected() {
        let all = RetainedKeys::default();
        let [own, other, _unrelated] = [all.join("own", "s"), all.join("other", "s"), all.join("unrelated", "t")];
        let now = Instant::now();
        let matched = MatchedKeys { count: 500.0, variance: 1.0 };
        other.record_count(1, matched, now);
        own.record_count(2, matched, now);

        let awaited = OtherShards { is_count_awaited: true, ..OtherShards::default() };
        let settled = OtherShards { matched, is_count_awaited: false };
        assert_eq!(own.other_shards(now), awaited);
        assert_eq!(own.other_shards(now + MAX_PUBLICATION_LAG), settled);
        other.set_counting(true);
        assert_eq!(own.other_shards(now + MAX_PUBLICATION_LAG), awaited);
        other.record_count(2, matched, now);
        assert_eq!(own.other_shards(now), settled);
    }
}

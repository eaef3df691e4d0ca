//! Eviction against a reference model that holds everything in one sorted list.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use gleaner_e2e::files;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use crate::support::{FakeTime, ScratchDir, Stepper, directory_shard, factory};

/// The test's clock runs this many days ahead, so that every file was created long ago.
const DAYS_AHEAD: u64 = 100;
const BLOCK_BYTES: u64 = 4096;
const SECONDS_PER_DAY: u64 = 86_400;

/// A generated cache entry.
#[derive(Clone, Debug)]
struct Entry {
    dir: u8,
    blocks: u64,
    idle_days: u64,
    is_pinned: bool,
}

/// An entry that has been written as a file.
struct WrittenEntry {
    name: String,
    inode: u64,
    entry: Entry,
}

/// Generated eviction settings.
#[derive(Clone, Debug)]
struct Limits {
    max_blocks: Option<u64>,
    headroom_percent: u64,
    min_days: u64,
    max_days: Option<u64>,
}

impl Entry {
    fn bytes(&self) -> u64 {
        self.blocks * BLOCK_BYTES
    }

    fn is_protected(&self, limits: &Limits) -> bool {
        self.is_pinned || self.idle_days < limits.min_days
    }

    fn is_expired(&self, limits: &Limits) -> bool {
        limits.max_days.is_some_and(|days| self.idle_days >= days)
    }
}

/// Writes an entry's file. It has been idle for half a day more than its whole days, so that it is on no boundary.
fn write_entry(cache: &ScratchDir, number: usize, entry: Entry, now: SystemTime) -> WrittenEntry {
    let suffix = if entry.is_pinned { ".pin" } else { "" };
    let name = format!("{}/{number}{suffix}", entry.dir);
    let used_at = now + Duration::from_secs((DAYS_AHEAD - entry.idle_days) * SECONDS_PER_DAY - SECONDS_PER_DAY / 2);
    files::write(cache.join(&name), entry.bytes() as usize, 0);
    files::set_timestamps(cache.join(&name), used_at, used_at);
    let inode = cache.join(&name).metadata().unwrap().ino();
    WrittenEntry { name, inode, entry }
}

/// How many bytes the size limit asks to have evicted.
fn excess_bytes(written: &[WrittenEntry], limits: &Limits) -> u64 {
    let Some(max_blocks) = limits.max_blocks else { return 0 };
    let limit = max_blocks * BLOCK_BYTES;
    let target = limit * (100 - limits.headroom_percent) / 100;

    let entries = || written.iter().map(|file| &file.entry);
    let total: u64 = entries().map(Entry::bytes).sum();
    let protected: u64 = entries().filter(|entry| entry.is_protected(limits)).map(Entry::bytes).sum();
    // Protected entries that exceed the target by themselves are not counted, so that they do not push out the rest.
    let counted = if protected > target { total - protected } else { total };
    if counted > limit { counted - target } else { 0 }
}

/// The names of the files that must be left after eviction.
fn survivors(written: &[WrittenEntry], limits: &Limits) -> BTreeSet<String> {
    let mut eviction_order: Vec<&WrittenEntry> = written.iter().collect();
    eviction_order.sort_by_key(|file| (Reverse(file.entry.idle_days), Reverse(file.entry.blocks), file.inode));

    let mut excess = excess_bytes(written, limits);
    let mut survivors = BTreeSet::new();
    for WrittenEntry { name, entry, .. } in eviction_order {
        let is_evicted = !entry.is_protected(limits) && (excess > 0 || entry.is_expired(limits));
        if is_evicted {
            excess = excess.saturating_sub(entry.bytes());
        } else {
            survivors.insert(name.clone());
        }
    }
    survivors
}

fn entry() -> impl Strategy<Value = Entry> {
    (0..4u8, 0..5u64, 0..12u64, prop::bool::weighted(0.15)).prop_map(|(dir, blocks, idle_days, is_pinned)| Entry {
        dir,
        blocks,
        idle_days,
        is_pinned,
    })
}

fn limits() -> impl Strategy<Value = Limits> {
    (prop::option::weighted(0.8, 1..80u64), 0..50u64, 0..4u64, prop::option::of(4..12u64)).prop_map(
        |(max_blocks, headroom_percent, min_days, max_days)| Limits {
            max_blocks,
            headroom_percent,
            min_days,
            max_days,
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn eviction_matches_the_model_whatever_the_memory_and_wherever_the_token_ends(
        entries in prop::collection::vec(entry(), 0..50),
        limits in limits(),
        shortlist_bytes in prop::sample::select(vec![300, 1000, 1 << 20]),
        token_checks in 4..60u64,
    ) {
        let cache = ScratchDir::new();
        let time = FakeTime::default();
        let now = SystemTime::now();
        time.advance(DAYS_AHEAD as i64);
        let entries: Vec<WrittenEntry> =
            entries.into_iter().enumerate().map(|(number, entry)| write_entry(&cache, number, entry, now)).collect();
        let eviction = json!({
            "maxSize": limits.max_blocks.map(|blocks| blocks * BLOCK_BYTES),
            "headroomPercent": limits.headroom_percent,
            "minAge": format!("{}d", limits.min_days),
            "maxAge": limits.max_days.map(|days| format!("{days}d")),
            "pinned": ["*.pin"],
        });

        let factory = factory(time.clock(), shortlist_bytes);
        let mut stepper = Stepper::open(&factory, directory_shard(cache.path(), "Files", eviction), None);
        stepper.survey();
        while stepper.driver.report().next_job.is_some() {
            stepper.step_with_checks(token_checks);
            stepper.driver.end_job(Duration::ZERO);
            if stepper.driver.report().unfinished {
                stepper.survey();
            }
        }
        prop_assert_eq!(cache.files(), survivors(&entries, &limits));
        prop_assert_eq!(stepper.total.evicted_while_protected, 0);
    }
}

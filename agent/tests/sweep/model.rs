//! Eviction against a reference model that holds everything in one sorted list.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use gleaner_e2e::files::{self, KIB};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use crate::protection::Dial;
use crate::rig::{Cache, Stepper, factory, shard};

/// The test's clock runs this many days ahead, so that every file has long arrived.
const AHEAD: u64 = 100;

#[derive(Clone, Debug)]
struct Entry {
    dir: u8,
    blocks: u64,
    idle_days: u64,
    pinned: bool,
}

#[derive(Clone, Debug)]
struct Limits {
    max_blocks: Option<u64>,
    headroom: u64,
    min_days: u64,
    max_days: Option<u64>,
}

/// The names that must be left. An entry has been idle half a day more than its whole days, so none is on a boundary.
fn survivors(entries: &[(String, u64, Entry)], limits: &Limits) -> BTreeSet<String> {
    let bytes = |entry: &Entry| entry.blocks * 4096;
    let may_go = |entry: &Entry| !entry.pinned && entry.idle_days >= limits.min_days;
    let total = |keep: &dyn Fn(&Entry) -> bool| {
        entries.iter().filter(|(.., entry)| keep(entry)).map(|(.., entry)| bytes(entry)).sum::<u64>()
    };
    let mut excess = limits.max_blocks.map_or(0, |blocks| {
        let (limit, protected) = (blocks * 4096, total(&|entry| !may_go(entry)));
        let target = limit * (100 - limits.headroom) / 100;
        let counted = total(&|_| true) - if protected > target { protected } else { 0 };
        if counted > limit { counted - target } else { 0 }
    });
    let mut order: Vec<_> = entries.iter().collect();
    order.sort_by_key(|(_, inode, entry)| (Reverse(entry.idle_days), Reverse(entry.blocks), *inode));
    order.retain(|(.., entry)| {
        let goes = may_go(entry) && (excess > 0 || limits.max_days.is_some_and(|days| entry.idle_days >= days));
        excess = excess.saturating_sub(if goes { bytes(entry) } else { 0 });
        !goes
    });
    order.into_iter().map(|(name, ..)| name.clone()).collect()
}

fn entry() -> impl Strategy<Value = Entry> {
    (0..4u8, 0..5u64, 0..12u64, prop::bool::weighted(0.15)).prop_map(|(dir, blocks, idle_days, pinned)| Entry {
        dir,
        blocks,
        idle_days,
        pinned,
    })
}

fn limits() -> impl Strategy<Value = Limits> {
    (prop::option::weighted(0.8, 1..80u64), 0..50u64, 0..4u64, prop::option::of(4..12u64))
        .prop_map(|(max_blocks, headroom, min_days, max_days)| Limits { max_blocks, headroom, min_days, max_days })
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn eviction_matches_the_model_whatever_the_memory_and_wherever_the_lease_ends(
        entries in prop::collection::vec(entry(), 0..50),
        limits in limits(),
        shortlist_bytes in prop::sample::select(vec![300, 1000, 1 << 20]),
        lease_checks in 4..60u64,
    ) {
        let (cache, dial, now) = (Cache::new(), Dial::default(), SystemTime::now());
        dial.pass(AHEAD as i64);
        let entries: Vec<(String, u64, Entry)> = entries.into_iter().enumerate().map(|(n, entry)| {
            let name = format!("{}/{n}{}", entry.dir, if entry.pinned { ".pin" } else { "" });
            let used = now + Duration::from_secs((AHEAD - entry.idle_days) * 86_400 - 43_200);
            files::write(cache.at(&name), entry.blocks as usize * 4 * KIB, 0);
            files::stamp(cache.at(&name), used, used);
            let inode = cache.at(&name).metadata().unwrap().ino();
            (name, inode, entry)
        }).collect();
        let eviction = json!({
            "maxSize": limits.max_blocks.map(|blocks| blocks * 4096),
            "headroomPercent": limits.headroom,
            "minAge": format!("{}d", limits.min_days),
            "maxAge": limits.max_days.map(|days| format!("{days}d")),
            "pinned": ["*.pin"],
        });

        let mut stepper = Stepper::open(&factory(dial.clock(), shortlist_bytes), shard(cache.path(), "Files", eviction), None);
        stepper.survey();
        while stepper.driver.report().next_job.is_some() {
            stepper.step_for(lease_checks);
            stepper.driver.end_job(Duration::ZERO);
            if stepper.driver.report().unfinished {
                stepper.survey();
            }
        }
        prop_assert_eq!(cache.files(), survivors(&entries, &limits));
        prop_assert_eq!(stepper.total.evicted_while_protected, 0);
    }
}

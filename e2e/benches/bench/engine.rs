//! The store's engine by itself: what cleaning costs, and how well eviction chooses.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use gleaner_store::{Dir, Error, EvictionOrder, Key, Kind, Limits, SegmentChoice, Store, Survey, system_clock};
use serde_json::Value;
use tempfile::TempDir;

use crate::{at_least, at_most};

/// With its key and checksums, a blob takes 4096 bytes.
const DATA: [u8; 4096 - 36] = [7; _];
const RECORD: u64 = 4096;
/// Mooncake's conversation trace, or any other with `hash_ids` on each line.
const TRACE: &str = "GLEANER_TRACE";

/// In memory: these figures are counts, which no disk changes.
fn open(limits: Limits) -> (Arc<Store>, TempDir) {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    (
        Store::open(Dir::at(dir.path()).unwrap(), Limits { min_age: Duration::ZERO, ..limits }, system_clock())
            .unwrap(),
        dir,
    )
}

fn key(number: u64) -> Key {
    Key::new(Kind::Opaque, "", &format!("{number:08}")).unwrap()
}

fn collect(store: &Arc<Store>) {
    let mut plan = Survey::new(store, 0).finish();
    while !plan.is_done() {
        plan.step(4 << 20).unwrap();
    }
    store.housekeep().unwrap();
}

pub fn run() {
    let tight = Limits { compact_percent: 99, headroom_percent: 0, ..Limits::new(1 << 30) };
    let greedy = Limits { segment_choice: SegmentChoice::Greedy, ..tight.clone() };
    // The analysis is of the room that segments have. The reserve and the journal take about 4% of the capacity.
    let live = (tight.capacity as f64 * 0.8 * 0.962) as u64;
    for (name, limits) in [("greedy", &greedy), ("cost-benefit", &tight)] {
        let (uniform, fill) = amplification(limits, live, false);
        at_most(
            &format!("uniform, {name}, {fill:.1}% fill: {uniform:.2}, percent off 2.69"),
            (uniform / 2.69 - 1.0).abs() * 100.0,
            5.0,
        );
    }
    let (skewed, fill) = amplification(&tight, live, true);
    at_most(&format!("90% of writes on 10% of keys, cost-benefit, {fill:.1}% fill"), skewed, 2.1);
    println!("the same, greedy: {:.2}", amplification(&greedy, live, true).0);
    for (name, limits, percent) in [("the same limits", tight, 80), ("the default limits", Limits::new(1 << 30), 75)] {
        let [uniform, skewed] =
            [false, true].map(|skewed| amplification(&limits, limits.capacity * percent / 100, skewed));
        println!(
            "{name}, with {percent}% of the whole capacity live ({:.1}% fill): uniform {:.2}, skewed {:.2}",
            uniform.1, uniform.0, skewed.0
        );
    }
    memory_cycle();
    hit_ratio();
}

/// Bytes written to segments for each byte of blobs, once the store has been written over four times.
/// Also the mean share of the segments that was live, in percent.
fn amplification(limits: &Limits, live: u64, skewed: bool) -> (f64, f64) {
    let (store, _dir) = open(Limits { fill_percent: None, ..limits.clone() });
    let (keys, trigger, mut random) = (live / RECORD, limits.cleaning_levels().0, fastrand::Rng::with_seed(1));
    let write = |number: u64, version: u64| {
        if store.stats().disk_bytes > trigger {
            collect(&store);
        }
        store.put(&key(number), version, &DATA).unwrap();
    };
    (0..keys).for_each(|number| write(number, 0));
    let (mut warm, mut fill) = (store.stats(), 0.0);
    for turn in 1..=7 * keys {
        let hot = random.u8(..10) > 0;
        write(
            random.u64(if !skewed {
                0..keys
            } else if hot {
                0..keys / 10
            } else {
                keys / 10..keys
            }),
            turn,
        );
        let now = store.stats();
        fill += 100.0 * now.live_bytes as f64 / (now.disk_bytes - now.journal_bytes) as f64 / (3 * keys) as f64;
        if turn == 4 * keys {
            (warm, fill) = (now, 0.0);
        }
    }
    let end = store.stats();
    (1.0 + (end.copied_bytes - warm.copied_bytes) as f64 / (end.written_bytes - warm.written_bytes) as f64, fill)
}

fn memory_cycle() {
    let (store, _dir) = open(Limits { memory: 64 << 20, ..Limits::new(4 << 30) });
    for number in 1.. {
        store.put(&key(number), 0, &DATA).unwrap();
        let Some(cycle) = store.evict_memory() else { continue };
        let on_disk_only = 1.0 - cycle.resident as f64 / (number * (RECORD + 128)) as f64;
        if on_disk_only >= 0.956 {
            let share = cycle.evicted as f64 / f64::from(64 << 20) * 100.0;
            let what = format!(
                "{:.1}% of blobs only on disk: a cycle evicts {share:.2}% of memory, points off 5",
                on_disk_only * 100.0
            );
            return at_most(&what, (share - 5.0).abs(), 1.0);
        }
    }
}

fn hit_ratio() {
    const BLOCKS: u64 = 10_000;
    let blocks = |line: &str| {
        serde_json::from_value::<Vec<u64>>(serde_json::from_str::<Value>(line).unwrap()["hash_ids"].take()).unwrap()
    };
    let accesses: Vec<u64> = match std::env::var_os(TRACE) {
        Some(file) => std::fs::read_to_string(file).unwrap().lines().flat_map(blocks).collect(),
        None => {
            println!("{TRACE} names no trace, so the accesses are generated");
            let mut random = fastrand::Rng::with_seed(1);
            (0..300_000).map(|_| (random.f64().powi(4) * 200_000.0) as u64).collect()
        }
    };
    let percent = |hits: usize| hits as f64 * 100.0 / accesses.len() as f64;

    let (mut last_use, mut by_use) = (HashMap::new(), BTreeMap::new());
    let exact = (0..).zip(&accesses).filter(|(time, block): &(u64, &u64)| {
        let before = last_use.insert(**block, *time).and_then(|before| by_use.remove(&before));
        by_use.insert(*time, **block);
        if by_use.len() as u64 > BLOCKS {
            last_use.remove(&by_use.pop_first().unwrap().1);
        }
        before.is_some()
    });
    let exact = exact.count();
    println!("exact LRU at {BLOCKS} blocks: {} misses, {:.2}% hits", accesses.len() - exact, percent(exact));

    for order in [EvictionOrder::Lru, EvictionOrder::Lfu] {
        let limits = Limits { order, ..Limits::new(BLOCKS * RECORD * 100 / 75) };
        let (store, _dir) = open(limits.clone());
        let hits = accesses.iter().filter(|block| {
            let hit = store.find(&key(**block), true).unwrap().is_some();
            while !hit && matches!(store.put(&key(**block), 0, &DATA), Err(Error::Full)) {
                collect(&store);
            }
            if Some(store.stats().live_bytes) > limits.fill() {
                collect(&store);
            }
            hit
        });
        let hits = percent(hits.count());
        let what = format!("{order:?}: {hits:.2}% hits, points above exact LRU");
        if order == EvictionOrder::Lru {
            at_least(&what, hits - percent(exact), -1.0)
        } else {
            println!("{what}: {:.2}", hits - percent(exact))
        }
    }
}

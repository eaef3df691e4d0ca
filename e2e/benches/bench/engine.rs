//! Measures the store's engine by itself: what compaction costs, and how well eviction chooses.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use gleaner_store::{Dir, Error, EvictionOrder, Key, Kind, Limits, SegmentChoice, Store, Survey, system_clock};
use serde_json::Value;
use tempfile::TempDir;

use crate::figures::{at_least, at_most};

/// The size of each blob in a segment, with its key and checksums.
const RECORD_BYTES: u64 = 4096;

/// The value of every blob. The key and checksums take the other 36 bytes of the record.
const VALUE: [u8; RECORD_BYTES as usize - 36] = [7; _];

const STEP_BYTES: u64 = 4 << 20;

/// The write amplification that analysis predicts for uniform writes to segments that are 80% live.
const PREDICTED_AMPLIFICATION: f64 = 2.69;

/// The environment variable that names a trace of accesses: Mooncake's conversation trace, or any other file with
/// `hash_ids` on each line.
const TRACE_VARIABLE: &str = "GLEANER_TRACE";

/// How many blocks the caches hold whose hit ratios are compared.
const CACHE_BLOCKS: u64 = 10_000;

pub fn run() {
    write_amplification();
    memory_eviction();
    hit_ratio();
}

/// Opens a store in memory, since the figures are counts that no disk would change. Returns it with its directory.
fn open_store(limits: Limits) -> (Arc<Store>, TempDir) {
    let dir = tempfile::tempdir_in("/dev/shm").unwrap();
    let limits = Limits { min_age: Duration::ZERO, ..limits };
    let store = Store::open(Dir::at(dir.path()).unwrap(), limits, system_clock()).unwrap();
    (store, dir)
}

fn key(number: u64) -> Key {
    Key::new(Kind::Opaque, "", &format!("{number:08}")).unwrap()
}

/// Surveys the store, and does all the eviction and compaction that the survey calls for.
fn reclaim(store: &Arc<Store>) {
    let mut plan = Survey::new(store, 0).finish();
    while !plan.is_done() {
        plan.step(STEP_BYTES).unwrap();
    }
    store.housekeep().unwrap();
}

/// How overwrites are spread over the keys.
#[derive(Clone, Copy)]
enum Workload {
    Uniform,
    /// Nine writes in ten go to a tenth of the keys.
    Skewed,
}

impl Workload {
    fn choose_key(self, keys: u64, random: &mut fastrand::Rng) -> u64 {
        let is_hot = random.u8(..10) > 0;
        let range = match self {
            Self::Uniform => 0..keys,
            Self::Skewed if is_hot => 0..keys / 10,
            Self::Skewed => keys / 10..keys,
        };
        random.u64(range)
    }
}

/// What compaction costs a store in its steady state.
struct Amplification {
    /// The bytes written to segments for each byte of blobs.
    factor: f64,
    /// The mean share of the segments that was live.
    fill_percent: f64,
}

fn write_amplification() {
    let cost_benefit = Limits { compact_percent: 99, headroom_percent: 0, ..Limits::new(1 << 30) };
    let greedy = Limits { segment_choice: SegmentChoice::Greedy, ..cost_benefit.clone() };
    // The prediction is about the space that segments have. The reserve and the journal take about 4% of the capacity.
    let live_bytes = (cost_benefit.capacity as f64 * 0.8 * 0.962) as u64;

    for (name, limits) in [("greedy", &greedy), ("cost-benefit", &cost_benefit)] {
        let Amplification { factor, fill_percent } = measure_amplification(limits, live_bytes, Workload::Uniform);
        let what =
            format!("uniform, {name}, {fill_percent:.1}% fill: {factor:.2}, percent off {PREDICTED_AMPLIFICATION}");
        at_most(&what, (factor / PREDICTED_AMPLIFICATION - 1.0).abs() * 100.0, 5.0);
    }

    let Amplification { factor, fill_percent } = measure_amplification(&cost_benefit, live_bytes, Workload::Skewed);
    at_most(&format!("90% of writes on 10% of keys, cost-benefit, {fill_percent:.1}% fill"), factor, 2.1);
    println!("the same, greedy: {:.2}", measure_amplification(&greedy, live_bytes, Workload::Skewed).factor);

    let cases = [("the same limits", cost_benefit, 80), ("the default limits", Limits::new(1 << 30), 75)];
    for (name, limits, percent) in cases {
        let live_bytes = limits.capacity * percent / 100;
        let uniform = measure_amplification(&limits, live_bytes, Workload::Uniform);
        let skewed = measure_amplification(&limits, live_bytes, Workload::Skewed);
        println!(
            "{name}, with {percent}% of the whole capacity live ({:.1}% fill): uniform {:.2}, skewed {:.2}",
            uniform.fill_percent, uniform.factor, skewed.factor
        );
    }
}

/// Fills a store with `live_bytes` of blobs and overwrites them four times to warm up. It then measures three times
/// more.
fn measure_amplification(limits: &Limits, live_bytes: u64, workload: Workload) -> Amplification {
    let (store, _dir) = open_store(Limits { fill_percent: None, ..limits.clone() });
    let keys = live_bytes / RECORD_BYTES;
    let compaction_start = limits.compaction_levels().start;
    let mut random = fastrand::Rng::with_seed(1);
    let write = |number: u64, version: u64| {
        if store.stats().disk_bytes > compaction_start {
            reclaim(&store);
        }
        store.put(&key(number), version, &VALUE).unwrap();
    };

    for number in 0..keys {
        write(number, 0);
    }
    let warm_up_writes = 4 * keys;
    for version in 1..=warm_up_writes {
        write(workload.choose_key(keys, &mut random), version);
    }

    let before = store.stats();
    let measured_writes = 3 * keys;
    let mut fill_percent = 0.0;
    for version in warm_up_writes + 1..=warm_up_writes + measured_writes {
        write(workload.choose_key(keys, &mut random), version);
        let stats = store.stats();
        let segment_bytes = stats.disk_bytes - stats.journal_bytes;
        fill_percent += 100.0 * stats.live_bytes as f64 / segment_bytes as f64 / measured_writes as f64;
    }

    let after = store.stats();
    let copied_bytes = after.copied_bytes - before.copied_bytes;
    let written_bytes = after.written_bytes - before.written_bytes;
    Amplification { factor: 1.0 + copied_bytes as f64 / written_bytes as f64, fill_percent }
}

/// Measures how much of the memory tier one eviction frees, once nearly all blobs are only on disk.
fn memory_eviction() {
    const MEMORY_BYTES: u64 = 64 << 20;
    /// What the memory tier counts for each blob, beyond its record.
    const OVERHEAD_BYTES: u64 = 128;
    const TARGET_DISK_ONLY_SHARE: f64 = 0.956;

    let (store, _dir) = open_store(Limits { memory: MEMORY_BYTES, ..Limits::new(4 << 30) });
    for number in 1.. {
        store.put(&key(number), 0, &VALUE).unwrap();
        let Some(eviction) = store.evict_memory() else { continue };
        let disk_only_share = 1.0 - eviction.resident as f64 / (number * (RECORD_BYTES + OVERHEAD_BYTES)) as f64;
        if disk_only_share >= TARGET_DISK_ONLY_SHARE {
            let evicted_percent = eviction.evicted as f64 / MEMORY_BYTES as f64 * 100.0;
            let what = format!(
                "{:.1}% of blobs only on disk: a cycle evicts {evicted_percent:.2}% of memory, points off 5",
                disk_only_share * 100.0
            );
            at_most(&what, (evicted_percent - 5.0).abs(), 1.0);
            return;
        }
    }
}

/// Compares the hit ratio of each of the store's eviction orders with that of an exact LRU cache.
fn hit_ratio() {
    let accesses = load_accesses();
    let percent_of_accesses = |hits: usize| hits as f64 * 100.0 / accesses.len() as f64;

    let exact_hits = count_exact_lru_hits(&accesses);
    let exact_percent = percent_of_accesses(exact_hits);
    println!("exact LRU at {CACHE_BLOCKS} blocks: {} misses, {exact_percent:.2}% hits", accesses.len() - exact_hits);

    for order in [EvictionOrder::Lru, EvictionOrder::Lfu] {
        let hit_percent = percent_of_accesses(count_store_hits(&accesses, order));
        let what = format!("{order:?}: {hit_percent:.2}% hits, points above exact LRU");
        if order == EvictionOrder::Lru {
            at_least(&what, hit_percent - exact_percent, -1.0);
        } else {
            println!("{what}: {:.2}", hit_percent - exact_percent);
        }
    }
}

/// The number of the block that each access reads, from the trace if there is one.
fn load_accesses() -> Vec<u64> {
    let Some(file) = std::env::var_os(TRACE_VARIABLE) else {
        println!("{TRACE_VARIABLE} names no trace, so the accesses are generated");
        let mut random = fastrand::Rng::with_seed(1);
        return (0..300_000).map(|_| (random.f64().powi(4) * 200_000.0) as u64).collect();
    };

    let mut accesses = Vec::new();
    for line in std::fs::read_to_string(file).unwrap().lines() {
        let mut request: Value = serde_json::from_str(line).unwrap();
        let blocks: Vec<u64> = serde_json::from_value(request["hash_ids"].take()).unwrap();
        accesses.extend(blocks);
    }
    accesses
}

fn count_exact_lru_hits(accesses: &[u64]) -> usize {
    let mut last_use_by_block = HashMap::new();
    let mut blocks_by_last_use = BTreeMap::new();
    let mut hits = 0;
    for (time, &block) in accesses.iter().enumerate() {
        if let Some(last_use) = last_use_by_block.insert(block, time) {
            blocks_by_last_use.remove(&last_use);
            hits += 1;
        }
        blocks_by_last_use.insert(time, block);

        if blocks_by_last_use.len() as u64 > CACHE_BLOCKS {
            let (_, oldest_block) = blocks_by_last_use.pop_first().unwrap();
            last_use_by_block.remove(&oldest_block);
        }
    }
    hits
}

fn count_store_hits(accesses: &[u64], order: EvictionOrder) -> usize {
    // By default, a store evicts once its live blobs fill 75% of its capacity.
    let limits = Limits { order, ..Limits::new(CACHE_BLOCKS * RECORD_BYTES * 100 / 75) };
    let (store, _dir) = open_store(limits.clone());
    let mut hits = 0;
    for &block in accesses {
        if store.find(&key(block), true).unwrap().is_some() {
            hits += 1;
        } else {
            while matches!(store.put(&key(block), 0, &VALUE), Err(Error::Full)) {
                reclaim(&store);
            }
        }
        if Some(store.stats().live_bytes) > limits.fill_level() {
            reclaim(&store);
        }
    }
    hits
}

//! The memory tier.

use gleaner_store::Limits;

use crate::support::*;

/// What the memory tier adds to each record.
const MEMORY_OVERHEAD: usize = 128;
/// A blob of this size counts for 1000 bytes in the memory tier.
const BLOB_SIZE: usize = 1000 - RECORD_OVERHEAD - MEMORY_OVERHEAD;

fn store_with_memory(memory: u64) -> TestStore {
    TestStore::new(Limits { memory, ..Limits::new(256 * MIB) })
}

#[test]
fn a_cycle_evicts_its_share_of_memory_however_much_is_only_on_disk() {
    let store = store_with_memory(1_000_000);
    let mut cycles = Vec::new();
    // The 950 blobs that fit in memory are 4.4% of these.
    for number in 0..21_600 {
        store.set(number, BLOB_SIZE);
        if let Some(cycle) = store.evict_memory() {
            cycles.push(cycle);
        }
    }
    assert!(cycles.len() > 300);
    for cycle in cycles {
        assert_eq!(cycle.resident, 951_000);
        assert_eq!(cycle.evicted, 51_000);
    }
}

#[test]
fn reused_blobs_are_promoted_and_go_last_and_only_to_the_minimum_target() {
    let store = store_with_memory(1_000_000);
    store.set_all(0..960, BLOB_SIZE);
    let store = store.restart();
    assert_eq!(store.stats().memory_bytes, 0);
    store.use_all(0..950);
    assert_eq!(store.stats().memory_bytes, 0, "one read is not reuse");
    store.use_all(0..950);
    assert_eq!(store.stats().memory_bytes, 950_000);

    store.set_all(1000..1010, BLOB_SIZE);
    // The full target is 60,000 bytes. The ten new blobs give 10,000, and reused blobs go only up to half the target.
    assert_eq!(store.evict_memory().unwrap().evicted, 30_000);
    let hits_before = store.stats().memory_hits;
    for number in [19, 20, 949, 1009] {
        assert_eq!(store.get(number), Some(value(number, BLOB_SIZE)));
    }
    assert_eq!(store.stats().memory_hits - hits_before, 2);
}

#[test]
fn every_way_out_of_the_store_keeps_the_count_exact() {
    let store = TestStore::new(Limits { memory: 1_000_000, max_age: Some(HOUR * 3), ..Limits::new(8 * MIB) });
    store.set_all(0..100, BLOB_SIZE);
    store.set_all(0..10, BLOB_SIZE + 500);
    store.remove_all(90..100);
    assert_eq!(store.stats().memory_bytes, 95_000);

    store.advance_clock(HOUR * 4);
    store.use_all(0..20);
    store.collect_garbage();
    assert_eq!(store.stats().memory_bytes, 25_000);

    store.set_limits(Limits { memory: 0, ..Limits::new(8 * MIB) });
    store.evict_memory();
    assert_eq!(store.stats().memory_bytes, 0);
}

use gleaner_store::Limits;

use crate::rig::*;

/// With its key, checksums and overhead, each takes 1000 bytes of memory.
const SIZE: usize = 1000 - 36 - 128;

fn tiered(memory: u64) -> Rig {
    Rig::new(Limits { memory, ..Limits::new(256 * MIB) })
}

#[test]
fn a_cycle_evicts_its_share_of_memory_however_much_is_only_on_disk() {
    let rig = tiered(1_000_000);
    let mut cycles = Vec::new();
    // 950 blobs in memory are 4.4% of these.
    for number in 0..21_600 {
        rig.set(number, SIZE);
        cycles.extend(rig.evict_memory());
    }
    assert!(cycles.len() > 300);
    assert!(cycles.iter().all(|cycle| (cycle.resident, cycle.evicted) == (951_000, 51_000)), "{:?}", cycles.last());
}

#[test]
fn reused_blobs_are_promoted_and_go_only_in_the_second_pass_to_the_lower_bound() {
    let rig = tiered(1_000_000);
    (0..960).for_each(|number| rig.set(number, SIZE));
    let rig = rig.restart();
    assert_eq!(rig.stats().memory_bytes, 0);
    (0..950).for_each(|number| _ = rig.get(number));
    assert_eq!(rig.stats().memory_bytes, 0, "one read is not reuse");
    (0..950).for_each(|number| _ = rig.get(number));
    assert_eq!(rig.stats().memory_bytes, 950_000);

    (1000..1010).for_each(|number| rig.set(number, SIZE));
    // The quota is 60,000. The ten new blobs make 10,000 of it, and the lower bound is half of it.
    assert_eq!(rig.evict_memory().unwrap().evicted, 30_000);
    let hits = rig.stats().memory_hits;
    [19, 20, 949, 1009].into_iter().for_each(|number| assert_eq!(rig.get(number), Some(value(number, SIZE))));
    assert_eq!(rig.stats().memory_hits - hits, 2);
}

#[test]
fn every_way_out_of_the_store_keeps_the_count_exact() {
    let rig = Rig::new(Limits { memory: 1_000_000, max_age: Some(HOUR * 3), ..Limits::new(8 * MIB) });
    (0..100).for_each(|number| rig.set(number, SIZE));
    (0..10).for_each(|number| rig.set(number, SIZE + 500));
    (90..100).for_each(|number| assert!(rig.remove(&key(number)).unwrap()));
    assert_eq!(rig.stats().memory_bytes, 95_000);
    rig.pass(HOUR * 4);
    (0..20).for_each(|number| _ = rig.get(number));
    rig.collect();
    assert_eq!(rig.stats().memory_bytes, 25_000);
    rig.set_limits(Limits { memory: 0, ..Limits::new(8 * MIB) });
    rig.evict_memory();
    assert_eq!(rig.stats().memory_bytes, 0);
}

//! The store against a map.

use std::collections::BTreeMap;
use std::time::Duration;

use gleaner_store::{Error, Key, Kind, Limits, Plan, Survey};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::rig::*;

#[derive(Clone, Debug)]
enum Step {
    Put(u64, usize),
    Get(u64),
    Delete(u64),
    Pass(u64),
    Survey,
    WorkDone(u64),
    Tend,
    Restart,
    Kill,
}

fn step() -> impl Strategy<Value = Step> {
    let size = prop_oneof![4 => 0..4000usize, 2 => 4000..60_000usize, 1 => 262_000..262_300usize];
    prop_oneof![
        12 => (0..60u64, size).prop_map(|(key, size)| Step::Put(key, size)),
        5 => (0..60u64).prop_map(Step::Get),
        2 => (0..60u64).prop_map(Step::Delete),
        3 => (0..50u64).prop_map(Step::Pass),
        2 => Just(Step::Survey),
        8 => (1..100_000u64).prop_map(Step::WorkDone),
        2 => Just(Step::Tend),
        1 => prop_oneof![Just(Step::Restart), Just(Step::Kill)],
    ]
}

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Config::default() })]

    #[test]
    fn reads_give_the_last_write_and_only_unleased_blobs_are_ever_missing(steps in prop::collection::vec(step(), 300)) {
        let lease = Duration::from_secs(100);
        let limits = Limits { min_age: lease, max_age: Some(lease * 4), memory: 100_000, patrol_every: lease * 3, rotate_after: lease * 5, ..Limits::new(MIB) };
        let name = |number: u64| Key::new(Kind::ALL[1 + number as usize % 2], ["a", "b", ""][number as usize % 3], &number.to_string()).unwrap();
        let (mut rig, mut now) = (Rig::new(limits), 0);
        let mut plan: Option<Plan> = None;
        let mut model: BTreeMap<u64, (Vec<u8>, u64)> = BTreeMap::new();
        for (turn, step) in steps.into_iter().enumerate() {
            match step {
                Step::Put(number, size) => match rig.try_set(&name(number), &value(turn as u64, size)) {
                    Ok(()) => _ = model.insert(number, (value(turn as u64, size), now)),
                    Err(error) => prop_assert!(matches!(error, Error::Full), "{error}"),
                },
                Step::Get(number) => {
                    prop_assert_eq!(read(&rig, &name(number)).unwrap(), model.get(&number).map(|(data, _)| data.clone()));
                    model.entry(number).and_modify(|(_, used)| *used = now);
                }
                Step::Delete(number) => prop_assert_eq!(rig.remove(&name(number)).unwrap(), model.remove(&number).is_some()),
                Step::Pass(seconds) => {
                    rig.pass(Duration::from_secs(seconds));
                    now += seconds;
                }
                Step::Survey => plan = Some(Survey::new(&rig, 0).finish()),
                Step::WorkDone(budget) => {
                    prop_assert_eq!(plan.as_mut().map_or(0, |plan| plan.step(budget).unwrap().evicted_while_protected), 0);
                    model.retain(|number, (_, used)| now - *used < lease.as_secs() || rig.stat(&name(*number), false).unwrap().is_some());
                }
                Step::Tend => {
                    rig.housekeep().unwrap();
                    rig.evict_memory();
                }
                Step::Restart | Step::Kill => {
                    plan = None;
                    rig = if matches!(step, Step::Kill) { rig.kill() } else { rig.restart() };
                }
            }
            let held: Vec<(u64, u64)> = (0..60).filter_map(|number| Some((number, rig.stat(&name(number), false).unwrap()?.size))).collect();
            prop_assert_eq!(held, model.iter().map(|(number, (data, _))| (*number, data.len() as u64)).collect::<Vec<_>>());
            prop_assert_eq!(rig.usage().iter().map(|usage| usage.blobs).sum::<u64>(), model.len() as u64);
        }
        drop(plan);
        rig.pass(lease * 5);
        rig.collect();
        prop_assert_eq!((rig.stats().live_bytes, rig.stats().memory_bytes), (0, 0));
        prop_assert_eq!(rig.stats().disk_bytes + rig.stats().reserve_bytes, rig.on_disk());
    }
}

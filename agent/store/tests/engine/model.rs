//! Runs random operations against both the store and a map, and checks that the two agree.

use std::collections::BTreeMap;
use std::time::Duration;

use gleaner_store::{Error, Key, Kind, Limits, Plan};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::*;

const KEY_COUNT: u64 = 60;
const MIN_AGE: Duration = Duration::from_secs(100);

#[derive(Clone, Debug)]
enum Operation {
    Put { number: u64, size: usize },
    Get { number: u64 },
    Delete { number: u64 },
    AdvanceClock { seconds: u64 },
    Survey,
    StepPlan { budget: u64 },
    Housekeep,
    Restart,
    Kill,
}

fn any_operation() -> impl Strategy<Value = Operation> {
    // The sizes give small blobs, large blobs, and large blobs that end near the end of a frame.
    let size = prop_oneof![4 => 0..4000usize, 2 => 4000..60_000usize, 1 => 262_000..262_300usize];
    prop_oneof![
        12 => (0..KEY_COUNT, size).prop_map(|(number, size)| Operation::Put { number, size }),
        5 => (0..KEY_COUNT).prop_map(|number| Operation::Get { number }),
        2 => (0..KEY_COUNT).prop_map(|number| Operation::Delete { number }),
        3 => (0..50u64).prop_map(|seconds| Operation::AdvanceClock { seconds }),
        2 => Just(Operation::Survey),
        8 => (1..100_000u64).prop_map(|budget| Operation::StepPlan { budget }),
        2 => Just(Operation::Housekeep),
        1 => prop_oneof![Just(Operation::Restart), Just(Operation::Kill)],
    ]
}

/// What the store should have for one key.
struct ExpectedBlob {
    data: Vec<u8>,
    /// In seconds since the test began.
    last_used: u64,
}

type Model = BTreeMap<u64, ExpectedBlob>;

/// Spreads the keys over both overwritable kinds and three tenants.
fn model_key(number: u64) -> Key {
    let kind = [Kind::Action, Kind::Opaque][number as usize % 2];
    let tenant = ["a", "b", ""][number as usize % 3];
    Key::new(kind, tenant, &number.to_string()).unwrap()
}

/// Limits under which a short run meets expiry, the patrol, rotation, a full store and a full memory tier.
fn limits() -> Limits {
    Limits {
        min_age: MIN_AGE,
        max_age: Some(MIN_AGE * 4),
        memory: 100_000,
        patrol_interval: MIN_AGE * 3,
        rotate_after: MIN_AGE * 5,
        ..Limits::new(MIB)
    }
}

/// The size of a blob, if the store has it. Asking does not count as a use.
fn size_in_store(store: &TestStore, number: u64) -> Option<u64> {
    store.stat(&model_key(number), false).unwrap().map(|stat| stat.size)
}

fn check_same_blobs(store: &TestStore, model: &Model) -> Result<(), TestCaseError> {
    let actual: Vec<_> = (0..KEY_COUNT).filter_map(|number| Some((number, size_in_store(store, number)?))).collect();
    let expected: Vec<_> = model.iter().map(|(number, blob)| (*number, blob.data.len() as u64)).collect();
    prop_assert_eq!(actual, expected);
    prop_assert_eq!(store.usage().iter().map(|usage| usage.blobs).sum::<u64>(), model.len() as u64);
    Ok(())
}

fn run_against_model(operations: Vec<Operation>) -> Result<(), TestCaseError> {
    let mut store = TestStore::new(limits());
    let mut now = 0;
    let mut plan: Option<Plan> = None;
    let mut model = Model::new();

    for (turn, operation) in operations.into_iter().enumerate() {
        match operation {
            Operation::Put { number, size } => {
                let data = value(turn as u64, size);
                match store.try_set(&model_key(number), &data) {
                    Ok(()) => {
                        model.insert(number, ExpectedBlob { data, last_used: now });
                    }
                    Err(error) => prop_assert!(matches!(error, Error::Full), "{error}"),
                }
            }
            Operation::Get { number } => {
                let expected = model.get(&number).map(|blob| blob.data.clone());
                prop_assert_eq!(read(&store, &model_key(number)).unwrap(), expected);
                if let Some(blob) = model.get_mut(&number) {
                    blob.last_used = now;
                }
            }
            Operation::Delete { number } => {
                prop_assert_eq!(store.remove(&model_key(number)).unwrap(), model.remove(&number).is_some());
            }
            Operation::AdvanceClock { seconds } => {
                store.advance_clock(Duration::from_secs(seconds));
                now += seconds;
            }
            Operation::Survey => plan = Some(survey(&store)),
            Operation::StepPlan { budget } => {
                if let Some(plan) = &mut plan {
                    prop_assert_eq!(plan.step(budget).unwrap().evicted_while_protected, 0);
                }
                // The model follows the store's evictions, but only for blobs that are not protected.
                model.retain(|number, blob| {
                    let is_protected = now - blob.last_used < MIN_AGE.as_secs();
                    is_protected || size_in_store(&store, *number).is_some()
                });
            }
            Operation::Housekeep => {
                store.housekeep().unwrap();
                store.evict_memory();
            }
            Operation::Restart => {
                plan = None;
                store = store.restart();
            }
            Operation::Kill => {
                plan = None;
                store = store.kill_and_reopen();
            }
        }
        check_same_blobs(&store, &model)?;
    }

    // Once everything has expired, the counts must come back to zero, and must match the files.
    drop(plan);
    store.advance_clock(MIN_AGE * 5);
    store.collect_garbage();
    let stats = store.stats();
    prop_assert_eq!(stats.live_bytes, 0);
    prop_assert_eq!(stats.memory_bytes, 0);
    prop_assert_eq!(stats.disk_bytes + stats.reserve_bytes, store.bytes_on_disk());
    Ok(())
}

/// The seed is fixed, so that every run tries the same cases.
fn config() -> Config {
    Config { cases: 60, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn reads_give_the_last_write_and_only_unprotected_blobs_are_ever_missing(
        operations in prop::collection::vec(any_operation(), 300),
    ) {
        run_against_model(operations)?;
    }
}

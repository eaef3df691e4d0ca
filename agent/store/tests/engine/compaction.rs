//! Compaction, rotation and the patrol.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};

use gleaner_store::{Io, Key, Kind, Limits, SegmentChoice, Survey, UnfinishedWork};

use crate::support::*;

fn without_eviction(capacity: u64) -> Limits {
    Limits { fill_percent: None, ..without_protection(capacity) }
}

#[test]
fn nothing_is_copied_below_the_trigger_and_the_survey_knows_what_a_plan_frees() {
    let store = TestStore::new(without_eviction(8 * MIB));
    let mut random = fastrand::Rng::with_seed(1);
    store.set_all(0..1200, 4000);
    while store.stats().disk_bytes < 8 * MIB * 89 / 100 {
        store.set(random.u64(..1200), 4000);
    }
    store.collect_garbage();
    assert_eq!(store.stats().copied_bytes, 0);

    // Overwrite until the store is full.
    while store.try_set(&key(7), &value(7, 4000)).is_ok() {
        let number = random.u64(..1200);
        let _ = store.try_set(&key(number), &value(number, 4000));
    }
    let mut plan = survey(&store);
    let promised = plan.estimate(u64::MAX).freed;
    let mut freed = 0;
    while !plan.is_done() {
        let copied_before = store.stats().copied_bytes;
        freed += plan.step(10_000).unwrap().freed;
        assert!(store.stats().copied_bytes - copied_before < 15_000, "a step keeps to its budget");
        assert!(store.bytes_on_disk() <= 8 * MIB);
    }
    assert!(promised > MIB && freed == promised, "{freed} of {promised}");
    for number in 0..1200 {
        assert_eq!(store.get(number), Some(value(number, 4000)));
    }
}

fn action_key(number: u64) -> Key {
    Key::new(Kind::Action, "", &number.to_string()).unwrap()
}

fn action_segments(store: &TestStore) -> Vec<PathBuf> {
    store.segment_files().into_iter().filter(|file| file.extension().unwrap() == "ac").collect()
}

#[test]
fn a_placement_is_compacted_only_with_a_whole_segment_of_garbage() {
    let store = TestStore::new(without_eviction(8 * MIB));
    store.set_all(0..200, 4000);
    for number in 0..200 {
        store.try_set(&action_key(number), &value(0, 4000)).unwrap();
    }

    // A segment holds 16 blobs. Each placement gets less garbage than that, and the two together get more.
    for number in (0..180).step_by(15) {
        assert!(store.remove(&key(number)).unwrap());
        assert!(store.remove(&action_key(number)).unwrap());
    }
    assert!(Survey::new(&store, 20_000).finish().estimate(u64::MAX).freed < 30_000);
    let action_segments_before = action_segments(&store);
    store.set_limits(Limits { min_age: HOUR, ..without_eviction(8 * MIB) });
    assert!(Survey::new(&store, MIB).finish().is_done());

    // Only the placement of the numbered blobs gets more.
    store.remove_all((1..180).step_by(15));
    let mut plan = Survey::new(&store, MIB).finish();
    while !plan.is_done() {
        plan.step(MIB).unwrap();
    }
    assert!(store.stats().copied_bytes > 0);
    assert_eq!(action_segments(&store), action_segments_before);
}

#[test]
fn a_rewrite_or_a_delete_during_the_copy_wins() {
    let store = TestStore::new(without_eviction(8 * MIB));
    store.set_all(0..160, 4000);
    store.remove_all((0..160).filter(|number| number % 4 > 0));

    // The hook reports each copy, and then holds it up until `resume_sender` is dropped.
    let (copy_started_sender, copy_started) = channel();
    let (resume_sender, resume) = channel::<()>();
    let resume = Mutex::new(resume);
    let store = store.kill_and_reopen_with_faults(move |call| {
        if call == Io::Copy && copy_started_sender.send(()).is_ok() {
            let _ = resume.lock().unwrap().recv();
        }
        Ok(())
    });
    let shared_store = Arc::clone(&store);
    let collector = std::thread::spawn(move || try_collect_garbage(&shared_store).unwrap());

    copy_started.recv().unwrap();
    for number in (0..160).step_by(8) {
        store.try_set(&key(number), b"new").unwrap();
        assert!(store.remove(&key(number + 4)).unwrap());
    }
    drop(resume_sender);
    collector.join().unwrap();
    assert!(store.stats().copied_bytes > 0);

    let store = store.kill_and_reopen();
    assert_eq!(store.present(0..160), (0..160).step_by(8).collect::<Vec<_>>());
    for number in (0..160).step_by(8) {
        assert_eq!(store.get(number).unwrap(), b"new");
    }
}

fn corrupt(file: &Path, offset: u64) {
    File::options().write(true).open(file).unwrap().write_at(b"rot", offset).unwrap();
}

#[test]
fn the_patrol_finds_damage_that_no_reader_has_met_and_that_segment_goes_first() {
    let store = TestStore::new(without_eviction(8 * MIB));
    store.set_all(0..100, 4000);
    store.set(100, 600_000);
    let segments = store.segment_files();
    let intact_segment = &segments[1];
    let damaged_segment = &segments[2];
    let large_blob_segment = segments.last().unwrap();
    corrupt(damaged_segment, 5000);
    corrupt(large_blob_segment, 590_000);
    assert!(survey(&store).is_done());

    store.advance_clock(DAY * 8);
    let mut plan = survey(&store);
    for _ in 0..3 {
        plan.step(50_000).unwrap();
    }
    drop(plan);
    store.sync().unwrap();

    let store = store.restart();
    let effort_left = survey(&store).estimate(u64::MAX).effort;
    assert!((600_000..1_000_000).contains(&effort_left), "the patrol resumes: {effort_left}");
    store.collect_garbage();
    assert_eq!(store.present(0..101), (0..100).filter(|number| *number != 33).collect::<Vec<_>>());
    assert!(!damaged_segment.exists());
    assert!(intact_segment.exists());
    assert!(!large_blob_segment.exists());
    assert_eq!(store.get(34), Some(value(34, 4000)));
}

#[test]
fn segments_that_have_not_moved_for_long_are_rotated() {
    let store = TestStore::new(without_eviction(8 * MIB));
    store.set_all(0..100, 4000);
    store.set(100, 3_000_000);
    let store = store.restart();
    let old_segments = store.segment_files();

    store.advance_clock(DAY * 89);
    store.collect_garbage();
    assert_eq!(store.segment_files(), old_segments);

    store.advance_clock(DAY * 2);
    store.collect_garbage();
    assert!(old_segments.iter().all(|file| !file.exists()));
    assert_eq!(store.present(0..101).len(), 101);
    assert_eq!(store.get(100), Some(value(100, 3_000_000)));
}

/// The write amplification of a nearly full store in which a tenth of the keys take nine tenths of the writes.
fn skewed_write_amplification(segment_choice: SegmentChoice) -> f64 {
    let limits = Limits { segment_choice, compact_percent: 99, headroom_percent: 2, ..without_eviction(4 * MIB) };
    let store = TestStore::new(limits);
    let mut random = fastrand::Rng::with_seed(1);
    store.set_all(0..1500, 2000);
    for _ in 0..15_000 {
        let is_hot = random.u8(..10) > 0;
        let number = if is_hot { random.u64(..150) } else { random.u64(150..1500) };
        while store.try_set(&key(number), &value(number, 2000)).is_err() {
            store.collect_garbage();
            store.housekeep().unwrap();
        }
    }
    let stats = store.stats();
    1.0 + stats.copied_bytes as f64 / stats.written_bytes as f64
}

#[test]
fn cost_benefit_copies_less_than_greedy_when_a_few_keys_take_most_writes() {
    let greedy = skewed_write_amplification(SegmentChoice::Greedy);
    let cost_benefit = skewed_write_amplification(SegmentChoice::CostBenefit);
    assert!(cost_benefit < greedy * 0.9, "{cost_benefit} against {greedy}");
}

#[test]
fn work_on_a_large_blob_goes_on_from_one_plan_to_the_next() {
    let store = TestStore::new(without_eviction(8 * MIB));
    store.set(0, 3_000_000);
    store.advance_clock(DAY * 91);

    // Each plan gets only one step.
    let mut unfinished = UnfinishedWork::default();
    let mut steps_with_work = 0;
    for _ in 0..100 {
        let mut plan = survey(&store);
        plan.resume(unfinished);
        let effort = plan.step(300_000).unwrap().effort;
        unfinished = plan.take_unfinished_work();
        if effort == 0 {
            break;
        }
        steps_with_work += 1;
    }
    // Eleven steps rotate the blob, and six verify it.
    assert_eq!(steps_with_work, 17);
}

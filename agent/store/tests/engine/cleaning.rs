use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::mpsc::channel;

use gleaner_store::{Io, Key, Kind, Leftovers, Limits, SegmentChoice, Survey};

use crate::rig::*;

fn without_eviction(capacity: u64) -> Limits {
    Limits { fill_percent: None, ..unleased(capacity) }
}

#[test]
fn nothing_is_copied_below_the_trigger_and_the_survey_knows_what_a_plan_frees() {
    let rig = Rig::new(without_eviction(8 * MIB));
    let mut random = fastrand::Rng::with_seed(1);
    (0..1200).for_each(|number| rig.set(number, 4000));
    while rig.stats().disk_bytes < 8 * MIB * 89 / 100 {
        rig.set(random.u64(..1200), 4000);
    }
    rig.collect();
    assert_eq!(rig.stats().copied_bytes, 0);

    while rig.try_set(&key(7), &value(7, 4000)).is_ok() {
        let number = random.u64(..1200);
        let _ = rig.try_set(&key(number), &value(number, 4000));
    }
    let mut plan = Survey::new(&rig, 0).finish();
    let (promised, mut freed) = (plan.estimate(u64::MAX).frees, 0);
    while !plan.is_done() {
        let before = rig.stats().copied_bytes;
        freed += plan.step(10_000).unwrap().freed;
        assert!(rig.stats().copied_bytes - before < 15_000, "a step keeps to its budget");
        assert!(rig.on_disk() <= 8 * MIB);
    }
    assert!(promised > MIB && freed == promised, "{freed} of {promised}");
    (0..1200).for_each(|number| assert_eq!(rig.get(number), Some(value(number, 4000))));
}

#[test]
fn a_placement_is_collected_only_with_a_whole_segment_of_garbage() {
    let rig = Rig::new(without_eviction(8 * MIB));
    let action = |number: u64| Key::new(Kind::Action, "", &number.to_string()).unwrap();
    (0..200).for_each(|number| rig.set(number, 4000));
    (0..200).for_each(|number| rig.try_set(&action(number), &value(0, 4000)).unwrap());
    // A segment holds 16. Each placement gets less garbage than that, and the two together more.
    for number in (0..180).step_by(15) {
        assert!(rig.remove(&key(number)).unwrap() && rig.remove(&action(number)).unwrap());
    }
    assert!(Survey::new(&rig, 20_000).finish().estimate(u64::MAX).frees < 30_000);
    let untouched = |rig: &Rig| {
        rig.files("segment").into_iter().filter(|file| file.extension().unwrap() == "ac").collect::<Vec<_>>()
    };
    let before = untouched(&rig);
    rig.set_limits(Limits { min_age: HOUR, ..without_eviction(8 * MIB) });
    assert!(Survey::new(&rig, MIB).finish().is_done());
    (1..180).step_by(15).for_each(|number| assert!(rig.remove(&key(number)).unwrap()));
    let mut plan = Survey::new(&rig, MIB).finish();
    while !plan.is_done() {
        plan.step(MIB).unwrap();
    }
    assert!(rig.stats().copied_bytes > 0);
    assert_eq!(untouched(&rig), before);
}

#[test]
fn a_rewrite_or_a_delete_during_the_copy_wins() {
    let rig = Rig::new(without_eviction(8 * MIB));
    (0..160).for_each(|number| rig.set(number, 4000));
    (0..160).filter(|number| number % 4 > 0).for_each(|number| assert!(rig.remove(&key(number)).unwrap()));
    let ((copying, paused), (resume, resumed)) = (channel(), channel::<()>());
    let resumed = Mutex::new(resumed);
    let pause = move |io| {
        if io == Io::Copy && copying.send(()).is_ok() {
            let _ = resumed.lock().unwrap().recv();
        }
        Ok(())
    };
    let rig = rig.kill_and(|_| (), |dir| dir.with_faults(pause));
    let store = Arc::clone(&rig);
    let cleaner = std::thread::spawn(move || collect(&store).unwrap());
    paused.recv().unwrap();
    for number in (0..160).step_by(8) {
        rig.try_set(&key(number), b"new").unwrap();
        assert!(rig.remove(&key(number + 4)).unwrap());
    }
    drop(resume);
    cleaner.join().unwrap();
    assert!(rig.stats().copied_bytes > 0);
    let rig = rig.kill();
    assert_eq!(rig.held(0..160), (0..160).step_by(8).collect::<Vec<_>>());
    (0..160).step_by(8).for_each(|number| assert_eq!(rig.get(number).unwrap(), b"new"));
}

#[test]
fn the_patrol_finds_damage_that_no_reader_has_met_and_that_segment_goes_first() {
    let rig = Rig::new(without_eviction(8 * MIB));
    (0..100).for_each(|number| rig.set(number, 4000));
    rig.set(100, 600_000);
    let files = rig.files("segment");
    for (file, offset) in [(&files[2], 5000), (files.last().unwrap(), 590_000)] {
        std::fs::File::options().write(true).open(file).unwrap().write_at(b"rot", offset).unwrap();
    }
    assert!(Survey::new(&rig, 0).finish().is_done());
    rig.pass(HOUR * 24 * 8);
    let mut plan = Survey::new(&rig, 0).finish();
    (0..3).for_each(|_| _ = plan.step(50_000).unwrap());
    drop(plan);
    rig.sync().unwrap();

    let rig = rig.restart();
    let left = Survey::new(&rig, 0).finish().estimate(u64::MAX).effort;
    assert!((600_000..1_000_000).contains(&left), "the pass resumes: {left}");
    rig.collect();
    assert_eq!(rig.held(0..101), (0..100).filter(|number| *number != 33).collect::<Vec<_>>());
    assert!(!files[2].exists() && files[1].exists() && !files.last().unwrap().exists());
    assert_eq!(rig.get(34), Some(value(34, 4000)));
}

#[test]
fn segments_that_have_not_moved_for_long_are_rotated() {
    let rig = Rig::new(without_eviction(8 * MIB));
    (0..100).for_each(|number| rig.set(number, 4000));
    rig.set(100, 3_000_000);
    let rig = rig.restart();
    let old = rig.files("segment");
    rig.pass(HOUR * 24 * 89);
    rig.collect();
    assert_eq!(rig.files("segment"), old);
    rig.pass(HOUR * 24 * 2);
    rig.collect();
    assert!(old.iter().all(|file| !file.exists()));
    assert_eq!((rig.held(0..101).len(), rig.get(100)), (101, Some(value(100, 3_000_000))));
}

#[test]
fn cost_benefit_copies_less_than_greedy_when_a_few_keys_take_most_writes() {
    let amplification = |segment_choice| {
        let limits = Limits { segment_choice, compact_percent: 99, headroom_percent: 2, ..without_eviction(4 * MIB) };
        let (rig, mut random) = (Rig::new(limits), fastrand::Rng::with_seed(1));
        (0..1500).for_each(|number| rig.set(number, 2000));
        for _ in 0..15_000 {
            let number = if random.u8(..10) > 0 { random.u64(..150) } else { random.u64(150..1500) };
            while rig.try_set(&key(number), &value(number, 2000)).is_err() {
                rig.collect();
                rig.housekeep().unwrap();
            }
        }
        1.0 + rig.stats().copied_bytes as f64 / rig.stats().written_bytes as f64
    };
    let (greedy, cost_benefit) = (amplification(SegmentChoice::Greedy), amplification(SegmentChoice::CostBenefit));
    assert!(cost_benefit < greedy * 0.9, "{cost_benefit} against {greedy}");
}

#[test]
fn work_on_a_large_blob_goes_on_from_one_plan_to_the_next() {
    let rig = Rig::new(without_eviction(8 * MIB));
    rig.set(0, 3_000_000);
    rig.pass(HOUR * 24 * 91);
    let mut leftovers = Leftovers::default();
    let unfinished = |_: &u32| {
        let mut plan = Survey::new(&rig, 0).finish();
        plan.resume(std::mem::take(&mut leftovers));
        let effort = plan.step(300_000).unwrap().effort;
        leftovers = plan.leftovers();
        effort > 0
    };
    // Eleven steps rotate it, and six check it.
    assert_eq!((0..100).take_while(unfinished).count(), 17);
}

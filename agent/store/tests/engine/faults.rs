use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use gleaner_store::{Cursor, Dir, Key, Kind, Limits, Store, Survey, system_clock};

use crate::rig::*;

/// For each key, what a read may give: the last acknowledged value, or that of a later call that failed.
type Allowed = BTreeMap<u64, Vec<Option<Vec<u8>>>>;

fn limits() -> Limits {
    Limits { fill_percent: None, patrol_every: HOUR, rotate_after: HOUR * 2, ..Limits::new(MIB) }
}

/// A little of everything: small and large writes, overwrites, deletes, compaction, patrol, rotation and checkpoints.
fn workload(rig: &Rig) -> Allowed {
    let mut allowed = Allowed::new();
    for turn in 0..40 {
        let number = if turn % 3 == 0 { turn } else { turn % 4 };
        let data = (turn % 7 != 6).then(|| value(turn, if turn % 18 == 9 { 20_000 } else { 2000 }));
        let result = match &data {
            Some(data) => rig.try_set(&key(number), data),
            None => rig.remove(&key(number)).map(drop),
        };
        let values = allowed.entry(number).or_insert(vec![None]);
        if result.is_ok() {
            values.clear();
        }
        values.push(data);
        if turn % 13 == 12 {
            rig.pass(HOUR * 3 / 2);
            let _ = (collect(rig), rig.housekeep());
        }
        if let Ok(found) = read(rig, &key(number)) {
            assert!(allowed[&number].contains(&found), "key {number} at turn {turn}");
        }
    }
    allowed
}

#[test]
fn no_failed_call_loses_an_acknowledged_write_or_yields_wrong_bytes() {
    // One call fails, or the disk is full from there on.
    for (errno, lasting) in [(5, false), (28, false), (28, true)] {
        for failing in 0.. {
            let (calls, armed) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(u64::MAX)));
            let (counted, at) = (calls.clone(), armed.clone());
            let fault = move |_| match counted.fetch_add(1, SeqCst).checked_sub(at.load(SeqCst)) {
                Some(past) if past == 0 || lasting => Err(io::Error::from_raw_os_error(errno)),
                _ => Ok(()),
            };
            let rig = Rig::new(limits()).kill_and(|_| (), |dir| dir.with_faults(fault));
            armed.store(calls.load(SeqCst) + failing, SeqCst);
            let allowed = workload(&rig);
            let _ = rig.close();
            let reached = calls.load(SeqCst) > armed.load(SeqCst);

            let rig = rig.kill();
            rig.collect();
            for (number, values) in &allowed {
                assert!(values.contains(&rig.get(*number)), "key {number}, with call {failing} failing with {errno}");
            }
            rig.set(99, 100);
            if !reached {
                assert!(failing > 200, "the workload made only {failing} calls");
                break;
            }
        }
    }
}

#[test]
fn a_failure_while_opening_is_an_error_and_costs_nothing() {
    let rig = Rig::new(limits());
    let allowed = workload(&rig);
    let open_badly = |files: &[PathBuf]| {
        for failing in 0..3 {
            let calls = AtomicU64::new(0);
            let fault =
                move |_| if calls.fetch_add(1, SeqCst) == failing { Err(io::Error::other("bad")) } else { Ok(()) };
            let dir = Dir::at(files[0].parent().unwrap()).unwrap().with_faults(fault);
            assert!(Store::open(dir, limits(), system_clock()).is_err());
        }
    };
    let rig = rig.kill_and(open_badly, |dir| dir);
    allowed.iter().for_each(|(number, values)| assert!(values.contains(&rig.get(*number))));
}

#[test]
fn a_listing_goes_on_past_a_blob_that_cannot_be_read() {
    let calls = Arc::new(AtomicU64::new(u64::MAX / 2));
    let counted = calls.clone();
    let fault = move |_| if counted.fetch_add(1, SeqCst) == 100 { Err(io::Error::other("bad")) } else { Ok(()) };
    let rig = Rig::new(limits()).kill_and(|_| (), |dir| dir.with_faults(fault));
    (0..600).for_each(|number| rig.set(number, 10));
    calls.store(0, SeqCst);
    let mut cursor = Cursor::default();
    let (pages, errors): (Vec<_>, Vec<_>) =
        std::iter::from_fn(|| rig.list(&mut cursor).transpose()).partition(Result::is_ok);
    assert_eq!((pages.into_iter().flatten().flatten().count(), errors.len()), (599, 1));
}

#[test]
fn one_flipped_bit_anywhere_costs_at_most_one_blob_and_never_brings_back_an_old_value() {
    for seed in 0..400 {
        let (rig, mut random) = (Rig::new(limits()), fastrand::Rng::with_seed(seed));
        let allowed = workload(&rig);
        let flip = |files: &[PathBuf]| {
            let prefix = ["journal", "segment"][seed as usize % 2];
            let named = files.iter().filter(|file| file.file_name().unwrap().to_str().unwrap().starts_with(prefix));
            let file = random.choice(named.collect::<Vec<_>>()).unwrap();
            let mut bytes = fs::read(file).unwrap();
            let place = random.usize(..bytes.len());
            bytes[place] ^= 1 << random.u8(..8);
            fs::write(file, bytes).unwrap();
        };
        let rig = rig.kill_and(flip, |dir| dir);
        let lost: Vec<_> = allowed
            .iter()
            .map(|(number, values)| (rig.get(*number), values))
            .filter(|(found, values)| !values.contains(found))
            .collect();
        assert!(matches!(lost[..], [] | [(None, _)]), "seed {seed}");
    }
}

#[test]
fn files_that_are_cut_zeroed_or_scrambled_give_only_bytes_that_were_written_to_the_key() {
    let name = |number: u64| Key::new(Kind::Content, "tenant", &number.to_string()).unwrap();
    let size = |number: u64| if number.is_multiple_of(10) { 9000 } else { 500 };
    let mut misses = 0;
    for seed in 0..500 {
        let (rig, mut random) = (Rig::new(limits()), fastrand::Rng::with_seed(seed));
        (0..40).for_each(|number| rig.try_set(&name(number), &value(number, size(number))).unwrap());
        let mangle = |files: &[PathBuf]| {
            for _ in 0..3 {
                let (file, other) = (random.choice(files).unwrap(), fs::read(random.choice(files).unwrap()).unwrap());
                let mut bytes = fs::read(file).unwrap();
                let (from, length) = (random.usize(..=bytes.len()), random.usize(..2000));
                match random.u8(..4) {
                    0 => bytes.truncate(from),
                    1 => bytes.iter_mut().skip(from).take(length).for_each(|byte| *byte = 0),
                    2 => bytes.iter_mut().skip(from).take(length).for_each(|byte| *byte = random.u8(..)),
                    _ => bytes = other,
                }
                fs::write(file, bytes).unwrap();
            }
        };
        let rig = rig.kill_and(mangle, |dir| dir);
        if seed % 2 == 0 {
            rig.pass(HOUR * 3);
            rig.collect();
        }
        for number in 0..40 {
            // None of it had been synced, so the store checks before it says that a blob is there.
            let promised = rig.stat(&name(number), false).unwrap().is_some();
            let found = read(&rig, &name(number)).unwrap();
            assert_eq!(found, promised.then(|| value(number, size(number))), "seed {seed}, blob {number}");
            misses += u64::from(!promised);
        }
    }
    assert!(misses > 1000, "{misses}");
}

#[test]
fn a_lost_stretch_of_the_journal_forgets_the_overwritable_keys_before_it() {
    let rig = Rig::new(limits());
    let content = Key::new(Kind::Content, "", "digest").unwrap();
    rig.try_set(&content, b"kept").unwrap();
    rig.try_set(&key(0), b"old").unwrap();
    rig.try_set(&key(0), b"new").unwrap();
    rig.set(1, 10);
    rig.sync().unwrap();
    let wipe = |files: &[PathBuf]| {
        let mut bytes = fs::read(&files[0]).unwrap();
        bytes[4 * 56..6 * 56].fill(0);
        fs::write(&files[0], bytes).unwrap();
    };
    let rig = rig.kill_and(wipe, |dir| dir);
    assert_eq!((rig.held(0..2), read(&rig, &content).unwrap()), (vec![1], Some(b"kept".to_vec())));
}

#[test]
fn a_segment_removed_under_a_running_store_is_a_miss_and_stalls_nothing() {
    let rig = Rig::new(limits());
    (0..20).for_each(|number| rig.set(number, 2000));
    rig.set(20, 50_000);
    let rig = rig.restart();
    let files = rig.files("segment");
    [&files[0], files.last().unwrap()].into_iter().for_each(|file| fs::remove_file(file).unwrap());
    assert_eq!(rig.get(20), None);
    rig.pass(HOUR * 3);
    rig.collect();
    assert_eq!(rig.held(0..21), (4..20).collect::<Vec<_>>());
    assert!(Survey::new(&rig, 0).finish().is_done());
}

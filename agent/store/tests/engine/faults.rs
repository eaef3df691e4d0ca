//! The store under injected faults: system calls that fail, and files that are damaged or removed.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use gleaner_store::{Cursor, Dir, Key, Kind, Limits, Store, system_clock};

use crate::support::*;

const JOURNAL_RECORD_LENGTH: usize = 56;

/// For each numbered blob, what a read may give: the last acknowledged value, or that of a later call that failed.
/// `None` is a miss.
type AllowedValues = BTreeMap<u64, Vec<Option<Vec<u8>>>>;

fn limits() -> Limits {
    Limits { fill_percent: None, patrol_interval: HOUR, rotate_after: HOUR * 2, ..Limits::new(MIB) }
}

/// Does a little of everything: small and large writes, overwrites, deletes, compaction, patrols, rotation and
/// checkpoints. Any of them may fail.
fn run_workload(store: &TestStore) -> AllowedValues {
    let mut allowed = AllowedValues::new();
    for turn in 0..40 {
        // Every third turn takes a key of its own, and the others share four keys.
        let number = if turn % 3 == 0 { turn } else { turn % 4 };
        let is_delete = turn % 7 == 6;
        let size = if turn % 18 == 9 { 20_000 } else { 2000 };
        let data = if is_delete { None } else { Some(value(turn, size)) };
        let is_acknowledged = match &data {
            Some(data) => store.try_set(&key(number), data).is_ok(),
            None => store.remove(&key(number)).is_ok(),
        };

        let values = allowed.entry(number).or_insert(vec![None]);
        if is_acknowledged {
            values.clear();
        }
        values.push(data);

        if turn % 13 == 12 {
            store.advance_clock(HOUR * 3 / 2);
            let _ = try_collect_garbage(store);
            let _ = store.housekeep();
        }
        if let Ok(found) = read(store, &key(number)) {
            assert!(allowed[&number].contains(&found), "key {number} at turn {turn}");
        }
    }
    allowed
}

#[derive(Clone, Copy)]
struct Fault {
    errno: i32,
    /// Whether every later call fails too.
    is_permanent: bool,
}

/// Runs the workload with a fault at its system call number `failing_call`, and checks the store after a restart.
/// Returns false if the workload did not make that many calls.
fn run_workload_with_fault(fault: Fault, failing_call: u64) -> bool {
    let calls_made = Arc::new(AtomicU64::new(0));
    let first_failure = Arc::new(AtomicU64::new(u64::MAX));
    let hook = {
        let calls_made = calls_made.clone();
        let first_failure = first_failure.clone();
        move |_| {
            let call = calls_made.fetch_add(1, SeqCst);
            let first_failure = first_failure.load(SeqCst);
            let fails = call == first_failure || (fault.is_permanent && call > first_failure);
            if fails { Err(io::Error::from_raw_os_error(fault.errno)) } else { Ok(()) }
        }
    };
    let store = TestStore::new(limits()).kill_and_reopen_with_faults(hook);
    // The calls that opened the store do not count.
    first_failure.store(calls_made.load(SeqCst) + failing_call, SeqCst);
    let allowed = run_workload(&store);
    let _ = store.close();
    let was_fault_reached = calls_made.load(SeqCst) > first_failure.load(SeqCst);

    let store = store.kill_and_reopen();
    store.collect_garbage();
    for (number, values) in &allowed {
        let found = store.get(*number);
        assert!(values.contains(&found), "key {number}, with call {failing_call} failing with {}", fault.errno);
    }
    store.set(99, 100);
    was_fault_reached
}

#[test]
fn no_failed_call_loses_an_acknowledged_write_or_yields_wrong_bytes() {
    let faults = [
        Fault { errno: libc::EIO, is_permanent: false },
        Fault { errno: libc::ENOSPC, is_permanent: false },
        Fault { errno: libc::ENOSPC, is_permanent: true },
    ];
    for fault in faults {
        let mut failing_call = 0;
        while run_workload_with_fault(fault, failing_call) {
            failing_call += 1;
        }
        assert!(failing_call > 200, "the workload made only {failing_call} calls");
    }
}

/// Counts a system call in `calls_made`, and fails it if it is number `failing_call`.
fn fail_one_call(calls_made: &AtomicU64, failing_call: u64) -> io::Result<()> {
    if calls_made.fetch_add(1, SeqCst) == failing_call { Err(io::Error::other("bad")) } else { Ok(()) }
}

#[test]
fn a_failure_while_opening_is_an_error_and_costs_nothing() {
    let store = TestStore::new(limits());
    let allowed = run_workload(&store);
    let store = store.kill_and_reopen_after(|files| {
        for failing_call in 0..3 {
            let calls_made = AtomicU64::new(0);
            let dir = Dir::at(files[0].parent().unwrap()).unwrap();
            let dir = dir.with_faults(move |_| fail_one_call(&calls_made, failing_call));
            assert!(Store::open(dir, limits(), system_clock()).is_err());
        }
    });
    for (number, values) in &allowed {
        assert!(values.contains(&store.get(*number)));
    }
}

#[test]
fn a_listing_goes_on_past_a_blob_that_cannot_be_read() {
    // The count starts far past the failing call, so that nothing fails until it is reset.
    let calls_made = Arc::new(AtomicU64::new(u64::MAX / 2));
    let calls_seen_by_hook = calls_made.clone();
    let store = TestStore::new(limits()).kill_and_reopen_with_faults(move |_| fail_one_call(&calls_seen_by_hook, 100));
    store.set_all(0..600, 10);
    calls_made.store(0, SeqCst);

    let mut cursor = Cursor::default();
    let mut blob_count = 0;
    let mut error_count = 0;
    loop {
        match store.list(&mut cursor) {
            Ok(Some(page)) => blob_count += page.len(),
            Ok(None) => break,
            Err(_) => error_count += 1,
        }
    }
    assert_eq!(blob_count, 599);
    assert_eq!(error_count, 1);
}

/// Flips one bit in one of the files whose names start with `prefix`.
fn flip_a_bit(files: &[PathBuf], prefix: &str, random: &mut fastrand::Rng) {
    let matching: Vec<_> = files.iter().filter(|file| has_name_prefix(file, prefix)).collect();
    let file = random.choice(matching).unwrap();
    let mut bytes = fs::read(file).unwrap();
    let position = random.usize(..bytes.len());
    bytes[position] ^= 1 << random.u8(..8);
    fs::write(file, bytes).unwrap();
}

#[test]
fn one_flipped_bit_anywhere_costs_at_most_one_blob_and_never_brings_back_an_old_value() {
    for seed in 0..400 {
        let store = TestStore::new(limits());
        let mut random = fastrand::Rng::with_seed(seed);
        let allowed = run_workload(&store);
        let prefix = if seed % 2 == 0 { "journal" } else { "segment" };
        let store = store.kill_and_reopen_after(|files| flip_a_bit(files, prefix, &mut random));

        let mut unexpected_reads = Vec::new();
        for (number, values) in &allowed {
            let found = store.get(*number);
            if !values.contains(&found) {
                unexpected_reads.push(found);
            }
        }
        assert!(matches!(unexpected_reads[..], [] | [None]), "seed {seed}");
    }
}

/// Cuts one of the files short, zeroes or scrambles a part of it, or replaces it with a copy of another.
fn damage_a_file(files: &[PathBuf], random: &mut fastrand::Rng) {
    let file = random.choice(files).unwrap();
    let other_bytes = fs::read(random.choice(files).unwrap()).unwrap();
    let mut bytes = fs::read(file).unwrap();
    let start = random.usize(..=bytes.len());
    let end = (start + random.usize(..2000)).min(bytes.len());
    match random.u8(..4) {
        0 => bytes.truncate(start),
        1 => bytes[start..end].fill(0),
        2 => bytes[start..end].fill_with(|| random.u8(..)),
        _ => bytes = other_bytes,
    }
    fs::write(file, bytes).unwrap();
}

#[test]
fn files_that_are_cut_zeroed_or_scrambled_give_only_bytes_that_were_written_to_the_key() {
    let content_key = |number: u64| Key::new(Kind::Content, "tenant", &number.to_string()).unwrap();
    let content = |number: u64| value(number, if number.is_multiple_of(10) { 9000 } else { 500 });
    let mut misses = 0;
    for seed in 0..500 {
        let store = TestStore::new(limits());
        let mut random = fastrand::Rng::with_seed(seed);
        for number in 0..40 {
            store.try_set(&content_key(number), &content(number)).unwrap();
        }
        let store = store.kill_and_reopen_after(|files| {
            for _ in 0..3 {
                damage_a_file(files, &mut random);
            }
        });
        if seed % 2 == 0 {
            store.advance_clock(HOUR * 3);
            store.collect_garbage();
        }

        for number in 0..40 {
            // Nothing had been synced, so the store verifies a blob before it says that the blob is there.
            let is_present = store.stat(&content_key(number), false).unwrap().is_some();
            let found = read(&store, &content_key(number)).unwrap();
            assert_eq!(found, is_present.then(|| content(number)), "seed {seed}, blob {number}");
            if !is_present {
                misses += 1;
            }
        }
    }
    assert!(misses > 1000, "{misses}");
}

#[test]
fn a_lost_stretch_of_the_journal_forgets_the_overwritable_keys_before_it() {
    let store = TestStore::new(limits());
    let content = Key::new(Kind::Content, "", "digest").unwrap();
    store.try_set(&content, b"kept").unwrap();
    store.try_set(&key(0), b"old").unwrap();
    store.try_set(&key(0), b"new").unwrap();
    store.set(1, 10);
    store.sync().unwrap();

    // The journal has a header, one record for the content and two for the old value. The next two are the new value's.
    let store = store.kill_and_reopen_after(|files| {
        let journal = &files[0];
        let mut bytes = fs::read(journal).unwrap();
        bytes[4 * JOURNAL_RECORD_LENGTH..6 * JOURNAL_RECORD_LENGTH].fill(0);
        fs::write(journal, bytes).unwrap();
    });
    assert_eq!(store.present(0..2), [1]);
    assert_eq!(read(&store, &content).unwrap(), Some(b"kept".to_vec()));
}

#[test]
fn a_segment_removed_under_a_running_store_is_a_miss_and_stalls_nothing() {
    let store = TestStore::new(limits());
    store.set_all(0..20, 2000);
    store.set(20, 50_000);
    let store = store.restart();
    let segments = store.segment_files();
    fs::remove_file(segments.first().unwrap()).unwrap();
    fs::remove_file(segments.last().unwrap()).unwrap();

    assert_eq!(store.get(20), None);
    store.advance_clock(HOUR * 3);
    store.collect_garbage();
    assert_eq!(store.present(0..21), (4..20).collect::<Vec<_>>());
    assert!(survey(&store).is_done());
}

#[test]
fn a_link_in_the_place_of_a_segment_is_not_followed() {
    let outside = tempfile::tempdir().unwrap();
    let store = TestStore::new(limits());
    store.set(0, 2000);
    let segment = store.segment_files().remove(0);
    let store = store.restart().kill_and_reopen_after(|_| {
        let target = outside.path().join("segment");
        fs::copy(&segment, &target).unwrap();
        fs::remove_file(&segment).unwrap();
        std::os::unix::fs::symlink(target, &segment).unwrap();
    });
    assert!(store.get(0).is_none(), "the blob was read from outside the store");
}

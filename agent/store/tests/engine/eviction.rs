use std::time::Duration;

use gleaner_store::{Cursor, Dir, Error, EvictionOrder, Key, Kind, Limits, Put, Survey, TrashAction};

use crate::rig::*;

/// With its key and checksums, each takes 4096 bytes.
const SIZE: usize = 4096 - 36;

#[test]
fn the_least_recently_used_go_and_no_more_than_the_target_asks() {
    let rig = Rig::new(unleased(4 * MIB));
    (0..800).for_each(|number| rig.set(number, SIZE));
    (0..10).for_each(|number| assert!(rig.get(number).is_some()));
    rig.collect();
    // 75% of 1024 blobs, less 5%, is 729.6.
    assert_eq!(rig.held(0..800), (0..10).chain(81..800).collect::<Vec<_>>());
}

#[test]
fn lfu_keeps_what_is_used_often_until_that_is_long_ago() {
    let rig = Rig::new(Limits { order: EvictionOrder::Lfu, ..unleased(4 * MIB) });
    (0..10).for_each(|number| rig.set(number, SIZE));
    (0..30).for_each(|turn| assert!(rig.get(turn % 10).is_some()));
    (10..800).for_each(|number| rig.set(number, SIZE));
    rig.collect();
    assert_eq!(rig.held(0..81).len(), 10);
    rig.pass(HOUR * 72);
    (800..871).for_each(|number| rig.set(number, SIZE));
    rig.collect();
    assert_eq!(rig.held(0..81), []);
}

#[test]
fn a_store_full_of_leased_blobs_refuses_writes_and_loses_none() {
    let rig = Rig::new(Limits::new(4 * MIB));
    let written = (0..).take_while(|number| rig.try_set(&key(*number), &value(*number, SIZE)).is_ok()).count() as u64;
    assert!(written > 950 && rig.on_disk() <= 4 * MIB, "{written}");
    assert_eq!(rig.collect().evicted, 0);
    assert!(Survey::new(&rig, 0).finish().totals.unreachable);
    assert!(matches!(rig.try_set(&key(9999), &value(0, SIZE)), Err(Error::Full)));
    assert_eq!(rig.held(0..written).len() as u64, written);

    rig.pass(HOUR * 4);
    rig.collect();
    rig.set(9999, SIZE);
}

#[test]
fn leases_and_order_outlast_a_restart_and_a_kill() {
    for stop in [Rig::restart, Rig::kill] {
        let rig = Rig::new(Limits { max_age: Some(HOUR * 3), ..Limits::new(4 * MIB) });
        (0..3).for_each(|number| rig.set(number, 100));
        rig.pass(HOUR * 2);
        // Of several uses close together, the journal hears only of the first. The lease runs from the last.
        for _ in 0..8 {
            rig.pass(Duration::from_secs(1));
            rig.get(1).unwrap();
        }
        let rig = stop(rig);
        rig.pass(HOUR * 3 - Duration::from_millis(500));
        rig.collect();
        assert_eq!(rig.held(0..3), [1]);
        rig.pass(Duration::from_secs(1));
        rig.collect();
        assert_eq!(rig.held(0..3), []);
    }
}

#[test]
fn a_blob_used_after_the_survey_stays() {
    let rig = Rig::new(Limits { max_age: Some(HOUR * 3), ..Limits::new(4 * MIB) });
    (0..3).for_each(|number| rig.set(number, 100));
    rig.pass(HOUR * 4);
    let mut plan = Survey::new(&rig, 0).finish();
    rig.get(2).unwrap();
    while !plan.is_done() {
        plan.step(1).unwrap();
    }
    assert_eq!((rig.held(0..3), rig.get(2)), (vec![2], Some(value(2, 100))));
}

#[test]
fn writing_content_again_stores_nothing_and_renews_its_lease() {
    let rig = Rig::new(Limits { max_age: Some(HOUR * 3), ..Limits::new(4 * MIB) });
    let content = Key::new(Kind::Content, "", "digest").unwrap();
    rig.try_set(&content, b"bytes").unwrap();
    let written = rig.stats().written_bytes;
    rig.pass(HOUR * 2);
    rig.try_set(&content, b"bytes").unwrap();
    rig.pass(HOUR * 2);
    assert_eq!((rig.collect().evicted, rig.stats().written_bytes), (0, written));
}

#[test]
fn a_quota_refuses_and_evicts_only_its_own_tenant() {
    let rig = Rig::new(Limits { quotas: [("small".into(), 100_000)].into(), ..Limits::new(4 * MIB) });
    let of = |tenant, number: u64| Key::new(Kind::Opaque, tenant, &number.to_string()).unwrap();
    (0..50).for_each(|number| rig.try_set(&of("large", number), &value(0, 4000)).unwrap());
    (0..24).for_each(|number| rig.try_set(&of("small", number), &value(0, 4000)).unwrap());
    let refusal = rig.try_set(&of("small", 24), &value(0, 4000)).unwrap_err().to_string();
    assert!(refusal.contains("\"small\" has used up its quota of 100000 bytes"), "{refusal}");
    rig.pass(HOUR * 4);
    rig.collect();
    let rig = rig.restart();
    let mut usage: Vec<_> = rig.usage().into_iter().map(|usage| (usage.tenant, usage.blobs)).collect();
    usage.sort();
    assert_eq!(usage, [("large".into(), 50), ("small".into(), 20)]);
    assert_eq!(read(&rig, &of("small", 3)).unwrap(), None);
}

#[test]
fn the_trash_hides_a_blob_keeps_it_from_eviction_and_gives_it_back() {
    let rig = Rig::new(Limits { max_age: Some(HOUR * 24), ..Limits::new(4 * MIB) });
    let list = |rig: &Rig| {
        let mut cursor = Cursor::default();
        std::iter::from_fn(|| rig.list(&mut cursor).unwrap()).flatten().collect::<Vec<_>>()
    };
    (0..600).for_each(|number| rig.set(number, 100));
    assert!(!rig.apply_trash_action(&list(&rig)[0], TrashAction::Trash).unwrap(), "it is leased");
    rig.pass(HOUR * 4);
    let listed = list(&rig);
    rig.get(7).unwrap();
    rig.pass(HOUR * 4);
    assert_eq!(listed.iter().filter(|blob| rig.apply_trash_action(blob, TrashAction::Trash).unwrap()).count(), 599);
    let rig = rig.kill();
    assert_eq!(rig.held(0..600), [7]);

    rig.pass(HOUR * 24 * 6);
    assert_eq!(rig.collect().evicted, 1);
    assert!(
        rig.apply_trash_action(list(&rig).iter().find(|blob| blob.key == key(9)).unwrap(), TrashAction::Restore)
            .unwrap()
    );
    rig.pass(HOUR * 23);
    rig.get(9).unwrap();
    rig.pass(HOUR * 2);
    assert_eq!((rig.collect().evicted, rig.get(9)), (598, Some(value(9, 100))));
}

#[test]
fn a_blob_in_the_trash_yields_neither_to_an_older_value_nor_to_a_plan_made_before_a_hold() {
    let rig = Rig::new(unleased(4 * MIB));
    let listed = || rig.list(&mut Cursor::default()).unwrap().unwrap().remove(0);
    rig.put(&key(0), 2, b"newer").unwrap();
    rig.pass(HOUR);
    assert!(rig.apply_trash_action(&listed(), TrashAction::Trash).unwrap());
    assert_eq!(rig.put(&key(0), 1, b"older").unwrap(), Put::Superseded(2));

    rig.pass(HOUR * 24 * 8);
    let mut plan = Survey::new(&rig, 0).finish();
    assert!(plan.reclaims());
    rig.set_limits(Limits { trash_for: Duration::MAX, ..unleased(4 * MIB) });
    assert_eq!((plan.step(MIB).unwrap().evicted, listed().version), (0, 2));
    assert_eq!((rig.put(&key(0), 2, b"newer").unwrap(), rig.get(0)), (Put::Stored, Some(b"newer".into())));
}

#[test]
fn one_process_holds_a_store_and_files_that_are_not_its_own_stay() {
    let rig = Rig::new(Limits { max_age: Some(HOUR), ..unleased(4 * MIB) });
    assert!(matches!(Dir::at(rig.dir.path()), Err(Error::Held)));
    let foreign =
        ["notes.txt", "segment-1.kv", "segment-00000009.txt", "journal-x"].map(|name| rig.dir.path().join(name));
    foreign.iter().for_each(|file| std::fs::write(file, "theirs").unwrap());
    rig.set(0, 100);
    let rig = rig.restart();
    rig.pass(HOUR * 2);
    rig.collect();
    rig.close().unwrap();
    assert!(foreign.iter().all(|file| file.exists()) && Dir::at(rig.dir.path()).is_ok());
}

#[test]
fn tiny_blobs_are_evicted_before_their_journal_fills_the_store() {
    let rig = Rig::new(unleased(MIB));
    for number in 0..20_000 {
        if rig.try_set(&key(number), &[1; 20]).is_err() {
            rig.collect();
            rig.housekeep().unwrap();
            rig.set(number, 20);
        }
    }
    assert!(rig.held(0..20_000).len() > 3000);
}

#[test]
fn a_write_that_cannot_fit_beside_what_is_leased_evicts_nothing() {
    let rig = Rig::new(Limits::new(4 * MIB));
    (0..150).for_each(|number| rig.set(number, SIZE));
    rig.pass(HOUR * 4);
    (150..720).for_each(|number| rig.set(number, SIZE));
    assert!(matches!(rig.try_set(&key(999), &value(0, 2_000_000)), Err(Error::Full)));
    assert_eq!(rig.collect().evicted, 0);
}

//! Which blobs are evicted and which stay: the eviction order, protection, quotas and the trash.

use std::fs;
use std::time::Duration;

use gleaner_store::{Cursor, Dir, Error, EvictionOrder, Key, Kind, Limits, ListedBlob, Put, TrashAction};

use crate::support::*;

/// A blob of this size takes 4096 bytes in a segment.
const BLOB_SIZE: usize = 4096 - RECORD_OVERHEAD;

/// Limits under which a blob expires as soon as its protection ends, three hours after its last use.
fn expiring_after_three_hours() -> Limits {
    Limits { max_age: Some(HOUR * 3), ..Limits::new(4 * MIB) }
}

fn list_all(store: &TestStore) -> Vec<ListedBlob> {
    let mut cursor = Cursor::default();
    let mut blobs = Vec::new();
    while let Some(page) = store.list(&mut cursor).unwrap() {
        blobs.extend(page);
    }
    blobs
}

#[test]
fn the_least_recently_used_go_and_no_more_than_the_target_asks() {
    let store = TestStore::new(without_protection(4 * MIB));
    store.set_all(0..800, BLOB_SIZE);
    store.use_all(0..10);
    store.collect_garbage();
    // 75% of 1024 blobs, less 5%, is 729.6.
    assert_eq!(store.present(0..800), (0..10).chain(81..800).collect::<Vec<_>>());
}

#[test]
fn lfu_keeps_what_is_used_often_until_that_is_long_ago() {
    let store = TestStore::new(Limits { order: EvictionOrder::Lfu, ..without_protection(4 * MIB) });
    store.set_all(0..10, BLOB_SIZE);
    for _ in 0..3 {
        store.use_all(0..10);
    }
    store.set_all(10..800, BLOB_SIZE);
    store.collect_garbage();
    assert_eq!(store.present(0..81).len(), 10);

    store.advance_clock(DAY * 3);
    store.set_all(800..871, BLOB_SIZE);
    store.collect_garbage();
    assert_eq!(store.present(0..81), []);
}

#[test]
fn protected_blobs_that_pass_the_fill_level_by_themselves_do_not_empty_the_rest() {
    let store = TestStore::new(Limits::new(4 * MIB));
    store.set_all(0..20, BLOB_SIZE);
    store.advance_clock(HOUR * 4);
    // The fill level is 768 blobs.
    store.set_all(20..795, BLOB_SIZE);
    assert!(survey(&store).totals.unreachable);
    store.collect_garbage();
    assert_eq!(store.present(0..20).len(), 20);
}

#[test]
fn a_store_full_of_protected_blobs_refuses_writes_and_loses_none() {
    let store = TestStore::new(Limits::new(4 * MIB));
    let mut written = 0;
    while store.try_set(&key(written), &value(written, BLOB_SIZE)).is_ok() {
        written += 1;
    }
    assert!(written > 950, "{written}");
    assert!(store.bytes_on_disk() <= 4 * MIB);
    assert_eq!(store.collect_garbage().evicted, 0);
    assert!(survey(&store).totals.unreachable);
    assert!(matches!(store.try_set(&key(9999), &value(0, BLOB_SIZE)), Err(Error::Full)));
    assert_eq!(store.present(0..written).len() as u64, written);

    store.advance_clock(HOUR * 4);
    store.collect_garbage();
    store.set(9999, BLOB_SIZE);
}

#[test]
fn protection_and_the_order_of_use_outlast_a_restart_and_a_kill() {
    for reopen in [TestStore::restart, TestStore::kill_and_reopen] {
        let store = TestStore::new(expiring_after_three_hours());
        store.set_all(0..3, 100);
        store.advance_clock(HOUR * 2);
        // Of several uses close together, only the first is journalled. The protection runs from the last.
        for _ in 0..8 {
            store.advance_clock(Duration::from_secs(1));
            store.get(1).unwrap();
        }

        let store = reopen(store);
        store.advance_clock(HOUR * 3 - Duration::from_millis(500));
        store.collect_garbage();
        assert_eq!(store.present(0..3), [1]);

        store.advance_clock(Duration::from_secs(1));
        store.collect_garbage();
        assert_eq!(store.present(0..3), []);
    }
}

#[test]
fn a_blob_used_after_the_survey_stays() {
    let store = TestStore::new(expiring_after_three_hours());
    store.set_all(0..3, 100);
    store.advance_clock(HOUR * 4);
    let mut plan = survey(&store);
    store.get(2).unwrap();
    while !plan.is_done() {
        plan.step(1).unwrap();
    }
    assert_eq!(store.present(0..3), [2]);
    assert_eq!(store.get(2), Some(value(2, 100)));
}

#[test]
fn writing_content_again_stores_nothing_and_counts_as_a_use() {
    let store = TestStore::new(expiring_after_three_hours());
    let content = Key::new(Kind::Content, "", "digest").unwrap();
    store.try_set(&content, b"bytes").unwrap();
    let written_once = store.stats().written_bytes;

    store.advance_clock(HOUR * 2);
    store.try_set(&content, b"bytes").unwrap();
    store.advance_clock(HOUR * 2);
    assert_eq!(store.collect_garbage().evicted, 0);
    assert_eq!(store.stats().written_bytes, written_once);
}

#[test]
fn a_quota_refuses_and_evicts_only_its_own_tenant() {
    let store = TestStore::new(Limits { quotas: [("small".into(), 100_000)].into(), ..Limits::new(4 * MIB) });
    let tenant_key = |tenant, number: u64| Key::new(Kind::Opaque, tenant, &number.to_string()).unwrap();
    for number in 0..50 {
        store.try_set(&tenant_key("large", number), &value(0, 4000)).unwrap();
    }
    for number in 0..24 {
        store.try_set(&tenant_key("small", number), &value(0, 4000)).unwrap();
    }
    let refusal = store.try_set(&tenant_key("small", 24), &value(0, 4000)).unwrap_err().to_string();
    assert!(refusal.contains("\"small\" has used up its quota of 100000 bytes"), "{refusal}");

    store.advance_clock(HOUR * 4);
    store.collect_garbage();
    let store = store.restart();
    let mut blobs_by_tenant: Vec<_> = store.usage().into_iter().map(|usage| (usage.tenant, usage.blobs)).collect();
    blobs_by_tenant.sort();
    assert_eq!(blobs_by_tenant, [("large".into(), 50), ("small".into(), 20)]);
    assert_eq!(read(&store, &tenant_key("small", 3)).unwrap(), None);
}

#[test]
fn the_trash_hides_a_blob_keeps_it_from_eviction_and_gives_it_back() {
    let store = TestStore::new(Limits { max_age: Some(DAY), ..Limits::new(4 * MIB) });
    store.set_all(0..600, 100);
    assert!(!store.apply_trash_action(&list_all(&store)[0], TrashAction::Trash).unwrap(), "it is protected");

    // Blob 7 is used after it has been listed, so it alone stays out of the trash.
    store.advance_clock(HOUR * 4);
    let listed = list_all(&store);
    store.get(7).unwrap();
    store.advance_clock(HOUR * 4);
    let mut trashed = 0;
    for blob in &listed {
        if store.apply_trash_action(blob, TrashAction::Trash).unwrap() {
            trashed += 1;
        }
    }
    assert_eq!(trashed, 599);
    let store = store.kill_and_reopen();
    assert_eq!(store.present(0..600), [7]);

    // Blob 7 expires, but `max_age` does not apply to the trash.
    store.advance_clock(DAY * 6);
    assert_eq!(store.collect_garbage().evicted, 1);
    let to_restore = list_all(&store).into_iter().find(|blob| blob.key == key(9)).unwrap();
    assert!(store.apply_trash_action(&to_restore, TrashAction::Restore).unwrap());

    // No length of time empties the trash. Only a deletion does, and it takes nothing that is not in the trash.
    store.advance_clock(DAY * 400);
    store.get(9).unwrap();
    assert_eq!(store.collect_garbage().evicted, 0);
    let listed = list_all(&store);
    assert_eq!(listed.iter().filter(|blob| store.apply_trash_action(blob, TrashAction::Delete).unwrap()).count(), 598);
    assert_eq!(list_all(&store).len(), 1);
    assert_eq!(store.get(9), Some(value(9, 100)));
}

#[test]
fn a_blob_in_the_trash_yields_neither_to_an_older_value_nor_to_a_deletion_that_was_decided_before_it_was_written_again()
{
    let store = TestStore::new(without_protection(4 * MIB));
    store.put(&key(0), 2, b"newer").unwrap();
    store.advance_clock(HOUR);
    assert!(store.apply_trash_action(&list_all(&store)[0], TrashAction::Trash).unwrap());
    assert_eq!(store.put(&key(0), 1, b"older").unwrap(), Put::Superseded(2));

    let in_trash = list_all(&store).remove(0);
    assert_eq!(in_trash.version, 2);

    assert_eq!(store.put(&key(0), 2, b"newer").unwrap(), Put::Stored);
    assert!(!store.apply_trash_action(&in_trash, TrashAction::Delete).unwrap());
    assert_eq!(store.get(0), Some(b"newer".into()));
}

#[test]
fn one_process_holds_a_store_and_files_that_are_not_its_own_stay() {
    let store = TestStore::new(Limits { max_age: Some(HOUR), ..without_protection(4 * MIB) });
    assert!(matches!(Dir::at(store.dir.path()), Err(Error::Held)));
    let foreign_files =
        ["notes.txt", "segment-1.kv", "segment-00000009.txt", "journal-x"].map(|name| store.dir.path().join(name));
    for file in &foreign_files {
        fs::write(file, "theirs").unwrap();
    }

    store.set(0, 100);
    let store = store.restart();
    store.advance_clock(HOUR * 2);
    store.collect_garbage();
    store.close().unwrap();
    assert!(foreign_files.iter().all(|file| file.exists()));
    assert!(Dir::at(store.dir.path()).is_ok());
}

#[test]
fn tiny_blobs_are_evicted_before_their_journal_fills_the_store() {
    let store = TestStore::new(without_protection(MIB));
    for number in 0..20_000 {
        if store.try_set(&key(number), &[1; 20]).is_err() {
            store.collect_garbage();
            store.housekeep().unwrap();
            store.set(number, 20);
        }
    }
    assert!(store.present(0..20_000).len() > 3000);
}

#[test]
fn a_write_that_cannot_fit_beside_what_is_protected_evicts_nothing() {
    let store = TestStore::new(Limits::new(4 * MIB));
    store.set_all(0..150, BLOB_SIZE);
    store.advance_clock(HOUR * 4);
    store.set_all(150..720, BLOB_SIZE);
    assert!(matches!(store.try_set(&key(999), &value(0, 2_000_000)), Err(Error::Full)));
    assert_eq!(store.collect_garbage().evicted, 0);
}

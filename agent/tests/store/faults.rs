use std::collections::HashMap;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use gleaner_e2e::cache::{Client, Served, blob, store};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::process::feed;
use gleaner_e2e::{binary, needs_root, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::{Backend, Rig};

fn value(seed: u64) -> Vec<u8> {
    blob(seed, if seed.is_multiple_of(20) { 40_000 } else { 300 + seed as usize * 7919 % 15_000 })
}

#[test]
fn a_kill_under_load_and_compaction_loses_no_acknowledged_write() {
    let mut rig = Rig::new(json!({"eviction": {"maxSize": "4Mi"}, "store": {"memory": "1Mi"}}));
    let (seeds, mut random, mut copied) = (AtomicU64::new(0), fastrand::Rng::with_seed(1), 0.0);
    // For each writer's keys: the last value that was acknowledged, and then one that may or may not have landed.
    let mut writers: Vec<HashMap<u64, Vec<Option<u64>>>> = vec![HashMap::new(); 4];
    // How much is copied between two kills depends on when they come.
    for kills in 0.. {
        if kills >= 15 && copied > 1e6 {
            break;
        }
        assert!(kills < 150, "compaction copied only {copied} bytes");
        let (client, enough) = (Client::clone(&rig), seeds.load(SeqCst) + random.u64(100..500));
        thread::scope(|scope| {
            for (writer, keys) in writers.iter_mut().enumerate() {
                let (client, seeds, mut random) = (&client, &seeds, random.fork());
                scope.spawn(move || {
                    loop {
                        let (number, seed) =
                            (random.u64(..60), Some(seeds.fetch_add(1, SeqCst)).filter(|_| random.u8(..10) > 0));
                        let path = format!("/writer{writer}/{number}");
                        let status = seed.map_or_else(
                            || client.status("DELETE", &path),
                            |seed| client.try_put(&path, &value(seed)).0,
                        );
                        if status == 0 {
                            return keys.entry(number).or_insert(vec![None]).push(seed);
                        }
                        assert!([200, 204, 404].contains(&status), "{status}");
                        keys.insert(number, vec![seed]);
                    }
                });
            }
            wait_until("some writes", || seeds.load(SeqCst) >= enough);
            copied += rig.metric("copied_bytes_total");
            rig.daemon.signal(Signal::KILL);
        });
        rig.restart(Signal::KILL, json!({}));
        for (writer, keys) in writers.iter_mut().enumerate() {
            for (number, allowed) in keys {
                let found = rig.get(&format!("/writer{writer}/{number}"));
                allowed.retain(|seed| seed.map(value) == found);
                assert!(!allowed.is_empty(), "writer {writer}, key {number}");
            }
        }
    }
}

#[test]
fn on_a_disk_that_others_have_filled_writes_are_refused_reads_go_on_and_the_reserve_lets_it_clean() {
    needs_root!();
    let (disk, logs) = (Disk::new(&["ext4", "-m", "0"], 64), tempfile::tempdir().unwrap());
    let served =
        Served::spawn(&mut Served::command(disk.path(), &store(json!({"eviction": {"maxSize": "32Mi"}}))), logs.path());
    (0..400).for_each(|number| served.put(&format!("/{number}"), &blob(number, 20_000)));
    (0..400).step_by(3).for_each(|number| assert_eq!(served.status("DELETE", &format!("/{number}")), 204));
    feed(Command::new("dd").args(["if=/dev/zero", "of=filler", "bs=4k"]).current_dir(disk.path()), "");

    let written = |number: &u64| match served.try_put(&format!("/{number}"), &blob(*number, 20_000)) {
        (200, _) => true,
        (status, message) => {
            assert!(status == 507 && message.contains("the filesystem under the store is full"), "{status} {message}");
            false
        }
    };
    // The deleted third is all the room there is to be had.
    let more = (400..).take_while(written).count() as u64;
    assert!((80..140).contains(&more), "{more}");
    for number in (0..400).filter(|number| number % 3 > 0).chain(400..400 + more) {
        assert!(served.get(&format!("/{number}")) == Some(blob(number, 20_000)), "{number}");
    }
}

#[test]
fn a_store_gives_back_its_share_of_a_filesystem_that_is_over_its_limit() {
    needs_root!();
    let (disk, logs) = (Disk::new(&["ext4", "-m", "0"], 64), tempfile::tempdir().unwrap());
    let shard = store(json!({"eviction": {"maxSize": null, "maxFilesystemPercent": 70, "minAge": "0s"}}));
    let served = Served::spawn(&mut Served::command(disk.path(), &shard), logs.path());
    (0..300).for_each(|number| served.put(&format!("/{number}"), &blob(number, 100_000)));
    disk.fill_to(85.0);
    wait_until("the filesystem to be under its limit", || disk.used_percent() < 66.0);
    assert!(disk.used_percent() > 55.0, "{}", disk.used_percent());
    assert_eq!(["/0", "/299"].map(|path| served.status("GET", path)), [404, 200]);
}

#[test]
fn a_bucket_that_answers_404_for_a_while_loses_nothing() {
    let mut rig = Rig::on(Backend::Bucket, json!({}));
    let paths = ["/kept", "/written", "/deleted"];
    paths.iter().for_each(|path| rig.put(path, b"old"));
    let misrouted = rig.s3.as_ref().unwrap().misrouted.clone();
    misrouted.store(true, SeqCst);
    assert_eq!(paths.map(|path| rig.status("GET", path)), [404; 3]);
    misrouted.store(false, SeqCst);
    rig.put("/written", b"new");
    rig.status("DELETE", "/deleted");
    for _ in 0..2 {
        assert_eq!(paths.map(|path| rig.get(path)), [Some(b"old".into()), Some(b"new".into()), None]);
        rig.restart(Signal::KILL, json!({}));
    }
}

#[test]
fn sweep_collects_a_store_that_nobody_is_serving() {
    let mut rig = Rig::new(json!({}));
    (0..50).for_each(|number| rig.put(&format!("/{number}"), &blob(number, 100_000)));
    let sweep = |rig: &Rig, flags: &[&str]| {
        Served::command(rig.dir.path(), &store(json!({"eviction": {"maxAge": "0s", "minAge": "0s"}})));
        let mut command = Command::new(binary("gleaner-agent"));
        feed(
            command
                .args(["sweep", "-f", "policy.yaml", "--host-root", ".", "-o", "json"])
                .args(flags)
                .current_dir(rig.dir.path()),
            "",
        )
    };
    assert!(sweep(&rig, &[]).stdout.contains("StoreHeld"));
    rig.served.daemon.stop(Signal::TERM);
    let before = rig.stored_bytes();
    assert!(sweep(&rig, &["--dry-run"]).json()["shards"][0]["reclaimableBytes"].as_u64().unwrap() > 5_000_000);
    assert_eq!(rig.stored_bytes(), before);
    assert_eq!(sweep(&rig, &[]).json()["shards"][0]["removedEntries"], 50);
    assert!(before - rig.stored_bytes() > 5_000_000);
}

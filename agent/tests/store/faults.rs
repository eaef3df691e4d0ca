//! What a store does when it is killed, when its disk is full, and when its bucket misbehaves.

use std::collections::HashMap;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use gleaner_e2e::cache::{Client, StoreProcess, blob, store};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::process::run_with_input;
use gleaner_e2e::{binary, needs_root, wait_until};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Backend, TestServer};

/// The value that a seed identifies. One value in twenty is large.
fn value(seed: u64) -> Vec<u8> {
    let size = if seed.is_multiple_of(20) { 40_000 } else { 300 + seed as usize * 7919 % 15_000 };
    blob(seed, size)
}

/// For each of a writer's keys, the seeds of the values that it may hold: the last one that was acknowledged, and then
/// one that may or may not have been stored. `None` means that the key is absent.
type AllowedValues = HashMap<u64, Vec<Option<u64>>>;

/// Writes and deletes random keys of one writer until the store stops answering.
fn write_until_killed(
    client: &Client,
    writer: usize,
    keys: &mut AllowedValues,
    seeds: &AtomicU64,
    mut random: fastrand::Rng,
) {
    loop {
        let number = random.u64(..60);
        let next_seed = seeds.fetch_add(1, SeqCst);
        let is_delete = random.u8(..10) == 0;
        let seed = if is_delete { None } else { Some(next_seed) };

        let path = format!("/writer{writer}/{number}");
        let status = match seed {
            Some(seed) => client.try_put(&path, &value(seed)).0,
            None => client.status("DELETE", &path),
        };
        // The client reports a status of 0 when it gets no answer.
        if status == 0 {
            keys.entry(number).or_insert(vec![None]).push(seed);
            return;
        }
        assert!([200, 204, 404].contains(&status), "{status}");
        keys.insert(number, vec![seed]);
    }
}

#[test]
fn a_kill_under_load_and_compaction_loses_no_acknowledged_write() {
    let mut server = TestServer::new(json!({"eviction": {"maxSize": "4Mi"}, "store": {"memory": "1Mi"}}));
    let seeds = AtomicU64::new(0);
    let mut random = fastrand::Rng::with_seed(1);
    let mut copied = 0.0;
    let mut writers: Vec<AllowedValues> = vec![HashMap::new(); 4];
    // How much is copied between two kills depends on when they come.
    for kills in 0.. {
        if kills >= 15 && copied > 1e6 {
            break;
        }
        assert!(kills < 150, "compaction copied only {copied} bytes");
        let client = Client::clone(&server);
        let writes_before_kill = seeds.load(SeqCst) + random.u64(100..500);
        thread::scope(|scope| {
            for (writer, keys) in writers.iter_mut().enumerate() {
                let client = &client;
                let seeds = &seeds;
                let random = random.fork();
                scope.spawn(move || write_until_killed(client, writer, keys, seeds, random));
            }
            wait_until("some writes", || seeds.load(SeqCst) >= writes_before_kill);
            copied += server.metric("copied_bytes_total");
            server.daemon.signal(Signal::KILL);
        });
        server.restart(Signal::KILL, json!({}));
        for (writer, keys) in writers.iter_mut().enumerate() {
            for (number, allowed) in keys {
                let found = server.get(&format!("/writer{writer}/{number}"));
                allowed.retain(|seed| seed.map(value) == found);
                assert!(!allowed.is_empty(), "writer {writer}, key {number}");
            }
        }
    }
}

#[test]
fn on_a_disk_that_others_have_filled_writes_are_refused_reads_go_on_and_the_reserve_lets_it_compact() {
    needs_root!();
    let disk = Disk::new(&["ext4", "-m", "0"], 64);
    let logs = tempfile::tempdir().unwrap();
    let served = StoreProcess::spawn(
        &mut StoreProcess::command(disk.path(), &store(json!({"eviction": {"maxSize": "32Mi"}}))),
        logs.path(),
    );
    for number in 0..400 {
        served.put(&format!("/{number}"), &blob(number, 20_000));
    }
    for number in (0..400).step_by(3) {
        assert_eq!(served.status("DELETE", &format!("/{number}")), 204);
    }
    run_with_input(Command::new("dd").args(["if=/dev/zero", "of=filler", "bs=4k"]).current_dir(disk.path()), "");

    let is_accepted = |number: &u64| match served.try_put(&format!("/{number}"), &blob(*number, 20_000)) {
        (200, _) => true,
        (status, message) => {
            assert!(status == 507 && message.contains("the filesystem under the store is full"), "{status} {message}");
            false
        }
    };
    // The deleted third is all the room there is to be had.
    let accepted = (400..).take_while(is_accepted).count() as u64;
    assert!((80..140).contains(&accepted), "{accepted}");
    for number in (0..400).filter(|number| number % 3 > 0).chain(400..400 + accepted) {
        assert!(served.get(&format!("/{number}")) == Some(blob(number, 20_000)), "{number}");
    }
}

#[test]
fn a_store_gives_back_its_share_of_a_filesystem_that_is_over_its_limit() {
    needs_root!();
    let disk = Disk::new(&["ext4", "-m", "0"], 64);
    let logs = tempfile::tempdir().unwrap();
    let shard = store(json!({"eviction": {"maxSize": null, "maxFilesystemPercent": 70, "minAge": "0s"}}));
    let served = StoreProcess::spawn(&mut StoreProcess::command(disk.path(), &shard), logs.path());
    for number in 0..300 {
        served.put(&format!("/{number}"), &blob(number, 100_000));
    }
    disk.fill_to(85.0);
    wait_until("the filesystem to be under its limit", || disk.used_percent() < 66.0);
    assert!(disk.used_percent() > 55.0, "{}", disk.used_percent());
    assert_eq!(["/0", "/299"].map(|path| served.status("GET", path)), [404, 200]);
}

#[test]
fn nothing_is_lost_in_a_bucket_that_answers_404_for_a_while() {
    let mut server = TestServer::on(Backend::Bucket, json!({}));
    let paths = ["/kept", "/written", "/deleted"];
    for path in paths {
        server.put(path, b"old");
    }
    let is_misrouted = server.s3.as_ref().unwrap().is_misrouted.clone();
    is_misrouted.store(true, SeqCst);
    assert_eq!(paths.map(|path| server.status("GET", path)), [404; 3]);
    is_misrouted.store(false, SeqCst);
    server.put("/written", b"new");
    server.status("DELETE", "/deleted");
    for _ in 0..2 {
        assert_eq!(paths.map(|path| server.get(path)), [Some(b"old".into()), Some(b"new".into()), None]);
        server.restart(Signal::KILL, json!({}));
    }
}

#[test]
fn sweep_reclaims_space_in_a_store_that_nobody_is_serving() {
    let mut server = TestServer::new(json!({}));
    for number in 0..50 {
        server.put(&format!("/{number}"), &blob(number, 100_000));
    }
    let sweep = |server: &TestServer, flags: &[&str]| {
        // The command is not run. Building it rewrites `policy.yaml`, which the sweep reads.
        StoreProcess::command(server.dir.path(), &store(json!({"eviction": {"maxAge": "0s", "minAge": "0s"}})));
        let mut command = Command::new(binary("gleaner-agent"));
        command.args(["sweep", "-f", "policy.yaml", "--host-root", ".", "-o", "json"]).args(flags);
        run_with_input(command.current_dir(server.dir.path()), "")
    };
    assert!(sweep(&server, &[]).stdout.contains("StoreHeld"));
    server.served.daemon.stop(Signal::TERM);
    let before = server.stored_bytes();
    assert!(sweep(&server, &["--dry-run"]).json()["shards"][0]["reclaimableBytes"].as_u64().unwrap() > 5_000_000);
    assert_eq!(server.stored_bytes(), before);
    assert_eq!(sweep(&server, &[]).json()["shards"][0]["removedEntries"], 50);
    assert!(before - server.stored_bytes() > 5_000_000);
}

//! Tests pools, in which the stores of several nodes act as one cache.

use std::fs;

use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::{Digest, FindMissingBlobsRequest};
use gleaner_e2e::bazel::{ACTIONS, Workspace};
use gleaner_e2e::cache::{StoreProcess, blob, cas, damage, self_signed, sha256, store};
use gleaner_e2e::disk::Disk;
use gleaner_e2e::fleet::readiness;
use gleaner_e2e::pool::{BEARER_TOKEN, Pool};
use gleaner_e2e::{RUNTIME, needs_root, wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::json;

const FIVE_NODES: [&str; 5] = ["a", "b", "c", "d", "e"];

/// A path and a value for each seed. The blobs are a mix of content-addressed and overwritable, and of small and large.
fn mixed_blobs(seeds: std::ops::Range<u64>) -> Vec<(String, Vec<u8>)> {
    let path_and_value = |seed| {
        let value = blob(seed, if seed % 20 < 2 { 1_500_000 } else { 2000 });
        (if seed % 2 == 0 { cas(&value) } else { format!("/ab/{seed}") }, value)
    };
    seeds.map(path_and_value).collect()
}

/// Asserts that every one of `blobs` can be read through the member on `node`.
fn assert_readable(pool: &Pool, node: &str, blobs: &[(String, Vec<u8>)]) {
    for (path, value) in blobs {
        assert!(pool.clients[node].get(path).as_ref() == Some(value), "{path} through {node}");
    }
}

#[test]
fn with_two_replicas_losing_any_one_of_five_loses_nothing_and_a_restart_moves_nothing() {
    let mut pool = Pool::with_members(&FIVE_NODES, json!({"store": {"replicas": 2}}));
    let blobs = mixed_blobs(0..100);
    for ((path, value), node) in blobs.iter().zip(FIVE_NODES.iter().cycle()) {
        pool.clients[*node].put(path, value);
    }
    let held = pool.metric_by_member("store_blobs");
    assert!(held.iter().sum::<u64>() == 200 && held.iter().all(|count| *count > 20), "{held:?}");
    let written: u64 = blobs.iter().map(|(_, value)| value.len() as u64).sum();
    assert_eq!(
        ["physical", "logical"].map(|kind| pool.metric_total(&format!("store_{kind}_bytes")) * 100 / written),
        [200, 100]
    );

    // FindMissingBlobs makes one call to each peer.
    let digest = |seed| Digest { hash: sha256(&blob(seed, 2000)), size_bytes: 2000 };
    let request =
        FindMissingBlobsRequest { blob_digests: (2..20).chain(1000..3000).map(digest).collect(), ..Default::default() };
    let before = pool.metric_by_member("pool_peer_lookups_total");
    let missing = RUNTIME.block_on(async {
        let mut client = ContentAddressableStorageClient::connect(pool.clients["a"].url.clone()).await.unwrap();
        client.find_missing_blobs(request).await.unwrap().into_inner().missing_blob_digests.len()
    });
    let calls: Vec<u64> =
        pool.metric_by_member("pool_peer_lookups_total").iter().zip(before).map(|(now, before)| now - before).collect();
    assert_eq!((missing, calls), (2009, vec![0, 1, 1, 1, 1]));

    for (lost, reader) in FIVE_NODES.into_iter().zip(FIVE_NODES.into_iter().cycle().skip(1)) {
        pool.kill_member(lost);
        assert_readable(&pool, reader, &blobs);
        if lost == "a" {
            let refusal = (0..200)
                .map(|_| pool.clients[reader].try_put(&format!("/{}", fastrand::u64(..)), b""))
                .find(|(status, _)| *status != 200);
            assert!(
                matches!(&refusal, Some((503, message)) if message.contains("below quorum") && message.contains("a at 127.0.0.1")),
                "{refusal:?}"
            );
        }
        pool.start_member(lost);
        pool.wait_until_connected();
    }
    assert_readable(&pool, "a", &blobs);
    assert_eq!(pool.metric_total("pool_repairs_total"), 0);
}

#[test]
fn with_a_quorum_of_two_in_three_writes_go_on_and_a_frozen_peer_is_waited_for_once() {
    let mut pool = Pool::with_members(&["a", "b", "c"], json!({"store": {"replicas": 3, "hintedHandoff": true}}));
    for path in ["/changed", "/deleted"] {
        pool.clients["a"].put(path, b"old");
    }
    pool.agents["c"].signal(Signal::STOP);
    let blobs = mixed_blobs(0..40);
    for (path, value) in &blobs {
        pool.clients["a"].put(path, value);
    }
    pool.clients["a"].put("/changed", b"new");
    assert_eq!(pool.clients["a"].status("DELETE", "/deleted"), 204);
    assert_readable(&pool, "b", &blobs);
    // Once a peer is marked as down, calls to it fail without being made.
    let waits = pool.agents["a"].metric("gleaner_pool_peer_timeouts_total", "");
    assert!(waits <= 2.0, "{waits} of over 40 calls waited");
    assert_eq!(pool.agents["a"].metric("gleaner_pool_hints", ""), 42.0);

    // Hinted handoff delivers the missed writes under a token, and the member's old values do not come back.
    pool.start_member("c");
    wait_eq(|| pool.metric_by_member("pool_hints"), [0; 3]);
    assert_eq!(pool.metric_by_member("store_blobs"), [42; 3]);
    assert!(pool.jobs().iter().any(|job| job.node == "a") && pool.worked_under_tokens());
    pool.wait_until_connected();
    assert_eq!(["/changed", "/deleted"].map(|path| pool.clients["c"].get(path)), [Some(b"new".to_vec()), None]);

    wait_until("its readiness to have been seen", || pool.agents["c"].log().contains("its pool has a quorum"));
    for node in ["a", "b"] {
        pool.kill_member(node);
    }
    wait_eq(|| pool.agents["c"].get("/readyz"), None);
    let (status, message) = pool.clients["c"].try_put("/more", b"");
    assert!(status == 503 && message.contains("below quorum: 1 of the key's replicas"), "{message}");
    wait_eq(|| readiness(&pool.shard_status("p-remote-c").conditions), "False BelowQuorum");
    assert_eq!(pool.clients["c"].status("GET", "/_gleaner/ready"), 503);
    assert_readable(&pool, "c", &blobs[..1]);
    assert_eq!(pool.clients["c"].get("/changed"), None, "one replica cannot know that its value is the last");
}

#[test]
fn a_read_heals_a_damaged_replica_and_keeps_the_others_protected() {
    let mut pool = Pool::new(json!({"store": {"replicas": 2, "memory": 0}}));
    let (flags, certificate) = self_signed(pool.dir());
    pool.agent_flags.extend(flags);
    pool.trusted_roots.push(certificate);
    for node in ["a", "b"] {
        pool.join(node, &[]);
    }
    pool.wait_until_connected();
    let blobs = mixed_blobs(0..4);
    for (repairs, (path, value)) in (1..).zip(&blobs) {
        pool.clients["b"].put(path, value);
        assert_eq!(damage(&pool.path("a", "cache/store"), value, value.len() - 10), 1);
        assert!(pool.clients["a"].get(path).as_ref() == Some(value), "{path}");
        wait_eq(
            || (pool.metric_total("pool_repairs_total"), pool.metric_by_member("store_blobs")),
            (repairs, vec![repairs; 2]),
        );
    }
    assert_eq!(pool.metric_by_member("store_damaged_blobs_total"), [4, 0]);

    pool.clients["a"].add(b"never used again");
    pool.configure(json!({"store": {"replicas": 2}, "eviction": {"minAge": "15s", "maxAge": "15s"}}));
    wait_until("the unused blob to expire", || {
        assert_readable(&pool, "a", &blobs[2..]);
        pool.metric_total("store_blobs") <= 4
    });
    assert_eq!((pool.metric_by_member("store_blobs"), pool.metric_total("pool_repairs_total")), (vec![2, 2], 4));
}

#[test]
fn a_replica_that_was_down_during_a_read_catches_up_when_it_is_back() {
    let mut pool = Pool::with_members(&["a", "b"], json!({"store": {"replicas": 2, "writeQuorum": 1}}));
    pool.kill_member("b");
    let [read, _unread] = [0, 1].map(|seed| pool.clients["a"].add(&blob(seed, 2000)));
    assert!(pool.clients["a"].get(&read).is_some());
    pool.start_member("b");
    wait_eq(|| (pool.metric_by_member("store_blobs"), pool.metric_total("pool_repairs_total")), (vec![2, 1], 1));
}

#[test]
fn a_peer_whose_disk_hangs_is_waited_for_once() {
    needs_root!();
    let mut pool = Pool::with_members(&["a", "b"], json!({"store": {"replicas": 3}}));
    let disk = Disk::mounted(&["ext4"], 256, "relatime", Some(&pool.path("c", "cache")));
    pool.join("c", &[]);
    pool.wait_until_connected();
    let _frozen = disk.freeze();
    let blobs = mixed_blobs(2..20);
    for (path, value) in &blobs {
        pool.clients["a"].put(path, value);
    }
    assert_readable(&pool, "a", &blobs);
    let waits = pool.agents["a"].metric("gleaner_pool_peer_timeouts_total", "");
    assert!((1.0..=2.0).contains(&waits), "{waits} of over 18 calls waited");
}

#[test]
fn a_new_shard_takes_its_share_as_keys_are_read_or_under_tokens() {
    let settings = |rebalance| json!({"store": {"rebalance": rebalance, "tenants": [{"name": "pinned", "shards": 1}]}, "eviction": {"minAge": "0s"}});
    let mut pool = Pool::with_members(&["a", "b"], settings("Lazy"));
    let blobs = mixed_blobs(0..200);
    for (path, value) in &blobs {
        pool.clients["a"].put(path, value);
    }
    pool.join("c", &[]);
    pool.wait_until_connected();
    assert_eq!(pool.metric_by_member("store_blobs")[2], 0);
    assert_readable(&pool, "c", &blobs[..100]);
    wait_until("the keys that were read to move", || pool.metric_by_member("store_blobs")[2] > 20);
    assert!(pool.jobs().is_empty());

    pool.configure(settings("Active"));
    wait_until("the rest to move", || {
        ["a", "b", "c"].iter().all(|node| {
            pool.shard_status(&format!("p-remote-{node}"))
                .details
                .store
                .is_some_and(|store| store.rebalanced_for.is_some())
        })
    });
    let held = pool.metric_by_member("store_blobs");
    assert!(held.iter().sum::<u64>() == 200 && held.iter().all(|count| (50..85).contains(count)), "{held:?}");
    assert!(pool.worked_under_tokens());
    assert_readable(&pool, "b", &blobs);

    for number in 0..30 {
        pool.clients["c"].put(&format!("/pinned/{number}"), b"value");
    }
    let mut grown: Vec<u64> =
        pool.metric_by_member("store_blobs").iter().zip(held).map(|(now, before)| now - before).collect();
    grown.sort();
    assert_eq!(grown, [0, 0, 30]);
}

#[test]
fn replicas_go_to_different_zones_and_nothing_unauthorised_is_spread() {
    let mut pool = Pool::new(json!({"store": {"replicas": 2}}));
    // Anyone on the machine could write to this store while it was served with no bearer token.
    let mut open = StoreProcess::start(&pool.path("c", ""), &store(json!({})), &[]);
    open.put("/ac/planted", b"\xcc poison");
    let content = open.add(b"content vouches for itself");
    open.daemon.stop(Signal::TERM);
    for (node, zone) in [("a", "x"), ("b", "x"), ("c", "y")] {
        pool.join(node, &[("topology.kubernetes.io/zone", zone)]);
    }
    pool.wait_until_connected();
    assert!(pool.clients["a"].get("/ac/planted").is_some() && pool.clients["a"].get(&content).is_some());
    wait_eq(|| pool.metric_total("store_blobs"), 3);
    for (path, value) in &mixed_blobs(0..40) {
        pool.clients["a"].put(path, value);
    }
    assert_eq!((pool.metric_by_member("store_blobs")[2], pool.metric_total("store_blobs")), (42, 83));

    fs::write(pool.dir().join("other"), "another").unwrap();
    pool.agent_flags = vec![format!("--store-token-file={}", pool.dir().join("other").display())];
    pool.start_member("c");
    wait_until("the stranger to be shut out", || {
        let message =
            &pool.shard_status("p-remote-c").conditions.first().map(|ready| ready.message.clone()).unwrap_or_default();
        message.contains("the same --store-token-file")
    });
    wait_until("the others to shut it out", || {
        pool.clients["a"].try_put("/key", b"").1.contains("not known as a peer")
    });
    assert_eq!(pool.metric_by_member("store_blobs")[2], 42);
}

#[test]
fn bazel_builds_through_one_agent_and_gets_every_hit_through_another_while_a_third_is_killed() {
    let mut pool = Pool::with_members(&["a", "b", "c"], json!({"store": {"replicas": 2}}));
    let workspace = Workspace::new(&pool.dir().join("bazel"));
    let header = format!("--remote_header=authorization=Bearer {BEARER_TOKEN}");
    let [first, second] =
        ["a", "b"].map(|node| format!("--remote_cache={}", pool.clients[node].url.replace("http", "grpc")));
    assert_eq!(workspace.build(&[&first, &header, "--remote_instance_name=team/linux"]), 0);
    std::thread::scope(|scope| {
        let build = scope.spawn(|| {
            workspace.build(&[
                &second,
                "--remote_instance_name=team/linux",
                "--noremote_upload_local_results",
                "--jobs=1",
            ])
        });
        wait_until("the first hit", || pool.agents["b"].metric("gleaner_store_requests_total", "Hit") > 0.0);
        pool.kill_member("c");
        assert_eq!(build.join().unwrap(), ACTIONS);
    });
    assert_eq!(
        workspace.build(&[&first, "--remote_instance_name=team/linux", "--noremote_upload_local_results"]),
        ACTIONS
    );
}

#[test]
fn with_scope_node_each_shard_is_a_cache_by_itself() {
    let mut pool = Pool::new(json!({"store": {"scope": "Node"}}));
    for node in ["a", "b"] {
        pool.join(node, &[]);
    }
    let blobs = mixed_blobs(2..20);
    for (path, value) in &blobs {
        pool.clients["a"].put(path, value);
    }
    assert_eq!((pool.metric_by_member("store_blobs"), pool.clients["b"].get(&blobs[0].0)), (vec![18, 0], None));
}

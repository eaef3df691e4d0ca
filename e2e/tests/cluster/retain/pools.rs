//! Tests the trash in a pool, where each member has its own, and the members copy blobs to each other.

use std::ops::Range;

use gleaner_e2e::cache::{Client, blob, cas, sha256};
use gleaner_e2e::fleet::policy;
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::wait_until;
use jiff::Timestamp;
use rustix::process::Signal;

use super::*;

// The seeds of the blobs. The member `b` is down while the hinted ones are written.
const LIVE: Range<u64> = 0..60;
const HINTED_LIVE: Range<u64> = 60..80;
const LATE: Range<u64> = 80..160;
const ORPHANS: Range<u64> = 160..200;
const HINTED_ORPHANS: Range<u64> = 200..220;
const NODES: [&str; 3] = ["a", "b", "c"];

fn start_member(fleet: &mut Fleet, node: &str) -> Client {
    fleet.start_agent(node, fleet.agent_command(node).arg("--store-anonymous-writes"));
    Client::new(&wait_for("the store", || fleet.agents[node].logged("url")), None)
}

fn wait_until_connected(clients: &[&Client]) {
    for client in clients {
        wait_eq(|| client.json("/_gleaner/usage")["pool"]["reachable"].clone(), clients.len());
    }
}

fn write(client: &Client, seeds: Range<u64>) {
    for seed in seeds {
        client.add(&blob(seed, 100));
    }
}

fn count_readable(client: &Client, seeds: Range<u64>) -> usize {
    seeds.filter(|seed| client.get(&cas(&blob(*seed, 100))).is_some()).count()
}

/// How many blobs a member has, counting its trash. Unlike a read, asking this repairs nothing.
fn count_held(client: &Client) -> u64 {
    client.json("/_gleaner/usage")["tenants"][0]["blobs"].as_u64().unwrap_or(0)
}

fn listing_of(seeds: Range<u64>) -> String {
    listing(seeds.map(|seed| ("a", sha256(&blob(seed, 100)))))
}

fn listing_at(snapshot: Timestamp, seeds: Range<u64>) -> String {
    format!("# snapshot {snapshot}\n{}", listing_of(seeds))
}

fn wait_until_swept(fleet: &Fleet) {
    for node in fleet.agents.keys() {
        wait_for_state(fleet, node, RetainState::Swept);
    }
}

/// The placement for which a member has finished rebalancing.
fn rebalanced_for(fleet: &Fleet, node: &str) -> Option<String> {
    fleet.shard_status(&format!("p-pieces-{node}")).details.store?.rebalanced_for
}

#[test]
fn through_handoff_rebalancing_and_repair_what_is_listed_again_comes_back_and_orphans_go_for_good() {
    let mut fleet = Fleet::new(&["a", "b"]);
    let source = StaticServer::start(listing_of(0..LATE.start));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let apply = |fleet: &Fleet, rebalance: &str, dry_run: bool| {
        let store = json!({"port": 0, "replicas": 2, "writeQuorum": 1, "hintedHandoff": true, "rebalance": rebalance});
        let retain =
            json!({"trashFor": "0s", "falsePositivePercent": 1, "maxRemovePercent": 100, "maxMissingPercent": 100});
        let eviction = json!({"maxSize": "256Mi", "emergencyPercent": 100});
        let shard = shard(json!({"directory": null, "store": store, "retain": retain, "eviction": eviction}));
        fleet.apply(&policy("p", &[shard], json!({"dryRun": dry_run})));
    };
    apply(&fleet, "Lazy", true);
    let [a, b] = ["a", "b"].map(|node| start_member(&mut fleet, node));
    wait_until_connected(&[&a, &b]);
    for seeds in [LATE, ORPHANS, LIVE] {
        write(&a, seeds);
    }
    fleet.agents.remove("b").unwrap().stop(Signal::TERM);
    for seeds in [HINTED_ORPHANS, HINTED_LIVE] {
        write(&a, seeds);
    }

    // A listing's time may be rounded down, so a dry run finds a snapshot that is later than every write.
    // The source then keeps to that snapshot. No cycle may delete anything, although `trashFor` is zero.
    let snapshot = wait_for("a snapshot that makes orphans of the last writes", || {
        let snapshot = Timestamp::now();
        source.set_body(listing_at(snapshot, 0..LATE.start));
        let last_session = publication(&fleet, "a")["session"].clone();
        request_cycle(&fleet);
        wait_until("a new filter", || publication(&fleet, "a")["session"] != last_session);
        let status = wait_for_state(&fleet, "a", RetainState::Counting);
        (status.orphans > 130).then_some(snapshot)
    });
    apply(&fleet, "Lazy", false);
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files > 130);

    // The hints for trashed blobs deliver nothing. A third member then takes its share of what is not in the trash.
    let b = start_member(&mut fleet, "b");
    wait_eq(|| fleet.agents["a"].find_metric("gleaner_pool_hints", ""), Some(0.0));
    run_cycles_until(&fleet, "b", || retain_status(&fleet, "b").trash_files > 110);
    assert_eq!(count_held(&a), HINTED_ORPHANS.end);
    assert!((ORPHANS.end..HINTED_ORPHANS.end).contains(&count_held(&b)), "{}", count_held(&b));
    fs::create_dir_all(fleet.path("c", "cache")).unwrap();
    fleet.add_node("c", &[]);
    let c = start_member(&mut fleet, "c");
    wait_until_connected(&[&a, &b, &c]);
    apply(&fleet, "Active", false);
    wait_until("rebalancing", || NODES.iter().all(|node| rebalanced_for(&fleet, node).is_some()));
    assert!(count_readable(&c, LATE) < 40);

    // The late blobs are listed again. Two thirds of them now belong on the new member, and go there with no read.
    let held_before = count_held(&c);
    source.set_body(listing_at(snapshot, 0..LATE.end));
    run_cycles_until(&fleet, "a", || {
        wait_until_swept(&fleet);
        let most_orphans = (HINTED_ORPHANS.end - ORPHANS.start) as i64;
        ["a", "b"].iter().all(|node| retain_status(&fleet, node).trash_files <= most_orphans)
    });
    wait_until("the restored blobs to move", || count_held(&c) > held_before + 15);
    for client in [&a, &b, &c] {
        wait_eq(|| count_readable(client, 0..LATE.end), LATE.end as usize);
    }

    // One member restores its orphans, and reads copy them over the others' trash. Later listings remove every copy.
    annotate(&fleet, "b", "restore", "1");
    wait_for_state(&fleet, "b", RetainState::Restored);
    wait_eq(|| count_readable(&c, ORPHANS), ORPHANS.count());
    source.set_body(listing_of(0..LATE.end));
    let mut cycles_without_trash = 0;
    run_cycles_until(&fleet, "a", || {
        wait_until_swept(&fleet);
        let has_trash = NODES.iter().any(|node| retain_status(&fleet, node).trash_files > 0);
        cycles_without_trash = if has_trash { 0 } else { cycles_without_trash + 1 };
        cycles_without_trash == 2
    });
    assert!(count_readable(&c, ORPHANS.start..HINTED_ORPHANS.end) < 3);
    fleet.agents.remove("a");
    for client in [&b, &c] {
        wait_eq(|| count_readable(client, 0..LATE.end), LATE.end as usize);
    }
}

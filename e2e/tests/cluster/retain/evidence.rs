//! Tests that a listing which does not describe the shard stops the sweep, and that a dry run names files.

use gleaner_e2e::cache::{Client, blob, sha256};
use gleaner_e2e::fleet::policy;
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::wait_until;

use super::*;

/// Waits for a node to stop for approval, with a message that has `cause` in it.
#[track_caller]
fn wait_for_doubt(fleet: &Fleet, node: &str, cause: &str) {
    run_cycles_until(fleet, node, || {
        let conditions = fleet.shard_status(&format!("p-pieces-{node}")).conditions;
        conditions.iter().any(|condition| condition.type_ == "NeedsApproval" && condition.message.contains(cause))
    });
    assert_eq!(retain_status(fleet, node).trash_files, 0, "{cause}");
}

/// Gives the node `second` the same directories as the node `first`.
fn share_directory(fleet: &Fleet, first: &str, second: &str) {
    let second_root = fleet.path(second, "").components().collect::<std::path::PathBuf>();
    let _ = fs::remove_dir_all(&second_root);
    std::os::unix::fs::symlink(fleet.path(first, ""), second_root).unwrap();
}

#[test]
fn keys_that_are_spelled_otherwise_stop_the_sweep_and_ordinary_lag_does_not() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 1000);
    write_files(&fleet, "a", "orphan", 100);
    fleet.start_agents(&["a"]);
    let with_a_fifth = |change: fn(String) -> (&'static str, String)| {
        listing(rows("a", "live", 1000).enumerate().map(|(n, row)| if n % 5 == 0 { change(row.1) } else { row }))
    };
    let source = StaticServer::start(with_a_fifth(|key| ("a", key.to_uppercase())));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({}))], json!({})));
    wait_for_doubt(&fleet, "a", "in upper case");

    source.set_body(with_a_fifth(|key| ("a", key.replace('-', "_"))));
    wait_for_doubt(&fleet, "a", "match no file, such as \"live_");
    let status = retain_status(&fleet, "a");
    assert!(
        (160..240).contains(&status.missing_keys) && status.missing_key_sample[0].starts_with("live_"),
        "{status:?}"
    );

    source.set_body(with_a_fifth(|key| ("a.example.com", key)));
    wait_for_doubt(&fleet, "a", "listed for the node \"a.example.com\"");

    source.set_body(listing(rows("a", "live", 1030)));
    run_cycles_until(&fleet, "a", || count_files(&fleet, "a", "orphan") < 30);
    assert_eq!(count_files(&fleet, "a", "live"), 1000);
}

#[test]
fn a_second_owner_is_noticed_in_a_dry_run_and_before_anything_moves() {
    let mut fleet = Fleet::new(&["a", "b"]);
    write_files(&fleet, "a", "from-a", 300);
    write_files(&fleet, "a", "from-b", 300);
    share_directory(&fleet, "a", "b");
    fleet.start_agents(&["a", "b"]);
    let source = StaticServer::start(listing(rows("a", "from-a", 300).chain(rows("b", "from-b", 300))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);

    for dry_run in [true, false] {
        let generation = fleet.shard_status("p-pieces-a").observed_generation;
        fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 100}}))], json!({"dryRun": dry_run})));
        wait_until("the edit to arrive", || fleet.shard_status("p-pieces-a").observed_generation > generation.max(0));
        wait_for_doubt(&fleet, "a", "listed for the node \"b\"");
        wait_for_doubt(&fleet, "b", "listed for the node \"a\"");
    }
    assert_eq!(retain_status(&fleet, "a").directory_id, retain_status(&fleet, "b").directory_id);
    assert_eq!(count_files(&fleet, "a", "from"), 600);
}

#[test]
fn a_second_owner_is_noticed_in_a_large_fleet_whose_agents_start_after_the_first_cycle() {
    let others: Vec<String> = (0..100).map(|number| format!("n{number}")).collect();
    let nodes: Vec<&str> = others.iter().map(String::as_str).chain(["a", "b"]).collect();
    let mut fleet = Fleet::new(&nodes);
    write_files(&fleet, "a", "from-a", 300);
    write_files(&fleet, "a", "from-b", 300);
    share_directory(&fleet, "a", "b");
    let other_rows = others.iter().map(|node| (node.as_str(), format!("from-{node}")));
    let mut all_rows: Vec<(&str, String)> = other_rows.collect();
    all_rows.extend(rows("a", "from-a", 300).chain(rows("b", "from-b", 300)).collect::<Vec<_>>());
    let source = StaticServer::start(listing(all_rows));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 100}}))], json!({})));
    wait_for_next_cycle(&fleet, &Cycle::default());

    fleet.start_agents(&["a", "b"]);
    for node in ["a", "b"] {
        let has_finished =
            |status: RetainStatus| [RetainState::NeedsApproval, RetainState::Swept].contains(&status.state);
        wait_until("the node to finish with a filter", || has_finished(retain_status(&fleet, node)));
    }
    assert_eq!(count_files(&fleet, "a", "from"), 600);
}

#[test]
fn the_keys_on_a_nodes_other_disk_are_not_missing() {
    let mut fleet = Fleet::new(&["a"]);
    for disk in ["one", "two"] {
        for number in 0..590 {
            files::write(fleet.path("a", &format!("cache/{disk}/{disk}-{number}")), 0, 0);
        }
    }
    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "one", 500).chain(rows("a", "two", 500))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let shards = [shard(json!({"path": "/cache/one"})), shard(json!({"name": "second", "path": "/cache/two"}))];
    fleet.apply(&policy("p", &shards, json!({})));
    let count_live = |disk: &str| fs::read_dir(fleet.path("a", &format!("cache/{disk}"))).unwrap().count();
    wait_until("both sweeps", || {
        assert_eq!(fleet.events("NeedsApproval"), [""; 0]);
        count_live("one") < 540 && count_live("two") < 540
    });

    let misspelt = rows("a", "one", 300).chain(rows("a", "s3:one", 200)).chain(rows("a", "two", 500));
    source.set_body(listing(misspelt));
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").state == RetainState::NeedsApproval);
    assert!(count_live("one") > 500);
}

#[test]
fn a_source_that_is_corrected_during_a_dry_run_is_read_again_before_anything_moves() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 200);
    write_files(&fleet, "a", "orphan", 30);
    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "live", 150)));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({}))], json!({"dryRun": true})));
    assert!(wait_for_state(&fleet, "a", RetainState::Counted).orphans > 40);

    source.set_body(listing(rows("a", "live", 200)));
    fleet.patch("gcpolicy", "p", &json!({"spec": {"dryRun": false}}));
    assert!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files > 0);
    assert_eq!(count_files(&fleet, "a", "live"), 200);

    // A filter from before a dry run is not used after it either. The cordon keeps its sweep from getting a token.
    fleet.kubectl(&["cordon", "a"]).ok();
    source.set_body(listing(rows("a", "live", 150)));
    request_cycle(&fleet);
    wait_until("the wrong listing", || retain_status(&fleet, "a").orphans > 30);
    fleet.patch("gcpolicy", "p", &json!({"spec": {"dryRun": true}}));
    let shown = wait_for_state(&fleet, "a", RetainState::Counted).session;
    source.set_body(listing(rows("a", "live", 200)));
    fleet.kubectl(&["uncordon", "a"]).ok();
    fleet.patch("gcpolicy", "p", &json!({"spec": {"dryRun": false}}));
    assert_ne!(wait_for_state(&fleet, "a", RetainState::Swept).session, shown);
    assert_eq!(count_files(&fleet, "a", "live"), 200);
}

#[test]
fn a_pool_stops_for_keys_in_another_case() {
    let mut fleet = Fleet::new(&["a", "b"]);
    for node in ["a", "b"] {
        fleet.start_agent(node, fleet.agent_command(node).arg("--store-anonymous-writes"));
    }
    let key = |seed| sha256(&blob(seed, 100));
    let source = StaticServer::start(listing(
        (0..300).map(|seed| ("a", if seed % 5 == 0 { key(seed).to_uppercase() } else { key(seed) })),
    ));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({"directory": null, "store": {"port": 0}}))], json!({"suspend": true})));
    let address = wait_for("the store", || fleet.shard_status("p-pieces-a").details.store).address;
    let client = Client::new(&format!("http://{address}"), None);
    wait_eq(|| client.json("/_gleaner/usage")["pool"]["reachable"].clone(), 2);
    for seed in 0..300 {
        client.add(&blob(seed, 100));
    }
    fleet.patch("gcpolicy", "p", &json!({"spec": {"suspend": false}}));
    for node in ["a", "b"] {
        wait_for_doubt(&fleet, node, "in upper case");
    }
    assert!(run_agent_command(&fleet, "a", &["orphans", "/cache"]).ok().starts_with("cas/"));
}

#[test]
fn a_dry_run_names_the_files_that_the_real_run_then_moves() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 200);
    write_files(&fleet, "a", "orphan", 60);
    let orphans = |arguments: &[&str]| run_agent_command(&fleet, "a", &[&["orphans", "/cache"], arguments].concat());
    assert!(orphans(&[]).stderr.contains("no agent runs retain"));

    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "live", 200)));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let manifest = policy("p", &[shard(json!({}))], json!({"dryRun": true}));
    fleet.apply(&manifest);
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").orphans > 30);
    let status = wait_for_state(&fleet, "a", RetainState::Counted);

    let orphans = |arguments: &[&str]| run_agent_command(&fleet, "a", &[&["orphans", "/cache"], arguments].concat());
    let named: std::collections::BTreeSet<String> = orphans(&[]).ok().lines().map(String::from).collect();
    assert_eq!((named.len() as i64, status.orphan_sample.len()), (status.orphans, 10));
    assert!(status.orphan_sample.iter().all(|path| named.contains(path)));
    let json = orphans(&["-o", "json"]).json();
    assert_eq!((json["count"].as_i64(), json["session"].as_str()), (Some(status.orphans), status.session.as_deref()));

    fs::write(fleet.dir().join("policy.yaml"), manifest.to_string()).unwrap();
    let offline = run_agent_command(&fleet, "a", &["sweep", "-f", fleet.dir().join("policy.yaml").to_str().unwrap()]);
    assert!(offline.ok().contains("retain is left out"));

    let before = files::list(fleet.path("a", "cache"));
    fleet.patch("gcpolicy", "p", &json!({"spec": {"dryRun": false}}));
    wait_for_state(&fleet, "a", RetainState::Swept);
    assert_eq!(&before - &files::list(fleet.path("a", "cache")), named);

    // With no live file left to contradict it, an empty listing still may not confirm the trash by itself.
    for folder in 0..10 {
        fs::remove_dir_all(fleet.path("a", &format!("cache/{folder}"))).unwrap();
    }
    source.set_body("node,key\ncount,0\n");
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").state == RetainState::NeedsApproval);
}

//! Tests dry runs, approvals, the trash and restoring. The controller builds the filters itself, with no separate
//! worker.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use gleaner_crds::retain::RetainState;
use gleaner_e2e::cache::{Client, blob, sha256};
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::process::{Daemon, Output};
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::s3::S3;
use gleaner_e2e::{files, wait_eq, wait_for, wait_until};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use rustix::process::Signal;
use serde_json::json;

use super::*;

fn restore(fleet: &Fleet, node: &str, arguments: &[&str]) -> Output {
    run_agent_command(fleet, node, &[&["restore"], arguments].concat())
}

#[test]
fn an_empty_listing_waits_for_approval_and_all_that_it_takes_can_be_restored_until_the_trash_is_emptied() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "piece", 50);
    let at = |name: &str| fleet.path("a", "cache").join(name);
    let root = at("");
    let outside = fleet.path("a", "outside");
    for name in ["pinned", "open", "CACHEDIR.TAG", "3/LOCK"] {
        files::write(at(name), 10, 0);
    }
    fs::write(root.join(OsStr::from_bytes(b"latin-\xe9")), "").unwrap();
    files::write(outside.join("theirs"), 10, 0);
    std::os::unix::fs::symlink(&outside, at("link")).unwrap();
    let _open = File::open(at("open")).unwrap();
    let before = files::list(&root);
    fleet.start_agents(&["a"]);
    let apply = |trash_for: &str, dry_run: bool| {
        let shard = shard(json!({"retain": {"trashFor": trash_for}, "eviction": {"pinned": ["pinned"]}}));
        fleet.apply(&policy("p", &[shard], json!({"dryRun": dry_run})));
    };
    apply("7d", true);
    let source = StaticServer::start("node,key\r\ncount,0\r\n");
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let waiting = wait_for_state(&fleet, "a", RetainState::NeedsApproval);
    let approval = waiting.approval.unwrap();
    let advice =
        format!("kubectl annotate --overwrite cacheshard {} gleaner.dev/approve-retain={approval}", shard_name("a"));
    assert!(fleet.shard_status("p-").conditions.iter().any(|condition| condition.message.contains(&advice)));
    assert_eq!(waiting.orphans, 51);
    wait_until("the policy's warning", || {
        fleet.policy_status("p").conditions.iter().any(|condition| condition.reason == "NeedsApproval")
    });

    annotate(&fleet, "a", "approve-retain", &approval);
    wait_until("the dry run", || {
        !fleet.events("DryRun").is_empty() && retain_status(&fleet, "a").state == RetainState::Counted
    });
    assert_eq!(files::list(&root), before, "a dry run does not even store the filter");
    annotate(&fleet, "a", "restore", "too-early");
    wait_until("the restore to be withheld", || !fleet.events("RestoreWithheld").is_empty());
    fleet.kubectl(&["annotate", "cacheshard", &shard_name("a"), "gleaner.dev/restore-"]).ok();
    annotate(&fleet, "a", "approve-retain", &waiting.session.unwrap());
    apply("7d", false);
    wait_for_state(&fleet, "a", RetainState::NeedsApproval);
    assert_eq!(count_files(&fleet, "a", "piece"), 50);

    annotate(&fleet, "a", "approve-retain", &approval);
    assert_eq!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files, 50);
    assert_eq!((count_files(&fleet, "a", "piece"), count_files(&fleet, "a", "")), (0, before.len() - 50));
    assert!(outside.join("theirs").exists());

    assert_eq!(restore(&fleet, "a", &["/cache", "--only", "3/*", "--dry-run"]).ok().lines().count(), 6);
    fs::write(root.join("3/piece-3"), "newer").unwrap();
    let partly = restore(&fleet, "a", &["/cache", "--only", "3/*"]);
    assert!(
        partly.code == Some(1)
            && partly.stdout.contains("piece-3: its path is taken")
            && partly.stdout.contains("restored 4 files"),
        "{partly:?}"
    );
    annotate(&fleet, "a", "restore", "please");
    wait_eq(
        || (retain_status(&fleet, "a").handled_restore, retain_status(&fleet, "a").trash_files),
        (Some("please".into()), 1),
    );
    assert_eq!(
        (count_files(&fleet, "a", "piece"), fs::read_to_string(root.join("3/piece-3")).unwrap()),
        (50, "newer".into())
    );

    // What could not be restored is kept past its time, until it is given up.
    let edited = fleet.shard_status("p-").conditions[0].observed_generation;
    apply("1s", false);
    wait_until("the shard to have nothing to do", || {
        let shard = fleet.shard_status("p-");
        let is_incomplete =
            |condition: &Condition| condition.reason == "RestoreIncomplete" && condition.observed_generation > edited;
        shard.conditions.iter().any(is_incomplete) && shard.next_job.is_none()
    });
    assert_eq!((retain_status(&fleet, "a").unrestored_files, files::list(root.join(".gleaner-retain")).len()), (1, 2));
    fleet.kubectl(&["annotate", "cacheshard", &shard_name("a"), "gleaner.dev/restore-"]).ok();

    // The filter and its approval are still there, and are not used again. So only a later listing empties the trash.
    wait_eq(|| retain_status(&fleet, "a").unrestored_files, 0);
    assert_eq!(wait_for_state(&fleet, "a", RetainState::Restored).trash_files, 1);
    let all_but_one = rows("a", "piece", 50).filter(|(_, key)| key != "piece-3");
    source.set_body(listing(all_but_one.chain([("a", "open".into()), ("a", "pinned".into())])));
    let newer_piece = File::open(root.join("3/piece-3")).unwrap();
    run_cycles_until(&fleet, "a", || files::list(root.join(".gleaner-retain")) == files::names(["filter"]));
    drop(newer_piece);
    assert_eq!(count_files(&fleet, "a", "piece"), 50);

    // A trash that cannot be read is not an empty one.
    fs::remove_dir(root.join(".gleaner-retain/trash-v1")).unwrap();
    std::os::unix::fs::symlink(&outside, root.join(".gleaner-retain/trash-v1")).unwrap();
    assert!(restore(&fleet, "a", &["/cache"]).stdout.contains("not restored: .gleaner-retain/trash-v1"));
}

#[test]
fn a_wrong_key_mapping_is_stopped_and_the_right_one_sweeps() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 200);
    write_files(&fleet, "a", "orphan", 100);
    fleet.start_agents(&["a"]);
    // The source's keys are the folder and the number.
    let source = StaticServer::start(listing((0..200).map(|number| ("a", format!("{}live{number}", number % 10)))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let apply = |pattern: Option<&str>| {
        fleet.apply(&policy("p", &[shard(json!({"retain": {"keyPattern": pattern}}))], json!({})))
    };
    apply(None);
    let approval = wait_for_state(&fleet, "a", RetainState::NeedsApproval).approval;
    apply(Some(".*"));
    wait_until("an approval to be for one mapping alone", || {
        ![&None, &approval].contains(&&retain_status(&fleet, "a").approval)
    });
    apply(Some("(unclosed"));
    wait_eq(|| gleaner_e2e::fleet::readiness(&fleet.shard_status("p-").conditions), "False InvalidKeyPattern");
    assert_eq!(count_files(&fleet, "a", ""), 300);
    apply(Some(r"(\d)/(\w+)-(\d+)"));
    assert!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files > 65);
    assert_eq!(count_files(&fleet, "a", "live"), 200);

    apply(None);
    source.set_body(listing([("a", "0/live-0".into())]));
    request_cycle(&fleet);
    wait_until("the node to be skipped", || {
        fleet.gleaner(&["status"]).ok().contains("skipped a: it has keys with a '/'")
    });
}

#[test]
fn an_agent_killed_in_mid_sweep_goes_on_and_cycles_come_by_themselves() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 100);
    write_files(&fleet, "a", "orphan", 20_000);
    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing((0..100).map(|number| ("a", format!("live-{number}")))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let apply = |interval| {
        fleet.apply(&policy(
            "p",
            &[shard(json!({"retain": {"maxRemovePercent": 100, "interval": interval}}))],
            json!({}),
        ))
    };
    apply("5d");
    wait_until("the sweep to begin", || fleet.path("a", "cache/.gleaner-retain/trash-v1").exists());
    fleet.agents["a"].signal(Signal::KILL);
    let session = publication(&fleet, "a")["session"].clone();
    let _successor = Daemon::start(&mut fleet.agent_command("a"), fleet.dir(), "successor");
    wait_until("the sweep to end", || retain_status(&fleet, "a").state == RetainState::Swept);
    let left = count_files(&fleet, "a", "orphan");
    assert!(
        left < 4000
            && retain_status(&fleet, "a").trash_files as usize == 20_000 - left
            && publication(&fleet, "a")["session"] == session
    );

    apply("5s");
    wait_until("later cycles to find the rest", || count_files(&fleet, "a", "orphan") < left / 20);
    assert_eq!(count_files(&fleet, "a", "live"), 100);
}

#[test]
fn a_pool_keeps_the_keys_of_every_node_and_its_trash_can_be_restored() {
    let mut fleet = Fleet::new(&["a", "b"]);
    for node in ["a", "b"] {
        fleet.start_agent(node, fleet.agent_command(node).arg("--store-anonymous-writes"));
    }
    let source = StaticServer::start(listing((0..100).map(|seed| ("elsewhere", sha256(&blob(seed, 100))))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let store = shard(json!({"directory": null, "store": {"port": 0}}));
    fleet.apply(&policy("p", &[store], json!({"suspend": true})));
    let client = Client::new(
        &format!("http://{}", wait_for("the store", || fleet.shard_status("p-pieces-a").details.store).address),
        None,
    );
    wait_eq(|| client.json("/_gleaner/usage")["pool"]["reachable"].clone(), 2);
    let paths: Vec<String> = (0..130).map(|seed| client.add(&blob(seed, 100))).collect();
    fleet.patch("gcpolicy", "p", &json!({"spec": {"suspend": false}}));
    let trashed = ["a", "b"].map(|node| wait_for_state(&fleet, node, RetainState::Swept).trash_files as usize);
    let count_readable = |paths: &[String]| paths.iter().filter(|path| client.get(path).is_some()).count();
    assert_eq!([count_readable(&paths[..100]), count_readable(&paths[100..])], [100, 30 - trashed[0] - trashed[1]]);
    assert!(trashed[0] + trashed[1] > 15);

    assert!(restore(&fleet, "a", &["/cache"]).stderr.contains("gleaner.dev/restore"));
    annotate(&fleet, "a", "restore", "1");
    wait_eq(|| count_readable(&paths), 130 - trashed[1]);
    fleet.agents.remove("b");
    assert_eq!(restore(&fleet, "b", &["/cache", "-o", "json"]).json()["restoredFiles"], trashed[1]);
    fleet.start_agent("b", fleet.agent_command("b").arg("--store-anonymous-writes"));
    wait_eq(|| count_readable(&paths), 130);
}

#[test]
fn a_bucket_s_trash_outlasts_a_restart_and_a_restore_outlasts_a_kill() {
    let mut fleet = Fleet::new(&["a"]);
    let s3 = S3::start(fleet.dir());
    let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "buckets": [s3.bucket]});
    fs::write(fleet.dir().join("agent.yaml"), config.to_string()).unwrap();
    let start = |fleet: &mut Fleet| {
        fleet.agents.remove("a");
        fleet.start_agent("a", fleet.agent_command("a").arg("--store-anonymous-writes"));
        let client = Client::new(&wait_for("the store", || fleet.agents["a"].logged("url")), None);
        wait_eq(|| client.status("GET", "/_gleaner/ready"), 200);
        client
    };
    let apply = |fleet: &Fleet, trash_for: &str, suspend: bool| {
        let retain = json!({"trashFor": trash_for, "falsePositivePercent": 1, "maxRemovePercent": 100});
        let store = shard(json!({"directory": null, "store": {"port": 0, "bucket": "test"}, "retain": retain}));
        fleet.apply(&policy("p", &[store], json!({"suspend": suspend})));
    };
    let source = StaticServer::start(listing((0..10).map(|seed| ("a", sha256(&blob(seed, 100))))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    apply(&fleet, "7d", true);
    let client = start(&mut fleet);
    let paths: Vec<String> = (0..20).map(|seed| client.add(&blob(seed, 100))).collect();
    let count_readable =
        |client: &Client, paths: &[String]| paths.iter().filter(|path| client.get(path).is_some()).count();
    let objects = s3.objects().len();
    apply(&fleet, "7d", false);
    let trashed = wait_for_state(&fleet, "a", RetainState::Swept).trash_files as usize;
    assert!(trashed > 4, "{trashed}");

    fleet.agents.get_mut("a").unwrap().stop(Signal::TERM);
    let client = start(&mut fleet);
    assert_eq!([count_readable(&client, &paths[..10]), count_readable(&client, &paths[10..])], [10, 10 - trashed]);
    assert_eq!(s3.objects().len(), objects);
    let refused = restore(&fleet, "a", &["/cache"]);
    assert!(refused.code == Some(1) && refused.stdout.contains("in a bucket"), "{refused:?}");
    annotate(&fleet, "a", "restore", "1");
    wait_for_state(&fleet, "a", RetainState::Restored);
    assert_eq!(count_readable(&client, &paths), 20);
    let client = start(&mut fleet);
    assert_eq!(count_readable(&client, &paths), 20);

    apply(&fleet, "1s", false);
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files > 4);
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files < 3);
    wait_until("the trash to be emptied", || s3.objects().len() < objects - 4);
    assert_eq!(count_readable(&client, &paths[..10]), 10);
}

//! Tests that the trash gives back what a later listing names, and deletes only what a later listing confirms.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use gleaner_e2e::cache::{Client, blob, sha256};
use gleaner_e2e::fleet::policy;
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::s3::S3;
use gleaner_e2e::{needs_root, wait_until};

use super::*;

fn count_trashed(fleet: &Fleet, prefix: &str) -> usize {
    let is_match = |path: &String| path.rsplit('/').next().unwrap().starts_with(prefix);
    files::list(fleet.path("a", "cache/.gleaner-retain/trash-v1")).into_iter().filter(is_match).count()
}

#[test]
fn what_is_listed_again_or_pinned_outlives_the_trash_and_the_rest_goes_after_a_later_listing() {
    let mut fleet = Fleet::new(&["a"]);
    for (prefix, count) in [("live", 400), ("late", 60), ("lone", 1), ("precious", 30), ("orphan", 100)] {
        write_files(&fleet, "a", prefix, count);
    }
    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "live", 400)));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    let apply = |pinned: &[&str]| {
        let shard = shard(json!({"retain": {"trashFor": "0s"}, "eviction": {"pinned": pinned}}));
        fleet.apply(&policy("p", &[shard], json!({})));
    };
    let count_anywhere = |prefix| count_files(&fleet, "a", prefix) + count_trashed(&fleet, prefix);

    // Even with no time in the trash at all, the listing that swept a file cannot also delete it.
    apply(&[]);
    assert!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files > 120);
    wait_until("the sweep's Event", || !fleet.events("Trashed").is_empty());
    assert_eq!(fleet.events("Reclaimed"), [""; 0]);
    assert_eq!(["late", "precious", "orphan"].map(count_anywhere), [60, 30, 100]);

    // Rows for the late files commit, and the precious files are pinned by their old paths.
    let edited = fleet.shard_status("p-").observed_generation;
    apply(&["*/precious-*"]);
    wait_until("the pin to arrive", || fleet.shard_status("p-").observed_generation > edited);
    source.set_body(listing(rows("a", "live", 400).chain(rows("a", "late", 60)).chain(rows("a", "lone", 1))));
    run_cycles_until(&fleet, "a", || count_anywhere("orphan") < 20);
    assert_eq!([count_files(&fleet, "a", "late"), count_anywhere("precious"), count_anywhere("lone")], [60, 30, 1]);
    wait_until("the warning", || !fleet.events("TrashListedAgain").is_empty());
    assert!(retain_status(&fleet, "a").held_files > 10);

    // One file that is listed again cannot be told from a false positive, until several filters have had it.
    source.set_body(listing(rows("a", "live", 400).chain(rows("a", "late", 60))));
    fleet.patch(
        "gcpolicy",
        "p",
        &json!({"spec": {"shards": [shard(json!({"eviction": {"pinned": ["precious-*"]}}))]}}),
    );
    wait_until("the edit to arrive", || fleet.shard_status("p-").observed_generation > edited + 1);
    run_cycles_until(&fleet, "a", || count_trashed(&fleet, "lone") == 1);
    source.set_body(listing(rows("a", "live", 400).chain(rows("a", "late", 60)).chain(rows("a", "lone", 1))));
    run_cycles_until(&fleet, "a", || count_files(&fleet, "a", "lone") == 1);
    assert_eq!(count_files(&fleet, "a", "live"), 400);
}

#[test]
fn the_false_positives_that_are_left_in_the_trash_do_not_look_listed_again_after_a_restart() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 400);
    write_files(&fleet, "a", "orphan", 300);
    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "live", 400)));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({"retain": {"trashFor": "0s"}}))], json!({})));
    wait_for_state(&fleet, "a", RetainState::Swept);
    run_cycles_until(&fleet, "a", || count_trashed(&fleet, "orphan") < 120);

    let stopped_agent = fleet.shard_status("p-").agent;
    fleet.agents.remove("a");
    // An agent with nothing new to say writes no status, so the stored one is made to seem out of date.
    let name = gleaner_crds::names::shard_name("p", "pieces", "a");
    let patch = json!({"status": {"observedGeneration": 0}}).to_string();
    fleet.kubectl(&["patch", "shard", &name, "--subresource", "status", "--type", "merge", "-p", &patch]).ok();
    fleet.start_agents(&["a"]);
    wait_until("the new agent", || fleet.shard_status("p-").agent != stopped_agent);
    let status = wait_for_state(&fleet, "a", RetainState::Swept);
    assert!(status.held_files > 5 && fleet.events("TrashListedAgain").is_empty(), "{status:?}");
}

#[test]
fn blobs_that_are_listed_again_come_back_to_a_disk_and_to_a_bucket() {
    let mut fleet = Fleet::new(&["a"]);
    let s3 = S3::start(fleet.dir());
    let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "buckets": [s3.bucket]});
    fs::write(fleet.dir().join("agent.yaml"), config.to_string()).unwrap();
    fleet.start_agent("a", fleet.agent_command("a").arg("--store-anonymous-writes"));
    let first_blobs = |count| listing((0..count).map(|seed| ("a", sha256(&blob(seed, 100)))));
    let source = StaticServer::start(first_blobs(60));
    let _leader = fleet.start_controller(&[&source.source_flag()]);

    for store in [json!({"port": 0}), json!({"port": 0, "bucket": "test"})] {
        let retain = json!({"trashFor": "0s", "falsePositivePercent": 1});
        let shard = shard(json!({"directory": null, "store": store, "retain": retain}));
        let generation = fleet.shard_status("p-").observed_generation.max(0);
        fleet.apply(&policy("p", &[shard], json!({"suspend": true})));
        let status = wait_for("the store", || {
            let status = fleet.shard_status("p-");
            if status.observed_generation > generation { status.details.store } else { None }
        });
        let client = Client::new(&format!("http://{}", status.address), None);
        wait_eq(|| client.status("GET", "/_gleaner/ready"), 200);
        let paths: Vec<String> = (0..100).map(|seed| client.add(&blob(seed, 100))).collect();
        let count_readable = |paths: &[String]| paths.iter().filter(|path| client.get(path).is_some()).count();

        source.set_body(first_blobs(60));
        fleet.patch("gcpolicy", "p", &json!({"spec": {"suspend": false}}));
        run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files > 30);
        source.set_body(first_blobs(80));
        run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files < 5);
        assert_eq!(count_readable(&paths[..80]), 80, "{store}");
        assert!(count_readable(&paths[80..]) < 5, "{store}");
    }
}

#[test]
fn no_listed_link_is_left_dangling() {
    let mut fleet = Fleet::new(&["a"]);
    for (prefix, count) in [("live", 200), ("target", 60), ("orphan", 30)] {
        write_files(&fleet, "a", prefix, count);
    }
    let root = fleet.path("a", "cache");
    files::write(root.join("release/deep/inside"), 0, 0);
    symlink("release", root.join("current")).unwrap();
    for number in 0..50 {
        let target = format!("{}/target-{number}", number % 10);
        let text = match number % 5 {
            0 => format!("../{target}"),
            1 => format!("/as/the/pod/mounts/it/{target}"),
            2 => format!("../../cache/./{target}"),
            3 => format!("/a/mount/of/its/folder/target-{number}"),
            _ => {
                symlink(&target, root.join(format!("hop-{number}"))).unwrap();
                format!("../hop-{number}")
            }
        };
        symlink(text, root.join(format!("9/link-{number}"))).unwrap();
    }
    symlink("loop", root.join("loop")).unwrap();
    let count_targets = |numbers: std::ops::Range<usize>| {
        numbers.filter(|n| root.join(format!("{}/target-{n}", n % 10)).exists()).count()
    };

    fleet.start_agents(&["a"]);
    let source = StaticServer::start(listing(rows("a", "live", 200).chain(rows("a", "link", 50))));
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({"retain": {"falsePositivePercent": 1}}))], json!({})));
    run_cycles_until(&fleet, "a", || count_files(&fleet, "a", "orphan") < 5 && count_targets(50..60) == 0);
    assert_eq!(count_targets(0..50), 50);
    assert!(root.join("current/deep/inside").exists());

    // A link that is made after its target was swept brings the target back.
    symlink("5/target-55", root.join("link-50")).unwrap();
    source.set_body(listing(rows("a", "live", 200).chain(rows("a", "link", 51))));
    run_cycles_until(&fleet, "a", || root.join("link-50").exists());
}

#[test]
fn a_restore_gives_folders_their_owners_and_modes_and_its_dry_run_tells_the_truth() {
    needs_root!();
    let mut fleet = Fleet::new(&["a"]);
    let root = fleet.path("a", "cache");
    for name in ["private/shared/f", "private/shared/g", "taken", "blocked/f"] {
        files::write(root.join(name), 10, 0);
    }
    let folders = [("private", 4242, 4242, 0o700), ("private/shared", 4242, 77, 0o2770)];
    for (folder, uid, gid, mode) in folders {
        chown(root.join(folder), Some(uid), Some(gid)).unwrap();
        fs::set_permissions(root.join(folder), Permissions::from_mode(mode)).unwrap();
    }
    fleet.start_agents(&["a"]);
    let source = StaticServer::start("node,key\ncount,0\n");
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 100}}))], json!({})));
    run_cycles_until(&fleet, "a", || retain_status(&fleet, "a").trash_files == 4);
    fleet.agents.remove("a");

    fs::remove_dir_all(root.join("private")).unwrap();
    fs::remove_dir(root.join("blocked")).unwrap();
    fs::write(root.join("blocked"), "a file where the folder was").unwrap();
    fs::write(root.join("taken"), "newer").unwrap();
    let restore = |arguments: &[&str]| run_agent_command(&fleet, "a", &[&["restore", "/cache"], arguments].concat());

    assert!(restore(&["--only", "/cache/private/shared/f"]).ok().contains("restored 1 files"));
    for (folder, uid, gid, mode) in folders {
        let restored = fs::metadata(root.join(folder)).unwrap();
        assert_eq!((restored.uid(), restored.gid(), restored.mode() & 0o7777), (uid, gid, mode), "{folder}");
    }
    let unmatched = restore(&["--only", "privat/**"]);
    assert!(unmatched.code == Some(1) && unmatched.stdout.contains("nothing in the trash matches"), "{unmatched:?}");
    assert_eq!(restore(&["--only", "/elsewhere/f"]).code, Some(1));
    assert!(restore(&["--only", "./private/shared/g", "--dry-run"]).ok().contains("would restore 1 files"));

    let [dry_run, real_run] = [restore(&["--dry-run"]), restore(&[])];
    for run in [dry_run, real_run] {
        assert_eq!((run.code, run.stdout.matches("its path is taken").count()), (Some(1), 2), "{run:?}");
        assert!(run.stdout.contains(" 1 files"), "{run:?}");
    }
}

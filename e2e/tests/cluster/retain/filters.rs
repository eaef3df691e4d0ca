//! Tests which filters an agent accepts, and which it refuses.

use gleaner_crds::retain::{FILTER_AGE_HEADER, RetainState};
use gleaner_e2e::cache::Client;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::wait_until;
use serde_json::{Value, json};

use super::*;

/// A filter that was downloaded from its worker, and the annotation that published it.
#[derive(Clone)]
struct PublishedFilter {
    bytes: Vec<u8>,
    publication: Value,
}

fn download(publication: &Value, ticket: Option<&str>) -> (u16, Vec<u8>) {
    Client::send(Client::new(publication["url"].as_str().unwrap(), ticket).request("GET", ""))
}

#[test]
fn a_damaged_stale_misaddressed_or_expired_filter_is_refused_and_a_sound_one_outlasts_a_restart() {
    let mut fleet = Fleet::new(&["a", "b"]);
    write_files(&fleet, "a", "live", 100);
    write_files(&fleet, "a", "orphan", 50);
    fleet.start_agents(&["a", "b"]);
    // Every sweep waits for an approval here, and the first filter has none of the live keys.
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 0}}))], json!({})));
    let source = StaticServer::start(listing([]));
    let worker = fleet.start_worker();
    let secret_flag = fleet.retain_secret_flag();
    fleet.announce_worker("w", &worker.address());
    let leader = fleet.start_controller(&[&source.source_flag(), &secret_flag]);
    wait_for_state(&fleet, "a", RetainState::NeedsApproval);
    let fetch = |node| {
        let publication = publication(&fleet, node);
        assert_eq!([None, Some("guess")].map(|ticket| download(&publication, ticket).0), [401; 2]);
        let (_, bytes) = download(&publication, publication["ticket"].as_str());
        PublishedFilter { bytes, publication }
    };
    let stale = fetch("a");
    source.set_body(listing((0..100).map(|number| ("a", format!("live-{number}")))));
    request_cycle(&fleet);
    wait_until("both to have a second filter", || {
        ["a", "b"].iter().all(|node| publication(&fleet, node)["request"].is_string())
    });
    let RetainStatus { orphans, approval, .. } = wait_for_state(&fleet, "a", RetainState::NeedsApproval);
    let sound = fetch("a");
    let misaddressed = fetch("b");
    drop(leader);
    drop(worker);

    let mut damaged = sound.clone();
    damaged.bytes[60..].fill(0);
    damaged.publication["digest"] = json!(gleaner_e2e::cache::sha256(b"what the controller saw"));
    let server = StaticServer::start("");
    server.set_header(FILTER_AGE_HEADER, "1");
    for (session, PublishedFilter { bytes, mut publication }, expected) in [
        ("one", stale, "no newer than the last"),
        ("two", misaddressed, "another shard"),
        ("three", damaged, "the digest"),
    ] {
        server.set_body(bytes);
        publication["url"] = json!(server.url);
        publication["session"] = json!(session);
        annotate(&fleet, "a", "retain-filter", &publication.to_string());
        assert_eq!(wait_for_state(&fleet, "a", RetainState::Refused).orphans, 0);
        assert!(
            fleet.shard_status("p-pieces-a").conditions.iter().any(|condition| condition.message.contains(expected)),
            "{expected}"
        );
    }

    // The worker that made the sound filter is gone, and the agent has been killed.
    annotate(&fleet, "a", "retain-filter", &sound.publication.to_string());
    fleet.agents.remove("a");
    annotate(&fleet, "a", "approve-retain", &approval.unwrap());
    // The source stays defined, or the filter would be withdrawn. It fails, so no new filter comes.
    source.set_body("");
    let _leader = fleet.start_controller(&[&source.source_flag()]);
    // If the agent comes back only after two intervals, not even an approval revives the filter.
    fleet.start_agent("a", skew_clock(&mut fleet.agent_command("a"), "+11d"));
    wait_until("the filter to be too old", || {
        fleet
            .shard_status("p-pieces-a")
            .conditions
            .iter()
            .any(|condition| condition.message.contains("two intervals old"))
    });
    assert_eq!((retain_status(&fleet, "a").state, count_files(&fleet, "a", "orphan")), (RetainState::Refused, 50));
    fleet.agents.remove("a");
    fleet.start_agents(&["a"]);
    assert_eq!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files, orphans);
    assert_eq!([count_files(&fleet, "a", "live"), count_files(&fleet, "a", "orphan")], [100, 50 - orphans as usize]);
}

#[test]
fn a_cut_listing_or_a_worker_with_another_secret_gives_no_filter_and_an_old_listing_spares_what_came_since() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 100);
    fleet.start_agents(&["a"]);
    let worker = fleet.start_worker();
    fleet.announce_worker("w", &worker.address());
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 100}}))], json!({})));
    let whole = listing((0..100).map(|number| ("a", format!("live-{number}"))));
    let source = StaticServer::start(whole.lines().take(40).collect::<Vec<_>>().join("\n"));
    let other = fleet.dir().join("other");
    std::fs::write(&other, "another").unwrap();
    let _leader = fleet.start_controller(&[&source.source_flag(), &format!("--retain-token-file={}", other.display())]);
    let fails_with =
        |words: &str| wait_until(words, || latest_cycle(&fleet).message.is_some_and(|message| message.contains(words)));
    fails_with("not signed with this worker's token");
    std::fs::write(&other, "another\nsecret").unwrap();
    request_cycle(&fleet);
    fails_with("after line 40: the listing ends without its count");
    wait_until("the policy's warning", || {
        fleet.policy_status("p").conditions.iter().any(|condition| condition.reason == "RetainFailed")
    });
    assert_eq!(publication(&fleet, "a"), Value::Null);

    source.set_header("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT");
    source.set_body(listing([]));
    request_cycle(&fleet);
    wait_for_state(&fleet, "a", RetainState::Swept);
    assert_eq!(count_files(&fleet, "a", "live"), 100);
}

//! What an agent will and will not take for a filter.

use gleaner_crds::retain::{HELD_HEADER, RetainState};
use gleaner_e2e::cache::Client;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::retain::{Page, listing};
use gleaner_e2e::wait_until;
use serde_json::{Value, json};

use super::*;

fn download(publication: &Value, ticket: Option<&str>) -> (u16, Vec<u8>) {
    Client::send(Client::new(publication["url"].as_str().unwrap(), ticket).request("GET", ""))
}

#[test]
fn a_damaged_stale_misaddressed_or_expired_filter_is_refused_and_a_sound_one_outlasts_a_restart() {
    let mut fleet = Fleet::new(&["a", "b"]);
    stock(&fleet, "a", "live", 100);
    stock(&fleet, "a", "orphan", 50);
    fleet.start_agents(&["a", "b"]);
    // Every sweep waits for an approval here, and the first filter has none of the live keys.
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 0}}))], json!({})));
    let page = Page::new(listing([]));
    let (worker, token) = (fleet.start_worker(), fleet.retain_token());
    fleet.announce_worker("w", &worker.address());
    let leader = fleet.controller(&[&page.source(), &token]);
    reaches(&fleet, "a", RetainState::NeedsApproval);
    let fetch = |node| {
        let publication = publication(&fleet, node);
        assert_eq!([None, Some("guess")].map(|ticket| download(&publication, ticket).0), [401; 2]);
        (download(&publication, publication["ticket"].as_str()).1, publication)
    };
    let stale = fetch("a");
    page.set(listing((0..100).map(|number| ("a", format!("live-{number}")))));
    request_cycle(&fleet);
    wait_until("both to have a second filter", || {
        ["a", "b"].iter().all(|node| publication(&fleet, node)["request"].is_string())
    });
    let RetainStatus { orphans, approval, .. } = reaches(&fleet, "a", RetainState::NeedsApproval);
    let (sound, misaddressed) = (fetch("a"), fetch("b"));
    drop((leader, worker));

    let mut damaged = sound.clone();
    damaged.0[60..].fill(0);
    damaged.1["digest"] = json!(gleaner_e2e::cache::sha256(b"what the controller saw"));
    let server = Page::new("");
    server.set_header(HELD_HEADER, "1");
    for (session, (bytes, mut publication), expected) in [
        ("one", stale, "no newer than the last"),
        ("two", misaddressed, "another shard"),
        ("three", damaged, "the digest"),
    ] {
        server.set(bytes);
        (publication["url"], publication["session"]) = (json!(server.url), json!(session));
        annotate(&fleet, "a", "retain-filter", &publication.to_string());
        assert_eq!(reaches(&fleet, "a", RetainState::Refused).orphans, 0);
        assert!(
            fleet.shard("p-pieces-a").conditions.iter().any(|condition| condition.message.contains(expected)),
            "{expected}"
        );
    }

    // The worker that made the sound one is gone, and the agent has been killed.
    annotate(&fleet, "a", "retain-filter", &sound.1.to_string());
    fleet.agents.remove("a");
    annotate(&fleet, "a", "approve-retain", &approval.unwrap());
    let _leader = fleet.controller(&[]);
    // If it comes back only after two intervals, not even an approval revives the filter.
    fleet.start_agent("a", skewed(&mut fleet.agent_command("a"), "+11d"));
    wait_until("the filter to be too old", || {
        fleet.shard("p-pieces-a").conditions.iter().any(|condition| condition.message.contains("two intervals old"))
    });
    assert_eq!((status(&fleet, "a").state, count(&fleet, "a", "orphan")), (RetainState::Refused, 50));
    fleet.agents.remove("a");
    fleet.start_agents(&["a"]);
    assert_eq!(reaches(&fleet, "a", RetainState::Swept).trash_files, orphans);
    assert_eq!([count(&fleet, "a", "live"), count(&fleet, "a", "orphan")], [100, 50 - orphans as usize]);
}

#[test]
fn a_cut_listing_or_a_worker_with_another_token_gives_no_filter_and_an_old_listing_spares_what_came_since() {
    let mut fleet = Fleet::new(&["a"]);
    stock(&fleet, "a", "live", 100);
    fleet.start_agents(&["a"]);
    let worker = fleet.start_worker();
    fleet.announce_worker("w", &worker.address());
    fleet.apply(&policy("p", &[shard(json!({"retain": {"maxRemovePercent": 100}}))], json!({})));
    let whole = listing((0..100).map(|number| ("a", format!("live-{number}"))));
    let page = Page::new(whole.lines().take(40).collect::<Vec<_>>().join("\n"));
    let other = fleet.dir().join("other");
    std::fs::write(&other, "another").unwrap();
    let _leader = fleet.controller(&[&page.source(), &format!("--retain-token-file={}", other.display())]);
    let fails_with =
        |words: &str| wait_until(words, || cycle(&fleet).message.is_some_and(|message| message.contains(words)));
    fails_with("not signed with this worker's token");
    std::fs::write(&other, "another\nsecret").unwrap();
    request_cycle(&fleet);
    fails_with("after line 40: the listing ends without its count");
    wait_until("the policy's warning", || {
        fleet.policy("p").conditions.iter().any(|condition| condition.reason == "RetainFailed")
    });
    assert_eq!(publication(&fleet, "a"), Value::Null);

    page.set_header("last-modified", "Thu, 01 Jan 2026 00:00:00 GMT");
    page.set(listing([]));
    request_cycle(&fleet);
    reaches(&fleet, "a", RetainState::Swept);
    assert_eq!(count(&fleet, "a", "live"), 100);
}

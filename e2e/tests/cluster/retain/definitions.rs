//! Tests that a filter is bound to its source's definition, and what a publication says of its listing.

use gleaner_crds::retain::RetainState;
use gleaner_e2e::fleet::{Fleet, policy};
use gleaner_e2e::retain::{StaticServer, listing};
use gleaner_e2e::{wait_eq, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::*;

fn live_rows(count: usize) -> impl Iterator<Item = (&'static str, String)> {
    (0..count).map(|number| ("a", format!("live-{number}")))
}

#[test]
fn a_corrected_source_voids_the_old_filter_although_its_worker_lives_and_the_dry_run_ends_at_once() {
    let mut fleet = Fleet::new(&["a"]);
    write_files(&fleet, "a", "live", 100);
    write_files(&fleet, "a", "orphan", 20);
    fleet.start_agents(&["a"]);
    let worker = fleet.start_worker();
    fleet.announce_worker("w", &worker.address());
    let secret_flag = fleet.retain_secret_flag();
    fleet.apply(&policy("p", &[shard(json!({}))], json!({"dryRun": true})));

    let wrong_source = StaticServer::start(listing(live_rows(70)));
    let mut leader = fleet.start_controller(&[&wrong_source.source_flag(), &secret_flag]);
    wait_until("the dry run to count live files as orphans", || retain_status(&fleet, "a").orphans > 20);
    leader.stop(Signal::TERM);

    // The right source gives no listing at first, so no new filter hides the old one.
    let right_source = StaticServer::start("");
    fleet.patch("gcpolicy", "p", &json!({"spec": {"dryRun": false}}));
    let mut leader = fleet.start_controller(&[&right_source.source_flag(), &secret_flag]);
    wait_until("the agent to drop the filter and leave the dry run", || {
        assert_eq!(count_files(&fleet, "a", "live"), 100);
        fleet.shard_status("p-pieces-a").observed_generation == 2 && retain_status(&fleet, "a").session.is_none()
    });
    assert_eq!(publication(&fleet, "a"), Value::Null);

    let rows_of_gone_node = (0..30).map(|number| ("gone", format!("elsewhere-{number}")));
    right_source.set_body(listing(live_rows(100).chain(rows_of_gone_node)));
    request_cycle(&fleet);
    assert!(wait_for_state(&fleet, "a", RetainState::Swept).trash_files > 0);
    assert_eq!(count_files(&fleet, "a", "live"), 100);

    let sample = &publication(&fleet, "a")["sample"];
    assert_eq!(sample["keys"].as_array().unwrap().len(), 16);
    assert_eq!(sample["otherNodes"][0]["node"], "gone");
    wait_until("gleaner status", || fleet.gleaner(&["status"]).ok().contains("unusedKeys: 30 "));

    // A source that is no longer defined leaves no filter behind.
    leader.stop(Signal::TERM);
    let _leader = fleet.start_controller(&[]);
    wait_eq(|| publication(&fleet, "a"), Value::Null);
}

//! Tests a store whose jobs the controller schedules.

use std::fs;

use gleaner_e2e::cache::{Client, blob, store};
use gleaner_e2e::fleet::{Fleet, policy, readiness};
use gleaner_e2e::s3::S3;
use gleaner_e2e::{wait_eq, wait_for, wait_until};
use rustix::process::Signal;
use serde_json::json;

fn client(fleet: &Fleet, bearer_token: Option<&str>) -> Client {
    let store = wait_for("the store's address", || fleet.shard_status("p-").details.store);
    Client::new(&format!("http://{}", store.address), bearer_token)
}

#[test]
fn a_store_is_compacted_under_tokens_and_serves_through_edits_and_without_a_controller() {
    let mut fleet = Fleet::new(&["a"]);
    let mut controller = fleet.start_controller(&[]);
    fs::write(fleet.dir().join("token"), "secret").unwrap();
    fleet.start_agent("a", fleet.agent_command("a").arg("--store-token-file").arg(fleet.dir().join("token")));
    let apply = |emergency: i32, suspend: bool| {
        let shard = store(json!({"eviction": {"maxSize": "8Mi", "emergencyPercent": emergency}}));
        fleet.apply(&policy("p", &[shard], json!({"suspend": suspend})));
        wait_until("the edit", || {
            fleet.policy_status("p").observed_generation > 0
                && fleet.shard_status("p-").observed_generation == fleet.policy_status("p").observed_generation
        });
    };
    apply(100, true);
    wait_eq(|| readiness(&fleet.shard_status("p-").conditions), "True Suspended");
    let writer = client(&fleet, Some("secret"));
    let mut random = fastrand::Rng::with_seed(1);
    assert_eq!(client(&fleet, None).try_put("/key", b"").0, 401, "anonymous writes are off");
    let mut overwrite = || writer.try_put(&format!("/{}", random.u8(..250)), &blob(0, 20_000)).0;
    while overwrite() == 200 {}
    let metric = |name: &str| fleet.agents["a"].metric(name, "");
    assert_eq!(
        (overwrite(), metric("gleaner_store_copied_bytes_total")),
        (507, 0.0),
        "nothing runs while it is suspended"
    );
    wait_until("the warning", || {
        fleet.shard_status("p-").conditions.iter().any(|condition| condition.reason == "WritesRefused")
    });

    // The survey's figure is what the job then frees.
    let promised = fleet.shard_status("p-").next_job.unwrap().free_bytes;
    apply(100, false);
    wait_eq(|| (fleet.shard_status("p-").reclaimed_bytes, fleet.shard_status("p-").next_job), (promised, None));
    assert!(promised > 400_000 && fleet.worked_under_tokens());
    assert_eq!(overwrite(), 200, "the same port and the same connection");

    apply(99, false);
    controller.stop(Signal::KILL);
    for _ in 0..1000 {
        assert_eq!(overwrite(), 200);
    }
    assert!(metric("gleaner_shard_emergency_jobs_total") > 0.0);
    assert_eq!(
        (metric("gleaner_shard_evicted_entries_total"), metric("gleaner_shard_evicted_while_protected_total")),
        (0.0, 0.0)
    );

    let _controller = fleet.start_controller(&[]);
    fleet.kubectl(&["delete", "gcpolicy", "p"]).ok();
    wait_eq(|| writer.status("GET", "/1"), 0);
    apply(100, false);
    assert_eq!(client(&fleet, None).get("/1"), Some(blob(0, 20_000)), "deleting the policy deleted no data");
}

#[test]
fn a_bucket_is_evicted_from_under_tokens() {
    let mut fleet = Fleet::new(&["a"]);
    let _controller = fleet.start_controller(&[]);
    let s3 = S3::start(fleet.dir());
    let config = json!({"apiVersion": "gleaner.dev/v1alpha1", "kind": "AgentConfig", "buckets": [s3.bucket]});
    fs::write(fleet.dir().join("agent.yaml"), config.to_string()).unwrap();
    fleet.start_agent("a", fleet.agent_command("a").arg("--store-anonymous-writes"));
    let shard = store(json!({"path": null, "store": {"bucket": "test"}, "eviction": {"minAge": "0s", "maxAge": "1s"}}));
    fleet.apply(&policy("p", &[shard], json!({"scheduling": {"mode": "Observe"}})));
    wait_eq(|| readiness(&fleet.shard_status("p-").conditions), "True Observing");
    let client = client(&fleet, None);
    for seed in 0..10 {
        client.add(&blob(seed, 1000));
    }
    wait_eq(|| fleet.agents["a"].wait_for_metric("gleaner_shard_reclaimable_bytes", ""), 10_120.0);
    assert_eq!(s3.objects().len(), 11);

    fleet.patch("gcpolicy", "p", &json!({"spec": {"scheduling": {"mode": "Targeted"}}}));
    wait_eq(|| (fleet.shard_status("p-").reclaimed_bytes, s3.objects().len()), (10_120, 1));
    assert!(fleet.worked_under_tokens());
}

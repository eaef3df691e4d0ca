//! A whole worker with a real directory driver and no cluster. Each test plays the controller.

use std::path::PathBuf;
use std::sync::Mutex;

use gleaner_crds::CacheShard;
use gleaner_crds::grant::{Grant, Stage, Token};
use gleaner_crds::shard::{CacheShardStatus, Outcome};
use gleaner_e2e::{RUNTIME, files, wait_for, wait_until};
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::factory::DriverFactory;
use crate::host::Host;
use crate::run::api_server::Event;
use crate::run::metrics::Metrics;
use crate::run::testing::{FakeApiServer, assignment, shard};

const AGENT: &str = "this-process";
const TOKEN_ID: i64 = 7;

/// A running worker whose cache holds one expired file.
struct Fixture {
    host_root: TempDir,
    node: Arc<NodeContext>,
    worker: WorkerHandle,
    events: Arc<Mutex<Vec<Event>>>,
    registry: Registry,
    epoch: i64,
}

/// A shard that evicts by age. Its disk is never hot or in an emergency, whatever else the machine is doing.
fn evicting_shard(edits: Value) -> CacheShard {
    let mut spec = json!({
        "eviction": {"minAge": "0s", "maxAge": "7d", "emergencyPercent": 100},
        "hotWhen": {"latencyMilliseconds": 0, "queueDepth": 0, "stallPercent": 0},
    });
    gleaner_e2e::fleet::merge(&mut spec, edits);
    shard(spec)
}

impl Fixture {
    fn start(edits: Value) -> Self {
        let host_root = tempfile::tempdir().unwrap();
        files::write(host_root.path().join("cache/old"), 4096, 30);
        let api_server = FakeApiServer::default();
        let events = api_server.events.clone();
        let host = Host::unrestricted(host_root.path());
        let mut registry = Registry::default();
        let node = Arc::new(NodeContext {
            identity: AGENT.into(),
            factory: DriverFactory {
                host: Arc::new(host),
                config: Default::default(),
                stores: Arc::default(),
                trim_socket: None,
                runtime: RUNTIME.handle().clone(),
                shortlist_bytes: 1 << 20,
            },
            grants: Default::default(),
            emergency_slot: Default::default(),
            api_server: Box::new(api_server),
            metrics: Metrics::register(&mut registry),
            survey_interval: Duration::from_secs(1),
        });
        let worker = spawn(node.clone(), assignment(evicting_shard(edits))).unwrap();
        Self { host_root, node, worker, events, registry, epoch: 0 }
    }

    fn old_file(&self) -> PathBuf {
        self.host_root.path().join("cache/old")
    }

    fn status(&self) -> CacheShardStatus {
        self.worker.statuses.borrow().status.clone()
    }

    fn survey_count(&self) -> f64 {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).unwrap();
        let series = text.lines().find(|line| line.contains("shard_surveys_total{"));
        series.map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
    }

    /// A job comes before a survey, so one more survey shows that the worker has had its chance to run one.
    fn await_another_survey(&self) {
        let surveys = self.survey_count();
        wait_until("another survey", || self.survey_count() > surveys);
    }

    /// Has the agent read a Lease with the shard's token at `stage`.
    fn grant(&mut self, stage: Stage) {
        self.epoch += 1;
        let token = Token { id: TOKEN_ID, tokens: 1, policy: String::new(), generation: 1, stage };
        let grant = Grant { epoch: self.epoch, shards: [("s".into(), token)].into() };
        let lease = grant.to_lease("a", Duration::from_secs(3600), jiff::Timestamp::now());
        self.node.grants.record(Some(&lease), Instant::now());
    }

    fn offer_and_await_claim(&mut self) {
        wait_until("the shard to ask for a token", || self.status().next_job.is_some());
        self.grant(Stage::Offered);
        let claim = wait_for("the claim", || self.status().claim);
        assert_eq!((claim.token, claim.outcome), (TOKEN_ID, None));
    }

    fn await_outcome(&self) -> Outcome {
        wait_for("the token to come back", || self.status().claim?.outcome)
    }

    fn await_ready_reason(&self, reason: &str) {
        wait_until(reason, || self.status().conditions.first().is_some_and(|ready| ready.reason == reason));
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.worker.inbox.close();
        let _ = RUNTIME.block_on(&mut self.worker.ended);
    }
}

#[test]
fn with_no_token_and_no_emergency_nothing_is_removed() {
    let fixture = Fixture::start(json!({}));
    wait_until("the first survey", || fixture.status().is_surveyed());
    fixture.await_another_survey();
    assert!(fixture.old_file().exists());
    assert!(fixture.status().next_job.is_some());
}

#[test]
fn a_file_is_removed_only_after_the_token_is_confirmed_and_the_token_then_comes_back() {
    let mut fixture = Fixture::start(json!({}));
    fixture.offer_and_await_claim();
    assert!(fixture.old_file().exists());

    fixture.grant(Stage::Confirmed { agent: AGENT.into() });
    assert_eq!(fixture.await_outcome(), Outcome::Finished);
    assert!(!fixture.old_file().exists());
    assert!(fixture.status().reclaimed_bytes > 0);
    assert_eq!(fixture.status().active_jobs, 0);
}

#[test]
fn a_token_that_is_revoked_or_confirmed_to_another_process_removes_nothing() {
    for stage in [Stage::Confirmed { agent: "another-process".into() }, Stage::Revoked { agent: AGENT.into() }] {
        let mut fixture = Fixture::start(json!({}));
        fixture.offer_and_await_claim();
        fixture.grant(stage);
        assert_eq!(fixture.await_outcome(), Outcome::Interrupted);
        assert!(fixture.old_file().exists());
    }
}

#[test]
fn an_edit_between_the_claim_and_its_confirmation_removes_nothing() {
    let mut fixture = Fixture::start(json!({}));
    fixture.offer_and_await_claim();
    let mut pinned = evicting_shard(json!({"eviction": {"pinned": ["old"]}}));
    pinned.metadata.generation = Some(2);
    fixture.worker.inbox.update(assignment(pinned));
    fixture.grant(Stage::Confirmed { agent: AGENT.into() });

    assert_eq!(fixture.await_outcome(), Outcome::Interrupted);
    fixture.await_ready_reason("NothingToReclaim");
    assert!(fixture.old_file().exists());
}

#[test]
fn a_shard_that_loses_its_path_or_its_policy_after_the_claim_removes_nothing_and_says_why() {
    let allowed = assignment(evicting_shard(json!({})));
    let problem = |reason| Some(Problem::new(reason, "a cause"));
    for (stopped, reason) in [
        (Assignment { overlap: problem(Reason::PathOverlap), ..allowed.clone() }, "PathOverlap"),
        (Assignment { no_jobs: problem(Reason::PolicyMissing), ..allowed.clone() }, "PolicyMissing"),
    ] {
        let mut fixture = Fixture::start(json!({}));
        fixture.offer_and_await_claim();
        fixture.worker.inbox.update(stopped);
        fixture.grant(Stage::Confirmed { agent: AGENT.into() });

        assert_eq!(fixture.await_outcome(), Outcome::Interrupted);
        fixture.await_ready_reason(reason);
        assert!(fixture.old_file().exists());
        assert_eq!(fixture.node.factory.host.held_paths.is_held_by("s"), reason != "PathOverlap");
    }
}

#[test]
fn a_dry_run_takes_its_token_reports_and_removes_nothing() {
    let mut fixture = Fixture::start(json!({"dryRun": true}));
    fixture.offer_and_await_claim();
    fixture.grant(Stage::Confirmed { agent: AGENT.into() });
    assert_eq!(fixture.await_outcome(), Outcome::Finished);
    assert!(fixture.old_file().exists());
    assert!(fixture.events.lock().unwrap().iter().any(|event| event.reason == "DryRun"));
    assert_eq!(fixture.status().next_job, None);
}

#[test]
fn an_emergency_job_needs_no_token_but_waits_for_the_node_s_other_one_and_says_so() {
    let fixture = Fixture::start(json!({}));
    let other_shard_s_job = fixture.node.emergency_slot.try_take().unwrap();
    let mut full = evicting_shard(json!({"eviction": {"emergencyPercent": 0}}));
    full.metadata.generation = Some(2);
    fixture.worker.inbox.update(assignment(full));

    wait_until("the edit to be surveyed", || {
        let status = fixture.status();
        status.observed_generation == 2 && status.is_surveyed()
    });
    fixture.await_another_survey();
    assert!(fixture.old_file().exists());

    drop(other_shard_s_job);
    wait_until("the file to go", || !fixture.old_file().exists());
    wait_until("the Event", || fixture.events.lock().unwrap().iter().any(|event| event.reason == "Emergency"));
}

#[test]
fn a_stalled_shard_returns_its_token_and_recovers_by_itself() {
    let mut fixture = Fixture::start(json!({"path": "/not-yet"}));
    fixture.await_ready_reason("PathMissing");
    fixture.grant(Stage::Offered);
    assert_eq!(fixture.await_outcome(), Outcome::Failed);

    std::fs::create_dir(fixture.host_root.path().join("not-yet")).unwrap();
    fixture.await_ready_reason("NothingToReclaim");
}

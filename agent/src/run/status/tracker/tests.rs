use gleaner_crds::names;
use gleaner_crds::shard::{DriverStatus, NextJob, StoreStatus, TrimProgress};
use serde_json::json;

use super::*;
use crate::run::testing::shard;

/// A tracker with its shard, and a clock that moves only when a test moves it.
struct Fixture {
    tracker: StatusTracker,
    shard: CacheShard,
    now: Instant,
}

impl Fixture {
    fn new(shard: CacheShard) -> Self {
        let now = Instant::now();
        Self { tracker: StatusTracker::new("agent-1", &shard, now), shard, now }
    }

    fn show(&mut self, view: ShardView<'_>) -> Update {
        self.tracker.update(&self.shard, &view, self.now, Timestamp::UNIX_EPOCH)
    }

    fn show_report(&mut self, report: &Report) -> Update {
        self.show(ShardView::Surveyed { report, is_outdated: false, load: DiskLoad::default() })
    }

    fn show_outdated(&mut self, report: &Report) -> Update {
        self.show(ShardView::Surveyed { report, is_outdated: true, load: DiskLoad::default() })
    }

    fn stall(&mut self, holds_path: bool) -> Update {
        self.show(ShardView::Stalled { problem: &Problem::new(Reason::PathMissing, "gone"), holds_path })
    }

    fn ready_reason(&self) -> &str {
        &self.tracker.status.conditions[0].reason
    }

    fn asks_for_token(&self) -> bool {
        self.tracker.status.next_job.is_some()
    }

    fn event_messages(&mut self) -> Vec<String> {
        self.tracker.take_events().into_iter().map(|event| event.message).collect()
    }
}

fn work(reclaimable: u64) -> Report {
    Report { reclaimable: Bytes(reclaimable), next_job: Some(NextJob::default()), ..Report::default() }
}

#[test]
fn a_first_survey_is_announced_only_if_it_is_slow() {
    let mut fixture = Fixture::new(shard(json!({})));
    let opened_at = fixture.now;
    let surveying = || ShardView::FirstSurvey { opened_at, load: DiskLoad::default() };
    assert_eq!(fixture.show(surveying()), Update::NothingToSay);
    fixture.now += ANNOUNCE_SURVEY_AFTER * 2;
    assert_eq!(fixture.show(surveying()), Update::Write);
    assert_eq!(fixture.ready_reason(), "Surveying");
    assert_eq!(fixture.show(surveying()), Update::NothingToSay);
}

#[test]
fn each_stage_of_a_token_is_written_at_once_and_progress_is_not() {
    let mut fixture = Fixture::new(shard(json!({})));
    assert_eq!(fixture.show_report(&work(100)), Update::Write);
    assert_eq!(fixture.ready_reason(), "WaitingForToken");

    fixture.tracker.claim_token(7, Duration::from_secs(4));
    assert_eq!(fixture.show_report(&work(100)), Update::Write);
    fixture.tracker.job_started();
    assert_eq!(fixture.show_report(&work(100)), Update::Write);
    assert_eq!(fixture.ready_reason(), "Working");

    fixture.tracker.step_ended(WorkDone { freed: 60, removed: 1, ..WorkDone::default() });
    assert_eq!(fixture.show_report(&work(40)), Update::Keep);
    assert_eq!(fixture.tracker.status.reclaimed_bytes, 60);

    fixture.tracker.job_ended();
    fixture.tracker.return_token(7, Outcome::Finished);
    assert_eq!(fixture.show_report(&work(40)), Update::Write);
    assert_eq!(fixture.tracker.heartbeat_interval(), None);
}

#[test]
fn a_new_process_keeps_the_running_total_and_drops_the_old_claim() {
    let mut stored = shard(json!({}));
    let claim = Some(Claim { token: 7, heartbeat: 3, outcome: None });
    stored.status =
        Some(CacheShardStatus { agent: "old".into(), claim, active_jobs: 1, reclaimed_bytes: 5, ..Default::default() });
    let status = Fixture::new(stored).tracker.status;
    assert_eq!((status.claim, status.active_jobs, status.reclaimed_bytes), (None, 0, 5));
}

#[test]
fn an_outdated_survey_keeps_its_job_on_show_until_a_token_is_answered() {
    let mut fixture = Fixture::new(shard(json!({})));
    fixture.show_report(&work(100));
    assert_eq!(fixture.show_outdated(&Report::default()), Update::Keep);
    assert!(fixture.asks_for_token());

    fixture.tracker.return_token(7, Outcome::Interrupted);
    fixture.show_outdated(&work(100));
    assert!(!fixture.asks_for_token());
}

#[test]
fn a_dry_run_asks_again_only_after_a_while_and_for_different_work() {
    let mut fixture = Fixture::new(shard(json!({"dryRun": true})));
    fixture.tracker.dry_run_ended(Bytes(100), fixture.now);
    fixture.show_report(&work(200));
    assert!(!fixture.asks_for_token());
    fixture.now += DRY_RUN_GAP;
    fixture.show_report(&work(100));
    assert!(!fixture.asks_for_token());
    fixture.show_report(&work(200));
    assert!(fixture.asks_for_token());
}

#[test]
fn a_run_request_is_taken_once_and_is_handled_when_no_work_is_left() {
    let mut requested = shard(json!({}));
    requested.metadata.annotations = Some([(names::RUN_NOW.into(), "before".into())].into());
    let mut fixture = Fixture::new(requested);
    assert!(!fixture.tracker.take_run_request(&fixture.shard), "it is older than the shard");

    fixture.shard.metadata.annotations = Some([(names::RUN_NOW.into(), "after".into())].into());
    assert!(fixture.tracker.take_run_request(&fixture.shard));
    assert!(!fixture.tracker.take_run_request(&fixture.shard));
    fixture.show_report(&work(100));
    assert_eq!(fixture.tracker.status.handled_run_request.as_deref(), Some("before"));
    fixture.show_report(&Report::default());
    assert_eq!(fixture.tracker.status.handled_run_request.as_deref(), Some("after"));
}

#[test]
fn reclaimed_events_sum_up_the_work_at_a_bounded_rate() {
    let mut fixture = Fixture::new(shard(json!({})));
    let remove_one = |fixture: &mut Fixture| {
        fixture.tracker.step_ended(WorkDone { freed: 1 << 20, removed: 1, ..WorkDone::default() });
        fixture.show_report(&Report::default());
        fixture.event_messages()
    };
    assert_eq!(remove_one(&mut fixture), [format!("reclaimed {} from 1 entries", Bytes(1 << 20))]);
    assert!(remove_one(&mut fixture).is_empty());
    fixture.now += RECLAIMED_EVENT_GAP * 2;
    assert_eq!(remove_one(&mut fixture), [format!("reclaimed {} from 2 entries", Bytes(2 << 20))]);
}

#[test]
fn moving_to_the_trash_is_not_announced_as_reclaiming() {
    let mut fixture = Fixture::new(shard(json!({})));
    fixture.tracker.step_ended(WorkDone { removed: 3, trashed: 3, ..WorkDone::default() });
    fixture.show_report(&Report::default());
    assert_eq!(fixture.event_messages(), ["moved 3 orphans to the trash"]);
}

#[test]
fn a_stall_is_an_event_once_and_holds_the_path_only_if_the_shard_does() {
    let mut fixture = Fixture::new(shard(json!({})));
    fixture.stall(true);
    assert_eq!(fixture.event_messages(), ["gone"]);
    assert_eq!(fixture.tracker.status.held_path.as_deref(), Some("/cache"));
    assert_eq!(fixture.stall(false), Update::Write);
    assert!(fixture.event_messages().is_empty());
    assert_eq!(fixture.tracker.status.held_path, None);
}

#[test]
fn a_stalled_trim_keeps_its_progress_and_the_path_that_it_is_for() {
    let mut fixture = Fixture::new(shard(json!({"directory": null, "trim": {}})));
    let trim = Some(TrimProgress { offset_bytes: Some(4096), ..TrimProgress::default() });
    fixture.show_report(&Report { details: DriverStatus { trim, ..DriverStatus::default() }, ..work(100) });
    fixture.stall(false);
    assert_eq!(fixture.tracker.status.details.trim, trim);
    assert_eq!(fixture.tracker.status.held_path.as_deref(), Some("/cache"));
    assert!(!fixture.asks_for_token());
}

#[test]
fn a_stalled_store_stays_in_its_pool_while_it_is_a_store() {
    let mut fixture = Fixture::new(shard(json!({"directory": null, "store": {}})));
    let details = DriverStatus { store: Some(StoreStatus::default()), ..DriverStatus::default() };
    fixture.show_report(&Report { details, ..Report::default() });
    fixture.stall(false);
    assert!(fixture.tracker.status.details.store.is_some());
    fixture.shard = shard(json!({}));
    fixture.stall(false);
    assert!(fixture.tracker.status.details.store.is_none());
}

#[test]
fn a_late_write_that_overwrote_a_newer_one_is_corrected() {
    let mut fixture = Fixture::new(shard(json!({})));
    fixture.show_report(&work(100));
    fixture.shard.status = Some(fixture.tracker.status.clone());
    assert_eq!(fixture.show_report(&Report::default()), Update::Write);
    assert_eq!(fixture.show_report(&Report::default()), Update::Keep);
    fixture.now += WATCH_DELAY * 2;
    assert_eq!(fixture.show_report(&Report::default()), Update::Write);
}

#[test]
fn the_ready_reason_says_why_a_shard_with_work_is_not_working() {
    for (spec, pressure, reason) in [
        (json!({"suspend": true, "observe": true}), 90.0, "Suspended"),
        (json!({"observe": true, "dryRun": true}), 90.0, "Observing"),
        (json!({"dryRun": true}), 90.0, "DryRun"),
        (json!({}), 80.0, "Hot"),
        (json!({}), 79.0, "WaitingForToken"),
    ] {
        let mut fixture = Fixture::new(shard(spec));
        let load = DiskLoad { pressure: Some(pressure), ..DiskLoad::default() };
        fixture.show(ShardView::Surveyed { report: &work(100), is_outdated: false, load });
        assert_eq!(fixture.ready_reason(), reason);
    }
}

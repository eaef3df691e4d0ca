//! Works out what a shard's status should say, whether to write it, and which Events go with it.
//!
//! Nothing here reads a clock or does I/O.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use gleaner_crds::conditions::{self, Health, Problem, READY, RECONCILING, Reason};
use gleaner_crds::shard::{CacheShardStatus, Claim, Display, DriverConfig, Filesystem, HOT_PERCENT, Outcome};
use gleaner_crds::{Bytes, CacheShard};
use jiff::Timestamp;

use super::significance::is_worth_writing;
use super::view::{DiskLoad, ShardView};
use crate::driver::{Report, WorkDone};
use crate::run::api_server::Event;

/// A first survey is announced once it has taken this long. To announce a shorter one would only cost a write.
const ANNOUNCE_SURVEY_AFTER: Duration = Duration::from_secs(1);
/// By this time after a write, the watch has brought the written status back.
const WATCH_DELAY: Duration = Duration::from_secs(15);
/// The shortest time between `Reclaimed` Events. Work may end every few seconds, on thousands of nodes.
const RECLAIMED_EVENT_GAP: Duration = Duration::from_secs(600);
/// A dry run asks for another token only after this long, and only if the amount to reclaim has changed.
const DRY_RUN_GAP: Duration = Duration::from_secs(600);

/// What to do with the status after [`StatusTracker::update`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    /// The first survey has only just begun, and the status is as it was.
    NothingToSay,
    /// The status is up to date, but has not changed enough for a write of its own.
    Keep,
    Write,
}

/// One shard's status, and the history that decides what it says next.
pub struct StatusTracker {
    status: CacheShardStatus,
    /// The status that was last handed to the writer. At the start, it is the one found in the API server.
    last_sent: CacheShardStatus,
    last_sent_at: Instant,
    /// Events that have not been recorded yet.
    events: Vec<Event>,
    /// Set from the claim of a token until its return.
    heartbeat_interval: Option<Duration>,
    /// The latest run request that the driver has been told of. It counts as handled once no work is left.
    run_request: Option<String>,
    last_dry_run: Option<DryRun>,
    /// Whether the agent is running jobs on this shard without a token.
    in_emergency: bool,
    /// Since when the shard has had work and no job.
    waiting_since: Option<Instant>,
    /// What jobs have done since the last `Reclaimed` Event.
    unannounced: WorkDone,
    last_reclaimed_event_at: Option<Instant>,
}

/// A token that a dry run has taken and returned.
#[derive(Clone, Copy)]
struct DryRun {
    reclaimable: Bytes,
    at: Instant,
}

impl StatusTracker {
    /// Starts from the stored status, less the claim and the job of any earlier agent process.
    pub fn new(agent: &str, shard: &CacheShard, now: Instant) -> Self {
        let stored = shard.status.clone().unwrap_or_default();
        let mut status = CacheShardStatus { agent: agent.into(), claim: None, active_jobs: 0, ..stored.clone() };
        // No agent has seen this shard yet, so a run request on it is from before it existed, and was not meant for it.
        if stored.agent.is_empty() {
            status.handled_run_request = shard.run_request();
        }
        Self {
            run_request: status.handled_run_request.clone(),
            status,
            last_sent: stored,
            last_sent_at: now,
            events: Vec::new(),
            heartbeat_interval: None,
            last_dry_run: None,
            in_emergency: false,
            waiting_since: None,
            unannounced: WorkDone::default(),
            last_reclaimed_event_at: None,
        }
    }

    pub fn status(&self) -> &CacheShardStatus {
        &self.status
    }

    pub fn heartbeat_interval(&self) -> Option<Duration> {
        self.heartbeat_interval
    }

    pub fn time_waiting(&self, now: Instant) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// The id of the token that this process last answered. The status's `claim` holds any answer, a refusal too.
    pub fn answered_token(&self) -> Option<i64> {
        self.status.claim.as_ref().map(|claim| claim.token)
    }

    pub fn spec_edited(&mut self) {
        self.last_dry_run = None;
    }

    /// Returns true once for each new value of the shard's run-now annotations.
    pub fn take_run_request(&mut self, shard: &CacheShard) -> bool {
        let request = shard.run_request();
        if request.is_none() || request == self.run_request {
            return false;
        }
        self.run_request = request;
        self.last_dry_run = None;
        true
    }

    /// Asks the controller to confirm an offered token to this process.
    pub fn claim_token(&mut self, token: i64, heartbeat_interval: Duration) {
        self.status.claim = Some(Claim { token, heartbeat: 0, outcome: None });
        self.heartbeat_interval = Some(heartbeat_interval);
    }

    /// Gives a token back, whether or not it was claimed. Its job must have stopped.
    pub fn return_token(&mut self, token: i64, outcome: Outcome) {
        self.status.claim = Some(Claim { token, heartbeat: 0, outcome: Some(outcome) });
        self.heartbeat_interval = None;
    }

    pub fn set_emergency(&mut self, in_emergency: bool) {
        self.in_emergency = in_emergency;
    }

    /// Records that a dry run was given a token, and would have reclaimed this much.
    pub fn dry_run_ended(&mut self, reclaimable: Bytes, now: Instant) {
        self.last_dry_run = Some(DryRun { reclaimable, at: now });
        self.events.push(Event::normal("DryRun", format!("would reclaim {reclaimable}")));
    }

    pub fn job_started(&mut self) {
        self.status.active_jobs = 1;
    }

    pub fn step_ended(&mut self, done: WorkDone) {
        self.unannounced += done;
        self.status.reclaimed_bytes = self.status.reclaimed_bytes.saturating_add(Bytes(done.freed).to_api());
        if done.evicted_while_protected > 0 {
            self.events.push(Event::warning("EvictedWhileProtected", "a file was removed although it was protected"));
        }
    }

    pub fn job_ended(&mut self) {
        self.status.active_jobs = 0;
    }

    /// Records that a job has left nothing to do.
    pub fn work_completed(&mut self, wall_time: Timestamp) {
        self.status.last_completion_time = Some(conditions::to_api_time(wall_time));
    }

    /// Brings the status up to date with `view`. `wall_time` is only for the conditions' transition times.
    pub fn update(&mut self, shard: &CacheShard, view: &ShardView<'_>, now: Instant, wall_time: Timestamp) -> Update {
        let generation = shard.metadata.generation.unwrap_or(0);
        let mut warnings = Vec::new();
        let health = match *view {
            ShardView::FirstSurvey { opened_at, .. } => {
                let has_unsent_answer = self.status.claim.is_some() && self.status.claim != self.last_sent.claim;
                let is_slow = now - opened_at > ANNOUNCE_SURVEY_AFTER;
                let should_announce = is_slow && self.last_sent.observed_generation != generation;
                if !has_unsent_answer && !should_announce {
                    return Update::NothingToSay;
                }
                self.status.next_job = None;
                Health::reconciling(Reason::Surveying, "the first survey is under way")
            }
            ShardView::Surveyed { report, is_outdated, load } => {
                self.show_report(report);
                self.show_load(load);
                self.withhold_next_job(report, is_outdated, now);
                if self.status.next_job.is_none() && !is_outdated {
                    self.status.handled_run_request.clone_from(&self.run_request);
                    self.announce_reclaimed(now);
                }
                warnings = self.warnings(report);
                surveyed_health(shard, &self.status, report)
            }
            ShardView::Stalled { problem, .. } => {
                self.show_report(&self.report_while_stalled(shard));
                Health::stalled(problem.clone())
            }
        };
        self.show_held_path(shard, view);

        let status = &mut self.status;
        status.observed_generation = generation;
        status.conditions = conditions::build(&health, &warnings, generation, &status.conditions, wall_time);
        status.display = Some(Display::from_bytes(status.used_bytes, status.reclaimable_bytes, status.reclaimed_bytes));

        if status.next_job.is_some() && status.active_jobs == 0 && shard.spec.allows_changes() {
            self.waiting_since.get_or_insert(now);
        } else {
            self.waiting_since = None;
        }
        self.decide_write(shard, now)
    }

    fn show_report(&mut self, report: &Report) {
        // The pattern has no `..`, so a field that is added to `Report` cannot be forgotten here.
        let Report {
            used,
            protected,
            reclaimable,
            unrecognized,
            next_job,
            usage,
            guarantee,
            details,
            // These become conditions.
            not_ready: _,
            warnings: _,
            unfinished: _,
            // These are only for the code that calls the driver.
            emergency: _,
            files_seen: _,
        } = report;
        let status = &mut self.status;
        status.used_bytes = used.to_api();
        status.protected_bytes = protected.to_api();
        status.reclaimable_bytes = reclaimable.to_api();
        status.unrecognized_bytes = unrecognized.to_api();
        status.next_job = *next_job;
        status.guarantee.clone_from(guarantee);
        status.details.clone_from(details);
        status.filesystem = usage.map(|usage| Filesystem {
            capacity_bytes: Bytes(usage.capacity.bytes).to_api(),
            available_bytes: Bytes(usage.available().bytes).to_api(),
        });
    }

    fn show_load(&mut self, load: DiskLoad<'_>) {
        self.status.pressure_percent = load.pressure.map(|percent| percent as i32);
        load.devices.clone_into(&mut self.status.devices);
        if let Some(job) = &mut self.status.next_job
            && let Some(job_pressure) = load.job_pressure
        {
            job.load_percent = job_pressure.ceil() as i32;
        }
    }

    /// `nextJob` is what asks the controller for a token. This takes it out where a token would be wasted.
    fn withhold_next_job(&mut self, report: &Report, is_outdated: bool, now: Instant) {
        if is_outdated {
            // A `nextJob` that has been written stays, since withdrawing it for a quick survey would cost two writes.
            // After a token has been answered, the shard waits for the new survey before it asks for another.
            let has_unsent_answer = self.status.claim != self.last_sent.claim;
            self.status.next_job = if has_unsent_answer { None } else { self.last_sent.next_job };
        }
        if let Some(dry_run) = self.last_dry_run
            && (dry_run.reclaimable == report.reclaimable || now - dry_run.at < DRY_RUN_GAP)
        {
            self.status.next_job = None;
        }
    }

    fn announce_reclaimed(&mut self, now: Instant) {
        let WorkDone { freed, removed, trashed, .. } = self.unannounced;
        let is_too_soon = self.last_reclaimed_event_at.is_some_and(|last| now - last <= RECLAIMED_EVENT_GAP);
        if is_too_soon || (freed == 0 && removed == 0) {
            return;
        }
        if trashed > 0 {
            self.events.push(Event::normal("Trashed", format!("moved {trashed} orphans to the trash")));
        }
        let deleted = removed - trashed;
        if deleted > 0 {
            self.events.push(Event::normal("Reclaimed", format!("reclaimed {} from {deleted} entries", Bytes(freed))));
        } else if freed > 0 {
            self.events.push(Event::normal("Reclaimed", format!("reclaimed {}", Bytes(freed))));
        }
        self.unannounced = WorkDone::default();
        self.last_reclaimed_event_at = Some(now);
    }

    fn warnings(&self, report: &Report) -> Vec<Problem> {
        let mut warnings = Vec::new();
        if self.in_emergency {
            let message =
                "the filesystem or the store is above emergencyPercent, so the agent is evicting without a token";
            warnings.push(Problem::new(Reason::Emergency, message));
        }
        warnings.extend_from_slice(&report.warnings);
        warnings
    }

    /// A stalled shard's sizes are unknown, but its driver's details stay. A trim's progress must outlast a restart of
    /// its helper, and a store must not leave its pool over a passing error.
    fn report_while_stalled(&self, shard: &CacheShard) -> Report {
        let mut details = self.last_sent.details.clone();
        // Peers read `store` and the controller reads `retain`, so a section that the spec no longer asks for is removed.
        if shard.spec.config.driver.store().is_none() {
            details.store = None;
        }
        if shard.spec.config.retain.is_none() {
            details.retain = None;
        }
        Report { details, ..Report::default() }
    }

    fn show_held_path(&mut self, shard: &CacheShard, view: &ShardView<'_>) {
        let config = &shard.spec.config;
        let holds_path = match view {
            ShardView::FirstSurvey { .. } | ShardView::Surveyed { .. } => true,
            ShardView::Stalled { holds_path, .. } => *holds_path,
        };
        // A stalled trim keeps `heldPath`, which says what path its stored progress is for.
        let is_trim = matches!(config.driver, DriverConfig::Trim(_));
        if holds_path {
            self.status.held_path = config.path.as_ref().map(|path| path.0.clone());
        } else if !is_trim {
            self.status.held_path = None;
        }
    }

    fn decide_write(&mut self, shard: &CacheShard, now: Instant) -> Update {
        // A write that timed out may still have landed, even after a later one. So once the watch has had time to
        // catch up, the comparison is with what the API server holds, and not with what was sent.
        let age = now - self.last_sent_at;
        let has_settled = age > WATCH_DELAY && self.heartbeat_interval.is_none();
        let written = match &shard.status {
            Some(stored) if has_settled => stored,
            _ => &self.last_sent,
        };
        if !is_worth_writing(written, &self.status, age) {
            return Update::Keep;
        }

        for condition in conditions::newly_true(&self.last_sent.conditions, &self.status.conditions) {
            if condition.type_ != READY && condition.type_ != RECONCILING {
                self.events.push(Event::warning(&condition.reason, &condition.message));
            }
        }
        self.last_sent = self.status.clone();
        self.last_sent_at = now;
        Update::Write
    }
}

/// Says what a surveyed shard is doing, or why it is doing nothing.
fn surveyed_health(shard: &CacheShard, status: &CacheShardStatus, report: &Report) -> Health {
    let would_reclaim = || format!("{} would be reclaimed", report.reclaimable);
    let has_work = status.next_job.is_some();
    let is_hot = status.pressure_percent.is_some_and(|percent| f64::from(percent) >= HOT_PERCENT);

    if let Some(problem) = &report.not_ready {
        Health::reconciling(problem.reason.clone(), &problem.message)
    } else if shard.spec.suspend {
        Health::ready(Reason::Suspended, would_reclaim())
    } else if shard.spec.observe {
        Health::ready(Reason::Observing, would_reclaim())
    } else if shard.spec.dry_run {
        Health::ready(Reason::DryRun, would_reclaim())
    } else if status.active_jobs > 0 {
        Health::ready(Reason::Working, "a job is running")
    } else if has_work && is_hot {
        Health::ready(Reason::Hot, "the disk is too busy")
    } else if has_work {
        Health::ready(Reason::WaitingForToken, "`gleaner explain NODE` says why")
    } else if report.unfinished {
        Health::ready(Reason::Surveying, "looking for what is left to do")
    } else if let Some(warning) = report.warnings.first() {
        // With nothing to do, the most useful thing for `kubectl get` to show is what is wrong.
        Health::ready(warning.reason.clone(), &warning.message)
    } else {
        Health::ready(Reason::NothingToReclaim, "within its limits")
    }
}

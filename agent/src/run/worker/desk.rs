//! A worker's paperwork: its status, its metrics and its Events.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::{self, Health, Problem, READY, RECONCILING, Reason};
use gleaner_crds::shard::{CacheShardStatus, Claim, Outcome};
use gleaner_crds::{Bytes, CacheShard};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{Resource, ResourceExt};
use tokio::sync::watch::Sender;

use super::post::View;
use crate::driver::{Report, WorkDone};
use crate::run::metrics::ShardMetrics;
use crate::run::reporter::Dispatch;
use crate::run::{Node, status};

/// A first survey that takes longer than this is announced. A shorter one would only cost a write.
const ANNOUNCE_SURVEY: Duration = Duration::from_secs(1);
/// By this time a write has come back through the watch.
const ECHO_WITHIN: Duration = Duration::from_secs(15);
/// Passes may end every few seconds, on thousands of nodes. One Event sums up those of this long.
const EVENT_GAP: Duration = Duration::from_secs(600);
/// A dry run takes another token only after this long, and only if the work has changed.
const REHEARSE_AGAIN: Duration = Duration::from_secs(600);

pub struct Desk<'a> {
    node: &'a Node,
    /// The name under which the shard holds its path.
    pub tenant: String,
    object: ObjectReference,
    metrics: Option<ShardMetrics>,
    outbox: Sender<Dispatch>,
    status: CacheShardStatus,
    /// What was last sent to be written, and when.
    sent: (CacheShardStatus, Instant),
    /// While a token is held, how often to show life.
    pulse: Option<Duration>,
    /// The run request that is being served.
    request: Option<String>,
    rehearsal: Option<(Bytes, Instant)>,
    emergency: bool,
    waiting_since: Option<Instant>,
    /// What jobs have done since the last Event that said so.
    untold: (WorkDone, Option<Instant>),
}

impl<'a> Desk<'a> {
    pub fn new(node: &'a Node, shard: &CacheShard, outbox: Sender<Dispatch>) -> Self {
        let stored = shard.status.clone().unwrap_or_default();
        let mut status =
            CacheShardStatus { agent: node.identity.clone(), claim: None, active_jobs: 0, ..stored.clone() };
        // A request from before the shard existed was not meant for it.
        if stored.agent.is_empty() {
            status.handled_run_request = shard.run_request();
        }
        let mut desk = Self {
            tenant: shard.name_any(),
            object: shard.object_ref(&()),
            metrics: None,
            request: status.handled_run_request.clone(),
            sent: (stored, Instant::now()),
            pulse: None,
            rehearsal: None,
            emergency: false,
            waiting_since: None,
            untold: Default::default(),
            node,
            outbox,
            status,
        };
        desk.edited(shard);
        desk
    }

    pub fn edited(&mut self, shard: &CacheShard) {
        self.rehearsal = None;
        if !self.metrics.as_ref().is_some_and(|metrics| metrics.are_for(shard)) {
            self.metrics = None;
            self.metrics.insert(self.node.metrics.of(shard)).show_job(None);
        }
    }

    pub fn metrics(&self) -> &ShardMetrics {
        self.metrics.as_ref().expect("set when the desk is made")
    }

    pub fn status(&self) -> &CacheShardStatus {
        &self.status
    }

    /// Whether a run has newly been asked for.
    pub fn take_request(&mut self, shard: &CacheShard) -> bool {
        let Some(request) = shard.run_request().filter(|request| Some(request) != self.request.as_ref()) else {
            return false;
        };
        (self.request, self.rehearsal) = (Some(request), None);
        true
    }

    pub fn has_answered(&self, token: i64) -> bool {
        self.status.claim.as_ref().is_some_and(|claim| claim.token == token)
    }

    pub fn claim(&mut self, token: i64, pulse: Duration) {
        (self.status.claim, self.pulse) = (Some(Claim { token, heartbeat: 0, outcome: None }), Some(pulse));
    }

    pub fn give_back(&mut self, token: i64, outcome: Outcome) {
        (self.status.claim, self.pulse) = (Some(Claim { token, heartbeat: 0, outcome: Some(outcome) }), None);
    }

    pub fn in_emergency(&self) -> bool {
        self.emergency
    }

    pub fn set_emergency(&mut self, emergency: bool) {
        self.emergency = emergency;
    }

    pub fn rehearsed(&mut self, work: &Report) {
        self.rehearsal = Some((work.reclaimable, Instant::now()));
        self.node.events.normal(&self.object, "DryRun", &format!("would reclaim {}", work.reclaimable));
    }

    pub fn job_started(&mut self, tokens: u32) {
        self.status.active_jobs = 1;
        self.metrics().show_job(Some(tokens));
    }

    pub fn stepped(&mut self, done: WorkDone) {
        self.untold.0 += done;
        self.status.reclaimed_bytes = self.status.reclaimed_bytes.saturating_add(Bytes(done.freed).to_api());
        self.metrics().count_step(done);
        if done.evicted_while_protected > 0 {
            self.node.events.warning(
                &self.object,
                "EvictedWhileProtected",
                "a file was removed although it was protected",
            );
        }
    }

    pub fn job_ended(&mut self, complete: bool) {
        self.status.active_jobs = 0;
        self.metrics().show_job(None);
        if complete {
            self.status.last_completion_time = Some(conditions::whole_seconds(jiff::Timestamp::now()));
        }
    }

    /// Brings the status up to date, and has it written if the change matters.
    pub fn publish(&mut self, shard: &CacheShard, view: Option<View<'_>>, fault: Option<&Problem>) {
        let generation = shard.metadata.generation.unwrap_or(0);
        let (health, warnings) = match (&view, fault) {
            (Some(view @ View { report: Some(report), .. }), _) => self.describe(shard, view, report),
            (Some(view), _) => {
                let answering = self.status.claim != self.sent.0.claim && self.status.claim.is_some();
                let news = self.sent.0.observed_generation != generation && view.opened.elapsed() > ANNOUNCE_SURVEY;
                if !answering && !news {
                    return;
                }
                self.status.next_job = None;
                (Health::reconciling(Reason::Surveying, "the first survey is under way"), Vec::new())
            }
            (None, Some(fault)) => {
                // A trim's progress must outlast its helper's restart, and a store's seat in its pool a passing fault.
                let store = self.sent.0.details.store.clone().filter(|_| shard.spec.config.driver.store().is_some());
                let retain = self.sent.0.details.retain.clone().filter(|_| shard.spec.config.retain.is_some());
                status::apply(
                    &mut self.status,
                    &Report {
                        details: gleaner_crds::shard::DriverStatus { trim: self.sent.0.details.trim, store, retain },
                        ..Report::default()
                    },
                );
                (Health::stalled(fault.clone()), Vec::new())
            }
            (None, None) => return,
        };
        let holds = view.is_some() || self.node.factory.host.held_paths.holds(&self.tenant);
        if holds || !shard.spec.config.driver.works_on_free_space() {
            self.status.held_path = shard.spec.config.path.as_ref().filter(|_| holds).map(|path| path.0.clone());
        }
        self.status.observed_generation = generation;
        status::finish(&mut self.status, &health, &warnings);

        let waits = self.status.next_job.is_some() && self.status.active_jobs == 0 && shard.spec.allows_changes();
        self.waiting_since = waits.then(|| self.waiting_since.unwrap_or_else(Instant::now));
        let (report, pressure) = view.map_or((None, None), |view| (view.report, view.load.foreground()));
        self.metrics().show(
            report.as_ref(),
            pressure,
            fault.is_some(),
            self.waiting_since.map(|since| since.elapsed()).unwrap_or_default(),
        );
        self.dispatch(shard);
    }

    fn describe(&mut self, shard: &CacheShard, view: &View<'_>, report: &Report) -> (Health, Vec<Problem>) {
        status::apply(&mut self.status, report);
        self.status.pressure_percent = view.load.foreground().map(|percent| percent as i32);
        if let Some((job, load)) = self.status.next_job.as_mut().zip(view.load.of_job) {
            job.load_percent = load.ceil() as i32;
        }
        self.status.devices.clone_from(&view.load.disks);
        let rehearsed =
            self.rehearsal.is_some_and(|(bytes, at)| bytes == report.reclaimable || at.elapsed() < REHEARSE_AGAIN);
        // A quick survey is not worth withdrawing the job for, only to offer it again a moment later.
        if view.stale {
            self.status.next_job = self.sent.0.next_job.filter(|_| self.status.claim == self.sent.0.claim);
        }
        self.status.next_job.take_if(|_| rehearsed);
        if self.status.next_job.is_none() && !view.stale {
            self.status.handled_run_request.clone_from(&self.request);
            let (pass, told) = self.untold;
            if (pass.freed > 0 || pass.removed > 0) && told.is_none_or(|told| told.elapsed() > EVENT_GAP) {
                self.untold = (WorkDone::default(), Some(Instant::now()));
                let entries = if pass.removed > 0 { format!(" from {} entries", pass.removed) } else { String::new() };
                self.node.events.normal(
                    &self.object,
                    "Reclaimed",
                    &format!("reclaimed {}{entries}", Bytes(pass.freed)),
                );
            }
        }
        let emergency = Problem::new(
            Reason::Emergency,
            "the filesystem or the store is above emergencyPercent, so the agent is evicting without a token",
        );
        let warnings = self.emergency.then_some(emergency).into_iter().chain(report.warnings.iter().cloned()).collect();
        let ready = || {
            let a = status::activity(shard, &self.status, report);
            Health::ready(a.reason, a.message)
        };
        (report.not_ready.clone().map_or_else(ready, |p| Health::reconciling(p.reason, p.message)), warnings)
    }

    fn dispatch(&mut self, shard: &CacheShard) {
        let pulse = self.pulse.map(|every| (every, Instant::now()));
        let (old, since) = &self.sent;
        // A write that timed out may have landed after a later one, so in the end what is stored counts.
        let stored = shard.status.as_ref().filter(|_| since.elapsed() > ECHO_WITHIN && pulse.is_none());
        if !status::matters(stored.unwrap_or(old), &self.status, since.elapsed()) {
            // Heartbeats carry the progress of a job, without a write of its own.
            self.outbox.send_if_modified(|dispatch| {
                if pulse.is_some() {
                    *dispatch = Dispatch { status: self.status.clone(), pulse };
                }
                false
            });
            return;
        }
        for condition in conditions::news(&old.conditions, &self.status.conditions) {
            if ![READY, RECONCILING].contains(&&*condition.type_) {
                self.node.events.warning(&self.object, &condition.reason, &condition.message);
            }
        }
        self.sent = (self.status.clone(), Instant::now());
        self.outbox.send_replace(Dispatch { status: self.status.clone(), pulse });
    }
}

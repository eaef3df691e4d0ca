//! A shard that has a driver: its surveys, and the load on its disk.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::CacheShardStatus;
use kube::ResourceExt;
use rustix::time::{ClockId, clock_gettime};

use crate::driver::{Driver, DriverContext, Report, StepLimits};
use crate::factory::OpenedDriver;
use crate::host::load::PressureMeter;
use crate::run::assignment::Assignment;
use crate::run::job::is_hot;
use crate::run::metrics::ShardMetrics;
use crate::run::node::NodeContext;
use crate::run::status::{DiskLoad, ShardView, StatusPublisher};
use crate::run::survey_schedule::{SurveyCost, SurveySchedule};

/// How long one call of a survey, or of background work, may take.
const CALL_TIME: Duration = Duration::from_millis(50);
/// After each call, a survey rests this many times as long as the call took.
const REST_FACTOR: u32 = 1;
const REST_FACTOR_WHEN_HOT: u32 = 10;
/// The shortest time between routine readings of the disk's load.
const LOAD_READING_INTERVAL: Duration = Duration::from_secs(1);
/// A token is not claimed on a reading of the load that is older than this.
const MAX_LOAD_READING_AGE: Duration = Duration::from_secs(2);

/// Whether the driver's report may be acted on.
///
/// The report held here is from the end of the last survey, and serves only to notice changes.
/// Present figures come from [`Driver::report`].
enum SurveyState {
    /// No survey has finished yet.
    First,
    /// Jobs may run.
    Current(Report),
    /// The shard has changed, and no job may run until the next survey has finished.
    Outdated(Report),
}

impl SurveyState {
    fn last_report(&self) -> Option<&Report> {
        match self {
            Self::First => None,
            Self::Current(report) | Self::Outdated(report) => Some(report),
        }
    }
}

/// A shard whose driver has been built.
pub struct OpenShard {
    pub driver: Box<dyn Driver>,
    pub load: PressureMeter,
    opened_at: Instant,
    survey_state: SurveyState,
    schedule: SurveySchedule,
    /// When the driver may do background work again.
    next_background_step: Instant,
}

impl OpenShard {
    /// Builds the driver for the assigned shard. `status` is the worker's own, which may be newer than the stored one.
    pub fn open(node: &NodeContext, assignment: &Assignment, status: &CacheShardStatus) -> Result<Self, Problem> {
        let shard = &*assignment.shard;
        let config = &shard.spec.config;
        let died_during_job =
            shard.status.as_ref().is_some_and(|stored| stored.active_jobs > 0 && stored.agent != node.identity);
        let OpenedDriver { driver, shard_dir } = node.factory.open(&DriverContext {
            name: &shard.name_any(),
            config,
            allows_changes: shard.spec.allows_changes(),
            lists_entries: false,
            died_during_job,
            previous_status: Some(status),
            object: Some(shard),
            overlapping_pins: &assignment.overlapping_pins,
        })?;

        let mount = shard_dir.as_ref().map(|dir| &dir.mount);
        let mut load = PressureMeter::new(mount, config.hot_when.unwrap_or_default());
        load.measure_foreground();
        Ok(Self {
            driver,
            load,
            opened_at: Instant::now(),
            survey_state: SurveyState::First,
            schedule: SurveySchedule::new(node.survey_interval, fastrand::Rng::new()),
            next_background_step: Instant::now(),
        })
    }

    pub fn publish(&self, assignment: &Assignment, publisher: &mut StatusPublisher<'_>) {
        let load = DiskLoad::of(&self.load);
        if matches!(self.survey_state, SurveyState::First) {
            return publisher.publish(&assignment.shard, &ShardView::FirstSurvey { opened_at: self.opened_at, load });
        }

        let mut report = self.driver.report();
        // Every edit of a policy holds its shards' jobs for a moment. For an idle shard that is not worth a write.
        if let Some(problem) = &assignment.no_jobs
            && (report.next_job.is_some() || problem.reason != Reason::Progressing)
        {
            report.next_job = None;
            report.not_ready = Some(problem.clone());
        }
        let is_outdated = !self.has_current_survey();
        publisher.publish(&assignment.shard, &ShardView::Surveyed { report: &report, is_outdated, load });
    }

    pub fn has_current_survey(&self) -> bool {
        matches!(self.survey_state, SurveyState::Current(_))
    }

    /// The driver's report, if it has a job that may run now.
    pub fn pending_work(&self) -> Option<Report> {
        let report = self.driver.report();
        (self.has_current_survey() && report.next_job.is_some()).then_some(report)
    }

    /// Whether the disk is too busy to start a job. A reading that is hot or old is taken again.
    /// When jobs follow each other closely, this is the only reading that is taken with no job running.
    pub fn is_disk_hot(&mut self) -> bool {
        let needs_new_reading = is_hot(self.load.foreground()) || self.load.foreground_age() > MAX_LOAD_READING_AGE;
        needs_new_reading && is_hot(self.load.measure_foreground())
    }

    /// Passes a user's run request to the driver, and surveys at once.
    pub fn request_run(&mut self) {
        self.driver.request_run();
        self.request_survey();
    }

    /// Reads the disk's load, and brings the next survey forward if the driver asks for one. Both cost very little.
    pub fn check_for_changes(&mut self) -> Result<(), Problem> {
        if self.load.window_length() >= LOAD_READING_INTERVAL {
            self.load.measure_foreground();
        }
        let needs_survey = self.driver.needs_survey()?;
        if needs_survey && self.has_current_survey() && self.schedule.allows_early_survey(Instant::now()) {
            self.request_survey();
        }
        Ok(())
    }

    pub fn job_ended(&mut self) {
        self.schedule.job_ended();
        if self.driver.report().unfinished {
            self.request_survey();
        }
    }

    /// Makes one call of the survey and one of the background work, each if it is due. Returns when the next is due.
    pub fn do_tokenless_work(&mut self, metrics: &ShardMetrics) -> Result<Instant, Problem> {
        let now = Instant::now();
        if self.next_survey_call(now) <= now {
            self.advance_survey(metrics)?;
        }
        let next_background_step = self.advance_background_work()?;
        let next_survey_call = self.next_survey_call(Instant::now());
        Ok(next_background_step.map_or(next_survey_call, |next| next.min(next_survey_call)))
    }

    /// Makes one call of the driver's survey, whether or not it is due.
    pub fn advance_survey(&mut self, metrics: &ShardMetrics) -> Result<(), Problem> {
        let started_at = Instant::now();
        let cpu_before = thread_cpu_time();
        let is_complete = self.driver.survey(&call_limits(started_at))?;
        let cost = SurveyCost { busy: started_at.elapsed(), cpu: thread_cpu_time() - cpu_before };

        let report = self.driver.report();
        if is_complete {
            let found_changes = self.survey_state.last_report().is_none_or(|last| !has_same_sizes(last, &report));
            let total_cost = self.schedule.finished(cost, found_changes, Instant::now());
            metrics.count_survey(total_cost.busy);
            self.survey_state = SurveyState::Current(report);
        } else {
            let rest_factor = if report.emergency { 0 } else { self.rest_factor() };
            self.schedule.paused(cost, rest_factor, Instant::now());
        }
        Ok(())
    }

    /// Background work rests as a survey does. Returns when its next step is due, if there is more of it.
    fn advance_background_work(&mut self) -> Result<Option<Instant>, Problem> {
        let started_at = Instant::now();
        if self.next_background_step <= started_at {
            let has_more = self.driver.background_step(&call_limits(started_at))?;
            if !has_more {
                return Ok(None);
            }
            self.next_background_step = Instant::now() + started_at.elapsed() * self.rest_factor();
        }
        Ok(Some(self.next_background_step))
    }

    fn request_survey(&mut self) {
        if let SurveyState::Current(report) = &mut self.survey_state {
            self.survey_state = SurveyState::Outdated(std::mem::take(report));
        }
        self.schedule.request_survey();
    }

    fn next_survey_call(&self, now: Instant) -> Instant {
        let space_used = |report: &Report| report.usage.map(|usage| usage.used);
        let last_report = self.survey_state.last_report();
        let filesystem_unchanged =
            last_report.is_some_and(|last| space_used(last) == space_used(&self.driver.report()));
        self.schedule.next_call(filesystem_unchanged, now)
    }

    fn rest_factor(&self) -> u32 {
        if is_hot(self.load.foreground()) { REST_FACTOR_WHEN_HOT } else { REST_FACTOR }
    }
}

fn call_limits(started_at: Instant) -> StepLimits<'static> {
    StepLimits { deadline: started_at + CALL_TIME, threads: 1, winding_down: false, may_continue: &|| true }
}

fn has_same_sizes(a: &Report, b: &Report) -> bool {
    a.used == b.used && a.protected == b.protected && a.reclaimable == b.reclaimable
}

fn thread_cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

//! An open shard: its driver, its disk's load, and the rhythm of its surveys.

use std::time::{Duration, Instant};

use gleaner_crds::CacheShard;
use gleaner_crds::conditions::Problem;
use rustix::time::{ClockId, clock_gettime};

use super::GLANCE;
use super::desk::Desk;
use crate::driver::{Driver, DriverContext, Report, StepLimits};
use crate::host::load::Load;
use crate::host::space::Usage;
use crate::run::Node;
use crate::run::cadence::{Cadence, Cost};
use crate::run::job::is_hot;
use crate::run::metrics::ShardMetrics;

const SURVEY_STEP: Duration = Duration::from_millis(50);
/// How many times as long as it has worked a survey then rests, on a cool disk and on a hot one.
const SURVEY_REST: [u32; 2] = [1, 10];

/// How an open shard stands.
pub struct View<'a> {
    /// Absent until the first survey is complete.
    pub report: Option<Report>,
    /// Whether the report is about to be replaced, and should not be acted on.
    pub stale: bool,
    pub opened: Instant,
    pub load: &'a Load,
}

pub struct Post {
    pub driver: Box<dyn Driver>,
    pub load: Load,
    cadence: Cadence,
    opened: Instant,
    /// The report when the last survey ended.
    surveyed: Option<Report>,
    stale: bool,
    /// When the driver may browse again.
    rested: Instant,
}

impl Post {
    pub fn open(node: &Node, shard: &CacheShard, desk: &Desk<'_>) -> Result<Self, Problem> {
        let config = &shard.spec.config;
        let died_during_job =
            shard.status.as_ref().is_some_and(|stored| stored.active_jobs > 0 && stored.agent != node.identity);
        let context = DriverContext {
            name: &desk.tenant,
            config,
            allows_changes: shard.spec.allows_changes(),
            lists_entries: false,
            died_during_job,
            previous_status: Some(desk.status()),
            object: Some(shard),
        };
        let crate::factory::OpenedDriver { driver, shard_dir } = node.factory.open(&context)?;
        let mut load =
            Load::new(shard_dir.as_ref().map(|shard_dir| &shard_dir.mount), config.hot_when.unwrap_or_default());
        load.measure();
        let cadence = Cadence::new(node.survey_interval, fastrand::Rng::new());
        Ok(Self { driver, load, cadence, opened: Instant::now(), surveyed: None, stale: true, rested: Instant::now() })
    }

    pub fn view(&self) -> View<'_> {
        View {
            report: self.surveyed.as_ref().map(|_| self.driver.report()),
            stale: self.stale,
            opened: self.opened,
            load: &self.load,
        }
    }

    /// The report, if a job may be run on it.
    pub fn work(&self) -> Option<Report> {
        Some(self.driver.report()).filter(|report| !self.stale && report.next_job.is_some())
    }

    pub fn is_stale(&self) -> bool {
        self.stale
    }

    pub fn hurry(&mut self) {
        self.driver.request_run();
        self.resurvey();
    }

    fn resurvey(&mut self) {
        self.stale = true;
        self.cadence.hurry();
    }

    pub fn glance(&mut self) -> Result<(), Problem> {
        if self.load.window() >= GLANCE / 2 {
            self.load.measure();
        }
        if self.driver.needs_survey()? && !self.stale && self.cadence.allows_early(Instant::now()) {
            self.resurvey();
        }
        Ok(())
    }

    pub fn next_survey(&self, now: Instant) -> Instant {
        let usage = |report: &Report| report.usage.map(|usage: Usage| usage.used);
        self.cadence.next(self.surveyed.as_ref().is_some_and(|then| usage(then) == usage(&self.driver.report())), now)
    }

    /// One bounded piece of a survey.
    pub fn survey(&mut self, metrics: &ShardMetrics) -> Result<(), Problem> {
        let cpu = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        let (began, cpu_before) = (Instant::now(), cpu());
        let complete = self.driver.survey(&StepLimits {
            deadline: began + SURVEY_STEP,
            threads: 1,
            winding_down: false,
            may_continue: &|| true,
        })?;
        let (cost, report) = (Cost { busy: began.elapsed(), cpu: cpu() - cpu_before }, self.driver.report());
        if complete {
            let sizes = |report: &Report| (report.used, report.protected, report.reclaimable);
            let news = self.surveyed.as_ref().is_none_or(|last| sizes(last) != sizes(&report));
            metrics.count_survey(self.cadence.finished(cost, news, Instant::now()).busy);
            (self.surveyed, self.stale) = (Some(report), false);
        } else {
            let rest = if report.emergency { 0 } else { SURVEY_REST[usize::from(is_hot(self.load.foreground()))] };
            self.cadence.paused(cost, rest, Instant::now());
        }
        Ok(())
    }

    /// One bounded piece of browsing, paced as a survey is. If there is more, says when.
    pub fn background_step(&mut self) -> Result<Option<Instant>, Problem> {
        let began = Instant::now();
        if self.rested <= began {
            if !self.driver.background_step(&StepLimits {
                deadline: began + SURVEY_STEP,
                threads: 1,
                winding_down: false,
                may_continue: &|| true,
            })? {
                return Ok(None);
            }
            self.rested = Instant::now() + began.elapsed() * SURVEY_REST[usize::from(is_hot(self.load.foreground()))];
        }
        Ok(Some(self.rested))
    }

    pub fn job_ended(&mut self) {
        self.cadence.interrupt();
        if self.driver.report().unfinished {
            self.resurvey();
        }
    }
}

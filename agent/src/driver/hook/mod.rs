//! The `hook` driver: runs a storage engine's own garbage collection under a token.
//!
//! The agent's configuration defines a hook as up to three *actions*, each a command or an HTTP request. `run` collects
//! the garbage, `survey` says how much there is, and `cancel` tells the engine to stop. A job is one `run`, followed by
//! a `survey` that shows how much was freed. `docs/hooks.md` has the user's view.

mod action;
mod command;
mod error;
mod http;

use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, NextJob};
use jiff::Timestamp;
use serde::Deserialize;
use tokio::runtime::Handle;

use super::{Driver, DriverContext, Interval, JOB_TIME, Progress, Report, Step, StepLimits, WorkDone};
use crate::config::{AgentConfig, HookConfig};
use action::RunningAction;
use error::{ActionError, ActionResult};

const SURVEY_TIMEOUT: Duration = Duration::from_secs(30);
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);
/// How much of a survey's output is quoted when it cannot be parsed.
const MAX_EXCERPT_CHARS: usize = 100;

/// What a hook's `survey` action prints.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SurveyOutput {
    reclaimable_bytes: u64,
    #[serde(default)]
    used_bytes: u64,
    /// What one run frees, if that is less than everything reclaimable.
    next_job_bytes: Option<u64>,
    work_milliseconds: Option<u32>,
    cost_percent: Option<u16>,
}

impl SurveyOutput {
    /// Reads either a bare number of reclaimable bytes, or this struct as JSON.
    fn parse(text: &str) -> Result<Self, ActionError> {
        if let Ok(reclaimable_bytes) = text.trim().parse() {
            return Ok(Self { reclaimable_bytes, ..Self::default() });
        }
        serde_json::from_str(text).map_err(|_| {
            let excerpt = text.trim().chars().take(MAX_EXCERPT_CHARS).collect();
            ActionError::BadSurveyOutput { excerpt }
        })
    }
}

/// The action that is under way between two calls to the driver.
enum Activity {
    /// A survey outside a job.
    Surveying(RunningAction),
    /// The run that starts a job.
    Running(RunningAction),
    /// The survey that ends a job, and shows what its run freed.
    Measuring(RunningAction),
}

/// Drives one hook for one shard.
pub struct HookDriver {
    config: HookConfig,
    /// Whether the controller learns from Prometheus what there is to reclaim. The controller then decides whether a
    /// run is worthwhile, and the driver does not.
    has_reclaimable_query: bool,
    runtime: Handle,
    /// What the last successful survey printed.
    survey_output: Option<SurveyOutput>,
    activity: Option<Activity>,
    since_last_run: Interval,
    since_last_survey: Interval,
    /// Whether a user has asked for a run, and no run has succeeded since.
    is_run_requested: bool,
    /// The estimate for the next run, unless a survey gives one.
    last_run_duration: Duration,
}

impl HookDriver {
    /// Builds the driver for the hook that `spec` names.
    /// If an earlier agent died during a job, this runs `cancel`, since the engine may still be at work.
    pub fn new(
        spec: &shard::Hook,
        context: &DriverContext<'_>,
        agent_config: &AgentConfig,
        runtime: Handle,
    ) -> Result<Self, Problem> {
        let name = &spec.name.0;
        let Some(config) = agent_config.hooks.iter().find(|hook| hook.name == *name) else {
            let message = format!("the agent has no hook named {name}: define it in its --config file");
            return Err(Problem::new(Reason::HookUnknown, message));
        };

        let last_run_time = context.previous_status.and_then(|status| status.last_completion_time.as_ref());
        let driver = Self {
            config: config.clone(),
            has_reclaimable_query: spec.reclaimable_query.is_some(),
            runtime,
            survey_output: None,
            activity: None,
            since_last_run: Interval::after(last_run_time, Timestamp::now()),
            since_last_survey: Interval::default(),
            is_run_requested: false,
            last_run_duration: JOB_TIME,
        };
        if context.died_during_job {
            driver.cancel();
        }
        Ok(driver)
    }

    fn is_run_due(&self) -> bool {
        if self.is_run_requested {
            return true;
        }
        let is_worthwhile = self.has_reclaimable_query
            || self.survey_output.is_none_or(|output| Bytes(output.reclaimable_bytes) >= self.config.min_reclaimable);
        is_worthwhile && self.since_last_run.is_over(self.config.interval.0)
    }

    fn is_survey_interval_over(&self) -> bool {
        self.since_last_survey.is_over(self.config.survey_interval.0)
    }

    fn reclaimable_bytes(&self) -> u64 {
        self.survey_output.map_or(0, |output| output.reclaimable_bytes)
    }

    /// Starts the `survey` action. Returns `None` if the hook has none.
    fn start_survey(&self) -> Result<Option<RunningAction>, Problem> {
        let Some(action) = &self.config.survey else { return Ok(None) };
        let survey = RunningAction::start(action, SURVEY_TIMEOUT, &self.runtime)
            .map_err(|error| self.action_problem("survey", &error))?;
        Ok(Some(survey))
    }

    fn record_survey(&mut self, result: ActionResult) -> Result<(), Problem> {
        let output = result
            .and_then(|text| SurveyOutput::parse(&text))
            .map_err(|error| self.action_problem("survey", &error))?;
        self.survey_output = Some(output);
        self.since_last_survey.restart();
        Ok(())
    }

    fn start_run(&self) -> Result<RunningAction, Problem> {
        RunningAction::start(&self.config.run, self.config.timeout.0, &self.runtime)
            .map_err(|error| self.action_problem("run", &error))
    }

    /// Waits until `deadline` for the run to end. If it succeeds, this starts the survey that measures it.
    fn wait_for_run(&mut self, mut run: RunningAction, deadline: Instant) -> Result<Step, Problem> {
        let Some(result) = run.wait_until(deadline) else {
            self.activity = Some(Activity::Running(run));
            return Ok(Step::idle(Progress::Running));
        };
        if let Err(error) = result {
            // Giving up on a request does not stop the server.
            self.cancel();
            return Err(self.action_problem("run", &error));
        }

        self.last_run_duration = run.elapsed();
        self.is_run_requested = false;
        self.since_last_run.restart();

        // The job has succeeded even if it cannot be measured. The next survey is then due, and will report the error.
        self.since_last_survey.expire();
        let Ok(Some(survey)) = self.start_survey() else { return Ok(Step::idle(Progress::Done)) };
        self.activity = Some(Activity::Measuring(survey));
        Ok(Step::idle(Progress::Running))
    }

    /// Waits until `deadline` for the survey that follows a run. The fall in reclaimable bytes counts as freed.
    fn wait_for_measurement(&mut self, mut survey: RunningAction, deadline: Instant) -> Step {
        let Some(result) = survey.wait_until(deadline) else {
            self.activity = Some(Activity::Measuring(survey));
            return Step::idle(Progress::Running);
        };

        let reclaimable_before = self.reclaimable_bytes();
        let freed = match self.record_survey(result) {
            Ok(()) => reclaimable_before.saturating_sub(self.reclaimable_bytes()),
            Err(_) => 0,
        };
        Step { progress: Progress::Done, done: WorkDone { freed, ..WorkDone::default() } }
    }

    /// Runs the `cancel` action to its end, if the hook has one.
    fn cancel(&self) {
        let Some(action) = &self.config.cancel else { return };
        let result = RunningAction::start(action, CANCEL_TIMEOUT, &self.runtime).and_then(RunningAction::wait);
        if let Err(error) = result {
            tracing::warn!(
                hook = self.config.name,
                cause = error.to_string(),
                "a hook's cancel failed, so its engine may still be at work"
            );
        }
    }

    fn action_problem(&self, action_name: &str, error: &ActionError) -> Problem {
        Problem::new(Reason::HookFailed, format!("the {action_name} of hook {} failed: {error}", self.config.name))
    }
}

impl Driver for HookDriver {
    fn survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let mut survey = match self.activity.take() {
            Some(Activity::Surveying(survey)) => survey,
            _ => {
                let is_due = self.is_run_requested || self.is_survey_interval_over();
                if !is_due {
                    return Ok(true);
                }
                let Some(survey) = self.start_survey()? else { return Ok(true) };
                survey
            }
        };

        let Some(result) = survey.wait_until(limits.deadline) else {
            self.activity = Some(Activity::Surveying(survey));
            return Ok(false);
        };
        self.record_survey(result)?;
        Ok(true)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        Ok(self.config.survey.is_some() && !self.is_run_due() && self.is_survey_interval_over())
    }

    fn report(&self) -> Report {
        let output = self.survey_output.unwrap_or_default();
        let reclaimable = Bytes(output.reclaimable_bytes);
        let job = NextJob {
            free_bytes: output.next_job_bytes.map_or(reclaimable, Bytes).to_api(),
            work_milliseconds: output.work_milliseconds.map_or(self.last_run_duration.as_millis() as i64, i64::from),
            size: self.config.size,
            divisible: false,
            cost_percent: output.cost_percent.unwrap_or(self.config.cost_percent).into(),
            ..NextJob::default()
        };
        Report {
            used: Bytes(output.used_bytes),
            reclaimable,
            next_job: self.is_run_due().then_some(job),
            ..Report::default()
        }
    }

    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let run = match self.activity.take() {
            Some(Activity::Measuring(survey)) => return Ok(self.wait_for_measurement(survey, limits.deadline)),
            Some(Activity::Running(run)) => run,
            // A survey from before the job is dropped, which stops it.
            Some(Activity::Surveying(_)) | None => self.start_run()?,
        };
        self.wait_for_run(run, limits.deadline)
    }

    fn end_job(&mut self, grace: Duration) {
        if let Some(Activity::Running(run)) = self.activity.take() {
            run.stop(grace);
            self.cancel();
        }
    }

    fn request_run(&mut self) {
        self.is_run_requested = true;
    }
}

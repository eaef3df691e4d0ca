//! The `hook` driver: an engine's own garbage collection, run under a token.

mod command;
mod http;
mod launch;

use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, NextJob};
use jiff::Timestamp;
use serde::Deserialize;
use tokio::runtime::Handle;

use super::{Driver, DriverContext, Interval, JOB_TIME, Progress, Report, Step, StepLimits, WorkDone};
use crate::config::{AgentConfig, HookConfig};
use launch::Launched;

const SURVEY_TIMEOUT: Duration = Duration::from_secs(30);
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

/// What a hook's survey prints: this object, or a bare number of bytes.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Findings {
    reclaimable_bytes: u64,
    #[serde(default)]
    used_bytes: u64,
    /// What one run frees, if not everything.
    next_job_bytes: Option<u64>,
    work_milliseconds: Option<u32>,
    cost_percent: Option<u16>,
}

enum Activity {
    Surveying(Launched),
    Running(Launched),
    /// The survey after a run, which shows what it freed.
    Measuring(Launched),
}

pub struct HookDriver {
    config: HookConfig,
    /// The controller knows what there is to reclaim, from PromQL.
    queried: bool,
    runtime: Handle,
    findings: Option<Findings>,
    activity: Option<Activity>,
    last_run: Interval,
    last_survey: Interval,
    hurried: bool,
    run_took: Duration,
}

impl HookDriver {
    pub fn new(
        spec: &shard::Hook,
        context: &DriverContext<'_>,
        config: &AgentConfig,
        runtime: Handle,
    ) -> Result<Self, Problem> {
        let unknown = || {
            Problem::new(
                Reason::HookUnknown,
                format!("the agent has no hook named {}: define it in its --config file", spec.name.0),
            )
        };
        let hook = Self {
            config: config.hooks.iter().find(|hook| hook.name == spec.name.0).ok_or_else(unknown)?.clone(),
            queried: spec.reclaimable_query.is_some(),
            findings: None,
            activity: None,
            last_run: Interval::after(
                context.previous_status.and_then(|status| status.last_completion_time.as_ref()),
                Timestamp::now(),
            ),
            last_survey: Interval::default(),
            hurried: false,
            run_took: JOB_TIME,
            runtime,
        };
        if context.died_during_job {
            hook.cancel();
        }
        Ok(hook)
    }

    fn fault(&self, what: &str, cause: &str) -> Problem {
        Problem::new(Reason::HookFailed, format!("the {what} of hook {} failed: {cause}", self.config.name))
    }

    fn launch_survey(&self) -> Result<Option<Launched>, Problem> {
        let launched = self.config.survey.as_ref().map(|action| Launched::start(action, SURVEY_TIMEOUT, &self.runtime));
        launched.transpose().map_err(|cause| self.fault("survey", &cause))
    }

    fn take_findings(&mut self, result: Result<String, String>) -> Result<(), Problem> {
        let output = result.map_err(|cause| self.fault("survey", &cause))?;
        let bare = output.trim().parse().map(|reclaimable_bytes| Findings { reclaimable_bytes, ..Findings::default() });
        let findings = bare.or_else(|_| serde_json::from_str(&output)).map_err(|_| {
            let shown: String = output.trim().chars().take(100).collect();
            self.fault(
                "survey",
                &format!("it gave {shown:?}, and must give a number of bytes or {{\"reclaimableBytes\": N}}"),
            )
        })?;
        self.findings = Some(findings);
        self.last_survey.restart();
        Ok(())
    }

    fn is_due(&self) -> bool {
        let worthwhile = self.queried
            || self.findings.is_none_or(|found| Bytes(found.reclaimable_bytes) >= self.config.min_reclaimable);
        self.hurried || (worthwhile && self.last_run.is_over(self.config.interval.0))
    }

    /// Waits on the run, and then on the survey that measures it.
    fn follow(&mut self, activity: Activity, until: Instant) -> Result<Option<u64>, Problem> {
        match activity {
            Activity::Running(mut run) => match run.wait(until) {
                None => self.activity = Some(Activity::Running(run)),
                Some(Err(cause)) => {
                    // Giving up on a request does not stop the server.
                    self.cancel();
                    return Err(self.fault("run", &cause));
                }
                Some(Ok(_)) => {
                    (self.run_took, self.hurried) = (run.elapsed(), false);
                    self.last_run.restart();
                    // The run has worked even if measuring it does not. The next survey will show that fault.
                    self.last_survey.expire();
                    let Ok(Some(survey)) = self.launch_survey() else { return Ok(Some(0)) };
                    self.activity = Some(Activity::Measuring(survey));
                }
            },
            Activity::Measuring(mut survey) | Activity::Surveying(mut survey) => match survey.wait(until) {
                None => self.activity = Some(Activity::Measuring(survey)),
                Some(result) => {
                    let reclaimable = |hook: &Self| hook.findings.unwrap_or_default().reclaimable_bytes;
                    let before = reclaimable(self);
                    return Ok(Some(
                        self.take_findings(result).map_or(0, |()| before.saturating_sub(reclaimable(self))),
                    ));
                }
            },
        }
        Ok(None)
    }

    fn cancel(&self) {
        let Some(action) = &self.config.cancel else { return };
        let result = Launched::start(action, CANCEL_TIMEOUT, &self.runtime).and_then(Launched::finish);
        if let Err(cause) = result {
            tracing::warn!(
                hook = self.config.name,
                cause,
                "a hook's cancel failed, so its engine may still be at work"
            );
        }
    }
}

impl Driver for HookDriver {
    fn survey(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let mut survey = match self.activity.take() {
            Some(Activity::Surveying(survey)) => survey,
            _ if !self.hurried && !self.last_survey.is_over(self.config.survey_interval.0) => return Ok(true),
            _ => match self.launch_survey()? {
                Some(survey) => survey,
                None => return Ok(true),
            },
        };
        let Some(result) = survey.wait(step_limits.deadline) else {
            self.activity = Some(Activity::Surveying(survey));
            return Ok(false);
        };
        self.take_findings(result).map(|()| true)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        Ok(self.config.survey.is_some() && !self.is_due() && self.last_survey.is_over(self.config.survey_interval.0))
    }

    fn report(&self) -> Report {
        let findings = self.findings.unwrap_or_default();
        let reclaimable = Bytes(findings.reclaimable_bytes);
        let job = NextJob {
            free_bytes: findings.next_job_bytes.map_or(reclaimable, Bytes).to_api(),
            work_milliseconds: findings.work_milliseconds.map_or(self.run_took.as_millis() as i64, i64::from),
            size: self.config.size,
            divisible: false,
            cost_percent: findings.cost_percent.unwrap_or(self.config.cost_percent).into(),
            ..NextJob::default()
        };
        Report {
            used: Bytes(findings.used_bytes),
            reclaimable,
            next_job: self.is_due().then_some(job),
            ..Report::default()
        }
    }

    fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let activity = match self.activity.take() {
            Some(activity @ (Activity::Running(_) | Activity::Measuring(_))) => activity,
            _ => {
                let run = Launched::start(&self.config.run, self.config.timeout.0, &self.runtime);
                Activity::Running(run.map_err(|cause| self.fault("run", &cause))?)
            }
        };
        Ok(match self.follow(activity, step_limits.deadline)? {
            Some(freed) => Step { progress: Progress::Done, done: WorkDone { freed, ..WorkDone::default() } },
            None => Step { progress: Progress::Running, done: WorkDone::default() },
        })
    }

    fn end_job(&mut self, grace: Duration) {
        if let Some(Activity::Running(run)) = self.activity.take() {
            run.stop(grace);
            self.cancel();
        }
    }

    fn request_run(&mut self) {
        self.hurried = true;
    }
}

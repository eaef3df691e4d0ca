//! Runs one job: a series of short steps, with a check of the token and of the disk's load between them.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;
use gleaner_crds::shard::{HOT_PERCENT, Outcome};

use crate::driver::{Driver, JOB_TIME, Progress, StepLimits, WorkDone};
use crate::host::load::PressureMeter;

const STEP_TIME: Duration = Duration::from_millis(50);
const LOAD_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// If the disk cooled as soon as the job paused, the load was the job's own, and the next check can wait this long.
const LOAD_CHECK_INTERVAL_AFTER_OWN_LOAD: Duration = Duration::from_secs(1);
/// A paused job resumes only below this pressure, so that it does not stop and start around one threshold.
const RESUME_PERCENT: f64 = HOT_PERCENT - 10.0;
/// A disk that stays hot for this long with the job paused is busy with other work, and the job ends.
const MAX_PAUSE: Duration = Duration::from_secs(3);

/// The conditions under which one job runs.
pub struct JobLimits<'a> {
    pub threads: usize,
    /// The job stops as soon as this returns false.
    pub may_continue: &'a (dyn Fn() -> bool + Sync),
    /// False in an emergency, because a full disk does more harm than a busy one.
    pub pauses_when_hot: bool,
    /// How long an outside process, such as a hook's command, gets to stop.
    pub stop_grace: Duration,
}

/// How a job ended.
pub struct JobResult {
    pub outcome: Outcome,
    /// Whether the driver ended the job itself, with [`Progress::Done`].
    pub is_complete: bool,
    /// The driver's error, if the outcome is `Failed`.
    pub problem: Option<Problem>,
    /// How many times the job paused for a hot disk.
    pub pauses: u64,
}

/// What a job does after a step.
#[derive(Debug, PartialEq, Eq)]
enum AfterStep {
    Continue,
    CheckLoad,
    End(Outcome),
}

/// How a pause for a hot disk ended.
enum PauseEnd {
    CooledAtOnce,
    CooledLater,
    /// The disk stayed hot, or the job may no longer continue.
    GaveUp,
}

/// Whether a pressure reading counts as hot. A missing reading does not.
pub fn is_hot(pressure_percent: Option<f64>) -> bool {
    pressure_percent.is_some_and(|percent| percent >= HOT_PERCENT)
}

/// Runs steps until the work is done, the job's time is up, or the job may not continue.
/// `on_step` is called after each step, with what that step did.
pub fn run(
    driver: &mut dyn Driver,
    load: &mut PressureMeter,
    limits: &JobLimits<'_>,
    mut on_step: impl FnMut(&dyn Driver, &PressureMeter, WorkDone),
) -> JobResult {
    let started_at = Instant::now();
    let mut next_load_check = started_at + LOAD_CHECK_INTERVAL;
    let mut is_complete = false;
    let mut problem = None;
    let mut pauses = 0;
    load.restart_window();

    let outcome = loop {
        if !(limits.may_continue)() {
            break Outcome::Interrupted;
        }
        let step_limits = StepLimits {
            deadline: Instant::now() + STEP_TIME,
            threads: limits.threads,
            winding_down: started_at.elapsed() >= JOB_TIME,
            may_continue: limits.may_continue,
        };
        let step = match driver.step(&step_limits) {
            Ok(step) => step,
            Err(error) => {
                problem = Some(error);
                break Outcome::Failed;
            }
        };
        on_step(driver, load, step.done);
        is_complete = step.progress == Progress::Done;

        let is_load_check_due = limits.pauses_when_hot && Instant::now() >= next_load_check;
        match after_step(step.progress, started_at.elapsed(), is_load_check_due) {
            AfterStep::End(outcome) => break outcome,
            AfterStep::Continue => continue,
            AfterStep::CheckLoad => {}
        }

        next_load_check = Instant::now() + LOAD_CHECK_INTERVAL;
        if is_hot(load.measure_with_job()) {
            pauses += 1;
            next_load_check = match pause_until_cool(load, limits.may_continue) {
                PauseEnd::CooledAtOnce => Instant::now() + LOAD_CHECK_INTERVAL_AFTER_OWN_LOAD,
                PauseEnd::CooledLater => Instant::now() + LOAD_CHECK_INTERVAL,
                PauseEnd::GaveUp if (limits.may_continue)() => break Outcome::Hot,
                PauseEnd::GaveUp => break Outcome::Interrupted,
            };
        }
    };

    driver.end_job(limits.stop_grace);
    load.job_ended();
    JobResult { outcome, is_complete, problem, pauses }
}

fn after_step(progress: Progress, job_age: Duration, is_load_check_due: bool) -> AfterStep {
    match progress {
        Progress::Locked => AfterStep::End(Outcome::Locked),
        Progress::Done => AfterStep::End(Outcome::Finished),
        Progress::More if job_age >= JOB_TIME => AfterStep::End(Outcome::Finished),
        Progress::More | Progress::Midway if is_load_check_due => AfterStep::CheckLoad,
        Progress::More | Progress::Midway | Progress::Running => AfterStep::Continue,
    }
}

fn pause_until_cool(load: &mut PressureMeter, may_continue: &dyn Fn() -> bool) -> PauseEnd {
    let paused_at = Instant::now();
    let mut if_cool = PauseEnd::CooledAtOnce;
    // Each measurement sleeps until it has a window long enough to mean something.
    while paused_at.elapsed() < MAX_PAUSE && may_continue() {
        if load.measure_foreground().is_none_or(|percent| percent < RESUME_PERCENT) {
            return if_cool;
        }
        if_cool = PauseEnd::CooledLater;
    }
    PauseEnd::GaveUp
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_ends_on_time_only_where_that_wastes_no_work() {
        assert_eq!(after_step(Progress::More, JOB_TIME / 2, false), AfterStep::Continue);
        assert_eq!(after_step(Progress::More, JOB_TIME, false), AfterStep::End(Outcome::Finished));
        assert_eq!(after_step(Progress::Midway, JOB_TIME, false), AfterStep::Continue);
        assert_eq!(after_step(Progress::Running, JOB_TIME, false), AfterStep::Continue);
    }

    #[test]
    fn the_load_is_checked_only_for_work_that_can_pause() {
        assert_eq!(after_step(Progress::More, Duration::ZERO, true), AfterStep::CheckLoad);
        assert_eq!(after_step(Progress::Midway, JOB_TIME, true), AfterStep::CheckLoad);
        assert_eq!(after_step(Progress::Running, Duration::ZERO, true), AfterStep::Continue);
    }

    #[test]
    fn the_owners_lock_ends_the_job() {
        assert_eq!(after_step(Progress::Locked, Duration::ZERO, true), AfterStep::End(Outcome::Locked));
    }
}

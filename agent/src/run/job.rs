//! One job: bounded steps, with a look at the lease and the disk between each two.

use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;
use gleaner_crds::shard::{HOT_PERCENT, Outcome};

use crate::driver::{Driver, JOB_TIME, Progress, StepLimits, WorkDone};
use crate::host::load::Load;

const STEP: Duration = Duration::from_millis(50);
const CHECK_LOAD_EVERY: Duration = Duration::from_millis(250);
/// A paused job goes on only below this, so that it does not stutter around one threshold.
const RESUME_PERCENT: f64 = HOT_PERCENT - 10.0;
/// A disk that is hot for this long with the job paused is busy with something else.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// When the heat went with the pause it was the job's own, and the next look can wait this long.
const OWN_HEAT_GRACE: Duration = Duration::from_secs(1);

pub struct Terms<'a> {
    pub threads: usize,
    pub valid: &'a (dyn Fn() -> bool + Sync),
    /// A disk that is about to be full is the worse evil.
    pub heeds_load: bool,
    /// How long something outside the agent gets to stop.
    pub grace: Duration,
}

pub struct Ending {
    pub outcome: Outcome,
    /// Nothing is left to do.
    pub complete: bool,
    pub fault: Option<Problem>,
    pub pauses: u64,
}

pub fn is_hot(percent: Option<f64>) -> bool {
    percent.is_some_and(|percent| percent >= HOT_PERCENT)
}

/// Runs steps until the work or the job's time is over, or it may not go on. `stepped` is told of each.
pub fn run(
    driver: &mut dyn Driver,
    load: &mut Load,
    terms: &Terms<'_>,
    mut stepped: impl FnMut(&dyn Driver, &Load, WorkDone),
) -> Ending {
    let mut ending = Ending { outcome: Outcome::Finished, complete: false, fault: None, pauses: 0 };
    let began = Instant::now();
    let mut next_check = began + CHECK_LOAD_EVERY;
    load.restart();
    ending.outcome = loop {
        if !(terms.valid)() {
            break Outcome::Interrupted;
        }
        let closing = began.elapsed() >= JOB_TIME;
        let step = match driver.step(&StepLimits {
            deadline: Instant::now() + STEP,
            threads: terms.threads,
            winding_down: closing,
            may_continue: terms.valid,
        }) {
            Ok(step) => step,
            Err(fault) => {
                ending.fault = Some(fault);
                break Outcome::Failed;
            }
        };
        stepped(driver, load, step.done);
        ending.complete = step.progress == Progress::Done;
        match step.progress {
            Progress::Locked => break Outcome::Locked,
            Progress::Done => break Outcome::Finished,
            Progress::More if began.elapsed() >= JOB_TIME => break Outcome::Finished,
            Progress::More | Progress::Midway if terms.heeds_load && Instant::now() >= next_check => {}
            Progress::More | Progress::Midway | Progress::Running => continue,
        }

        next_check = Instant::now() + CHECK_LOAD_EVERY;
        if is_hot(load.measure_with_job()) {
            ending.pauses += 1;
            let Some(readings) = wait_until_cool(load, terms.valid) else {
                break if (terms.valid)() { Outcome::Hot } else { Outcome::Interrupted };
            };
            next_check = Instant::now() + if readings == 1 { OWN_HEAT_GRACE } else { CHECK_LOAD_EVERY };
        }
    };
    driver.end_job(terms.grace);
    load.job_ended();
    ending
}

/// How many readings it took, or `None` if the disk stayed hot or the lease ended.
fn wait_until_cool(load: &mut Load, valid: &dyn Fn() -> bool) -> Option<u32> {
    let began = Instant::now();
    (1..)
        .take_while(|_| began.elapsed() < LONGEST_PAUSE && valid())
        .find(|_| load.measure().is_none_or(|percent| percent < RESUME_PERCENT))
}

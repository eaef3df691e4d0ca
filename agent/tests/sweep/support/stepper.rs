//! Runs a driver in the test's own process, so that the test can change things between one step and the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use gleaner_agent::config::AgentConfig;
use gleaner_agent::driver::{Driver, DriverContext, Progress, Report, StepLimits, WorkDone};
use gleaner_agent::factory::DriverFactory;
use gleaner_agent::host::Host;
use gleaner_agent::host::clock::Clock;
use gleaner_crds::shard::CacheShardStatus;
use gleaner_e2e::RUNTIME;
use gleaner_e2e::files::MIB;
use serde_json::Value;

/// The time allowed for one step. It is long, so that a step ends where the test chooses and not at its deadline.
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
const SURVEY_THREADS: usize = 2;
/// A job has one thread, so that its checks of the token come in a fixed order.
const JOB_THREADS: usize = 1;

/// A factory whose drivers read `clock` and may open any path.
pub fn factory(clock: Clock, shortlist_bytes: usize) -> DriverFactory {
    let mut host = Host::unrestricted("/");
    host.clock = clock;
    DriverFactory {
        host: Arc::new(host),
        config: AgentConfig::default(),
        stores: Arc::default(),
        trim_socket: None,
        runtime: RUNTIME.handle().clone(),
        shortlist_bytes,
    }
}

/// Limits under which a step goes on for as long as `may_continue` returns true.
pub fn step_limits(may_continue: &(dyn Fn() -> bool + Sync), threads: usize) -> StepLimits<'_> {
    StepLimits { deadline: Instant::now() + STEP_TIMEOUT, threads, winding_down: false, may_continue }
}

/// A driver whose surveys and steps the test calls itself, in place of the agent's runner.
pub struct Stepper {
    pub driver: Box<dyn Driver>,
    /// The sum of what all the steps have done.
    pub total: WorkDone,
}

impl Stepper {
    /// Opens the driver of a shard template, with the system's clock and no previous status.
    pub fn new(shard: Value) -> Self {
        Self::open(&factory(Clock::system(), MIB), shard, None)
    }

    /// Opens the driver of a shard template. `previous_status` is what an earlier agent process would have left.
    pub fn open(factory: &DriverFactory, shard: Value, previous_status: Option<&CacheShardStatus>) -> Self {
        let name = shard["name"].as_str().unwrap().to_string();
        let context = DriverContext {
            name: &name,
            config: &serde_json::from_value(shard).unwrap(),
            allows_changes: true,
            lists_entries: false,
            died_during_job: false,
            previous_status,
            object: None,
            overlapping_pins: &[],
        };
        let driver = factory.open(&context).unwrap().driver;
        Self { driver, total: WorkDone::default() }
    }

    /// Runs a survey to its end.
    pub fn survey(&mut self) -> Report {
        loop {
            let is_complete = self.driver.survey(&step_limits(&|| true, SURVEY_THREADS)).unwrap();
            if is_complete {
                return self.driver.report();
            }
        }
    }

    /// Runs one step, with a token that is valid for only the first `valid_checks` times that the driver checks it.
    pub fn step_with_checks(&mut self, valid_checks: u64) -> Progress {
        let checks = AtomicU64::new(0);
        let may_continue = || checks.fetch_add(1, Ordering::Relaxed) < valid_checks;
        let step = self.driver.step(&step_limits(&may_continue, JOB_THREADS)).unwrap();
        self.total += step.done;
        step.progress
    }

    /// Carries out all that the last survey planned.
    pub fn finish_plan(&mut self) {
        while self.step_with_checks(u64::MAX) != Progress::Done {}
    }

    /// Surveys and carries out the plan, again and again, until there is nothing left to do.
    pub fn run_until_idle(&mut self) -> Report {
        loop {
            self.survey();
            self.finish_plan();
            if !self.driver.report().unfinished {
                return self.driver.report();
            }
        }
    }
}

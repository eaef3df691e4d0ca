//! Replays a model of a fleet, second by second, through the controller's own planner.
//!
//! A [`Scenario`] describes the fleet. `world` is the model, and knows nothing of scheduling. Either `planner` or
//! `oracle` decides which jobs start in it. `docs/simulator.md` describes the model and the file format.

mod generate;
mod oracle;
mod planner;
mod plot;
mod scenario;
mod world;

use gleaner_crds::HumanDuration;
use gleaner_crds::policy::{Mode, Scheduling};
use serde::Serialize;

pub use generate::{FleetShape, generate_scenario};
pub use plot::plot;
pub use scenario::Scenario;
pub use world::Totals;

use planner::OnHotDisk;
use world::World;

/// The scheduler that decides which jobs start. The command line calls it the mode.
#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// What a cron job does: nodes take turns, and nothing looks at pressure
    Uniform,
    /// Gleaner's scheduler
    Targeted,
    /// Knows every node's present state, and always starts the job that frees most per second
    Oracle,
}

impl Strategy {
    /// Every strategy, in the order that a comparison shows them.
    pub const ALL: [Self; 3] = [Self::Uniform, Self::Targeted, Self::Oracle];

    pub fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Targeted => "targeted",
            Self::Oracle => "oracle",
        }
    }
}

/// The result of replaying a scenario under one strategy.
#[derive(Clone, Debug, Serialize)]
pub struct Replay {
    #[serde(rename = "mode")]
    pub strategy: Strategy,
    #[serde(flatten)]
    pub totals: Totals,
}

/// Runs `scenario` from start to end. The result depends on nothing but the arguments.
pub fn replay(scenario: &Scenario, scheduling: &Scheduling, strategy: Strategy) -> anyhow::Result<Replay> {
    let mut world = World::new(scenario);
    match strategy {
        Strategy::Uniform => planner::run(&mut world, &uniform_scheduling(scheduling), OnHotDisk::StartJob)?,
        Strategy::Targeted => planner::run(&mut world, scheduling, OnHotDisk::RefuseToken)?,
        Strategy::Oracle => oracle::run(&mut world, scheduling),
    }
    Ok(Replay { strategy, totals: world.finish() })
}

/// Settings that make the planner act like a cron job. They have the budgets of `scheduling`, but take no notice of
/// pressure or of disks that are filling up.
fn uniform_scheduling(scheduling: &Scheduling) -> Scheduling {
    let mut uniform =
        Scheduling { mode: Mode::Uniform, fleet_tokens: scheduling.fleet_tokens, ..Scheduling::default() };
    uniform.node_tokens.base = scheduling.node_tokens.base;
    uniform.node_tokens.sensitivity_percent = 0;
    uniform.forecast.horizon = HumanDuration::default();
    uniform
}

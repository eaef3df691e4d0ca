//! Replays a fleet, second by second, through the controller's own planner.
//!
//! `world` is the model and knows nothing of scheduling. `planned` and `oracle` decide which jobs start in it.

mod generate;
mod oracle;
mod planned;
mod plot;
mod scenario;
mod world;

use gleaner_crds::policy::{Mode, Scheduling};
use serde::Serialize;

pub use generate::{Recipe, generate};
pub use plot::plot;
pub use scenario::Scenario;
pub use world::Totals;

use world::World;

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
    pub fn name(self) -> &'static str {
        ["uniform", "targeted", "oracle"][self as usize]
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Replay {
    pub mode: Strategy,
    #[serde(flatten)]
    pub totals: Totals,
}

pub fn replay(scenario: &Scenario, scheduling: &Scheduling, strategy: Strategy) -> anyhow::Result<Replay> {
    let mut world = World::new(scenario);
    match strategy {
        Strategy::Targeted => planned::run(&mut world, scheduling, true)?,
        Strategy::Uniform => planned::run(&mut world, &blind(scheduling), false)?,
        Strategy::Oracle => oracle::run(&mut world, scheduling),
    }
    Ok(Replay { mode: strategy, totals: world.finish() })
}

fn blind(scheduling: &Scheduling) -> Scheduling {
    let mut blind = Scheduling { mode: Mode::Uniform, fleet_tokens: scheduling.fleet_tokens, ..Scheduling::default() };
    (blind.node_tokens.base, blind.node_tokens.sensitivity_percent) = (scheduling.node_tokens.base, 0);
    blind.forecast.horizon = gleaner_crds::Span::default();
    blind
}

//! Makes a scenario from a few numbers that a fleet's owner knows.

use gleaner_crds::{Bytes, Span};

use super::scenario::{Node, Scenario};

#[derive(clap::Args, Clone, Debug)]
pub struct Recipe {
    /// How many nodes
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub nodes: u32,
    /// How many failure domains
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub zones: u32,
    /// How long to replay
    #[arg(long, default_value = "1h")]
    pub duration: Span,
    /// Jobs at once across the fleet
    #[arg(long, default_value_t = 25)]
    pub fleet_tokens: u32,
    /// Jobs at once on a node
    #[arg(long, default_value_t = 2)]
    pub node_tokens: u32,
    /// Segments on each node
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub segments: u32,
    /// The size of a segment
    #[arg(long, default_value = "1Gi")]
    pub segment_size: Bytes,
    /// What an idle disk moves in a second
    #[arg(long, default_value = "200Mi")]
    pub disk_speed: Bytes,
    /// The most that one job moves in a second
    #[arg(long, default_value = "100Mi")]
    pub job_speed: Bytes,
    /// The share of garbage on the median node
    #[arg(long, default_value_t = 35, value_parser = clap::value_parser!(u8).range(1..100))]
    pub garbage_percent: u8,
    /// How unevenly garbage is spread: 0 is even, 100 leaves most of it on a few nodes
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u8).range(0..=100))]
    pub skew_percent: u8,
    /// The share of the time that a node is hot
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(0..100))]
    pub hot_percent: u8,
    /// How long a hot spell lasts on average
    #[arg(long, default_value = "5m")]
    pub hot_spell: Span,
    /// The same seed gives the same scenario
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// The most numbers in a scenario, which keeps its file within what `simulate` reads.
const MAX_NUMBERS: u64 = 6_000_000;

pub fn generate(recipe: &Recipe) -> anyhow::Result<Scenario> {
    let minutes = recipe.duration.0.as_secs().div_ceil(60);
    let numbers = u64::from(recipe.nodes) * (u64::from(recipe.segments) + minutes);
    anyhow::ensure!(
        numbers <= MAX_NUMBERS,
        "nodes times (segments plus minutes) is {numbers}, and must be at most {MAX_NUMBERS}"
    );
    let mut random = fastrand::Rng::with_seed(recipe.seed);
    let node = |index| Node {
        name: format!("node-{index}"),
        zone: format!("zone-{}", index % recipe.zones),
        garbage_percent: garbage(recipe, &mut random),
        pressure_percent: pressure(recipe, minutes, &mut random),
        ..Node::default()
    };
    let scenario = Scenario {
        version: 1,
        seconds: recipe.duration.0.as_secs().try_into().unwrap_or(u32::MAX),
        fleet_tokens: recipe.fleet_tokens,
        node_tokens: recipe.node_tokens,
        segment_bytes: recipe.segment_size.0,
        disk_bytes_per_second: recipe.disk_speed.0,
        job_bytes_per_second: recipe.job_speed.0,
        min_garbage_percent: 10.0,
        heavy_job_bytes: None,
        scheduling: serde_json::Value::Null,
        nodes: (0..recipe.nodes).map(node).collect(),
    };
    scenario.check().and_then(|()| scenario.scheduling(&[])).map(|_| scenario)
}

/// Normal in log-odds, which keeps every share between none and all and gives a long tail.
fn garbage(recipe: &Recipe, random: &mut fastrand::Rng) -> Vec<f64> {
    let median = f64::from(recipe.garbage_percent) / 100.0;
    let node = (median / (1.0 - median)).ln() + normal(random) * f64::from(recipe.skew_percent) / 60.0;
    (0..recipe.segments).map(|_| (100.0 / (1.0 + (-node - 0.6 * normal(random)).exp())).round().min(99.0)).collect()
}

/// Two states, with a fixed chance each minute of leaving the present one.
fn pressure(recipe: &Recipe, minutes: u64, random: &mut fastrand::Rng) -> Vec<f64> {
    let share = f64::from(recipe.hot_percent) / 100.0;
    let cools = (60.0 / recipe.hot_spell.0.as_secs_f64()).min(1.0);
    let mut hot = random.f64() < share;
    let minute = |_| {
        hot ^= random.f64() < if hot { cools } else { cools * share / (1.0 - share) };
        f64::from(if hot { random.u8(80..=97) } else { random.u8(5..=50) })
    };
    (0..minutes).map(minute).collect()
}

fn normal(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

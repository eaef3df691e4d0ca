//! Generates a random scenario from a few numbers that the owner of a fleet would know.
//!
//! The same seed must always give the same scenario, so the order of the random draws here must not change.

use std::f64::consts::TAU;
use std::ops::RangeInclusive;

use anyhow::ensure;
use fastrand::Rng;
use gleaner_crds::{Bytes, HumanDuration};
use serde_json::Value;

use super::scenario::{FORMAT_VERSION, Node, Scenario};

/// The most numbers in a scenario. This keeps its file within the size that `gleaner simulate` reads.
const MAX_NUMBERS: u64 = 6_000_000;

/// A generated scenario leaves segments with less garbage than this alone.
const MIN_GARBAGE_PERCENT: f64 = 10.0;
const MAX_GARBAGE_PERCENT: f64 = 99.0;
/// At this `--skew-percent`, the nodes' garbage has a standard deviation of one, in log-odds.
const SKEW_PERCENT_PER_DEVIATION: f64 = 60.0;
/// The standard deviation of the garbage among one node's segments, in log-odds.
const SEGMENT_DEVIATION: f64 = 0.6;

const HOT_PRESSURE_PERCENT: RangeInclusive<u8> = 80..=97;
const COOL_PRESSURE_PERCENT: RangeInclusive<u8> = 5..=50;

/// The flags of `gleaner scenario`, which describe a fleet in outline.
#[derive(clap::Args, Clone, Debug)]
pub struct FleetShape {
    /// How many nodes
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub nodes: u32,
    /// How many failure domains
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub zones: u32,
    /// How long to replay
    #[arg(long, default_value = "1h")]
    pub duration: HumanDuration,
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
    pub hot_spell: HumanDuration,
    /// The same seed gives the same scenario
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// Draws a fleet of the given shape, and checks that `gleaner simulate` would accept it.
pub fn generate_scenario(shape: &FleetShape) -> anyhow::Result<Scenario> {
    let minutes = shape.duration.0.as_secs().div_ceil(60);
    let numbers = u64::from(shape.nodes) * (u64::from(shape.segments) + minutes);
    ensure!(
        numbers <= MAX_NUMBERS,
        "nodes times (segments plus minutes) is {numbers}, and must be at most {MAX_NUMBERS}"
    );

    let mut random = Rng::with_seed(shape.seed);
    let mut nodes = Vec::new();
    for index in 0..shape.nodes {
        nodes.push(Node {
            name: format!("node-{index}"),
            zone: format!("zone-{}", index % shape.zones),
            garbage_percent: draw_garbage(shape, &mut random),
            pressure_percent: draw_pressure(shape, minutes, &mut random),
            ..Node::default()
        });
    }

    let scenario = Scenario {
        version: FORMAT_VERSION,
        seconds: shape.duration.0.as_secs().try_into().unwrap_or(u32::MAX),
        fleet_tokens: shape.fleet_tokens,
        node_tokens: shape.node_tokens,
        segment_bytes: shape.segment_size.0,
        disk_bytes_per_second: shape.disk_speed.0,
        job_bytes_per_second: shape.job_speed.0,
        min_garbage_percent: MIN_GARBAGE_PERCENT,
        heavy_job_bytes: None,
        scheduling: Value::Null,
        nodes,
    };
    scenario.validate()?;
    // This is called only for its checks, which cover the token budgets.
    scenario.scheduling_with(&[])?;
    Ok(scenario)
}

/// Draws the percentage of garbage in each of one node's segments.
///
/// The draws are normal in log-odds. That keeps every share between none and all, and gives a long tail.
fn draw_garbage(shape: &FleetShape, random: &mut Rng) -> Vec<f64> {
    let median_share = f64::from(shape.garbage_percent) / 100.0;
    let median_log_odds = (median_share / (1.0 - median_share)).ln();
    let node_log_odds =
        median_log_odds + draw_normal(random) * f64::from(shape.skew_percent) / SKEW_PERCENT_PER_DEVIATION;

    let mut percents = Vec::new();
    for _ in 0..shape.segments {
        let log_odds = node_log_odds + SEGMENT_DEVIATION * draw_normal(random);
        let percent = 100.0 / (1.0 + (-log_odds).exp());
        percents.push(percent.round().min(MAX_GARBAGE_PERCENT));
    }
    percents
}

/// Draws one node's pressure for each minute.
///
/// The node is either hot or cool, and has a fixed chance each minute of changing over. The two chances are set so that
/// a hot spell has the given mean length, and the node is hot for the given share of the time.
fn draw_pressure(shape: &FleetShape, minutes: u64, random: &mut Rng) -> Vec<f64> {
    let hot_share = f64::from(shape.hot_percent) / 100.0;
    let chance_of_cooling = (60.0 / shape.hot_spell.0.as_secs_f64()).min(1.0);
    let chance_of_heating = chance_of_cooling * hot_share / (1.0 - hot_share);

    let mut is_hot = random.f64() < hot_share;
    let mut percents = Vec::new();
    for _ in 0..minutes {
        let chance_of_change = if is_hot { chance_of_cooling } else { chance_of_heating };
        if random.f64() < chance_of_change {
            is_hot = !is_hot;
        }
        let range = if is_hot { HOT_PRESSURE_PERCENT } else { COOL_PRESSURE_PERCENT };
        percents.push(f64::from(random.u8(range)));
    }
    percents
}

/// Draws from the standard normal distribution, by the Box-Muller transform.
fn draw_normal(random: &mut Rng) -> f64 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    let angle = TAU * random.f64();
    radius * angle.cos()
}

//! `gleaner simulate`: replays a scenario under one scheduler or all three, and prints the totals.

use std::path::PathBuf;

use anyhow::Context;
use gleaner_crds::Bytes;
use gleaner_crds::manifest::yaml::{self, ReadError};
use gleaner_daemon::output::{OutputOptions, table};
use serde_json::{Value, json};

use crate::simulate::{self, Replay, Scenario, Strategy};

/// The arguments of `gleaner simulate`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// A scenario in JSON or YAML, or - for standard input; `gleaner scenario` makes one
    file: PathBuf,
    /// Which scheduler to replay
    #[arg(long, default_value = "targeted")]
    mode: Strategy,
    /// Replay all three, side by side
    #[arg(long, conflicts_with = "mode")]
    compare: bool,
    /// Part of a policy's scheduling block, such as "spread: {maxTokens: 2}"; may be repeated
    #[arg(long = "set", value_name = "YAML", value_parser = parse_override)]
    overrides: Vec<Value>,
    /// Also write a plot of the space reclaimed over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

/// Why the value of `--set` cannot be used.
#[derive(Debug, thiserror::Error)]
enum OverrideError {
    #[error("it {0}")]
    NotYaml(ReadError),
    #[error("write FIELD: VALUE, such as \"cooldown: 30s\"")]
    NotAMapping,
}

fn parse_override(text: &str) -> Result<Value, OverrideError> {
    let documents = yaml::parse_documents(text).map_err(OverrideError::NotYaml)?;
    documents.into_iter().next().filter(Value::is_object).ok_or(OverrideError::NotAMapping)
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let scenario = Scenario::read(&options.file)?;
    let scheduling = scenario.scheduling_with(&options.overrides)?;

    let strategies: &[Strategy] = if options.compare { &Strategy::ALL } else { &[options.mode] };
    let mut replays = Vec::new();
    for strategy in strategies {
        replays.push(simulate::replay(&scenario, &scheduling, *strategy)?);
    }

    if let Some(path) = &options.plot {
        let svg = simulate::plot(&replays, scenario.seconds);
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }
    options.output.print(&to_json(&replays), |_| render_table(&replays))?;
    Ok(())
}

/// One replay is printed by itself. Several are printed as an object, each under the name of its strategy.
fn to_json(replays: &[Replay]) -> Value {
    match replays {
        [only] => json!(only),
        several => several.iter().map(|replay| (replay.strategy.name(), json!(replay))).collect(),
    }
}

fn render_table(replays: &[Replay]) -> String {
    let oracle = replays.iter().find(|replay| replay.strategy == Strategy::Oracle);
    let rows = replays.iter().map(|replay| {
        let totals = &replay.totals;
        [
            replay.strategy.name().into(),
            Bytes(totals.reclaimed_bytes).to_string(),
            format_share_of_oracle(replay, oracle),
            totals.hot_job_seconds.to_string(),
            totals.jobs.to_string(),
            totals.max_concurrent_jobs.to_string(),
            format!("{}s", totals.longest_wait_seconds),
        ]
    });
    table(["MODE", "RECLAIMED", "OF ORACLE", "HOT JOB-SECONDS", "JOBS", "MOST AT ONCE", "LONGEST WAIT"], rows)
}

fn format_share_of_oracle(replay: &Replay, oracle: Option<&Replay>) -> String {
    match oracle {
        Some(oracle) if oracle.totals.reclaimed_bytes > 0 => {
            let percent = 100.0 * replay.totals.reclaimed_bytes as f64 / oracle.totals.reclaimed_bytes as f64;
            format!("{percent:.1}%")
        }
        _ => "-".into(),
    }
}

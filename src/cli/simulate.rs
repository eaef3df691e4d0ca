//! `gleaner simulate`.

use std::path::PathBuf;

use anyhow::Context;
use gleaner_crds::Bytes;
use gleaner_crds::manifest::yaml;
use gleaner_daemon::output::{OutputOptions, table};
use serde_json::{Value, json};

use crate::simulate::{self, Replay, Scenario, Strategy};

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
    #[arg(long = "set", value_name = "YAML", value_parser = settings)]
    overrides: Vec<Value>,
    /// Also write a plot of the space reclaimed over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

fn settings(text: &str) -> Result<Value, String> {
    let first = yaml::documents(text).map_err(|error| format!("it {error}"))?.into_iter().next();
    first.filter(Value::is_object).ok_or_else(|| "write FIELD: VALUE, such as \"cooldown: 30s\"".into())
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let scenario = Scenario::read(&options.file)?;
    let scheduling = scenario.scheduling(&options.overrides)?;
    let modes =
        if options.compare { &[Strategy::Uniform, Strategy::Targeted, Strategy::Oracle][..] } else { &[options.mode] };
    let replays: Vec<Replay> =
        modes.iter().map(|mode| simulate::replay(&scenario, &scheduling, *mode)).collect::<Result<_, _>>()?;
    if let Some(path) = &options.plot {
        std::fs::write(path, simulate::plot(&replays, scenario.seconds))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let result = match &replays[..] {
        [only] => json!(only),
        all => all.iter().map(|replay| (replay.mode.name(), json!(replay))).collect(),
    };
    Ok(options.output.print(&result, |_| render(&replays))?)
}

fn render(replays: &[Replay]) -> String {
    let oracle =
        replays.iter().find(|replay| replay.mode == Strategy::Oracle).map(|replay| replay.totals.reclaimed_bytes);
    let row = |Replay { mode, totals }: &Replay| {
        let share = oracle.filter(|best| *best > 0).map(|best| 100.0 * totals.reclaimed_bytes as f64 / best as f64);
        [
            mode.name().into(),
            Bytes(totals.reclaimed_bytes).to_string(),
            share.map_or("-".into(), |percent| format!("{percent:.1}%")),
            totals.hot_job_seconds.to_string(),
            totals.jobs.to_string(),
            totals.max_concurrent_jobs.to_string(),
            format!("{}s", totals.longest_wait_seconds),
        ]
    };
    table(
        ["MODE", "RECLAIMED", "OF ORACLE", "HOT JOB-SECONDS", "JOBS", "MOST AT ONCE", "LONGEST WAIT"],
        replays.iter().map(row),
    )
}

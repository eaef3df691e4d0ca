//! The scheduler's targets and each optional feature's effect, through `gleaner simulate`.

mod support;

use std::fs;

use gleaner_crds::Bytes;
use gleaner_e2e::project_path;
use serde_json::{Value, json};

use crate::support::gleaner;

/// The text of a scenario in `examples/scenarios`.
fn example(name: &str) -> String {
    fs::read_to_string(project_path(&format!("examples/scenarios/{name}.yaml"))).unwrap()
}

/// Simulates a scenario with these settings for the scheduler, and returns one field of the result.
fn simulated_value(scenario: &str, settings: &str, field: &str) -> f64 {
    gleaner(&["simulate", "-", "-o", "json", "--set", settings], scenario).json()[field].as_f64().unwrap()
}

#[test]
fn the_defaults_come_close_to_the_oracle_on_even_and_skewed_fleets() {
    for flags in [
        "--skew-percent 0 --hot-percent 5",
        "--skew-percent 50 --hot-percent 15",
        "--skew-percent 100 --garbage-percent 20",
    ] {
        let arguments = format!("scenario --nodes 80 --fleet-tokens 10 {flags}");
        let scenario = gleaner(&arguments.split(' ').collect::<Vec<_>>(), "").ok();
        let results = gleaner(&["simulate", "-", "--compare", "-o", "json"], &scenario).json();
        let ratio = |field: &str, baseline: &str| {
            results["targeted"][field].as_f64().unwrap() / results[baseline][field].as_f64().unwrap()
        };
        assert!(
            ratio("reclaimedBytes", "oracle") >= 0.95 && ratio("reclaimedBytes", "uniform") >= 1.0,
            "{flags}: {results}"
        );
        assert!(ratio("hotJobSeconds", "uniform") <= 0.1, "{flags}: {results}");
        assert_eq!([&results["targeted"]["maxConcurrentJobs"], &results["targeted"]["maxJobsOnANode"]], [10, 2]);
    }
}

#[test]
fn a_job_takes_what_the_model_says() {
    // One second to start, then 100 bytes to move at 25 a second, since the foreground has three quarters of the disk.
    let scenario = |seconds: u32| {
        let node = json!({"name": "a", "garbagePercent": [50, 5], "pressurePercent": [75]});
        json!({"seconds": seconds, "fleetTokens": 1, "nodeTokens": 1, "segmentBytes": 100, "diskBytesPerSecond": 100,
            "jobBytesPerSecond": 50, "minGarbagePercent": 10, "nodes": [node]})
    };
    assert_eq!(
        [4, 5, 100].map(|seconds| simulated_value(&scenario(seconds).to_string(), "{}", "reclaimedBytes")),
        [0.0, 50.0, 50.0]
    );
}

/// Simulates an example with the settings in a row of the docs' table, and formats the result as the table does.
fn table_cell(example_name: &str, settings: &str, field: &str) -> String {
    let scenario = example(example_name);
    let value = match settings.split_once(" → ") {
        // A setting that is not the scheduler's is an edit to the scenario.
        Some((from, to)) => simulated_value(&scenario.replace(from, to), "{}", field),
        None if settings == "default" => simulated_value(&scenario, "{}", field),
        None => simulated_value(&scenario, settings, field),
    };
    if field.ends_with("Bytes") { format!("{:.0} GiB", value / f64::from(1 << 30)) } else { value.to_string() }
}

/// The table in the docs is checked row by row, so it cannot go stale.
#[test]
fn each_feature_has_the_effect_that_the_docs_show() {
    let page = fs::read_to_string(project_path("docs/scheduling.md")).unwrap();
    let rows = page
        .lines()
        .skip_while(|line| !line.starts_with("| Feature | Scenario"))
        .skip(2)
        .take_while(|line| line.starts_with('|'));
    let mut checked = 0;
    let mut wrong = Vec::new();
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        let [_, _, name, field, off, without, on, with, _] = cells[..] else { panic!("{row}") };
        let found = [off, on].map(|settings| table_cell(name, settings, field));
        if found != [without, with] || without == with {
            wrong.push(format!("{row} should have {found:?}"));
        }
        checked += 1;
    }
    assert!(checked >= 10 && wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_scenario_that_is_wrong_or_too_large_is_refused_with_the_field() {
    let good = example("heavy-jobs");
    for (from, to, expected) in [
        ("seconds: 1800", "seconds: 99999999", "seconds is 99999999, and must be from 1 to 604800"),
        ("copies: 4", "copies: 4000000000", "the number of nodes"),
        ("copies: 4", "copies: 100000, repeat: 4000000000", "the number of segments"),
        ("fleetTokens: 12", "fleetTokens: 0", "scheduling.fleetTokens"),
        ("[20]", "[120]", "nodes[0].garbagePercent holds 120"),
        ("[0]", "[busy]", "nodes[0].pressurePercent[0]"),
        ("nodeTokens", "nodetokens", "unknown field"),
        ("version: 1", "version: 2", "upgrade"),
    ] {
        let output = gleaner(&["simulate", "-"], &good.replace(from, to));
        assert!(output.code == Some(1) && output.stderr.contains(expected), "{to}: {output:?}");
    }
    assert!(gleaner(&["simulate", "/dev/zero"], "").stderr.contains("larger than the limit"));
}

#[test]
fn the_plot_has_a_line_for_each_scheduler() {
    let dir = tempfile::tempdir().unwrap();
    let plot = dir.path().join("plot.svg");
    let results: Value = gleaner(
        &["simulate", "-", "--compare", "-o", "json", "--plot", plot.to_str().unwrap()],
        &example("erasure-coded"),
    )
    .json();
    let svg = fs::read_to_string(plot).unwrap();
    assert_eq!(svg.matches("<polyline").count(), 3);
    let oracle_bytes = Bytes(results["oracle"]["reclaimedBytes"].as_u64().unwrap());
    assert!(svg.contains(&format!("oracle: {oracle_bytes}")));
}

//! Injects one fault of each kind. `make bench BENCH=faults` runs hundreds.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use gleaner_e2e::faults::{self, FAULTS};
use gleaner_e2e::fleet::{Fleet, directory, policy};
use gleaner_e2e::{files, wait_eq};
use serde_json::json;

#[test]
fn through_every_kind_of_fault_no_budget_is_passed_nothing_protected_is_lost_and_work_resumes() {
    let summary = faults::run(1, FAULTS.len(), Duration::from_secs(6));
    assert_eq!((summary.peak_tokens, summary.failovers.len()), (3, 3), "{summary:?}");
}

/// A tree that a job has renamed is emptied with no further verdict, so a file written into it gets past every guard.
#[test]
fn the_removal_of_a_young_file_raises_the_metric_and_an_event() {
    const METRIC: &str = "gleaner_shard_evicted_while_protected_total";
    let mut fleet = Fleet::new(&["a"]);
    fleet.start_agents(&["a"]);
    let _controller = fleet.start_controller(&[]);
    let shard = directory("s", "/cache", json!({"directory": {"layout": "Trees"}, "eviction": {"minAge": "3h"}}));
    fleet.apply(&policy("p", &[shard], json!({})));
    let agent = &fleet.agents["a"];
    assert_eq!(agent.wait_for_metric(METRIC, ""), 0.0);

    files::write(fleet.path("a", "staging/young"), 4096, 0);
    fs::rename(fleet.path("a", "staging"), fleet.path("a", "cache/.gleaner-trash-1")).unwrap();
    wait_eq(|| agent.metric(METRIC, ""), 1.0);
    wait_eq(|| fleet.events("EvictedWhileProtected"), ["a file was removed although it was protected"]);

    let misspelt = catch_unwind(AssertUnwindSafe(|| agent.metric("gleaner_shard_evicted_while_protected", "")));
    assert!(misspelt.is_err(), "a missing series must not read as zero");
}

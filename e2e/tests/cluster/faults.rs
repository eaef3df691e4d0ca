//! Injects one fault of each kind. `make bench BENCH=faults` runs hundreds.

use std::time::Duration;

use gleaner_e2e::faults::{self, FAULTS};

#[test]
fn through_every_kind_of_fault_no_budget_is_passed_nothing_protected_is_lost_and_work_resumes() {
    let summary = faults::run(1, FAULTS.len(), Duration::from_secs(6));
    assert_eq!((summary.peak_tokens, summary.failovers.len()), (3, 3), "{summary:?}");
}

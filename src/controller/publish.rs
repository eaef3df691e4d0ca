//! When a policy's status and scoreboard are worth a write.

use std::time::Duration;

use gleaner_crds::conditions::{self, READY, RECONCILING};
use gleaner_crds::policy::GcPolicyStatus;
use gleaner_daemon::events::Events;
use k8s_openapi::api::core::v1::ObjectReference;

/// Counts and rankings change with every job, and every GitOps tool watches the policy.
const STATUS_GAP: Duration = Duration::from_secs(2);
/// A scoreboard is written whole, so the gap between two grows with its size.
const GAP_PER_ROW: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub struct Published {
    /// What the API server has, as far as is known.
    pub status: Option<GcPolicyStatus>,
    status_gate: Gate,
    board_revision: Option<u64>,
    board_gate: Gate,
}

#[derive(Debug, Default)]
struct Gate {
    in_flight: bool,
    failed: bool,
    last: Option<Duration>,
}

impl Gate {
    fn pass(&mut self, gap: Duration, now: Duration) -> bool {
        let gap = if self.failed { gap.max(STATUS_GAP) } else { gap };
        let open = !self.in_flight && self.last.is_none_or(|last| last + gap <= now);
        if open {
            (self.in_flight, self.last) = (true, Some(now));
        }
        open
    }
}

impl Published {
    pub fn new(status: Option<GcPolicyStatus>) -> Self {
        Self { status, ..Self::default() }
    }

    /// Takes in what the watch shows. A write that timed out, or an old leader's, may have landed after ours.
    pub fn stored(&mut self, status: Option<&GcPolicyStatus>, now: Duration) {
        let Gate { in_flight, last, .. } = self.status_gate;
        if status.is_some() && !in_flight && last.is_none_or(|last| last + STATUS_GAP / 2 <= now) {
            self.status = status.cloned();
        }
    }

    /// Whether to write `new` now. A change of generation or condition does not wait.
    pub fn start_status(&mut self, new: &GcPolicyStatus, now: Duration) -> bool {
        let routine = self.status.as_ref().is_some_and(|old| {
            old.observed_generation == new.observed_generation && conditions::agree(&old.conditions, &new.conditions)
        });
        self.status.as_ref() != Some(new)
            && self.status_gate.pass(if routine { STATUS_GAP } else { Duration::ZERO }, now)
    }

    /// Records the result, and tells of each condition that has newly come true.
    pub fn finish_status(&mut self, written: Option<GcPolicyStatus>, object: &ObjectReference, events: &Events) {
        self.status_gate = Gate { in_flight: false, failed: written.is_none(), ..self.status_gate };
        let Some(new) = written else { return };
        let old = self.status.as_ref().map_or(&[][..], |status| &status.conditions);
        for condition in conditions::news(old, &new.conditions) {
            match condition.type_.as_str() {
                RECONCILING if condition.reason != "ShardWriteFailed" => {}
                READY if condition.reason != "PartlyStalled" => {
                    events.normal(object, &condition.reason, &condition.message)
                }
                _ => events.warning(object, &condition.reason, &condition.message),
            }
        }
        self.status = Some(new);
    }

    pub fn start_board(&mut self, revision: u64, rows: usize, longest_gap: Duration, now: Duration) -> bool {
        let gap = (GAP_PER_ROW * rows as u32).min(longest_gap).max(STATUS_GAP);
        self.board_revision != Some(revision) && self.board_gate.pass(gap, now)
    }

    pub fn finish_board(&mut self, written: Option<u64>) {
        (self.board_gate.in_flight, self.board_revision) = (false, written);
    }
}

//! When a policy's status and scoreboard are worth a write, and which Events follow from a new status.

use std::time::Duration;

use gleaner_crds::conditions::{self, Condition, READY, RECONCILING, Reason};
use gleaner_crds::policy::GcPolicyStatus;

/// The least time between routine writes, and before a retry. Counts and rankings change with every job, and every
/// GitOps tool watches the policy.
const MIN_WRITE_INTERVAL: Duration = Duration::from_secs(2);
/// Every agent watches every policy, so the API server sends each status to every node. The interval between routine
/// writes grows with the cluster, which holds one policy to 200 such messages a second.
const STATUS_INTERVAL_PER_NODE: Duration = Duration::from_millis(5);
/// For this long after a status write starts, the watch may still bring the status from before it.
const WATCH_LAG: Duration = Duration::from_secs(1);
/// A scoreboard is written whole, so the interval between two writes grows with its size.
const SCOREBOARD_INTERVAL_PER_ROW: Duration = Duration::from_millis(20);

/// What the API server has of one policy's status and scoreboard, and the writes that are under way.
#[derive(Debug, Default)]
pub struct Published {
    /// The stored status, as far as the leader knows.
    pub status: Option<GcPolicyStatus>,
    status_throttle: WriteThrottle,
    /// The revision of the ranking in the stored scoreboard. `None` if that is not known.
    scoreboard_revision: Option<u64>,
    scoreboard_throttle: WriteThrottle,
}

/// A Kubernetes Event to record on the policy.
#[derive(Debug, PartialEq)]
pub struct PolicyEvent {
    pub kind: EventKind,
    pub reason: Reason,
    pub message: String,
}

/// The `type` of a Kubernetes Event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Normal,
    Warning,
}

impl Published {
    /// `status` is the one that the policy had when the leader first saw it.
    pub fn new(status: Option<GcPolicyStatus>) -> Self {
        Self { status, ..Self::default() }
    }

    /// Takes in the status that the watch shows. A write that timed out, or an old leader's write, may have been
    /// stored after this leader's last one.
    pub fn observe_status(&mut self, watched: Option<&GcPolicyStatus>, now: Duration) {
        if watched.is_some() && self.status_throttle.is_idle_for(WATCH_LAG, now) {
            self.status = watched.cloned();
        }
    }

    /// Returns true if `new` should be written now. The caller must then call [`Self::finish_status_write`].
    /// A change of generation or of a condition does not wait for the interval.
    pub fn start_status_write(&mut self, new: &GcPolicyStatus, cluster_nodes: usize, now: Duration) -> bool {
        if self.status.as_ref() == Some(new) {
            return false;
        }
        let is_routine = self.status.as_ref().is_some_and(|old| {
            old.observed_generation == new.observed_generation
                && conditions::same_apart_from_messages(&old.conditions, &new.conditions)
        });
        let routine_interval = (STATUS_INTERVAL_PER_NODE * cluster_nodes as u32).max(MIN_WRITE_INTERVAL);
        let interval = if is_routine { routine_interval } else { Duration::ZERO };
        self.status_throttle.try_start(interval, now)
    }

    /// Records the status that was stored, which is `None` if the write failed.
    /// Returns the Events for the conditions that have newly come true.
    pub fn finish_status_write(&mut self, stored: Option<GcPolicyStatus>) -> Vec<PolicyEvent> {
        self.status_throttle.finish(stored.is_some());
        let Some(new) = stored else { return Vec::new() };

        let old_conditions = self.status.as_ref().map_or(&[][..], |status| &status.conditions);
        let events = conditions::newly_true(old_conditions, &new.conditions).filter_map(event_for).collect();
        self.status = Some(new);
        events
    }

    /// Returns true if the ranking at `revision` should be written now. The caller must then call
    /// [`Self::finish_scoreboard_write`]. However many rows there are, a change waits no longer than a re-score.
    pub fn start_scoreboard_write(
        &mut self,
        revision: u64,
        row_count: usize,
        rescore_interval: Duration,
        now: Duration,
    ) -> bool {
        if self.scoreboard_revision == Some(revision) {
            return false;
        }
        let interval_for_size = SCOREBOARD_INTERVAL_PER_ROW * row_count as u32;
        let interval = interval_for_size.min(rescore_interval).max(MIN_WRITE_INTERVAL);
        self.scoreboard_throttle.try_start(interval, now)
    }

    /// Records the revision that was stored, which is `None` if the write failed.
    pub fn finish_scoreboard_write(&mut self, stored_revision: Option<u64>) {
        self.scoreboard_throttle.finish(stored_revision.is_some());
        self.scoreboard_revision = stored_revision;
    }
}

/// The Event for a condition that has newly come true. Ordinary progress gets none.
fn event_for(condition: &Condition) -> Option<PolicyEvent> {
    let reason = conditions::reason_of(condition);
    let kind = match condition.type_.as_str() {
        RECONCILING if reason != Reason::ShardWriteFailed => return None,
        READY if reason != Reason::PartlyStalled => EventKind::Normal,
        _ => EventKind::Warning,
    };
    Some(PolicyEvent { kind, reason, message: condition.message.clone() })
}

/// Keeps the writes to one object apart: one at a time, with an interval between their starts.
#[derive(Debug, Default)]
struct WriteThrottle {
    is_in_flight: bool,
    has_last_failed: bool,
    last_started: Option<Duration>,
}

impl WriteThrottle {
    /// Whether no write is in flight, and none has started in the last `interval`.
    fn is_idle_for(&self, interval: Duration, now: Duration) -> bool {
        !self.is_in_flight && self.last_started.is_none_or(|started| started + interval <= now)
    }

    /// Records the start of a write and returns true, if one may start.
    fn try_start(&mut self, interval: Duration, now: Duration) -> bool {
        let interval = if self.has_last_failed { interval.max(MIN_WRITE_INTERVAL) } else { interval };
        if !self.is_idle_for(interval, now) {
            return false;
        }
        self.is_in_flight = true;
        self.last_started = Some(now);
        true
    }

    fn finish(&mut self, has_succeeded: bool) {
        self.is_in_flight = false;
        self.has_last_failed = !has_succeeded;
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::conditions::{Health, Problem};
    use jiff::Timestamp;

    use super::*;
    use crate::controller::fixtures::seconds;

    const RESCORE_INTERVAL: Duration = Duration::from_secs(60);

    fn status(health: &Health, warnings: &[Problem]) -> GcPolicyStatus {
        let conditions = conditions::build(health, warnings, 1, &[], Timestamp::UNIX_EPOCH);
        GcPolicyStatus { observed_generation: 1, conditions, ..GcPolicyStatus::default() }
    }

    fn active(active_jobs: i32) -> GcPolicyStatus {
        GcPolicyStatus { active_jobs, ..status(&Health::ready(Reason::Active, format!("{active_jobs} Working")), &[]) }
    }

    fn stalled() -> GcPolicyStatus {
        status(&Health::stalled(Problem::new(Reason::InvalidQuery, "bad")), &[])
    }

    /// A policy whose status `active(0)` was written at the time zero.
    fn just_written() -> Published {
        let mut published = Published::default();
        assert!(published.start_status_write(&active(0), 3, seconds(0)));
        published.finish_status_write(Some(active(0)));
        published
    }

    fn events_after_active(new: GcPolicyStatus) -> Vec<(EventKind, Reason)> {
        let events = just_written().finish_status_write(Some(new));
        events.into_iter().map(|event| (event.kind, event.reason)).collect()
    }

    #[test]
    fn an_unchanged_status_is_never_written_even_by_a_new_leader() {
        assert!(!just_written().start_status_write(&active(0), 3, seconds(1000)));
        assert!(!Published::new(Some(active(0))).start_status_write(&active(0), 3, seconds(0)));
    }

    #[test]
    fn new_counts_wait_two_seconds() {
        let mut published = just_written();
        assert!(!published.start_status_write(&active(1), 3, seconds(1)));
        assert!(published.start_status_write(&active(1), 3, seconds(2)));
    }

    #[test]
    fn new_counts_wait_longer_in_a_large_cluster_and_a_new_condition_does_not() {
        let mut published = just_written();
        assert!(!published.start_status_write(&active(1), 5000, seconds(24)));
        assert!(published.start_status_write(&active(1), 5000, seconds(25)));
        assert!(just_written().start_status_write(&stalled(), 5000, seconds(0)));
    }

    #[test]
    fn a_new_condition_or_generation_is_written_at_once() {
        assert!(just_written().start_status_write(&stalled(), 3, seconds(0)));
        assert!(just_written().start_status_write(
            &GcPolicyStatus { observed_generation: 2, ..active(0) },
            3,
            seconds(0)
        ));
    }

    #[test]
    fn one_status_write_is_in_flight_at_a_time() {
        let mut published = Published::default();
        assert!(published.start_status_write(&active(0), 3, seconds(0)));
        assert!(!published.start_status_write(&stalled(), 3, seconds(100)));
    }

    #[test]
    fn a_failed_status_write_causes_no_event_and_is_retried_after_two_seconds() {
        let mut published = just_written();
        assert!(published.start_status_write(&stalled(), 3, seconds(10)));
        assert_eq!(published.finish_status_write(None), []);
        assert!(!published.start_status_write(&stalled(), 3, seconds(11)));
        assert!(published.start_status_write(&stalled(), 3, seconds(12)));
    }

    #[test]
    fn another_writer_s_status_is_corrected_but_a_lagging_watch_is_ignored() {
        let mut published = just_written();
        published.observe_status(Some(&stalled()), Duration::from_millis(999));
        assert!(!published.start_status_write(&active(0), 3, seconds(1)));
        published.observe_status(Some(&stalled()), seconds(1));
        assert!(published.start_status_write(&active(0), 3, seconds(1)));
    }

    #[test]
    fn a_condition_causes_one_event_when_it_comes_true() {
        let mut published = just_written();
        let event = PolicyEvent { kind: EventKind::Warning, reason: Reason::InvalidQuery, message: "bad".into() };
        assert_eq!(published.finish_status_write(Some(stalled())), [event]);
        assert_eq!(published.finish_status_write(Some(stalled())), []);
        assert_eq!(events_after_active(active(5)), [], "a new message alone is no event");
    }

    #[test]
    fn being_ready_is_a_normal_event_unless_some_shards_are_stalled() {
        let ready = |reason| events_after_active(status(&Health::ready(reason, ""), &[]));
        assert_eq!(ready(Reason::Suspended), [(EventKind::Normal, Reason::Suspended)]);
        assert_eq!(ready(Reason::PartlyStalled), [(EventKind::Warning, Reason::PartlyStalled)]);
    }

    #[test]
    fn reconciling_is_an_event_only_if_a_shard_cannot_be_written() {
        let reconciling = |reason| events_after_active(status(&Health::reconciling(reason, ""), &[]));
        assert_eq!(reconciling(Reason::Progressing), []);
        assert_eq!(reconciling(Reason::WaitingForAgents), []);
        assert_eq!(reconciling(Reason::ShardWriteFailed), [(EventKind::Warning, Reason::ShardWriteFailed)]);
    }

    #[test]
    fn a_new_warning_is_a_warning_event() {
        let degraded = status(&Health::ready(Reason::Active, ""), &[Problem::new(Reason::SignalsDegraded, "")]);
        assert_eq!(events_after_active(degraded), [(EventKind::Warning, Reason::SignalsDegraded)]);
    }

    #[test]
    fn a_scoreboard_is_written_until_its_revision_is_stored() {
        let mut published = Published::default();
        assert!(published.start_scoreboard_write(1, 0, RESCORE_INTERVAL, seconds(0)));
        published.finish_scoreboard_write(None);
        assert!(published.start_scoreboard_write(1, 0, RESCORE_INTERVAL, seconds(2)));
        published.finish_scoreboard_write(Some(1));
        assert!(!published.start_scoreboard_write(1, 0, RESCORE_INTERVAL, seconds(1000)));
    }

    #[test]
    fn a_scoreboard_waits_longer_as_it_grows_from_two_seconds_up_to_the_rescore_interval() {
        for (rows, wait_seconds) in [(10, 2), (500, 10), (100_000, 60)] {
            let mut published = Published::default();
            assert!(published.start_scoreboard_write(1, rows, RESCORE_INTERVAL, seconds(0)));
            published.finish_scoreboard_write(Some(1));
            assert!(!published.start_scoreboard_write(2, rows, RESCORE_INTERVAL, seconds(wait_seconds - 1)));
            assert!(published.start_scoreboard_write(2, rows, RESCORE_INTERVAL, seconds(wait_seconds)));
        }
    }
}

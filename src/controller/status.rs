//! A policy's status: its totals, whether it is working, and if not, why.
//!
//! `publish` decides whether the status that is built here is worth a write.

use std::collections::BTreeMap;
use std::time::Duration;

use gleaner_crds::conditions::{self, Health, Problem, RECONCILING, Reason};
use gleaner_crds::policy::{GcPolicyStatus, Mode, RankedShard, Skip};
use gleaner_crds::retain::{Cycle, CyclePhase, RetainState};
use gleaner_crds::shard::Display;
use kube::ResourceExt;

use super::backlog::Backlog;
use super::policy::{Policy, Signals};
use super::summary::{PolicySummary, StalledShard, saturating_i64};
use crate::schedule::Now;
use crate::scoreboard::{self, Row};
use crate::signals::SignalsError;

/// After an edit, a policy waits this long for all its agents to report. It cannot wait for ever, because a large
/// fleet always has some agents that are down.
const REPORT_GRACE_PERIOD: Duration = Duration::from_secs(10);
/// The status has only the top of the ranking. The scoreboard has all of it.
const MAX_RANKED_SHARDS: usize = 20;

/// Builds the status that `policy` should have. `namespace` is where its scoreboard is kept.
pub fn build(policy: &Policy, backlog: &Backlog, cycles: Vec<Cycle>, namespace: &str, now: Now) -> GcPolicyStatus {
    let generation = policy.object.metadata.generation.unwrap_or(0);
    let health = health(policy, backlog, now.elapsed);
    let warnings = [policy.summary.overlap_warning(), signal_warning(policy), retain_warning(&cycles)];
    let warnings: Vec<Problem> = warnings.into_iter().flatten().collect();
    let stored_conditions = policy.published.status.as_ref().map_or(&[][..], |status| &status.conditions);

    let summary = &policy.summary;
    let used_bytes = saturating_i64(summary.used_bytes);
    let reclaimable_bytes = saturating_i64(summary.reclaimable_bytes);
    let reclaimed_bytes = saturating_i64(summary.reclaimed_bytes);

    GcPolicyStatus {
        observed_generation: generation,
        conditions: conditions::build(&health, &warnings, generation, stored_conditions, now.wall),
        nodes: i32::try_from(summary.node_count()).unwrap_or(i32::MAX),
        shards: i32::try_from(summary.shard_count()).unwrap_or(i32::MAX),
        active_jobs: summary.count_in_state(None) as i32,
        used_bytes,
        reclaimable_bytes,
        reclaimed_bytes,
        display: Some(Display::from_bytes(used_bytes, reclaimable_bytes, reclaimed_bytes)),
        signal_source: policy.signal_source(),
        skipped: counts_by_skip(summary),
        ranking: summary.ranking().take(MAX_RANKED_SHARDS).map(to_ranked).collect(),
        retain: cycles,
        scoreboard: Some(format!("{namespace}/{}", scoreboard::config_map_name(&policy.object.name_any()))),
    }
}

fn counts_by_skip(summary: &PolicySummary) -> BTreeMap<String, i32> {
    let states = summary.shards_by_state.iter();
    states.filter_map(|(state, count)| state.map(|skip| (skip.to_string(), *count as i32))).collect()
}

fn to_ranked(row: &Row) -> RankedShard {
    RankedShard {
        node: row.node.to_string(),
        shard: row.shard.to_string(),
        score: row.score,
        reclaimable_bytes: row.reclaimable_bytes,
        pressure_percent: row.pressure_percent,
        state: Skip::state_name(row.skip),
    }
}

/// Whether the policy is ready, reconciling or stalled. The first check that applies decides.
fn health(policy: &Policy, backlog: &Backlog, now: Duration) -> Health {
    let name = policy.object.name_any();
    if let Some(problem) = policy.problem() {
        return Health::stalled(problem);
    }
    if let Some(error) = backlog.last_error(&name) {
        return Health::reconciling(Reason::ShardWriteFailed, format!("cannot write a CacheShard: {error}"));
    }
    if !has_settled(policy) && (backlog.has_work_for(&name) || matches!(policy.signals, Signals::Unread)) {
        return Health::reconciling(Reason::Progressing, "writing shards and reading signals");
    }
    if let Some(waiting) = waiting_for_agents(policy, now) {
        return waiting;
    }
    if let Some(example) = policy.summary.stalled_example() {
        return health_with_stalled_shards(&policy.summary, &example);
    }
    health_when_working(policy)
}

/// Whether the stored status shows that the present generation has finished reconciling.
/// Once it has, nodes that come and go do not make it reconcile again.
fn has_settled(policy: &Policy) -> bool {
    let Some(stored) = &policy.published.status else { return false };
    let is_current = Some(stored.observed_generation) == policy.object.metadata.generation;
    is_current && conditions::find_true(&stored.conditions, RECONCILING).is_none()
}

/// The policy waits for all its agents just after an edit, and for at least one agent at any time.
fn waiting_for_agents(policy: &Policy, now: Duration) -> Option<Health> {
    let reported = policy.summary.reported_count();
    let shards = policy.summary.shard_count();
    let is_in_grace_period = now < policy.edited_at + REPORT_GRACE_PERIOD;
    let waits_for_all = is_in_grace_period && !has_settled(policy);
    let is_waiting = reported < shards && (reported == 0 || waits_for_all);
    if !is_waiting {
        return None;
    }

    let hint = if is_in_grace_period { "" } else { ": check that gleaner-agent runs on the selected nodes" };
    Some(Health::reconciling(Reason::WaitingForAgents, format!("{reported} of {shards} shards have reported{hint}")))
}

/// A template that works on no node stalls the policy. Any other stall leaves the policy ready.
fn health_with_stalled_shards(summary: &PolicySummary, example: &StalledShard<'_>) -> Health {
    let StalledShard { node, template, problem, is_stalled_everywhere } = example;
    let stalled = summary.stalled_count();
    let shards = summary.shard_count();
    let message = format!("{stalled} of {shards} shards cannot work; {template} on {node}: {}", problem.message);
    if *is_stalled_everywhere {
        Health::stalled(Problem::new(problem.reason.clone(), message))
    } else {
        Health::ready(Reason::PartlyStalled, message)
    }
}

/// Says what a policy with no problems is doing, and counts its shards by state.
fn health_when_working(policy: &Policy) -> Health {
    if policy.summary.shard_count() == 0 {
        return Health::ready(Reason::NoNodes, "nodeSelector matches no node");
    }

    let spec = &policy.object.spec;
    let reason = match spec.scheduling.mode {
        _ if spec.suspend => Reason::Suspended,
        Mode::Observe => Reason::Observing,
        _ if spec.dry_run => Reason::DryRun,
        Mode::Uniform | Mode::Targeted => Reason::Active,
    };
    let states = policy.summary.shards_by_state.iter();
    let counts: Vec<String> = states.map(|(state, count)| format!("{count} {}", Skip::state_name(*state))).collect();
    Health::ready(reason, counts.join(", "))
}

fn signal_warning(policy: &Policy) -> Option<Problem> {
    let message = match &policy.signals {
        Signals::Failed(SignalsError::Unavailable(error)) => {
            format!("using the agents' reports, since Prometheus failed: {error}")
        }
        Signals::Read(readings) if let Some(warning) = &readings.warning => format!("Prometheus warns: {warning}"),
        _ => return None,
    };
    Some(Problem::new(Reason::SignalsDegraded, message))
}

/// The warning for the first source whose latest cycle needs a user's attention.
fn retain_warning(cycles: &[Cycle]) -> Option<Problem> {
    cycles.iter().find_map(cycle_warning)
}

fn cycle_warning(cycle: &Cycle) -> Option<Problem> {
    let warning = |reason, detail: &str| Problem::new(reason, format!("source {}: {detail}", cycle.source));

    if let Some(count) = cycle.shards.get(&format!("{:?}", RetainState::NeedsApproval)) {
        let detail =
            format!("{count} shards wait for approval before they sweep: `kubectl describe cacheshards` says why");
        Some(warning(Reason::NeedsApproval, &detail))
    } else if cycle.phase == CyclePhase::Failed {
        cycle.message.as_ref().map(|message| warning(Reason::RetainFailed, message))
    } else if cycle.skipped > 0 {
        let detail = format!("{} shards got no filter: see `gleaner status`", cycle.skipped);
        Some(warning(Reason::RetainSkipped, &detail))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use gleaner_crds::GcPolicy;
    use gleaner_crds::conditions::{READY, STALLED};
    use gleaner_crds::policy::{SignalSource, Window};
    use gleaner_crds::shard::CacheShardStatus;
    use gleaner_daemon::cluster::CallError;

    use super::*;
    use crate::controller::fixtures::*;
    use crate::controller::state::State;
    use crate::signals::{Answers, NodeIndex, Readings};

    fn status_at(state: &State, second: u64) -> GcPolicyStatus {
        build(&state.policies[POLICY], &state.backlog, Vec::new(), "gleaner", at(second))
    }

    /// Each condition that is true, as `Type/Reason: message`.
    fn conditions_at(state: &State, second: u64) -> Vec<String> {
        let holding = status_at(state, second).conditions.into_iter().filter(|condition| condition.status == "True");
        holding.map(|condition| format!("{}/{}: {}", condition.type_, condition.reason, condition.message)).collect()
    }

    fn reason_while(state: &State, kind: &str) -> Option<Reason> {
        conditions::find_true(&status_at(state, 0).conditions, kind).map(conditions::reason_of)
    }

    /// A state in which the one shard, on the node `a`, has reported work.
    fn reported(policy: &GcPolicy) -> State {
        let mut state = state_with_shards(policy, &["a"]);
        report_status(&mut state, "a", status_with_work(), at(0));
        state
    }

    fn path_missing() -> CacheShardStatus {
        status_without_work(&Health::stalled(Problem::new(Reason::PathMissing, "no such directory")))
    }

    #[test]
    fn a_status_has_the_totals_the_states_and_the_top_twenty() {
        let names: Vec<String> = (0..25).map(|index| format!("n{index}")).collect();
        let nodes: Vec<&str> = names.iter().map(String::as_str).collect();
        let policy = edited_policy(|policy| policy.spec.scheduling.fleet_tokens = 3);
        let mut state = state_with_shards(&policy, &nodes);
        for node in nodes {
            report_status(&mut state, node, status_with_work(), at(0));
        }
        state.planner.plan(at(0));
        state.update_summaries();

        let status = status_at(&state, 0);
        assert_eq!(status.observed_generation, 2);
        assert_eq!([status.nodes, status.shards, status.active_jobs], [25, 25, 3]);
        assert_eq!([status.used_bytes, status.reclaimable_bytes], [25_000, 2500]);
        assert_eq!(status.skipped, [("NoTokens".into(), 22)].into());
        assert_eq!(status.ranking.len(), 20);
        assert_eq!(status.scoreboard.as_deref(), Some("gleaner/gleaner-scoreboard-p"));
        assert_eq!(conditions_at(&state, 0), ["Ready/Active: 3 Working, 22 NoTokens"]);
    }

    #[test]
    fn a_new_policy_is_progressing_until_its_signals_are_read_and_its_shards_written() {
        let mut state = empty_state();
        state.set_policy(POLICY.into(), Some(policy()), at(0));
        assert_eq!(reason_while(&state, RECONCILING), Some(Reason::Progressing));

        state.set_signals(&POLICY.into(), Signals::NotConfigured, at(0));
        assert_eq!(reason_while(&state, READY), Some(Reason::NoNodes));

        state.set_node("a".into(), Some(node()), at(0));
        assert_eq!(reason_while(&state, RECONCILING), Some(Reason::Progressing));
    }

    #[test]
    fn a_policy_waits_ten_seconds_for_its_last_agents() {
        let mut state = state_with_shards(&policy(), &["a", "b"]);
        report_status(&mut state, "a", status_with_work(), at(0));
        assert_eq!(conditions_at(&state, 9), ["Reconciling/WaitingForAgents: 1 of 2 shards have reported"]);
        assert_eq!(conditions_at(&state, 10), ["Ready/Active: 1 NoTokens, 1 NotReported"]);
    }

    #[test]
    fn a_policy_with_no_agent_at_all_keeps_waiting_and_says_what_to_check() {
        let expected = "Reconciling/WaitingForAgents: 0 of 1 shards have reported: \
            check that gleaner-agent runs on the selected nodes";
        assert_eq!(conditions_at(&state_with_shards(&policy(), &["a"]), 1000), [expected]);
    }

    #[test]
    fn a_settled_policy_stays_ready_when_a_node_joins_but_not_when_it_is_edited() {
        let mut state = reported(&policy());
        let ready = status_at(&state, 0);
        state.policies.get_mut(POLICY).unwrap().published.status = Some(ready);

        state.set_node("b".into(), Some(node()), at(0));
        assert_eq!(reason_while(&state, READY), Some(Reason::Active));
        state.set_policy(POLICY.into(), Some(edited_policy(|_| {})), at(0));
        assert_eq!(reason_while(&state, RECONCILING), Some(Reason::Progressing));
    }

    #[test]
    fn a_failed_shard_write_is_reported_with_its_error() {
        let mut state = reported(&policy());
        let refused = CallError::Refused { code: 403, message: "quota exceeded".into() };
        state.backlog.finish_write(shard_name("b"), origin("b"), Err(refused), seconds(0));
        assert_eq!(
            conditions_at(&state, 0),
            ["Reconciling/ShardWriteFailed: cannot write a CacheShard: quota exceeded"]
        );
    }

    #[test]
    fn a_policy_stalls_only_when_a_template_works_on_no_node() {
        let mut state = state_with_shards(&policy(), &["a", "b"]);
        report_status(&mut state, "a", path_missing(), at(0));
        report_status(&mut state, "b", status_with_work(), at(0));
        let partly = "Ready/PartlyStalled: 1 of 2 shards cannot work; cache on a: no such directory";
        assert_eq!(conditions_at(&state, 0), [partly]);

        report_status(&mut state, "b", path_missing(), at(0));
        let wholly = "Stalled/PathMissing: 2 of 2 shards cannot work; cache on a: no such directory";
        assert_eq!(conditions_at(&state, 0), [wholly]);
    }

    #[test]
    fn a_lost_path_is_a_warning_of_its_own_that_no_other_stall_hides() {
        let mut state = state_with_shards(&policy(), &["a", "b", "c"]);
        let overlap = Problem::new(Reason::PathOverlap, "prod has it");
        report_status(&mut state, "a", path_missing(), at(0));
        report_status(&mut state, "b", status_without_work(&Health::stalled(overlap)), at(0));
        report_status(&mut state, "c", status_with_work(), at(0));
        assert_eq!(conditions_at(&state, 0)[1], "PathOverlap/PathOverlap: 1 of 3 shards give way; on b: prod has it");

        report_status(&mut state, "b", status_with_work(), at(0));
        assert_eq!(reason_while(&state, "PathOverlap"), None);
    }

    #[test]
    fn a_mistake_in_the_policy_itself_stalls_it() {
        let window = Window { days: vec![], start: "01:00".into(), end: "02:00".into(), time_zone: "Berlin".into() };
        let state = reported(&edited_policy(|policy| policy.spec.scheduling.windows = vec![window]));
        assert_eq!(reason_while(&state, STALLED), Some(Reason::InvalidWindow));

        let mut state = reported(&policy());
        state.set_signals(&POLICY.into(), Signals::Failed(SignalsError::InvalidQuery("bad".into())), at(0));
        assert_eq!(reason_while(&state, STALLED), Some(Reason::InvalidQuery));

        state.set_unreadable_policy(policy().metadata, "unknown variant", at(0));
        assert_eq!(reason_while(&state, STALLED), Some(Reason::Unreadable));
    }

    #[test]
    fn a_ready_policy_names_the_strongest_switch_that_is_on() {
        let mut policy = policy();
        policy.spec.dry_run = true;
        assert_eq!(reason_while(&reported(&policy), READY), Some(Reason::DryRun));
        policy.spec.scheduling.mode = Mode::Observe;
        assert_eq!(reason_while(&reported(&policy), READY), Some(Reason::Observing));
        policy.spec.suspend = true;
        assert_eq!(reason_while(&reported(&policy), READY), Some(Reason::Suspended));
    }

    #[test]
    fn trouble_with_prometheus_is_a_warning_and_the_policy_stays_ready() {
        let mut state = reported(&policy());
        state.set_signals(&POLICY.into(), Signals::Failed(SignalsError::Unavailable("refused".into())), at(0));
        let outage = "SignalsDegraded/SignalsDegraded: using the agents' reports, since Prometheus failed: refused";
        assert_eq!(conditions_at(&state, 0), ["Ready/Active: 1 NoTokens", outage]);
        assert_eq!(status_at(&state, 0).signal_source, Some(SignalSource::Agents));

        let answers = Answers { warning: Some("partial response".into()), ..Answers::default() };
        state.set_signals(&POLICY.into(), Signals::Read(Readings::new(answers, &NodeIndex::default())), at(0));
        let warning = "SignalsDegraded/SignalsDegraded: Prometheus warns: partial response";
        assert_eq!(conditions_at(&state, 0), ["Ready/Active: 1 NoTokens", warning]);
    }

    #[test]
    fn a_retain_cycle_warns_of_a_needed_approval_before_a_failure_and_of_that_before_skipped_shards() {
        let reason = |cycle: &Cycle| retain_warning(&[Cycle::default(), cycle.clone()]).map(|warning| warning.reason);
        let mut cycle = Cycle { source: "db".into(), phase: CyclePhase::Complete, ..Cycle::default() };
        assert_eq!(reason(&cycle), None);

        cycle.skipped = 2;
        assert_eq!(reason(&cycle), Some(Reason::RetainSkipped));

        cycle.phase = CyclePhase::Failed;
        cycle.message = Some("timed out".into());
        assert_eq!(cycle_warning(&cycle), Some(Problem::new(Reason::RetainFailed, "source db: timed out")));

        cycle.shards.insert("NeedsApproval".into(), 1);
        assert_eq!(reason(&cycle), Some(Reason::NeedsApproval));
    }
}

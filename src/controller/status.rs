//! A policy's status: is it working, and if not, why?

use std::time::Duration;

use gleaner_crds::conditions::{self, Health, Problem, RECONCILING, Reason, holding};
use gleaner_crds::policy::{GcPolicyStatus, Mode, Ranked, Skip};
use gleaner_crds::retain::{Cycle, CyclePhase, RetainState};
use gleaner_crds::shard::Display;
use kube::ResourceExt;

use super::policy::{Policy, Signals};
use super::stamp::Backlog;
use crate::schedule::Now;
use crate::scoreboard;
use crate::signals::Failure;

/// After an edit, agents get this long to answer. A large fleet always has some that are down.
const GRACE: Duration = Duration::from_secs(10);
const RANKED: usize = 20;

pub fn build(policy: &Policy, backlog: &Backlog, retain: Vec<Cycle>, namespace: &str, now: Now) -> GcPolicyStatus {
    let board = &policy.board;
    let generation = policy.object.metadata.generation.unwrap_or(0);
    let previous = policy.published.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let count = |count: usize| i32::try_from(count).unwrap_or(i32::MAX);
    let [used, reclaimable, reclaimed] =
        [board.used, board.reclaimable, board.reclaimed].map(|sum| sum.try_into().unwrap_or(i64::MAX));
    let ranked = |row: &scoreboard::Row| Ranked {
        node: row.node.to_string(),
        shard: row.shard.to_string(),
        score: row.score,
        reclaimable_bytes: row.reclaimable_bytes,
        pressure_percent: row.pressure_percent,
        state: Skip::state(row.skip),
    };
    let warnings: Vec<Problem> = [signal_warning(policy), retain_warning(&retain)].into_iter().flatten().collect();
    GcPolicyStatus {
        observed_generation: generation,
        conditions: conditions::build(&health(policy, backlog, now), &warnings, generation, previous, now.wall),
        nodes: count(board.nodes()),
        shards: count(board.shards()),
        active_jobs: board.states.get(&None).map_or(0, |jobs| *jobs as i32),
        used_bytes: used,
        reclaimable_bytes: reclaimable,
        reclaimed_bytes: reclaimed,
        display: Some(Display::of(used, reclaimable, reclaimed)),
        signal_source: policy.source(),
        skipped: board.states.iter().filter_map(|(skip, count)| Some(((*skip)?.to_string(), *count as i32))).collect(),
        ranking: board.ranking().take(RANKED).map(ranked).collect(),
        retain,
        scoreboard: Some(format!("{namespace}/{}", scoreboard::name(&policy.object.name_any()))),
    }
}

fn health(policy: &Policy, backlog: &Backlog, now: Now) -> Health {
    let (board, name) = (&policy.board, policy.object.name_any());
    let reconciling = |reason, message: String| Health::reconciling(reason, message);
    if let Some(fault) = policy.fault() {
        return Health::stalled(fault);
    }
    if let Some(error) = backlog.failure(&name) {
        return reconciling(Reason::ShardWriteFailed, format!("cannot write a CacheShard: {error}"));
    }
    // Once a generation has settled, nodes that come and go do not unsettle it.
    let settled = policy.published.status.as_ref().is_some_and(|status| {
        Some(status.observed_generation) == policy.object.metadata.generation
            && holding(&status.conditions, RECONCILING).is_none()
    });
    let in_grace = now.elapsed < policy.edited + GRACE;
    if !settled && (backlog.busy_with(&name) || matches!(policy.signals, Signals::Unread)) {
        return reconciling(Reason::Progressing, "writing shards and reading signals".into());
    }
    if board.reported() < board.shards() && (board.reported() == 0 || (!settled && in_grace)) {
        let counts = format!("{} of {} shards have reported", board.reported(), board.shards());
        let hint = if in_grace { "" } else { ": check that gleaner-agent runs on the selected nodes" };
        return reconciling(Reason::WaitingForAgents, counts + hint);
    }
    if let Some(stall) = board.stall() {
        let message = format!(
            "{} of {} shards cannot work; {} on {}: {}",
            stall.count,
            board.shards(),
            stall.entry,
            stall.node,
            stall.message
        );
        return match stall.everywhere {
            true => Health::stalled(Problem::new(Reason::from(stall.reason), message)),
            false => Health::ready(Reason::PartlyStalled, message),
        };
    }
    activity(policy)
}

fn activity(policy: &Policy) -> Health {
    let (spec, states) = (&policy.object.spec, &policy.board.states);
    if policy.board.shards() == 0 {
        return Health::ready(Reason::NoNodes, "nodeSelector matches no node");
    }
    let reason = match spec.scheduling.mode {
        _ if spec.suspend => Reason::Suspended,
        Mode::Observe => Reason::Observing,
        _ if spec.dry_run => Reason::DryRun,
        Mode::Uniform | Mode::Targeted => Reason::Active,
    };
    let part = |(skip, count): (&Option<Skip>, &i64)| format!("{count} {}", Skip::state(*skip));
    Health::ready(reason, states.iter().map(part).collect::<Vec<_>>().join(", "))
}

fn signal_warning(policy: &Policy) -> Option<Problem> {
    let message = match &policy.signals {
        Signals::Failed(Failure::Unavailable(error)) => {
            format!("using the agents' reports, since Prometheus failed: {error}")
        }
        Signals::Read(readings) if let Some(warning) = &readings.warning => format!("Prometheus warns: {warning}"),
        _ => return None,
    };
    Some(Problem::new(Reason::SignalsDegraded, message))
}

fn retain_warning(cycles: &[Cycle]) -> Option<Problem> {
    let warning = |Cycle { source, phase, message, skipped, shards, .. }: &Cycle| {
        let waiting = shards.get(&format!("{:?}", RetainState::NeedsApproval));
        let (reason, what) = match (phase, waiting) {
            (_, Some(count)) => (
                Reason::NeedsApproval,
                format!("{count} shards would lose more than maxRemovePercent: see `kubectl get cacheshards`"),
            ),
            (CyclePhase::Failed, _) => (Reason::RetainFailed, message.clone()?),
            _ if *skipped > 0 => {
                (Reason::RetainSkipped, format!("{skipped} shards got no filter: see `gleaner status`"))
            }
            _ => return None,
        };
        Some(Problem::new(reason, format!("source {source}: {what}")))
    };
    cycles.iter().find_map(warning)
}

//! Properties that must hold for any rules and any reports, including signals that make no sense.

use std::collections::BTreeMap;

use gleaner_crds::policy::{Mode, Scheduling, Spread, Tuner};
use gleaner_crds::shard::{JobSize, NextJob};
use gleaner_crds::{Bytes, HumanDuration};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::at;
use crate::schedule::{Decision, Holding, Name, Planner, ReleaseReason, Rules, ShardReport};

const NODES: usize = 5;
const POLICIES: [&str; 2] = ["p", "q"];
const SHARDS_PER_NODE: usize = 4;
const SHARDS_PER_DOMAIN: usize = 8;
const SHARDS: usize = NODES * SHARDS_PER_NODE;
const MAX_WAIT_SECONDS: u64 = 20;
const MAX_JOB_SECONDS: u64 = 3;
/// This is also how long a node rests after its agent has declined a token.
const RESCORE_SECONDS: u64 = 5;

fn any_signal() -> impl Strategy<Value = Option<f64>> {
    let nonsense = prop::sample::select(vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -1.0, -0.0, f64::MAX]);
    prop::option::weighted(0.9, prop_oneof![3 => 0.0..120.0, 1 => nonsense])
}

fn any_job() -> impl Strategy<Value = NextJob> {
    let size = prop::sample::select(vec![JobSize::Light, JobSize::Medium, JobSize::Heavy]);
    (any::<i64>(), any::<i64>(), size, any::<bool>(), any::<i32>()).prop_map(
        |(free_bytes, work_milliseconds, size, divisible, cost_percent)| NextJob {
            free_bytes,
            work_milliseconds,
            size,
            divisible,
            cost_percent,
            load_percent: cost_percent % 200,
        },
    )
}

/// The name of one of the shards, and a report on it. Each node has two shards under each policy.
fn any_report() -> impl Strategy<Value = (Name, ShardReport)> {
    (0..SHARDS, any_job(), any_signal(), any_signal(), any::<[u64; 3]>(), prop::bool::weighted(0.1)).prop_map(
        |(index, job, pressure, p99, [reclaimable, reclaimed, available], is_run_requested)| {
            let report = ShardReport {
                node: (index / SHARDS_PER_NODE).to_string().into(),
                policy: POLICIES[index % POLICIES.len()].into(),
                domain: (index / SHARDS_PER_DOMAIN).to_string().into(),
                held_back: None,
                next_job: Some(job),
                reclaimable: Bytes(reclaimable),
                reclaimed: Bytes(reclaimed),
                available: Some(Bytes(available)),
                pressure,
                p99,
                is_run_requested,
            };
            (index.to_string().into(), report)
        },
    )
}

fn any_scheduling() -> impl Strategy<Value = Scheduling> {
    let spread = (any::<bool>(), prop::option::of(1..4i32));
    (any::<bool>(), 1..6i32, 1..4i32, 0..300i32, spread, any::<bool>(), prop::option::of(1..4i32)).prop_map(
        |(is_uniform, fleet_tokens, base, sensitivity_percent, (at_least_one, max_tokens), is_tuned, top_k)| {
            let mut scheduling = Scheduling {
                mode: if is_uniform { Mode::Uniform } else { Mode::Targeted },
                fleet_tokens,
                top_k,
                max_wait: HumanDuration::from_secs(MAX_WAIT_SECONDS),
                spread: Some(Spread { at_least_one, max_tokens }),
                tuner: is_tuned.then(|| Tuner { query: "q".into(), target_milliseconds: 50_000, max_base: base + 1 }),
                ..Scheduling::default()
            };
            scheduling.node_tokens.base = base;
            scheduling.node_tokens.sensitivity_percent = sensitivity_percent;
            scheduling
        },
    )
}

/// A planner in which each of [`POLICIES`] has the scheduling at the same index.
fn planner_with(policies: &[Scheduling]) -> Planner {
    let mut planner = Planner::default();
    for (name, scheduling) in POLICIES.into_iter().zip(policies) {
        planner.set_rules(&name.into(), Rules::new(scheduling).ok(), at(0));
    }
    planner
}

/// A job that has been granted and not released, as the test itself records it.
struct RunningJob {
    holding: Holding,
    domain: Name,
}

/// Checks the budgets that the job just granted to `shard` counts against.
fn check_budgets(running: &BTreeMap<Name, RunningJob>, shard: &Name, rules: &Scheduling) -> Result<(), TestCaseError> {
    let new = &running[shard];
    let tokens_where = |is_counted: &dyn Fn(&RunningJob) -> bool| -> i32 {
        running.values().filter(|job| is_counted(job)).map(|job| job.holding.tokens as i32).sum()
    };

    let in_policy = tokens_where(&|job| job.holding.policy == new.holding.policy);
    prop_assert!(in_policy <= rules.fleet_tokens);

    let on_node = tokens_where(&|job| job.holding.node == new.holding.node);
    prop_assert!(on_node <= rules.tuner.as_ref().map_or(rules.node_tokens.base, |tuner| tuner.max_base));

    let in_domain = tokens_where(&|job| job.holding.policy == new.holding.policy && job.domain == new.domain);
    prop_assert!(rules.spread.and_then(|spread| spread.max_tokens).is_none_or(|limit| in_domain <= limit));
    Ok(())
}

proptest! {
    #![proptest_config(Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_budget_is_ever_passed(
        policies in [any_scheduling(), any_scheduling()],
        events in prop::collection::vec((any_report(), 0..10u8), 1..200),
    ) {
        const RELEASES: [ReleaseReason; 4] = [ReleaseReason::Finished, ReleaseReason::Hot, ReleaseReason::Withdrawn, ReleaseReason::Unanswered];
        let mut planner = planner_with(&policies);
        let mut running = BTreeMap::<Name, RunningJob>::new();
        let mut reports = BTreeMap::<Name, ShardReport>::new();

        for (second, ((shard, report), event)) in (0..).zip(events) {
            match event {
                0 => planner.set_report(&shard, None, at(second)),
                1 => planner.rescore(&report.policy, at(second)),
                2..=5 => {
                    let index = usize::from(event) % running.len().max(1);
                    if let Some(name) = running.keys().nth(index).cloned() {
                        running.remove(&name);
                        planner.release(&name, RELEASES[usize::from(event - 2)], at(second));
                    }
                }
                _ => {
                    reports.insert(shard.clone(), report.clone());
                    planner.set_report(&shard, Some(report), at(second));
                }
            }

            for decision in planner.plan(at(second)) {
                let Decision::Grant { holding, .. } = decision else { continue };
                let shard = holding.shard.clone();
                let report = &reports[&shard];
                let rules = if *holding.policy == *POLICIES[0] { &policies[0] } else { &policies[1] };

                let keeps_tokens_when_hot = rules.node_tokens.sensitivity_percent < 100;
                let is_cool_enough = |percent: f64| percent >= 0.0 && (percent < 80.0 || keeps_tokens_when_hot);
                prop_assert!(report.pressure.is_some_and(is_cool_enough), "{report:?}");

                let earlier_job = running.insert(shard.clone(), RunningJob { holding, domain: report.domain.clone() });
                prop_assert!(earlier_job.is_none());
                check_budgets(&running, &shard, rules)?;
            }

            for assessment in reports.keys().filter_map(|shard| planner.assessment(shard)) {
                prop_assert!((0.0..=1.0).contains(&assessment.score));
            }
        }
    }

    #[test]
    fn a_rescore_with_reports_decides_the_same_as_separate_calls(
        policies in [any_scheduling(), any_scheduling()],
        rounds in prop::collection::vec(prop::collection::vec(any_report(), 0..SHARDS), 1..20),
    ) {
        let mut together = planner_with(&policies);
        let mut separate = planner_with(&policies);

        for (round, reports) in (0..).zip(rounds) {
            let now = at(round * 7);
            let policy = Name::from(POLICIES[round as usize % POLICIES.len()]);
            let reports: BTreeMap<Name, Option<ShardReport>> =
                reports.into_iter().map(|(shard, report)| (shard, Some(report))).collect();

            together.rescore_with_reports(&policy, reports.clone(), now);
            for (shard, report) in reports {
                separate.set_report(&shard, report, now);
            }
            separate.rescore(&policy, now);

            prop_assert_eq!(together.plan(now), separate.plan(now));
            let changed = together.take_changed();
            prop_assert_eq!(&changed, &separate.take_changed());
            for shard in &changed {
                prop_assert_eq!(together.assessment(shard), separate.assessment(shard));
            }
            for shard in changed.iter().step_by(2) {
                together.release(shard, ReleaseReason::Finished, now);
                separate.release(shard, ReleaseReason::Finished, now);
            }
        }
    }

    /// With a floor, no signal can rule a node out, so every shard is offered a token. An agent declines it while the
    /// shard's disk is hot, so that shard may wait for ever. Every other shard runs: after `maxWait`, each other shard
    /// has at most one turn first, and each hot one on its node makes the node rest once.
    #[test]
    fn only_a_shard_on_a_hot_disk_waits_without_bound(
        mut policies in [any_scheduling(), any_scheduling()],
        events in prop::collection::vec((any_report(), 1..=MAX_JOB_SECONDS), 300),
        hot_shards in prop::collection::btree_set((0..SHARDS).prop_map(|index| Name::from(index.to_string())), 0..SHARDS / 2),
    ) {
        for rules in &mut policies {
            rules.rescore_interval = HumanDuration::from_secs(RESCORE_SECONDS);
            rules.node_tokens.floor = rules.node_tokens.base.min(2);
            if rules.node_tokens.base == 1 {
                rules.tuner = None;
            }
        }
        let mut planner = planner_with(&policies);
        let mut job_ends = BTreeMap::<Name, u64>::new();
        let mut idle_since = BTreeMap::<Name, u64>::new();

        for (second, ((shard, mut report), job_seconds)) in (0..).zip(events) {
            for (finished, _) in job_ends.extract_if(.., |_, end| *end <= second) {
                if hot_shards.contains(&finished) {
                    planner.release(&finished, ReleaseReason::Hot, at(second));
                } else {
                    planner.release(&finished, ReleaseReason::Finished, at(second));
                    idle_since.insert(finished, second);
                }
            }
            if hot_shards.contains(&shard) {
                report.pressure = Some(100.0);
            } else if !job_ends.contains_key(&shard) {
                idle_since.entry(shard.clone()).or_insert(second);
            }

            planner.rescore(&report.policy, at(second));
            planner.set_report(&shard, Some(report), at(second));
            for decision in planner.plan(at(second)) {
                let Decision::Grant { holding, .. } = decision else { continue };
                idle_since.remove(&holding.shard);
                let held_seconds = if hot_shards.contains(&holding.shard) { 1 } else { job_seconds };
                job_ends.insert(holding.shard, second + held_seconds);
            }

            let longest_wait = idle_since.values().map(|since| second - since).max().unwrap_or(0);
            let bound = MAX_WAIT_SECONDS + SHARDS as u64 * MAX_JOB_SECONDS + SHARDS_PER_NODE as u64 * RESCORE_SECONDS;
            prop_assert!(longest_wait <= bound, "{idle_since:?} at {second}");
        }
    }
}

//! The planner as a whole.

use std::collections::BTreeMap;

use gleaner_crds::Span;
use gleaner_crds::policy::{Mode, Scheduling, Spread, Tuner};
use gleaner_crds::shard::JobSize;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

fn at(second: u64) -> Now {
    Now { elapsed: Duration::from_secs(second), wall: Timestamp::UNIX_EPOCH }
}

fn job(mib: i64, size: JobSize, divisible: bool) -> Option<NextJob> {
    Some(NextJob {
        free_bytes: mib.saturating_mul(1 << 20),
        work_milliseconds: 1000,
        size,
        divisible,
        ..NextJob::default()
    })
}

fn report(node: &str, mib: i64) -> Report {
    let next_job = job(mib, JobSize::Medium, true);
    Report { node: node.into(), policy: "p".into(), next_job, pressure: Some(0.0), ..Report::default() }
}

fn planner(fleet_tokens: i32, edit: impl FnOnce(&mut Scheduling), reports: Vec<Report>) -> Planner {
    let mut scheduling = Scheduling { fleet_tokens, ..Scheduling::default() };
    scheduling.forecast.exploration_percent = 0;
    edit(&mut scheduling);
    let mut planner = Planner::default();
    planner.set_rules(&"p".into(), Rules::new(&scheduling).ok(), at(0));
    reports.into_iter().for_each(|report| planner.set_report(&report.node.clone(), Some(report), at(0)));
    planner
}

fn grants(planner: &mut Planner, second: u64) -> Vec<String> {
    let name = |decision| match decision {
        Decision::Grant { holding, .. } => holding.shard.to_string() + if holding.tokens == 2 { "*2" } else { "" },
        Decision::Revoke(holding) => format!("-{}", holding.shard),
    };
    planner.plan(at(second)).into_iter().map(name).collect()
}

/// Who gets the one token in each second, when every job takes a second.
fn turns(planner: &mut Planner, seconds: u64) -> String {
    let turn = |second| {
        let granted = grants(planner, second).concat();
        planner.release(&granted, Release::Finished, at(second + 1));
        granted
    };
    (0..seconds).map(turn).collect()
}

fn skip(planner: &Planner, shard: &str) -> Option<Skip> {
    planner.standing(shard).unwrap().1.skip
}

#[test]
fn equals_share_the_tokens_and_a_much_poorer_node_waits() {
    let turns = turns(&mut planner(1, |_| {}, vec![report("a", 100), report("b", 100), report("c", 10)]), 100);
    assert_eq!(['a', 'b', 'c'].map(|node| turns.matches(node).count()), [50, 50, 0]);
}

#[test]
fn uniform_takes_turns_whatever_the_yield() {
    let mut planner =
        planner(1, |rules| rules.mode = Mode::Uniform, vec![report("a", 1), report("b", 1000), report("c", 10)]);
    assert_eq!(turns(&mut planner, 6), "abcabc");
}

#[test]
fn only_the_top_k_are_served() {
    let mut planner = planner(
        1,
        |rules| (rules.top_k, rules.weights.recent_gc, rules.weights.age) = (Some(1), 0, 0),
        vec![report("a", 100), report("b", 101)],
    );
    assert_eq!(turns(&mut planner, 5), "bbbbb");
}

#[test]
fn replicated_data_ranks_by_its_cost_to_the_fleet() {
    let mut coded = report("coded", 200);
    coded.next_job.as_mut().unwrap().cost_percent = 600;
    assert_eq!(grants(&mut planner(1, |_| {}, vec![coded, report("plain", 100)]), 0), ["plain"]);
}

#[test]
fn each_skip_has_its_reason() {
    let with = |name: &str, edit: fn(&mut Report)| {
        let mut report = report(name, 10);
        edit(&mut report);
        report
    };
    let reports = vec![
        with("first", |report| report.next_job = job(999, JobSize::Medium, true)),
        with("second", |_| {}),
        with("hot", |report| report.pressure = Some(80.0)),
        with("unknown", |report| report.pressure = None),
        with("nan", |report| report.pressure = Some(f64::NAN)),
        with("clean", |report| report.next_job = None),
    ];
    let mut planner = planner(1, |rules| rules.cooldown = Span::seconds(30), reports);
    assert_eq!(grants(&mut planner, 0), ["first"]);
    let expected = [
        None,
        Some(Skip::NoTokens),
        Some(Skip::Hot),
        Some(Skip::NoSignal),
        Some(Skip::NoSignal),
        Some(Skip::NothingToReclaim),
    ];
    assert_eq!(["first", "second", "hot", "unknown", "nan", "clean"].map(|shard| skip(&planner, shard)), expected);
    planner.release("first", Release::Finished, at(1));
    assert_eq!(skip(&planner, "first"), Some(Skip::CoolingDown));
    assert_eq!(grants(&mut planner, 1), ["second"]);
    planner.release("second", Release::Unanswered, at(31));
    assert_eq!((grants(&mut planner, 31), skip(&planner, "second")), (vec!["first".into()], Some(Skip::AgentSilent)));
}

#[test]
fn a_job_that_is_given_up_goes_elsewhere_and_a_light_one_starts_no_cooldown() {
    let mut light = report("a", 100);
    light.next_job = job(100, JobSize::Light, true);
    let mut planner = planner(1, |rules| rules.cooldown = Span::seconds(600), vec![light, report("b", 1)]);
    assert_eq!(turns(&mut planner, 2), "aa");
    assert_eq!(grants(&mut planner, 2), ["a"]);
    planner.release("a", Release::Hot, at(3));
    assert_eq!(grants(&mut planner, 3), ["b"]);
}

#[test]
fn a_heavy_job_takes_two_tokens_or_is_cut_smaller() {
    let heavy = |divisible| Report { next_job: job(100, JobSize::Heavy, divisible), ..report("h", 0) };
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(true)]), 0), ["h*2"]);
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(true), report("a", 1)]), 0), ["h", "a"]);
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(false), report("a", 1)]), 0), ["h*2"]);
    assert_eq!(grants(&mut planner(1, |_| {}, vec![heavy(false)]), 0), ["h"], "a budget of one must not starve it");
}

#[test]
fn domains_get_at_least_one_and_at_most_their_limit() {
    let reports = || {
        [("e1", 90), ("e2", 80), ("e3", 70), ("w1", 1)]
            .map(|(node, mib)| Report { domain: node[..1].into(), ..report(node, mib) })
            .to_vec()
    };
    let spread = |at_least_one, max_tokens| {
        move |rules: &mut Scheduling| rules.spread = Some(Spread { at_least_one, max_tokens })
    };
    assert_eq!(grants(&mut planner(3, |_| {}, reports()), 0), ["e1", "e2", "e3"]);
    assert_eq!(grants(&mut planner(3, spread(true, None), reports()), 0), ["e1", "w1", "e2"]);
    let mut limited = planner(3, spread(false, Some(1)), reports());
    assert_eq!(
        (grants(&mut limited, 0), skip(&limited, "e2")),
        (vec!["e1".into(), "w1".into()], Some(Skip::DomainFull))
    );
}

#[test]
fn lowering_a_budget_or_removing_a_shard_revokes_and_the_token_counts_until_released() {
    let mut planner = planner(3, |_| {}, ["a", "b", "c", "d"].map(|node| report(node, 1)).to_vec());
    assert_eq!(grants(&mut planner, 0), ["a", "b", "c"]);
    planner.set_rules(&"p".into(), Rules::new(&Scheduling { fleet_tokens: 2, ..Scheduling::default() }).ok(), at(1));
    planner.set_report(&"a".into(), None, at(1));
    assert_eq!(grants(&mut planner, 1), ["-c", "-a"]);
    planner.release("c", Release::Withdrawn, at(2));
    assert_eq!(grants(&mut planner, 2), [""; 0]);
    planner.release("a", Release::Withdrawn, at(3));
    assert_eq!(grants(&mut planner, 3), ["d"]);
}

#[test]
fn one_report_touches_only_its_own_node() {
    let mut planner = planner(1, |_| {}, (0..1000).map(|node| report(&node.to_string(), 1)).collect());
    planner.take_changed();
    planner.set_report(&"7".into(), Some(report("7", 2)), at(1));
    assert_eq!(grants(&mut planner, 1), ["7"]);
    assert_eq!(planner.take_changed().len(), 1);
}

const NODES: usize = 5;
const POLICIES: [&str; 2] = ["p", "q"];
const SHARDS: usize = NODES * 4;
const MAX_WAIT: u64 = 20;
const LONGEST_JOB: u64 = 3;

fn signal() -> impl Strategy<Value = Option<f64>> {
    let odd = prop::sample::select(vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -1.0, -0.0, f64::MAX]);
    prop::option::weighted(0.9, prop_oneof![3 => 0.0..120.0, 1 => odd])
}

/// A report for one of the shards. Each node has two under each policy.
fn any_report() -> impl Strategy<Value = (Name, Report)> {
    let size = prop::sample::select(vec![JobSize::Light, JobSize::Medium, JobSize::Heavy]);
    let next_job = (any::<i64>(), any::<i64>(), size, any::<bool>(), any::<i32>()).prop_map(
        |(free_bytes, work_milliseconds, size, divisible, cost_percent)| NextJob {
            free_bytes,
            work_milliseconds,
            size,
            divisible,
            cost_percent,
            load_percent: cost_percent % 200,
        },
    );
    (0..SHARDS, next_job, signal(), signal(), any::<[u64; 3]>(), prop::bool::weighted(0.1)).prop_map(
        |(index, job, pressure, p99, sizes, requested)| {
            let report = Report {
                node: (index / 4).to_string().into(),
                policy: POLICIES[index % 2].into(),
                domain: (index / 8).to_string().into(),
                held_back: None,
                next_job: Some(job),
                reclaimable: Bytes(sizes[0]),
                reclaimed: Bytes(sizes[1]),
                available: Some(Bytes(sizes[2])),
                pressure,
                p99,
                requested,
            };
            (index.to_string().into(), report)
        },
    )
}

fn any_scheduling() -> impl Strategy<Value = Scheduling> {
    let spread = (any::<bool>(), prop::option::of(1..4i32));
    (any::<bool>(), 1..6i32, 1..4i32, 0..300i32, spread, any::<bool>(), prop::option::of(1..4i32)).prop_map(
        |(uniform, fleet_tokens, base, sensitivity, (at_least_one, max_tokens), tuned, top_k)| {
            let mut scheduling =
                Scheduling { fleet_tokens, top_k, max_wait: Span::seconds(MAX_WAIT), ..Scheduling::default() };
            scheduling.mode = if uniform { Mode::Uniform } else { Mode::Targeted };
            (scheduling.node_tokens.base, scheduling.node_tokens.sensitivity_percent) = (base, sensitivity);
            scheduling.spread = Some(Spread { at_least_one, max_tokens });
            scheduling.tuner =
                tuned.then(|| Tuner { query: "q".into(), target_milliseconds: 50_000, max_base: base + 1 });
            scheduling
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_budget_is_ever_passed(
        policies in [any_scheduling(), any_scheduling()],
        events in prop::collection::vec((any_report(), 0..10u8), 1..200),
    ) {
        let mut planner = Planner::default();
        POLICIES.iter().zip(&policies).for_each(|(name, rules)| planner.set_rules(&(*name).into(), Rules::new(rules).ok(), at(0)));
        let (mut held, mut known) = (BTreeMap::<Name, (Holding, Name)>::new(), BTreeMap::new());
        for (second, ((shard, report), event)) in (0..).zip(events) {
            match event {
                0 => planner.set_report(&shard, None, at(second)),
                1 => planner.rescore(&report.policy, at(second)),
                2..=5 => if let Some(name) = held.keys().nth(usize::from(event) % held.len().max(1)).cloned() {
                    held.remove(&name);
                    planner.release(&name, [Release::Finished, Release::Hot, Release::Withdrawn, Release::Unanswered][usize::from(event - 2)], at(second));
                },
                _ => {
                    known.insert(shard.clone(), report.clone());
                    planner.set_report(&shard, Some(report), at(second));
                }
            }
            for decision in planner.plan(at(second)) {
                let Decision::Grant { holding, .. } = decision else { continue };
                let (report, rules) = (&known[&holding.shard], &policies[usize::from(&*holding.policy == "q")]);
                let is_cool = |percent: f64| percent >= 0.0 && (percent < 80.0 || rules.node_tokens.sensitivity_percent < 100);
                prop_assert!(report.pressure.is_some_and(is_cool), "{report:?}");
                prop_assert!(held.insert(holding.shard.clone(), (holding.clone(), report.domain.clone())).is_none());
                let sum = |counts: &dyn Fn(&Holding, &Name) -> bool| held.values().filter(|(other, domain)| counts(other, domain)).map(|(other, _)| other.tokens as i32).sum::<i32>();
                prop_assert!(sum(&|other, _| other.policy == holding.policy) <= rules.fleet_tokens);
                prop_assert!(sum(&|other, _| other.node == holding.node) <= rules.tuner.as_ref().map_or(rules.node_tokens.base, |tuner| tuner.max_base));
                let in_domain = sum(&|other, domain| other.policy == holding.policy && *domain == report.domain);
                prop_assert!(rules.spread.and_then(|spread| spread.max_tokens).is_none_or(|most| in_domain <= most));
            }
            prop_assert!(known.keys().filter_map(|shard| planner.standing(shard)).all(|(_, standing)| (0.0..=1.0).contains(&standing.score)));
        }
    }

    /// With a floor, no signal can rule a node out, so every shard must be served: after `maxWait`, each other shard has at most one turn first.
    #[test]
    fn no_wait_is_unbounded(
        mut policies in [any_scheduling(), any_scheduling()],
        events in prop::collection::vec((any_report(), 1..=LONGEST_JOB), 300),
    ) {
        let mut planner = Planner::default();
        for (name, rules) in POLICIES.iter().zip(&mut policies) {
            rules.node_tokens.floor = rules.node_tokens.base.min(2);
            rules.tuner.take_if(|_| rules.node_tokens.base == 1);
            planner.set_rules(&(*name).into(), Rules::new(rules).ok(), at(0));
        }
        let (mut ends, mut idle_since) = (BTreeMap::<Name, u64>::new(), BTreeMap::<Name, u64>::new());
        for (second, ((shard, report), length)) in (0..).zip(events) {
            for (shard, _) in ends.extract_if(.., |_, end| *end <= second) {
                planner.release(&shard, Release::Finished, at(second));
                idle_since.insert(shard, second);
            }
            if !ends.contains_key(&shard) {
                idle_since.entry(shard.clone()).or_insert(second);
            }
            planner.rescore(&report.policy, at(second));
            planner.set_report(&shard, Some(report), at(second));
            for decision in planner.plan(at(second)) {
                let Decision::Grant { holding, .. } = decision else { continue };
                idle_since.remove(&holding.shard);
                ends.insert(holding.shard, second + length);
            }
            let longest = idle_since.values().map(|since| second - since).max().unwrap_or(0);
            prop_assert!(longest <= MAX_WAIT + SHARDS as u64 * LONGEST_JOB, "{idle_since:?} at {second}");
        }
    }
}

#[test]
fn a_heavy_job_keeps_its_turn_until_a_second_token_is_free() {
    let mut planner = planner(2, |_| {}, vec![report("a", 100)]);
    assert_eq!(grants(&mut planner, 0), ["a"]);
    planner.set_report(
        &"h".into(),
        Some(Report { next_job: job(101, JobSize::Heavy, false), ..report("h", 0) }),
        at(0),
    );
    planner.set_report(&"b".into(), Some(report("b", 100)), at(0));
    assert!((1..5).all(|second| grants(&mut planner, second).is_empty()));
    planner.release("a", Release::Finished, at(5));
    assert_eq!(grants(&mut planner, 5), ["h*2"]);
}

#[test]
fn a_shard_that_is_locked_or_overdue_does_not_hold_up_its_neighbour() {
    let mut planner = planner(1, |_| {}, vec![report("a", 100)]);
    planner.set_report(&"a2".into(), Some(report("a", 1)), at(0));
    assert_eq!(grants(&mut planner, 0), ["a"]);
    planner.release("a", Release::Blocked, at(1));
    assert_eq!(grants(&mut planner, 1), ["a2"]);

    planner.set_report(&"b".into(), Some(Report { requested: true, ..report("b", 1) }), at(2));
    planner.set_rules(&"q".into(), Rules::new(&Scheduling::default()).ok(), at(2));
    planner.set_report(&"b2".into(), Some(Report { policy: "q".into(), ..report("b", 1) }), at(2));
    assert_eq!(grants(&mut planner, 2), ["b2"]);
}

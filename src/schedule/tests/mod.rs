//! Tests of the planner as a whole: examples first, and then properties that must hold for any input.

mod properties;

use gleaner_crds::HumanDuration;
use gleaner_crds::policy::{Mode, Scheduling, Spread};
use gleaner_crds::shard::JobSize;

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

/// A report under the policy `p`, for an idle disk and a job that frees `mib` in a second.
fn report(node: &str, mib: i64) -> ShardReport {
    let next_job = job(mib, JobSize::Medium, true);
    ShardReport { node: node.into(), policy: "p".into(), next_job, pressure: Some(0.0), ..ShardReport::default() }
}

/// A planner with the policy `p`, which never explores. Each report becomes a shard with the name of its node.
fn planner(fleet_tokens: i32, edit: impl FnOnce(&mut Scheduling), reports: Vec<ShardReport>) -> Planner {
    let mut scheduling = Scheduling { fleet_tokens, ..Scheduling::default() };
    scheduling.forecast.exploration_percent = 0;
    edit(&mut scheduling);
    let mut planner = Planner::default();
    planner.set_rules(&"p".into(), Rules::new(&scheduling).ok(), at(0));
    for report in reports {
        planner.set_report(&report.node.clone(), Some(report), at(0));
    }
    planner
}

/// Plans once. A grant is shown as `SHARD`, or `SHARD*2` with two tokens, and a revocation as `-SHARD`.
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
        planner.release(&granted, ReleaseReason::Finished, at(second + 1));
        granted
    };
    (0..seconds).map(turn).collect()
}

fn skip(planner: &Planner, shard: &str) -> Option<Skip> {
    planner.assessment(shard).unwrap().skip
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
    let best_yield_only = |rules: &mut Scheduling| {
        rules.top_k = Some(1);
        rules.weights.recent_gc = 0;
        rules.weights.age = 0;
    };
    let mut planner = planner(1, best_yield_only, vec![report("a", 100), report("b", 101)]);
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
    let with = |name: &str, edit: fn(&mut ShardReport)| {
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
        with("empty", |report| report.next_job = None),
    ];
    let mut planner = planner(1, |rules| rules.cooldown = HumanDuration::from_secs(30), reports);
    assert_eq!(grants(&mut planner, 0), ["first"]);
    let expected = [
        None,
        Some(Skip::NoTokens),
        Some(Skip::Hot),
        Some(Skip::NoSignal),
        Some(Skip::NoSignal),
        Some(Skip::NothingToReclaim),
    ];
    assert_eq!(["first", "second", "hot", "unknown", "nan", "empty"].map(|shard| skip(&planner, shard)), expected);
    planner.release("first", ReleaseReason::Finished, at(1));
    assert_eq!(skip(&planner, "first"), Some(Skip::CoolingDown));
    assert_eq!(grants(&mut planner, 1), ["second"]);
    planner.release("second", ReleaseReason::Unanswered, at(31));
    assert_eq!(grants(&mut planner, 31), ["first"]);
    assert_eq!(skip(&planner, "second"), Some(Skip::AgentSilent));
}

#[test]
fn a_job_that_is_given_up_goes_elsewhere_and_a_light_one_starts_no_cooldown() {
    let mut light = report("a", 100);
    light.next_job = job(100, JobSize::Light, true);
    let mut planner = planner(1, |rules| rules.cooldown = HumanDuration::from_secs(600), vec![light, report("b", 1)]);
    assert_eq!(turns(&mut planner, 2), "aa");
    assert_eq!(grants(&mut planner, 2), ["a"]);
    planner.release("a", ReleaseReason::Hot, at(3));
    assert_eq!(grants(&mut planner, 3), ["b"]);
}

#[test]
fn a_heavy_job_takes_two_tokens_or_is_cut_smaller() {
    let heavy = |divisible| ShardReport { next_job: job(100, JobSize::Heavy, divisible), ..report("h", 0) };
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(true)]), 0), ["h*2"]);
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(true), report("a", 1)]), 0), ["h", "a"]);
    assert_eq!(grants(&mut planner(2, |_| {}, vec![heavy(false), report("a", 1)]), 0), ["h*2"]);
    assert_eq!(grants(&mut planner(1, |_| {}, vec![heavy(false)]), 0), ["h"], "a budget of one must not starve it");
}

#[test]
fn domains_get_at_least_one_and_at_most_their_limit() {
    let reports = || {
        [("e1", 90), ("e2", 80), ("e3", 70), ("w1", 1)]
            .map(|(node, mib)| ShardReport { domain: node[..1].into(), ..report(node, mib) })
            .to_vec()
    };
    let spread = |at_least_one, max_tokens| {
        move |rules: &mut Scheduling| rules.spread = Some(Spread { at_least_one, max_tokens })
    };
    assert_eq!(grants(&mut planner(3, |_| {}, reports()), 0), ["e1", "e2", "e3"]);
    assert_eq!(grants(&mut planner(3, spread(true, None), reports()), 0), ["e1", "w1", "e2"]);
    let mut limited = planner(3, spread(false, Some(1)), reports());
    assert_eq!(grants(&mut limited, 0), ["e1", "w1"]);
    assert_eq!(skip(&limited, "e2"), Some(Skip::DomainFull));
}

#[test]
fn lowering_a_budget_or_removing_a_shard_revokes_and_the_token_counts_until_released() {
    let mut planner = planner(3, |_| {}, ["a", "b", "c", "d"].map(|node| report(node, 1)).to_vec());
    assert_eq!(grants(&mut planner, 0), ["a", "b", "c"]);
    planner.set_rules(&"p".into(), Rules::new(&Scheduling { fleet_tokens: 2, ..Scheduling::default() }).ok(), at(1));
    planner.set_report(&"a".into(), None, at(1));
    assert_eq!(grants(&mut planner, 1), ["-c", "-a"]);
    planner.release("c", ReleaseReason::Withdrawn, at(2));
    assert_eq!(grants(&mut planner, 2), [""; 0]);
    planner.release("a", ReleaseReason::Withdrawn, at(3));
    assert_eq!(grants(&mut planner, 3), ["d"]);
}

#[test]
fn the_strictest_policy_with_work_on_a_node_sets_its_budget() {
    let mut planner = planner(9, |rules| rules.node_tokens.base = 1, vec![report("a", 1)]);
    let mut generous = Scheduling { fleet_tokens: 9, ..Scheduling::default() };
    generous.node_tokens.base = 4;
    planner.set_rules(&"q".into(), Rules::new(&generous).ok(), at(0));
    planner.set_report(&"a2".into(), Some(ShardReport { policy: "q".into(), ..report("a", 1) }), at(0));
    assert_eq!(grants(&mut planner, 0), ["a"]);
    assert_eq!(skip(&planner, "a2"), Some(Skip::NodeBusy));
}

#[test]
fn one_report_touches_only_its_own_node() {
    let mut planner = planner(1, |_| {}, (0..1000).map(|node| report(&node.to_string(), 1)).collect());
    planner.take_changed();
    planner.set_report(&"7".into(), Some(report("7", 2)), at(1));
    assert_eq!(grants(&mut planner, 1), ["7"]);
    assert_eq!(planner.take_changed().len(), 1);
}

#[test]
fn a_heavy_job_keeps_its_turn_until_a_second_token_is_free() {
    let mut planner = planner(2, |_| {}, vec![report("a", 100)]);
    assert_eq!(grants(&mut planner, 0), ["a"]);
    planner.set_report(
        &"h".into(),
        Some(ShardReport { next_job: job(101, JobSize::Heavy, false), ..report("h", 0) }),
        at(0),
    );
    planner.set_report(&"b".into(), Some(report("b", 100)), at(0));
    assert!((1..5).all(|second| grants(&mut planner, second).is_empty()));
    planner.release("a", ReleaseReason::Finished, at(5));
    assert_eq!(grants(&mut planner, 5), ["h*2"]);
}

#[test]
fn a_shard_that_is_locked_or_overdue_does_not_hold_up_its_neighbour() {
    let mut planner = planner(1, |_| {}, vec![report("a", 100)]);
    planner.set_report(&"a2".into(), Some(report("a", 1)), at(0));
    assert_eq!(grants(&mut planner, 0), ["a"]);
    planner.release("a", ReleaseReason::Blocked, at(1));
    assert_eq!(grants(&mut planner, 1), ["a2"]);

    planner.set_report(&"b".into(), Some(ShardReport { is_run_requested: true, ..report("b", 1) }), at(2));
    planner.set_rules(&"q".into(), Rules::new(&Scheduling::default()).ok(), at(2));
    planner.set_report(&"b2".into(), Some(ShardReport { policy: "q".into(), ..report("b", 1) }), at(2));
    assert_eq!(grants(&mut planner, 2), ["b2"]);
}

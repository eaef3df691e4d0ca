//! Measures how the planner's time grows with the fleet, against a sort of as many keys in the same run.

use std::collections::BTreeSet;
use std::hint::black_box;
use std::time::{Duration, Instant};

use gleaner::schedule::{Decision, Name, Now, Planner, ReleaseReason, Rules, ShardReport};
use gleaner_crds::policy::Scheduling;
use gleaner_crds::shard::{JobSize, NextJob};

use crate::figures::median;

const POLICY: &str = "p";
const ROUNDS: u64 = 7;

/// Moving one token is too quick to time, so each round moves this many.
const TOKEN_MOVES_PER_ROUND: u32 = 1000;

pub fn run() {
    println!("nodes    re-score of all   ns per n log2 n   times a tree sort   one token moved on");
    for nodes in [1_000, 3_000, 10_000, 30_000, 100_000] {
        measure(nodes);
    }
}

/// Prints the table's row for a fleet of `nodes` nodes. Each node has one shard, which has the node's name.
fn measure(nodes: usize) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut planner = Planner::default();
    let policy = Name::from(POLICY);
    let names: Vec<Name> = (0..nodes).map(|node| format!("node-{node}").into()).collect();
    let scheduling = Scheduling { fleet_tokens: 100, ..Scheduling::default() };
    planner.set_rules(&policy, Rules::new(&scheduling).ok(), at_second(0));

    let mut decisions = Vec::new();
    let rescore_seconds = median_seconds(|round| {
        let now = at_second(60 * round);
        let reports = names.iter().map(|name| (name.clone(), Some(random_report(name, &mut random))));
        planner.rescore_with_reports(&policy, reports, now);
        decisions.extend(planner.plan(now));
        planner.take_changed();
    });

    let token_moves_seconds = median_seconds(|_| {
        let now = at_second(500);
        for _ in 0..TOKEN_MOVES_PER_ROUND {
            let Decision::Grant { holding, .. } = decisions.remove(0) else { unreachable!("nothing is revoked") };
            let cool_report = ShardReport { pressure: Some(10.0), ..random_report(&holding.node, &mut random) };
            planner.set_report(&holding.shard, Some(cool_report), now);
            planner.release(&holding.shard, ReleaseReason::Finished, now);
            decisions.extend(planner.plan(now));
            planner.take_changed();
        }
    });

    let sort_seconds = median_seconds(|round| sort_into_tree(&names, round));

    let rescore_ms = rescore_seconds * 1e3;
    let ns_per_n_log_n = rescore_seconds * 1e9 / (nodes as f64 * (nodes as f64).log2());
    let times_sort = rescore_seconds / sort_seconds;
    let token_move_us = token_moves_seconds * (1e6 / f64::from(TOKEN_MOVES_PER_ROUND));
    println!("{nodes:<8} {rescore_ms:>12.2} ms {ns_per_n_log_n:>17.0} {times_sort:>19.1} {token_move_us:>17.1} µs");
}

/// Calls `work` with the number of each round, starting from 1, and returns the median time of a call.
fn median_seconds(mut work: impl FnMut(u64)) -> f64 {
    median((1..=ROUNDS).map(|round| {
        let began = Instant::now();
        work(round);
        began.elapsed().as_secs_f64()
    }))
}

fn at_second(second: u64) -> Now {
    Now { elapsed: Duration::from_secs(second), wall: jiff::Timestamp::UNIX_EPOCH }
}

/// A report with a random yield and pressure. The last digit of the node's name is its failure domain.
fn random_report(node: &Name, random: &mut fastrand::Rng) -> ShardReport {
    let next_job = NextJob {
        free_bytes: random.i64(1..1 << 32),
        work_milliseconds: 5000,
        size: JobSize::Medium,
        ..NextJob::default()
    };
    ShardReport {
        node: node.clone(),
        policy: POLICY.into(),
        domain: node[node.len() - 1..].into(),
        next_job: Some(next_job),
        pressure: Some(random.f64() * 100.0),
        ..ShardReport::default()
    }
}

/// The work that a re-score is compared with: it orders the names by a random key.
fn sort_into_tree(names: &[Name], seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut tree = BTreeSet::new();
    for name in names {
        tree.insert((random.u64(..), name.clone()));
    }
    black_box(tree);
}

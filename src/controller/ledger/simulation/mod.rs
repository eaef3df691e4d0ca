//! Runs the token protocol through thousands of seeded fault schedules, in one process and in simulated time.
//!
//! Every decision is made by the real code: the ledger, the planner, the election's timing, and the agent's rules in
//! [`gleaner_crds::grant`]. `replica` and `agent` stand in for the loops that call that code, and `api_server` for
//! Kubernetes. `network` loses, delays and repeats messages, and `world` stops, freezes and cuts off processes.
//! `checker` sees only the steps that jobs take, and the renewals that the API server stores.
//!
//! The faults stay within what `docs/architecture.md` says the protocol assumes.

mod agent;
mod api_server;
mod checker;
mod network;
mod replica;
mod schedule;
mod surroundings;
mod world;

use std::ops::Range;
use std::thread;

use checker::Violation;
use world::World;

const SCHEDULES: u64 = 10_000;
/// Set this to a seed to run only that schedule, and to print each of its events.
const SEED_VARIABLE: &str = "GLEANER_PROTOCOL_SEED";

/// What some schedules came to, which shows that they put the protocol to work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Totals {
    jobs: u64,
    /// The jobs that lost their token before they were done.
    interrupted_jobs: u64,
    /// The terms of leadership.
    terms: u64,
    process_faults: u64,
    message_faults: u64,
}

impl Totals {
    fn add(&mut self, other: Self) {
        self.jobs += other.jobs;
        self.interrupted_jobs += other.interrupted_jobs;
        self.terms += other.terms;
        self.process_faults += other.process_faults;
        self.message_faults += other.message_faults;
    }
}

/// Runs each seed's schedule, on all cores.
fn run_all(seeds: Range<u64>) -> Vec<(u64, Result<Totals, Violation>)> {
    let thread_count = thread::available_parallelism().map_or(1, usize::from);
    let run_share = |share: usize| -> Vec<_> {
        seeds.clone().skip(share).step_by(thread_count).map(|seed| (seed, World::new(seed).run(false))).collect()
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..thread_count).map(|share| scope.spawn(move || run_share(share))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn no_fault_schedule_passes_a_budget_or_stops_the_work_for_good() {
    if let Ok(seed) = std::env::var(SEED_VARIABLE) {
        World::new(seed.parse().expect("a seed is a number")).run(true).unwrap();
        return;
    }

    let mut totals = Totals::default();
    let mut failures = Vec::new();
    for (seed, result) in run_all(0..SCHEDULES) {
        match result {
            Ok(of_schedule) => totals.add(of_schedule),
            Err(violation) => failures.push((seed, violation)),
        }
    }
    if let Some((seed, violation)) = failures.first() {
        panic!("{} schedules failed. Replay one with {SEED_VARIABLE}={seed}: {violation}", failures.len());
    }

    println!("{totals:?}");
    assert!(totals.jobs > 4 * SCHEDULES, "{totals:?}");
    assert!(totals.interrupted_jobs > SCHEDULES / 2, "{totals:?}");
    assert!(totals.terms > SCHEDULES * 3 / 2, "{totals:?}");
}

#[test]
fn a_seed_always_gives_the_same_run() {
    assert_eq!(run_all(0..20), run_all(0..20));
}

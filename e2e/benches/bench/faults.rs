//! Injects a long sequence of faults into four fleets at once, with the default Lease duration.

use std::thread;
use std::time::Duration;

use gleaner_e2e::faults::{self, FAULTS};

use crate::figures::{at_most, percentile};

/// Each seed gets a fleet of its own.
const SEEDS: [u64; 4] = [1, 2, 3, 4];
const FAULTS_PER_FLEET: usize = 4 * FAULTS.len();
const LEASE_DURATION: Duration = Duration::from_secs(15);

pub fn run() {
    let threads = SEEDS.map(|seed| thread::spawn(move || faults::run(seed, FAULTS_PER_FLEET, LEASE_DURATION)));
    let summaries = threads.map(|thread| thread.join().expect("every invariant to hold"));

    let faults = SEEDS.len() * FAULTS_PER_FLEET;
    let jobs: usize = summaries.iter().map(|summary| summary.jobs).sum();
    let peak = summaries.iter().map(|summary| summary.peak_tokens).max().unwrap();
    println!("{faults} faults and {jobs} jobs; at most {peak} of 3 tokens in use; nothing protected was lost");

    let mut failover_seconds: Vec<f64> =
        summaries.iter().flat_map(|summary| &summary.failovers).map(Duration::as_secs_f64).collect();
    let median = percentile(&mut failover_seconds, 50);
    println!("{} losses of a leader; work resumed after {median:.1} s at the median", failover_seconds.len());
    at_most("seconds until work resumed, at worst", percentile(&mut failover_seconds, 100), 30.0);
}

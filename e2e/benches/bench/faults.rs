//! A long run of faults, with the default lease, on four fleets at once.

use std::time::Duration;

use gleaner_e2e::faults::{self, FAULTS, Summary};

use crate::{at_most, percentile};

const SEEDS: [u64; 4] = [1, 2, 3, 4];
const EACH: usize = 4 * FAULTS.len();

pub fn run() {
    let runs = SEEDS.map(|seed| std::thread::spawn(move || faults::run(seed, EACH, Duration::from_secs(15))));
    let runs: [Summary; 4] = runs.map(|run| run.join().expect("every invariant to hold"));
    let mut failovers: Vec<f64> = runs.iter().flat_map(|run| &run.failovers).map(Duration::as_secs_f64).collect();
    let (jobs, peak) =
        (runs.iter().map(|run| run.jobs).sum::<usize>(), runs.iter().map(|run| run.peak_tokens).max().unwrap());
    println!(
        "{} faults and {jobs} jobs; at most {peak} of 3 tokens in use; nothing protected was lost",
        SEEDS.len() * EACH
    );
    println!(
        "{} losses of a leader; work resumed after {:.1} s at the median",
        failovers.len(),
        percentile(&mut failovers, 50)
    );
    at_most("seconds until work resumed, at worst", percentile(&mut failovers, 100), 30.0);
}

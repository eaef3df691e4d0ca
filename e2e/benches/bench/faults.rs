//! Injects a long sequence of faults into several working fleets at once. It exits with 1 if anything was lost.
//!
//! `GLEANER_FAULTS`, `GLEANER_SEED` and `GLEANER_LEASE_SECONDS` in the environment change the defaults.

use std::time::{Duration, Instant};
use std::{env, process, thread};

use gleaner_e2e::faults::{self, FAULTS, FLEET_TOKENS, Summary, Work, WorkDone};

use crate::figures::{at_most, percentile};

const DEFAULT_FAULTS: u64 = 500;
/// Five kinds of fault last as long as a Lease, so the Lease is shorter than the controller's default.
const DEFAULT_LEASE_SECONDS: u64 = 6;
const MAX_FLEETS: usize = 4;

pub fn run() {
    let count = setting("GLEANER_FAULTS", DEFAULT_FAULTS) as usize;
    let seed = setting("GLEANER_SEED", fastrand::u32(..).into());
    let lease_duration = Duration::from_secs(setting("GLEANER_LEASE_SECONDS", DEFAULT_LEASE_SECONDS));
    println!("GLEANER_SEED={seed} GLEANER_FAULTS={count} GLEANER_LEASE_SECONDS={}", lease_duration.as_secs());

    let began = Instant::now();
    let fleets = (count / FAULTS.len()).clamp(1, MAX_FLEETS);
    let mut threads = Vec::new();
    for fleet in 0..fleets {
        let share = count / fleets + usize::from(fleet < count % fleets);
        threads.push(thread::spawn(move || faults::run(seed.wrapping_add(fleet as u64), share, lease_duration)));
    }
    // A fleet whose work did not resume has panicked, and has printed why.
    let summaries: Vec<Summary> = threads.into_iter().filter_map(|thread| thread.join().ok()).collect();
    println!("{} of {fleets} fleets finished, in {:.0} s", summaries.len(), began.elapsed().as_secs_f64());

    print_work(&summaries);
    print_failovers(&summaries, lease_duration);
    let violations: Vec<_> = summaries.iter().flat_map(|summary| &summary.violations).collect();
    println!("{} violations", violations.len());
    for violation in &violations {
        println!("  {violation:?}");
    }
    if !violations.is_empty() || summaries.len() < fleets {
        println!("FAILED with GLEANER_SEED={seed}");
        process::exit(1);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    let Ok(text) = env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} is {text:?}: set it to a whole number, or unset it"))
}

fn print_work(summaries: &[Summary]) {
    let total = |figure: &dyn Fn(&Summary) -> usize| summaries.iter().map(figure).sum::<usize>();
    println!("{} faults and {} jobs", total(&|summary| summary.faults), total(&|summary| summary.jobs));
    for work in Work::ALL {
        let landed = total(&|summary| summary.faults_during_jobs.get(&work).copied().unwrap_or(0));
        println!("{landed} faults began during a job of the kind {work:?}");
    }
    for (index, (what, _)) in WorkDone::default().figures().into_iter().enumerate() {
        println!("{} {what}", total(&|summary| summary.work_done.figures()[index].1));
    }
    println!("{} files had to stay", total(&|summary| summary.kept_files));

    let peak = summaries.iter().map(|summary| summary.peak_tokens).max().unwrap_or(0);
    println!("at most {peak} of {FLEET_TOKENS} tokens were in use");
}

fn print_failovers(summaries: &[Summary], lease_duration: Duration) {
    let mut seconds: Vec<f64> =
        summaries.iter().flat_map(|summary| &summary.failovers).map(Duration::as_secs_f64).collect();
    if seconds.is_empty() {
        return;
    }
    let median = percentile(&mut seconds, 50);
    println!("{} losses of a leader; work resumed after {median:.1} s at the median", seconds.len());
    at_most("seconds until work resumed, at worst", percentile(&mut seconds, 100), 2.0 * lease_duration.as_secs_f64());
}

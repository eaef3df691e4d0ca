//! Injects a seeded sequence of faults into a fleet that is doing real work, and checks after each that nothing was lost.
//!
//! The `workload` gives three nodes eviction, trim, compaction, a pool and retain to do. Writers keep them all busy, and
//! note every file and blob in a `record`. Each fault is aimed at a running job. The `checker` then compares the disks
//! and the caches with the record, and `evidence` shows that the work really happened.
//!
//! Both a test and a benchmark call [`run`].

mod aim;
mod blob_writer;
mod checker;
mod evidence;
mod file_writer;
mod inject;
mod record;
mod repeater;
mod testbed;
mod workload;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use checker::{Violation, check_budgets};
pub use evidence::WorkDone;
pub use inject::{FAULTS, Fault};
pub use record::{Cache, Protection, contents};
pub use testbed::Testbed;
pub use workload::{FLEET_TOKENS, Work};

use crate::jobs::{Job, peak_tokens};
use crate::wait_until;
use evidence::Evidence;
use inject::{Injected, inject};

/// What happened during one call of [`run`].
#[derive(Debug, Default)]
pub struct Summary {
    /// What the checker found. A run ends at the first fault after which it finds anything.
    pub violations: Vec<Violation>,
    pub faults: usize,
    /// How many of the faults began while a job was running, by the kind of that job.
    pub faults_during_jobs: BTreeMap<Work, usize>,
    pub work_done: WorkDone,
    pub jobs: usize,
    /// How many files had to be in place at the last check.
    pub kept_files: usize,
    /// The most tokens that were in use at once, across the fleet.
    pub peak_tokens: u64,
    /// The time from each loss of a leader to the first job under its successor.
    pub failovers: Vec<Duration>,
}

/// Injects faults until `count` of them have begun during a job. This needs root.
///
/// It goes through all of [`FAULTS`] in a random order before it repeats any, and likewise through the kinds of job.
/// Panics if some kind of work does not resume.
pub fn run(seed: u64, count: usize, lease_duration: Duration) -> Summary {
    let mut random = fastrand::Rng::with_seed(seed);
    let faults = deal(&FAULTS, count, &mut random);
    let targets = deal(&Work::ALL, count, &mut random);
    let mut testbed = Testbed::start(lease_duration, &mut random);
    let mut evidence = Evidence::new(&testbed.disks);
    let mut summary = Summary::default();

    let mut landed = 0;
    while landed < count && summary.violations.is_empty() {
        assert!(summary.faults < 2 * count + 5, "most faults miss the job that they are aimed at");
        let fault = faults[landed];
        let work = targets[landed];
        let began = Instant::now();
        eprintln!("seed {seed}, fault {landed}: {fault:?} during {work:?}");
        let injected = inject(fault, work, &mut testbed, &mut random);
        testbed.wait_until_recovered();

        summary.violations = testbed.check();
        summary.work_done = evidence.measure(&testbed.disks, &testbed.record);
        summary.faults += 1;
        summary.failovers.extend(injected.failover);
        // A job can end just as its agent is stopped. The same fault is then injected again.
        if began_during_job(&injected, work, &testbed.jobs()) {
            *summary.faults_during_jobs.entry(work).or_default() += 1;
            landed += 1;
        }
        eprintln!("seed {seed}: checked after {:.1} s", began.elapsed().as_secs_f64());
    }

    if summary.violations.is_empty() {
        summary.work_done = wait_for_more_work_of_every_kind(&testbed, &mut evidence, summary.work_done);
        summary.violations = testbed.check();
    }
    let jobs = testbed.jobs();
    summary.jobs = jobs.len();
    summary.peak_tokens = peak_tokens(&jobs);
    summary.kept_files = testbed.record.lock().kept_files.len();
    summary
}

/// Picks `count` of `kinds`, going through all of them in a random order before it repeats any.
fn deal<T: Copy>(kinds: &[T], count: usize, random: &mut fastrand::Rng) -> Vec<T> {
    let mut dealt = Vec::new();
    while dealt.len() < count {
        let mut round = kinds.to_vec();
        random.shuffle(&mut round);
        dealt.extend(round);
    }
    dealt.truncate(count);
    dealt
}

/// Whether the agent's own log shows that the job which a fault was aimed at was running when the fault began.
fn began_during_job(injected: &Injected, work: Work, jobs: &[Job]) -> bool {
    let shard_prefix = work.shard_prefix();
    jobs.iter().any(|job| {
        let is_target = job.node == injected.node && job.shard.starts_with(&shard_prefix);
        is_target && job.started < injected.began && job.ended.as_ref().is_none_or(|end| end.time > injected.began)
    })
}

/// Waits until every figure is above its value in `before`, and returns the new figures.
fn wait_for_more_work_of_every_kind(testbed: &Testbed, evidence: &mut Evidence, before: WorkDone) -> WorkDone {
    let mut done = before;
    for (index, (what, earlier)) in before.figures().into_iter().enumerate() {
        wait_until(&format!("more than {earlier} {what}"), || {
            done = evidence.measure(&testbed.disks, &testbed.record);
            let (_, latest) = done.figures()[index];
            latest > earlier
        });
    }
    done
}

//! One step of a job: it carries out part of the last survey's plan, and records what came of it.
//!
//! The parent module lists the guards between a step and the removal of a file.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use rustix::io::Errno;

use super::cache_dir::CacheDir;
use super::references::IndexReading;
use super::remove::{Remover, StepOutcome};
use super::rules::EvictionRules;
use super::scan::Scan;
use super::{CompletedSurvey, DirectoryDriver, RemovalFailures, locks};
use crate::driver::{Progress, Step, StepLimits};
use crate::host::space::Filesystem;

/// A step that removes fewer inodes than this says too little about how long each one takes.
const MIN_INODES_FOR_TIMING: u64 = 100;
/// Each step's timing makes up one part in this many of the moving average.
const TIMING_AVERAGE_PARTS: u32 = 8;

impl DirectoryDriver {
    /// Removes planned entries for as long as `limits` allow, while holding the locks of the cache's owner.
    pub(super) fn run_step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        // A survey that went on counting while entries are removed would be wrong.
        self.running_survey = None;
        // This fails if the shard's path leads to another directory than the one that was surveyed.
        self.shard_dir.refresh_usage()?;
        let current_rules = self.current_rules();
        let Some(survey) = self.last_survey.as_mut().filter(|survey| survey.has_work()) else {
            return Ok(Step::idle(Progress::Done));
        };

        // The locks are released when this function returns.
        let mut held_locks = Vec::new();
        for owner_lock in self.cache.layout.spec.locks {
            match locks::try_lock(&self.cache.root, Path::new(owner_lock.path), owner_lock.kind) {
                Ok(held) => held_locks.push(held),
                Err(Errno::AGAIN) => {
                    // The owner is at work, perhaps in a tree that is half measured.
                    self.abandon_started_trees();
                    return Ok(Step::idle(Progress::Locked));
                }
                Err(errno) => {
                    let message = format!("cannot take the cache's lock {}: {errno}", owner_lock.path);
                    return Err(Problem::new(Reason::LockFailed, message));
                }
            }
        }

        survey.has_job_started = true;
        self.is_draining |= survey.plan.size_excess.bytes > 0;
        let started = Instant::now();
        let rules = survey.plan.rules.with_safer_age_limits(current_rules);
        let outcome = survey.remove_planned_entries(&self.cache, &self.shard_dir.filesystem, rules, limits);
        survey.plan.record_step(outcome.evicted, outcome.skipped_size);
        if !survey.has_work() && survey.plan.make_up_for_skipped() {
            survey.index_reading = None;
        }
        let step = Step { progress: survey.progress(), done: outcome.done };

        self.filesystem_share.record_step(outcome.evicted, outcome.done.freed);
        let thread_time = started.elapsed() * limits.threads as u32;
        self.record_outcome(outcome, thread_time);

        // The space is freed whether or not the path still leads here. The next call will say if it does not.
        let _ = self.shard_dir.refresh_usage();
        Ok(step)
    }

    /// Forgets the trees that the job has started on, and leaves them to the next survey.
    /// If the next job went on with a half-measured tree, the tree's verdict would rest on stale timestamps.
    pub(super) fn abandon_started_trees(&mut self) {
        let Some(survey) = &mut self.last_survey else { return };
        // The same goes for what the index named, if that has been read to the end.
        survey.index_reading.take_if(|reading| reading.is_done());
        self.cache.probe.forget_processes();
        let had_started_trees = survey.job_walk.discard_tree_tasks();
        if had_started_trees {
            survey.has_fallen_short = true;
            survey.has_made_progress = true;
        }
    }

    /// Brings the driver's state and the last survey's totals up to date with what a step did.
    fn record_outcome(&mut self, outcome: StepOutcome, thread_time: Duration) {
        let mut has_new_skips = false;
        for (id, reason) in outcome.skipped.iter() {
            has_new_skips |= self.skipped.insert(id, reason);
        }
        if let Some(example) = outcome.first_failure {
            let failures = self.failures.get_or_insert(RemovalFailures { count: 0, example });
            failures.count += outcome.done.failed;
        }

        let evicted = outcome.evicted;
        if evicted.inodes >= MIN_INODES_FOR_TIMING {
            let measured = thread_time.div_f64(evicted.inodes as f64);
            self.time_per_inode = (self.time_per_inode * (TIMING_AVERAGE_PARTS - 1) + measured) / TIMING_AVERAGE_PARTS;
        }

        let Some(survey) = &mut self.last_survey else { return };
        survey.has_made_progress |= has_new_skips || evicted.inodes > 0;
        survey.totals.used_bytes = survey.totals.used_bytes.saturating_sub(evicted.bytes);
        survey.totals.evictable = survey.totals.evictable - evicted;
        // A file with other names may have been counted as evicted without leaving the shard.
        survey.has_fallen_short |= has_new_skips || outcome.has_evicted_linked_files;
        self.is_draining &= survey.has_work() || survey.needs_follow_up();
    }
}

impl CompletedSurvey {
    /// Scans the plan's entries with a [`Remover`], a round of tasks at a time, until the plan or the step ends.
    fn remove_planned_entries(
        &mut self,
        cache: &CacheDir,
        filesystem: &Filesystem,
        rules: EvictionRules,
        limits: &StepLimits<'_>,
    ) -> StepOutcome {
        let walk = &self.job_walk;
        let outcome = Mutex::default();
        // The report counts only the files that surveys see, so this count is thrown away.
        let files_seen = AtomicU64::new(0);
        loop {
            let mut references = None;
            if self.plan.tier_of_last_round() > 0 {
                let reading = self.index_reading.get_or_insert_with(|| IndexReading::start(cache));
                references = reading.advance(cache, rules, limits);
                if references.is_none() {
                    break;
                }
            }
            let remover = Remover {
                cache,
                walk,
                rules,
                filesystem,
                demand: self.plan.demand,
                may_continue: limits.may_continue,
                references,
                outcome: &outcome,
                dirs_with_removals: Mutex::default(),
            };
            Scan::new(cache, walk, rules, &files_seen, remover).following_references(references).run(limits);

            let is_next_round_due = walk.is_done() && !self.plan.is_exhausted();
            if !is_next_round_due || limits.winding_down || !limits.allows_more() {
                break;
            }
            for task in self.plan.next_round() {
                walk.push(task);
            }
        }
        outcome.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    fn progress(&self) -> Progress {
        if self.job_walk.has_tree_tasks() {
            Progress::Midway
        } else if self.has_work() {
            Progress::More
        } else {
            Progress::Done
        }
    }
}

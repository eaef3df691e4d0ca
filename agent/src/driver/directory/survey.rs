//! The survey: a walk of the whole directory, spread over many short calls, that ends in a plan and changes nothing.
//! This module also decides when the last survey is out of date.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;

use super::hard_links::HardLinks;
use super::inventory::Inventory;
use super::plan::{Coverage, Plan, SizeExcess};
use super::rules::EvictionRules;
use super::scan::{OpenFileCheck, Scan, ScannedEntry, Visitor};
use super::skipped::SkippedEntries;
use super::walk::{Task, Walk};
use super::{CompletedSurvey, DirectoryDriver};
use crate::driver::StepLimits;
use crate::driver::listing::Verdict;
use crate::host::lock;
use crate::host::space::Amount;

/// A driver's first survey stops after this long if it has found work, so that an agent that keeps being killed
/// still frees space.
const FIRST_SURVEY_TIME_LIMIT: Duration = Duration::from_secs(5);
/// How long an entry that was open, or could not be removed, is skipped.
const SKIP_DURATION: Duration = Duration::from_secs(600);

/// A survey that has started and not yet ended.
pub struct RunningSurvey {
    walk: Walk,
    inventory: Mutex<Inventory>,
    hard_links: Mutex<HardLinks>,
    /// The age limits as they were when the survey began.
    rules: EvictionRules,
    /// The filesystem's gross usage when the survey began.
    gross_bytes_at_start: u64,
    /// The time spent scanning, without the pauses between calls.
    scan_time: Duration,
}

impl DirectoryDriver {
    /// Scans for as long as `limits` allow. Returns true if the survey has ended, and has replaced the last one.
    pub(super) fn continue_survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let mut survey = match self.running_survey.take() {
            Some(survey) => survey,
            None => self.start_survey()?,
        };

        let started = Instant::now();
        // The check is costly, so it is made only for a dry run's listing, or once a job has met an open entry.
        let open_file_check =
            if self.lists_entries || self.has_met_open_entry { OpenFileCheck::AllFiles } else { OpenFileCheck::Off };
        let visitor = SurveyVisitor { inventory: &survey.inventory, rules: survey.rules, skipped: &self.skipped };
        Scan::new(&self.cache, &survey.walk, survey.rules, &self.files_seen, visitor)
            .counting_hard_links_once(&survey.hard_links)
            .checking_open_files(open_file_check)
            .run(limits);
        survey.scan_time += started.elapsed();

        let should_stop_early = self.should_stop_early(&survey);
        if !survey.walk.is_done() && !should_stop_early {
            self.running_survey = Some(survey);
            return Ok(false);
        }
        self.finish_survey(survey)?;
        Ok(true)
    }

    fn start_survey(&mut self) -> Result<RunningSurvey, Problem> {
        if self.skipped_since.elapsed() > SKIP_DURATION {
            self.skipped = SkippedEntries::default();
            self.skipped_since = Instant::now();
            self.failures = None;
        }
        self.shard_dir.refresh_usage()?;

        let has_size_limit = self.eviction.max_size.is_some()
            || self.eviction.max_filesystem_percent.is_some()
            || self.eviction.max_inode_percent.is_some();
        let walk = Walk::default();
        walk.push(Task::whole_shard());
        self.files_seen = AtomicU64::new(0);
        Ok(RunningSurvey {
            walk,
            inventory: Mutex::new(Inventory::new(self.shortlist_bytes, has_size_limit)),
            hard_links: Mutex::default(),
            rules: self.current_rules(),
            gross_bytes_at_start: self.shard_dir.filesystem.used_bytes_without_evictions(),
            scan_time: Duration::ZERO,
        })
    }

    /// Whether this is a long first survey that has already found work. Stopping is safe, because what part of the
    /// directory shows to be expired or over the limit is so in the whole directory too.
    fn should_stop_early(&self, survey: &RunningSurvey) -> bool {
        let is_long_first_survey = self.last_survey.is_none() && survey.scan_time > FIRST_SURVEY_TIME_LIMIT;
        if !self.allows_changes || !is_long_first_survey {
            return false;
        }

        let inventory = lock(&survey.inventory);
        let totals = &inventory.totals;
        if totals.due.inodes > 0 {
            return true;
        }
        let is_draining = false;
        let excess = SizeExcess::of(&self.eviction, totals, Coverage::Partial, is_draining);
        let tenth_of_shard = totals.used_bytes / 10;
        excess.bytes > tenth_of_shard
    }

    /// Makes a plan from what the survey has counted.
    fn finish_survey(&mut self, survey: RunningSurvey) -> Result<(), Problem> {
        let coverage = if survey.walk.is_done() { Coverage::Whole } else { Coverage::Partial };
        let inventory = survey.inventory.into_inner().unwrap_or_else(PoisonError::into_inner);
        let totals = inventory.totals.clone();

        self.shard_dir.refresh_usage()?;
        let freeable = match coverage {
            Coverage::Whole => totals.evictable - lock(&survey.hard_links).linked_from_outside(),
            // Part of a directory says nothing about what the whole could give to the filesystem.
            Coverage::Partial => Amount::ZERO,
        };
        self.filesystem_share.set_evictable(freeable);

        let size_excess = SizeExcess::of(&self.eviction, &totals, coverage, self.is_draining);
        let tier_count = self.cache.layout.tier_count();
        let mut plan = Plan::new(inventory, survey.rules, size_excess, self.filesystem_share.demand(), tier_count);
        if coverage == Coverage::Partial {
            plan.extend_to_whole_shard(tier_count);
        }

        self.is_draining &= size_excess.bytes > 0;
        self.has_met_open_entry &= totals.has_entry_in_use;
        self.working_set.record(totals.protected_bytes(), Instant::now());
        self.last_survey = Some(CompletedSurvey {
            totals,
            plan,
            job_walk: Walk::default(),
            gross_bytes_at_start: survey.gross_bytes_at_start,
            has_job_started: false,
            has_fallen_short: false,
            has_made_progress: false,
        });
        Ok(())
    }

    /// Whether the filesystem's usage shows that `survey` should be repeated. This reads no directory.
    pub(super) fn is_outdated(&self, survey: &CompletedSurvey) -> bool {
        let share = self.filesystem_share.demand().share;
        let gross_bytes = self.shard_dir.filesystem.used_bytes_without_evictions();

        if survey.has_work() {
            // The owner may have made room by itself.
            let freed_by_others = survey.gross_bytes_at_start.saturating_sub(gross_bytes);
            let two_percent_of_shard = survey.totals.used_bytes / 50;
            let has_shrunk = survey.plan.size_excess.bytes > 0 && freed_by_others > two_percent_of_shard;

            // Another shard may have taken on part of what the filesystem needs.
            let planned = survey.plan.demand.share;
            let has_share_changed = differ_by_over_a_tenth(planned.bytes, share.bytes)
                || differ_by_over_a_tenth(planned.inodes, share.inodes);
            has_shrunk || (!survey.has_job_started && has_share_changed)
        } else {
            // After a job that achieved nothing, another survey would only lead to the same job.
            let was_job_futile = survey.has_job_started && !survey.has_made_progress;
            let can_help_filesystem = share != Amount::ZERO && !was_job_futile;

            let written_by_others = gross_bytes.saturating_sub(survey.gross_bytes_at_start);
            let may_be_over_max_size = self.eviction.max_size.is_some_and(|max_size| {
                let room_bytes = max_size.0.saturating_sub(survey.totals.used_bytes);
                let five_percent_of_limit = max_size.0 / 20;
                written_by_others > room_bytes.max(five_percent_of_limit)
            });
            can_help_filesystem || may_be_over_max_size
        }
    }
}

fn differ_by_over_a_tenth(a: u64, b: u64) -> bool {
    a.abs_diff(b) > a.max(b) / 10
}

/// Counts everything that a scan finds into the survey's inventory.
struct SurveyVisitor<'a> {
    inventory: &'a Mutex<Inventory>,
    rules: EvictionRules,
    skipped: &'a SkippedEntries,
}

impl Visitor for SurveyVisitor<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        let mut entry = scanned.entry;
        if let Some(reason) = self.skipped.reason_for(entry.inode) {
            entry.keep(reason);
        }
        lock(self.inventory).count_entry(&entry, self.rules.verdict(&entry), scanned.dir, scanned.names);
    }

    fn visit_non_entry(&self, path: &Path, bytes: u64, verdict: Verdict) {
        lock(self.inventory).count_non_entry(path, bytes, verdict);
    }
}

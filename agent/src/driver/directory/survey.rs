//! The survey: a walk of the whole directory, spread over many short calls, that ends in a plan and changes nothing.
//! This module also decides when the last survey is out of date.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gleaner_crds::conditions::Problem;

use super::hard_links::HardLinks;
use super::inventory::Inventory;
use super::plan::{Coverage, Plan, SizeExcess};
use super::recognition::Recognized;
use super::references::IndexReading;
use super::rules::EvictionRules;
use super::scan::{Scan, ScannedDir, ScannedEntry, Visitor};
use super::shared_use::SharersSurvey;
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
    /// The index is read before anything else.
    index_reading: IndexReading,
    walk: Walk,
    inventory: Mutex<Inventory>,
    hard_links: Mutex<HardLinks>,
    sharers: Mutex<SharersSurvey>,
    /// The survey before this one was thrown away, because it counted shared files for the wrong trees.
    is_repeat: bool,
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
        if let Some(references) = survey.index_reading.advance(&self.cache, survey.rules, limits) {
            let visitor = SurveyVisitor { inventory: &survey.inventory, rules: survey.rules };
            Scan::new(&self.cache, &survey.walk, survey.rules, &self.files_seen, visitor)
                .counting_hard_links_once(&survey.hard_links)
                .recording_sharers(&survey.sharers)
                .keeping_skipped(&self.skipped)
                .following_references(Some(references))
                // By age alone, a file that is open changes nothing about which others go.
                .predicting_open_checks(self.has_size_limit() || self.lists_entries || !self.skipped.is_empty())
                .run(limits);
        }
        survey.scan_time += started.elapsed();

        let should_stop_early = self.should_stop_early(&survey);
        if !survey.walk.is_done() && !should_stop_early {
            self.running_survey = Some(survey);
            return Ok(false);
        }
        if survey.walk.is_done() {
            let sharers = std::mem::take(&mut *lock(&survey.sharers));
            let must_repeat = sharers.has_wrong_answers() && !survey.is_repeat;
            self.cache.sharers = sharers.into_sharers(survey.rules.now);
            if must_repeat {
                self.running_survey = Some(RunningSurvey { is_repeat: true, ..self.start_survey()? });
                return Ok(false);
            }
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
        self.cache.probe.repeat_failed_trial(&self.cache.root);
        self.cache.probe.forget_processes();
        self.cache.fits_layout = self.cache.layout.look_for_markers(&self.cache.root);

        let walk = Walk::default();
        walk.push(Task::whole_shard());
        self.files_seen = AtomicU64::new(0);
        Ok(RunningSurvey {
            index_reading: IndexReading::start(&self.cache),
            walk,
            inventory: Mutex::new(Inventory::new(self.shortlist_bytes, self.has_size_limit())),
            hard_links: Mutex::default(),
            sharers: Mutex::default(),
            is_repeat: false,
            rules: self.current_rules(),
            gross_bytes_at_start: self.shard_dir.filesystem.used_bytes_without_evictions(),
            scan_time: Duration::ZERO,
        })
    }

    fn has_size_limit(&self) -> bool {
        self.eviction.max_size.is_some()
            || self.eviction.max_filesystem_percent.is_some()
            || self.eviction.max_inode_percent.is_some()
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
        let mut plan =
            Plan::new(inventory, survey.rules, size_excess, self.filesystem_share.demand(), &self.cache.layout);
        if coverage == Coverage::Partial {
            plan.extend_to_whole_shard();
        }

        self.is_draining &= size_excess.bytes > 0;
        self.working_set.record(totals.protected_bytes(), Instant::now());
        self.last_survey = Some(CompletedSurvey {
            totals,
            plan,
            job_walk: Walk::default(),
            index_reading: None,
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
}

impl Visitor for SurveyVisitor<'_> {
    fn visit_entry(&self, scanned: ScannedEntry<'_>) {
        let entry = &scanned.entry;
        lock(self.inventory).count_entry(entry, self.rules.verdict(entry), scanned.dir, scanned.names);
    }

    /// A job finds a part by measuring its tree, so each is listed under the tree's name.
    fn visit_parts(&self, tree: &Path, parts: Vec<ScannedEntry<'_>>) {
        let Some((dir, name)) = tree.parent().zip(tree.file_name()) else { return };
        let dir = Arc::new(dir.to_path_buf());
        for part in parts {
            lock(self.inventory).count_entry(&part.entry, self.rules.verdict(&part.entry), &dir, &[name.into()]);
        }
    }

    fn visit_known_tree(&self, dir: &Path, recognized: Recognized) {
        lock(self.inventory).count_known_tree(dir, recognized);
    }

    fn visit_removable_dir(&self, dir: ScannedDir<'_>) {
        lock(self.inventory).count_removable_dir(&dir);
    }

    fn visit_non_entry(&self, path: &Path, bytes: u64, verdict: Verdict) {
        lock(self.inventory).count_non_entry(path, bytes, verdict);
    }
}

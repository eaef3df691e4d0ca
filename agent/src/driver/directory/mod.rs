//! The `directory` driver, which evicts from a cache that another program writes. That program is the cache's *owner*.
//!
//! A layout ([`layouts`]) says which files or trees make up an *entry*, the unit that is kept or evicted whole.
//! A [`survey`] walks the directory once and counts its entries into an [`inventory`]. From that it makes a [`plan`]:
//! a cutoff in the eviction order, and the entries below it. A [`job`] then visits only those entries. The plan only
//! says where to go. Whether an entry is removed is decided again, from a new measurement, when the job gets there.
//!
//! # From `Driver::step` to `unlinkat`
//!
//! Only [`remove`] deletes or renames anything. A job reaches it by the path below, and any one guard on the way is
//! enough to keep an entry.
//!
//! 1. [`DirectoryDriver::run_step`] checks that the shard's path still leads to the same directory, and takes the
//!    owner's [`locks`]. It uses the survey's age limits or the present ones, whichever keep more.
//! 2. It calls [`scan::Scan::run`], which has [`Walk::run`] give the plan's tasks to threads, for as long as the
//!    deadline and the token allow.
//! 3. The scan opens each task's directory from the shard's root, so the kernel refuses symlinks, other
//!    mounts and any way out of the shard. It checks the deadline and the token again between entries, and passes
//!    over every name that is on another mount, that the layout does not call an entry, or that lies in a well-known
//!    tool's tree which the layout would break ([`recognition`]).
//! 4. `scan::measure` reads the entry's timestamps, and marks the entry if it is pinned or cannot be removed whole.
//!    For a tree it does so for every file. If the tree is then about to go, `scan::tree` goes over it a second time,
//!    and asks whether anything in it is in use ([`open_files`]).
//! 5. [`remove::Remover`] asks [`EvictionRules::verdict`], which keeps an entry that is marked, younger than `minAge`
//!    or within the limits. An entry that would go for the filesystem's sake also stays once the target is met, and
//!    one that the owner's index still names stays too ([`references`]).
//! 6. `remove::files` makes sure that nobody has the entry's files open, and that each is still a regular file and has
//!    not been used since step 4. For a tree, `remove::trees` checks that the directory is still the one that was
//!    measured, renames it out of the owner's view, and queues tasks that empty it. `remove::parts` does the same for
//!    one of a tree's [`parts`].
//! 7. `Remover::unlink_file` calls `unlinkat`, for every file of every entry.
//!
//! `unlinkat` has two other uses: on an empty directory, and on the `.refs` file of a removed blob.

mod access;
mod cache_dir;
mod dry_run;
mod entry;
mod guarantee;
mod hard_links;
pub(crate) mod inspection;
mod inventory;
mod job;
mod layouts;
mod locks;
mod open_files;
mod overlay;
mod parts;
mod plan;
pub(crate) mod recognition;
mod references;
mod remove;
mod rules;
mod scan;
mod shared_blobs;
mod shared_use;
mod skipped;
mod small_files;
mod survey;
mod walk;
mod warnings;
mod working_set;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use gleaner_crds::Bytes;
use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::shard::{self, Eviction};

pub(crate) use guarantee::hides_reads;
pub(super) use layouts::LayoutMatcher;
pub(super) use open_files::{MayBeInUse, OpenFileProbe};
pub(crate) use walk::{NameBatch, read_names};

use super::listing::EntrySink;
use super::{Driver, DriverContext, Report, Step, StepLimits, estimate_next_job};
use crate::host::space::{Amount, FilesystemShare};
use crate::host::{Host, ShardDir};
use cache_dir::CacheDir;
use inventory::Totals;
use plan::Plan;
use references::IndexReading;
use rules::EvictionRules;
use skipped::SkippedEntries;
use survey::RunningSurvey;
use walk::Walk;
use working_set::WorkingSet;

/// How long removing one file is assumed to take, until a job has measured it.
const INITIAL_TIME_PER_INODE: Duration = Duration::from_micros(100);

/// Evicts entries from one shard's directory, least recently used first.
pub struct DirectoryDriver {
    cache: CacheDir,
    eviction: Eviction,
    shard_dir: ShardDir,
    host: Arc<Host>,
    /// This shard's place among those that share its filesystem's limit.
    filesystem_share: FilesystemShare,
    allows_changes: bool,
    lists_entries: bool,
    /// How much memory a survey may use for its list of entries to evict.
    shortlist_bytes: usize,
    running_survey: Option<RunningSurvey>,
    last_survey: Option<CompletedSurvey>,
    /// How many files the running survey, or else the last one, has examined.
    files_seen: AtomicU64,
    /// Eviction set out for the `maxSize` target and has not got there yet.
    is_draining: bool,
    skipped: SkippedEntries,
    /// When `skipped` and `failures` were last cleared.
    skipped_since: Instant,
    failures: Option<RemovalFailures>,
    /// A moving average of the thread time that removing one inode takes.
    time_per_inode: Duration,
    working_set: WorkingSet,
}

/// The removals that have failed lately, for the `EntriesSkipped` warning.
struct RemovalFailures {
    count: u64,
    /// The path and error of the first one.
    example: String,
}

/// What the last survey found and planned, and how far jobs have got with that plan.
struct CompletedSurvey {
    /// The survey's totals, less what jobs have removed since.
    totals: Totals,
    plan: Plan,
    /// The tasks that jobs have taken from the plan and not yet done.
    job_walk: Walk,
    /// What the layout's index names after tier 0 has been removed. Later tiers wait for it.
    index_reading: Option<IndexReading>,
    /// The filesystem's gross usage when the survey began. Any change in it is other programs' doing.
    gross_bytes_at_start: u64,
    has_job_started: bool,
    /// Something in the plan was not removed, so the limits may not be met yet.
    has_fallen_short: bool,
    /// A job has removed or learned something, so another survey would not just make the same plan.
    has_made_progress: bool,
}

impl CompletedSurvey {
    fn has_work(&self) -> bool {
        !self.plan.is_exhausted() || !self.job_walk.is_done()
    }

    /// Whether the plan has been carried out and may not have met the limits, so that another survey should follow.
    fn needs_follow_up(&self) -> bool {
        let may_be_over_limits = self.has_fallen_short || !self.plan.is_exact || self.plan.remaining != Amount::ZERO;
        !self.has_work() && self.has_made_progress && may_be_over_limits
    }
}

impl DirectoryDriver {
    /// Fails if a pin is not a valid glob, or if the shard is meant to evict and its mount is read-only.
    pub fn new(
        spec: &shard::Directory,
        context: &DriverContext<'_>,
        shard_dir: ShardDir,
        host: Arc<Host>,
        shortlist_bytes: usize,
    ) -> Result<Self, Problem> {
        let eviction = context.config.eviction.clone().unwrap_or_default();
        let pins = context.compile_pins()?;

        let will_evict = context.allows_changes && eviction.has_limit();
        if will_evict && shard_dir.mount.has_option("ro") {
            let message =
                format!("{} is mounted read-only: mount it read-write for the agent", shard_dir.root.path.display());
            return Err(Problem::new(Reason::PathReadOnly, message));
        }

        let cache =
            CacheDir::new(spec, &shard_dir, pins, OpenFileProbe::new(&shard_dir, spec.evict_unchecked == Some(true)));
        let filesystem_share = shard_dir.filesystem.join(&eviction, context.allows_changes);
        Ok(Self {
            cache,
            eviction,
            shard_dir,
            host,
            filesystem_share,
            allows_changes: context.allows_changes,
            lists_entries: context.lists_entries,
            shortlist_bytes,
            running_survey: None,
            last_survey: None,
            files_seen: AtomicU64::new(0),
            is_draining: false,
            skipped: SkippedEntries::default(),
            skipped_since: Instant::now(),
            failures: None,
            time_per_inode: INITIAL_TIME_PER_INODE,
            working_set: WorkingSet::default(),
        })
    }

    /// The shard's age limits as they apply at this moment, with no cutoffs.
    fn current_rules(&self) -> EvictionRules {
        EvictionRules::new(&self.eviction, &self.host.clock.now())
    }
}

impl Driver for DirectoryDriver {
    fn survey(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        self.continue_survey(limits)
    }

    fn needs_survey(&mut self) -> Result<bool, Problem> {
        self.shard_dir.refresh_usage()?;
        Ok(self.last_survey.as_ref().is_none_or(|survey| self.is_outdated(survey)))
    }

    fn report(&self) -> Report {
        let files_seen = self.files_seen.load(Ordering::Relaxed);
        let Some(survey) = &self.last_survey else { return Report { files_seen, ..Report::default() } };

        let remaining = if survey.has_work() { survey.plan.remaining } else { Amount::ZERO };
        let usage = self.shard_dir.filesystem.usage();
        let next_job = survey.has_work().then(|| {
            let total_time = self.time_per_inode.mul_f64(remaining.inodes as f64);
            estimate_next_job(remaining.bytes, total_time)
        });
        Report {
            used: Bytes(survey.totals.used_bytes),
            protected: Bytes(survey.totals.protected_bytes()),
            reclaimable: Bytes(remaining.bytes),
            unrecognized: Bytes(survey.totals.unrecognized_bytes + survey.totals.known_tree_bytes),
            next_job,
            emergency: usage.is_above_percent(self.eviction.emergency_percent),
            unfinished: survey.needs_follow_up(),
            usage: Some(usage),
            guarantee: Some(guarantee::describe(&self.cache, &self.shard_dir.mount)),
            warnings: self.warnings(survey),
            files_seen,
            ..Report::default()
        }
    }

    fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        self.run_step(limits)
    }

    fn end_job(&mut self, _grace: Duration) {
        self.abandon_started_trees();
    }

    fn list_entries(&mut self, sink: &EntrySink<'_>) {
        if let Some(survey) = &self.last_survey {
            dry_run::list_entries(&self.cache, survey.plan.rules, &self.files_seen, sink);
        }
    }
}

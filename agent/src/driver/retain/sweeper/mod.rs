//! Runs retain for one shard: it takes each new filter through a `sweep`, empties the trash, and restores on request.
//!
//! Fetching, counting and restoring need no token, and happen in background steps. Moving orphans and emptying the
//! trash happen in jobs. The sweeper stores no progress. What it has moved is no longer there to be found, so after a
//! restart it counts again and carries on.

mod report;
mod restore_state;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{Filter, Retain};
use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;
use serde_json::json;
use tokio::runtime::Handle;

use super::contents::{ItemTotal, ShardContents};
use super::fetcher::FilterFetcher;
use super::state_dir::set_bucket_marker;
use super::trash::{RestoreCounts, Trash};
use crate::driver::{DriverContext, Progress, Step, StepLimits, WorkDone};
use crate::host::clock::Nanos;
use crate::host::{Host, ShardDir};
use restore_state::RestoreState;
use sweep::{Sweep, SweepRules};

/// How long the background work pauses after an error.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// How many hexadecimal digits of the hash of `path` and `keyPattern` go into an approval.
const KEY_MAPPING_HASH_DIGITS: usize = 6;

/// Retain's state for one shard. [`super::RetainDriver`] calls it between the inner driver's work.
pub struct Sweeper {
    contents: Box<dyn ShardContents>,
    rules: SweepRules,
    host: Arc<Host>,
    shard_name: String,
    fetcher: FilterFetcher,
    /// The use of the published filter, once that has been accepted.
    sweep: Option<Sweep>,
    trash: Trash,
    restore: RestoreState,
    /// The value of the shard's `gleaner.dev/approve-retain` annotation.
    given_approval: Option<String>,
    /// A hash of the settings that decide which file has which key. An approval is for these as well as for a session.
    key_mapping_hash: String,
    /// After an error, no background work is done before this time.
    retry_at: Option<Instant>,
    /// The latest error. It is shown as a warning until the next filter or restore.
    last_problem: Option<Problem>,
}

impl Sweeper {
    pub fn new(
        spec: &Retain,
        context: &DriverContext<'_>,
        contents: Box<dyn ShardContents>,
        shard_dir: &ShardDir,
        host: &Arc<Host>,
        runtime: &Handle,
    ) -> Result<Self, Problem> {
        if context.allows_changes {
            ensure_writable(shard_dir)?;
            let is_in_bucket = context.config.driver.store().is_some_and(|store| store.bucket.is_some());
            set_bucket_marker(&shard_dir.root, is_in_bucket);
        }
        let mut sweeper = Self {
            contents,
            rules: SweepRules::new(spec, context)?,
            host: host.clone(),
            shard_name: context.name.into(),
            fetcher: FilterFetcher::new(shard_dir.root.clone(), host.clone(), runtime.clone(), context.allows_changes),
            sweep: None,
            trash: Trash::default(),
            restore: RestoreState::new(context),
            given_approval: None,
            key_mapping_hash: key_mapping_hash(spec, context),
            retry_at: None,
            last_problem: None,
        };
        if let Some(shard) = context.object {
            sweeper.shard_updated(shard);
        }
        Ok(sweeper)
    }

    /// Applies the shard's annotations: the published filter, the approval, and the request for a restore.
    pub(super) fn shard_updated(&mut self, shard: &CacheShard) {
        // A newer listing may have keys that the older one lacks, so the older filter is not used for a moment longer.
        let has_publication_changed = self.fetcher.shard_updated(shard);
        if has_publication_changed {
            self.sweep = None;
            self.last_problem = None;
        }

        // A token may be waiting, so a withdrawn approval must take effect now and not at the next background step.
        self.given_approval = shard.annotations().get(names::APPROVE_RETAIN).cloned();
        if !self.is_approved()
            && let Some(sweep) = &mut self.sweep
        {
            sweep.stop_if_approval_needed(&self.rules);
        }

        self.restore.shard_updated(shard);
        self.contents.keep_trash_for(self.trash_retention());
    }

    /// Whether a restore has been asked for, is allowed, and has not finished.
    pub(super) fn is_restoring(&self) -> bool {
        self.restore.is_active()
    }

    /// Call this after a job of the inner driver, which may have emptied the trash.
    pub(super) fn recount_trash(&mut self) {
        self.trash.recount_if_any_expired();
    }

    /// Does part of the work that needs no token: restoring, fetching a filter, and counting.
    /// Returns true if there is more. An error becomes a warning, and pauses this work for a while.
    pub(super) fn background_step(&mut self, limits: &StepLimits<'_>) -> bool {
        if self.retry_at.is_some_and(|retry_at| Instant::now() < retry_at) {
            return false;
        }
        let result = if self.is_restoring() { self.restore_step(limits) } else { self.fetch_and_count(limits) };
        match result {
            Ok(has_more) => has_more,
            Err(problem) => {
                self.last_problem = Some(problem);
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
                if let Some(sweep) = &mut self.sweep {
                    sweep.restart_unfinished_count(&*self.contents);
                }
                false
            }
        }
    }

    fn fetch_and_count(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        if !self.is_filter_revoked()
            && let Some(accepted) = self.fetcher.poll()
        {
            self.sweep = Some(Sweep::new(accepted, &*self.contents));
        }

        let has_more_trash = self.trash.count_step(&*self.contents, self.expiry_cutoff(), limits)?;
        if has_more_trash {
            return Ok(true);
        }

        let is_approved = self.is_approved();
        let now = self.host.clock.now();
        match &mut self.sweep {
            Some(sweep) => sweep.background_step(&self.rules, is_approved, &now, limits),
            None => Ok(false),
        }
    }

    /// Returns true even when the restore has just ended, because the trash then has to be counted.
    fn restore_step(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let Some(_lock) = self.contents.try_lock_trash()? else { return Ok(false) };
        if let Some(RestoreCounts { restored, unrestored }) = self.trash.restore_step(&*self.contents, limits)? {
            tracing::info!(shard = self.shard_name, restored, stuck = unrestored, "restored from the trash");
            // Whoever asks for a restore does not trust the current filter, so it is revoked.
            self.restore.finish(unrestored, self.fetcher.session());
            self.sweep = None;
            self.last_problem = None;
            self.contents.keep_trash_for(self.trash_retention());
        }
        Ok(true)
    }

    /// Does part of a job. The expired trash is deleted first, and then orphans are moved.
    pub(super) fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let Some(_lock) = self.contents.try_lock_trash()? else { return Ok(Step::idle(Progress::Locked)) };
        let done = if self.trash_to_delete().count > 0 {
            self.trash.empty_step(&*self.contents, self.expiry_cutoff(), limits, &mut self.last_problem)?
        } else if let Some(sweep) = &mut self.sweep
            && sweep.is_sweeping()
        {
            let now = self.host.clock.now();
            sweep.move_orphans(&self.rules, &*self.contents, &mut self.trash, &now, limits, &mut self.last_problem)?
        } else {
            WorkDone::default()
        };
        let progress = if self.next_job().is_some() { Progress::More } else { Progress::Done };
        Ok(Step { progress, done })
    }

    /// How long the trash keeps an item. Nothing that someone has asked to have back is ever deleted.
    fn trash_retention(&self) -> Duration {
        if self.restore.protects_trash() { Duration::MAX } else { self.rules.spec.trash_for.0 }
    }

    /// An item that was moved to the trash before this time has been there for `trashFor`.
    fn expiry_cutoff(&self) -> Nanos {
        self.host.clock.now().cutoff_for_age(self.rules.spec.trash_for.0)
    }

    /// The part of the trash that the sweeper's own jobs should delete now.
    fn trash_to_delete(&self) -> ItemTotal {
        let is_kept_indefinitely = self.trash_retention() == Duration::MAX;
        if is_kept_indefinitely || self.contents.empties_own_trash() {
            return ItemTotal::default();
        }
        self.trash.totals.expired
    }

    /// Whether a restore has ended the use of the published filter.
    fn is_filter_revoked(&self) -> bool {
        self.restore.revoked_session.as_deref().is_some_and(|revoked| Some(revoked) == self.fetcher.session())
    }

    /// The value that the annotation must have to approve a sweep with the published filter.
    fn required_approval(&self) -> Option<String> {
        Some(format!("{}-{}", self.fetcher.session()?, self.key_mapping_hash))
    }

    fn is_approved(&self) -> bool {
        self.given_approval == self.required_approval()
    }
}

fn ensure_writable(shard_dir: &ShardDir) -> Result<(), Problem> {
    if shard_dir.mount.has_option("ro") {
        let path = shard_dir.root.path.display();
        let message = format!("{path} is mounted read-only: mount it read-write for the agent");
        return Err(Problem::new(Reason::PathReadOnly, message));
    }
    Ok(())
}

fn key_mapping_hash(spec: &Retain, context: &DriverContext<'_>) -> String {
    let settings = json!([context.config.path, spec.key_pattern]).to_string();
    Filter::digest(settings.as_bytes())[..KEY_MAPPING_HASH_DIGITS].into()
}

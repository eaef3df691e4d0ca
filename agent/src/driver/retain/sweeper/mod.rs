//! Runs retain for one shard: it counts the shard against each new filter, sweeps it, and looks after the trash.
//!
//! Fetching, counting, and a restore that a user asks for need no token, and happen in background steps. Everything
//! else that changes the shard happens in jobs. The sweeper stores no progress. What it has moved is no longer there to
//! be found, so after a restart it counts again and carries on.

mod dry_run_state;
mod report;
mod restore_state;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{Filter, Publication, Retain};
use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;
use serde_json::json;
use tokio::runtime::Handle;

use super::contents::{Item, ShardContents};
use super::count::{Count, Findings};
use super::fetcher::{AcceptedFilter, FilterFetcher, Refusal};
use super::orphans::OrphanServer;
use super::relisting::RelistingHistory;
use super::rules::SweepRules;
use super::state_dir::set_bucket_marker;
use super::trash::{Fate, RestoreCounts, Trash};
use crate::driver::{DriverContext, Progress, Step, StepLimits, WorkDone};
use crate::host::clock::ClockReading;
use crate::host::retained_keys::RetainedKeysShare;
use crate::host::{Host, ShardDir};
use dry_run_state::DryRunState;
use restore_state::RestoreState;
use sweep::Sweep;

/// How long the background work pauses after an error.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// How many hexadecimal digits of the hash of `path` and `keyPattern` go into an approval.
const KEY_MAPPING_HASH_DIGITS: usize = 6;
const DIRECTORY_ID_DIGITS: usize = 16;

/// Retain's state for one shard. [`super::RetainDriver`] calls it between the inner driver's work.
pub struct Sweeper {
    contents: Arc<dyn ShardContents>,
    rules: Arc<SweepRules>,
    host: Arc<Host>,
    shard_name: String,
    allows_changes: bool,
    directory_id: String,
    /// A network filesystem that gives no birth times leaves only the inode number, which many directories have.
    is_directory_id_unique: bool,
    fetcher: FilterFetcher,
    /// The published filter, from its acceptance until the shard has been counted against it.
    counting: Option<Counting>,
    /// The use of the published filter, from then on.
    sweep: Option<Sweep>,
    trash: Trash,
    history: RelistingHistory,
    /// The latest session and key mapping under which the filter had no more of the trash than false positives explain.
    checked_session: Option<String>,
    dry_run: DryRunState,
    /// A member of a pool has none, because its filter is not for its node.
    keys_on_node: Option<RetainedKeysShare>,
    restore: RestoreState,
    orphan_server: OrphanServer,
    /// The value of the shard's `gleaner.dev/approve-retain` annotation.
    given_approval: Option<String>,
    /// A hash of the settings that decide which file has which key. An approval is for these as well as for a session.
    key_mapping_hash: String,
    /// After an error, no background work is done before this time.
    retry_at: Option<Instant>,
    /// The latest error. It is shown as a warning until the next filter or restore.
    last_problem: Option<Problem>,
}

struct Counting {
    accepted: AcceptedFilter,
    count: Count,
}

impl Counting {
    fn start(accepted: AcceptedFilter, contents: &dyn ShardContents) -> Self {
        Self { count: Count::new(contents, &accepted.filter, &accepted.publication.sample), accepted }
    }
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
        let contents: Arc<dyn ShardContents> = contents.into();
        let rules = Arc::new(SweepRules::new(spec, context)?);
        let previous_status = context.previous_status.and_then(|status| status.details.retain.as_ref());
        let is_in_pool = context.object.is_some_and(|shard| shard.retained_node().is_none());
        let mut sweeper = Self {
            orphan_server: OrphanServer::start(shard_dir, contents.clone(), rules.clone(), host.clone(), runtime),
            contents,
            rules,
            host: host.clone(),
            shard_name: context.name.into(),
            allows_changes: context.allows_changes,
            directory_id: directory_id(shard_dir),
            is_directory_id_unique: shard_dir.mount.is_local() || shard_dir.root.stat.created.is_some(),
            fetcher: FilterFetcher::new(shard_dir.root.clone(), host.clone(), runtime.clone(), context.allows_changes),
            counting: None,
            sweep: None,
            trash: Trash::default(),
            history: RelistingHistory::default(),
            checked_session: previous_status.and_then(|status| status.checked_session.clone()),
            dry_run: DryRunState::new(context),
            keys_on_node: (!is_in_pool).then(|| host.retained_keys.join(context.name, &spec.source.0)),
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
            self.drop_filter();
        }

        // A token may be waiting, so a withdrawn approval must take effect now and not at the next background step.
        self.given_approval = shard.annotations().get(names::APPROVE_RETAIN).cloned();
        self.review_sweep();

        let was_protected = self.restore.protects_trash();
        self.restore.shard_updated(shard);
        if self.restore.protects_trash() != was_protected {
            self.trash.reconsider();
        }
    }

    /// Whether a restore has been asked for, is allowed, and has not finished.
    pub(super) fn is_restoring(&self) -> bool {
        self.restore.is_active()
    }

    pub(super) fn has_trash_to_delete(&self) -> bool {
        self.trash.totals.to_delete.count > 0
    }

    /// Does part of the work that needs no token: restoring, fetching a filter, and counting.
    /// Returns true if there is more. An error becomes a warning, and pauses this work for a while.
    pub(super) fn background_step(&mut self, limits: &StepLimits<'_>) -> bool {
        if self.retry_at.is_some_and(|retry_at| Instant::now() < retry_at) {
            return false;
        }
        let result = if self.is_restoring() { self.restore_step(limits) } else { self.fetch_and_count(limits) };
        if let Some(keys_on_node) = &self.keys_on_node {
            keys_on_node.set_counting(self.counting.is_some() && result.is_ok());
        }
        match result {
            Ok(has_more) => has_more,
            Err(problem) => {
                self.last_problem = Some(problem);
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
                // A count with a gap in it says nothing about the whole shard, so it starts again.
                if let Some(Counting { accepted, .. }) = self.counting.take() {
                    self.counting = Some(Counting::start(accepted, &*self.contents));
                }
                false
            }
        }
    }

    fn fetch_and_count(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        if !self.is_filter_revoked()
            && let Some(accepted) = self.fetcher.poll()
        {
            self.counting = Some(Counting::start(accepted, &*self.contents));
        }
        let now = self.host.clock.now();
        if let Some(Counting { accepted, count }) = &mut self.counting {
            let classifier = self.rules.classifier(accepted, &now);
            let sample = &accepted.publication.sample;
            if !count.advance(&*self.contents, &classifier, sample, &mut self.history, limits)? {
                return Ok(true);
            }
            self.finish_count();
        }

        let fate_of = fates(self.sweep.as_ref(), &self.rules, &self.history, &self.restore, &now);
        let expiry_cutoff = now.cutoff_for_age(self.rules.spec.trash_for.0);
        self.trash.count_step(&*self.contents, &fate_of, expiry_cutoff, limits)
    }

    fn finish_count(&mut self) {
        let Some(Counting { accepted, mut count }) = self.counting.take() else { return };
        let evidence = &mut count.findings.evidence;
        evidence.is_directory_id_unique = self.is_directory_id_unique;
        if let Some(keys_on_node) = &self.keys_on_node {
            keys_on_node.record_count(accepted.filter.header.sequence, evidence.matched_keys(), Instant::now());
        }
        self.dry_run.record_count(&accepted);
        if let Some(refusal) = self.refusal_after_count(&accepted.publication, &count.findings) {
            return self.fetcher.refuse(refusal);
        }

        self.history.forget_unlisted(&accepted.filter);
        let session = self.required_approval();
        let mut sweep = Sweep::new(accepted, count, self.contents.share_of_keys());
        // After a restart, the false positives may be all that this filter's jobs have left of the trash.
        sweep.has_relisted_items &= self.checked_session != session;
        if !sweep.has_relisted_items {
            self.checked_session = session;
        }
        self.orphan_server.set_filter(Some(sweep.filter.clone()));
        self.sweep = Some(sweep);
        self.trash.reconsider();
        self.review_sweep();
    }

    /// Why the shard needs another filter before it moves or deletes anything.
    fn refusal_after_count(&self, publication: &Publication, findings: &Findings) -> Option<Refusal> {
        // With nothing to sweep, as on a node that has just joined, the source need not be read again.
        if findings.totals.orphans.count == 0 && findings.relisted.lookups == 0 {
            return None;
        }
        if self.dry_run.forbids(publication) {
            Some(Refusal::ShownInDryRun)
        } else if publication.sample.may_miss_second_owner {
            Some(Refusal::MayMissSecondOwner)
        } else {
            None
        }
    }

    fn review_sweep(&mut self) {
        let is_approved = self.is_approved();
        let Some(sweep) = &mut self.sweep else { return };
        let other_shards = self.keys_on_node.as_ref().map(|keys| keys.other_shards(Instant::now()));
        sweep.weigh_evidence(&self.rules, other_shards.unwrap_or_default());
        let has_trust_changed = sweep.review(&self.rules, is_approved, &self.host.clock.now());
        if has_trust_changed {
            self.trash.reconsider();
        }
    }

    /// Stops all use of the filter. Until the next one has been counted, nothing is moved or deleted.
    fn drop_filter(&mut self) {
        self.counting = None;
        self.sweep = None;
        self.last_problem = None;
        self.orphan_server.set_filter(None);
        self.trash.reconsider();
    }

    /// Returns true even when the restore has just ended, because the trash then has to be counted.
    fn restore_step(&mut self, limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let Some(_lock) = self.contents.try_lock_trash()? else { return Ok(false) };
        if let Some(RestoreCounts { restored, unrestored }) = self.trash.restore_step(&*self.contents, limits)? {
            tracing::info!(shard = self.shard_name, restored, stuck = unrestored, "restored from the trash");
            // Whoever asks for a restore does not trust the current filter, so it is revoked.
            self.restore.finish(unrestored, self.fetcher.session());
            self.drop_filter();
        }
        Ok(true)
    }

    /// Does part of a job. The trash comes first, and then orphans are moved.
    pub(super) fn step(&mut self, limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let Some(_lock) = self.contents.try_lock_trash()? else { return Ok(Step::idle(Progress::Locked)) };
        let now = self.host.clock.now();
        let done = if self.trash.totals.items_to_change() > 0 {
            let fate_of = fates(self.sweep.as_ref(), &self.rules, &self.history, &self.restore, &now);
            self.trash.job_step(&*self.contents, &fate_of, limits, &mut self.last_problem)?
        } else if let Some(sweep) = &mut self.sweep {
            sweep.move_orphans(&self.rules, &*self.contents, &mut self.trash, &now, limits, &mut self.last_problem)?
        } else {
            WorkDone::default()
        };
        let progress = if self.next_job().is_some() { Progress::More } else { Progress::Done };
        Ok(Step { progress, done })
    }

    /// Whether a restore has ended the use of the published filter.
    fn is_filter_revoked(&self) -> bool {
        self.restore.revoked_session.as_deref().is_some_and(|revoked| Some(revoked) == self.fetcher.session())
    }

    /// The value that the annotation must have to approve a sweep with the published filter.
    fn required_approval(&self) -> Option<String> {
        Some(self.approval_for(self.fetcher.session()?))
    }

    fn approval_for(&self, session: &str) -> String {
        format!("{session}-{}", self.key_mapping_hash)
    }

    fn is_approved(&self) -> bool {
        let dry_run_approval = self.dry_run.repeated_session().map(|session| self.approval_for(session));
        let approves_dry_run = dry_run_approval.is_some() && self.given_approval == dry_run_approval;
        self.given_approval == self.required_approval() || approves_dry_run
    }

    /// Whether agents of other releases may read this shard's status, as a pool's members read each other's.
    fn is_in_pool(&self) -> bool {
        self.keys_on_node.is_none()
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

/// Returns the function that decides the fate of each item in the trash, as of `now`.
fn fates<'a>(
    sweep: Option<&'a Sweep>,
    rules: &'a SweepRules,
    history: &'a RelistingHistory,
    restore: &'a RestoreState,
    now: &ClockReading,
) -> impl Fn(&Item) -> Fate + use<'a> {
    let expiry_cutoff = now.cutoff_for_age(rules.spec.trash_for.0);
    let counted = sweep.map(|sweep| (sweep, rules.classifier(&sweep.filter.accepted, now)));
    move |item| {
        let Some((sweep, classifier)) = &counted else { return Fate::AwaitListing };
        match sweep.fate(classifier, history, item, expiry_cutoff) {
            // Nothing that someone has asked to have back is ever deleted.
            Fate::Delete if restore.protects_trash() => Fate::Hold,
            fate => fate,
        }
    }
}

/// A hash that is the same on two nodes that have mounted one directory.
fn directory_id(shard_dir: &ShardDir) -> String {
    let fs_type = shard_dir.mount.fs_type.as_str();
    // Nodes that were made from one disk image have the same inodes, so a local filesystem is told apart by its kernel.
    let mut kernel = String::new();
    if shard_dir.mount.is_local() {
        kernel = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    }
    let stat = &shard_dir.root.stat;
    let mut identity = json!([fs_type, kernel, stat.id.inode, stat.created]).to_string();
    // A btrfs snapshot or a copy of a disk has the inode numbers and the birth times of its original. The device number
    // tells them apart. That of a network filesystem is no use, because each node makes up its own.
    if shard_dir.mount.is_local() {
        identity += &stat.id.device();
    }
    Filter::digest(identity.as_bytes())[..DIRECTORY_ID_DIGITS].into()
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::process::Command;

    use gleaner_e2e::disk::{Disk, Mounted};
    use gleaner_e2e::{needs_root, process};

    use super::*;
    use crate::driver::retain::restore::open_shard_dir;

    fn id_of(path: &Path) -> String {
        directory_id(&open_shard_dir(path, "/".as_ref()).unwrap())
    }

    #[test]
    fn a_snapshot_or_a_copy_of_a_disk_is_another_directory_and_a_bind_mount_is_not() {
        needs_root!();
        let btrfs = Disk::new(&["btrfs"], 128);
        let btrfs_command = |arguments: &[&str]| {
            process::run(Command::new("btrfs").arg("subvolume").args(arguments).current_dir(btrfs.path()))
        };
        btrfs_command(&["create", "original"]);
        std::fs::create_dir(btrfs.path().join("original/data")).unwrap();
        btrfs_command(&["snapshot", "original", "snapshot"]);
        let original = btrfs.path().join("original/data");
        assert_ne!(id_of(&original), id_of(&btrfs.path().join("snapshot/data")));

        let alias = btrfs.path().join("alias");
        let _mounted = Mounted::bind(&original, &alias);
        assert_eq!(id_of(&original), id_of(&alias));

        let ext4 = Disk::new(&["ext4"], 16);
        assert_ne!(id_of(ext4.path()), id_of(ext4.copy().path()));
    }
}

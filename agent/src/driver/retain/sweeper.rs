//! One shard's way from a filter to a sweep. It keeps no progress of its own: what has been
//! moved is no longer there to be found, so after a restart it counts again and goes on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{Filter, KeyMap, Retain, RetainState, RetainStatus};
use gleaner_crds::shard::NextJob;
use gleaner_crds::{Bytes, CacheShard, names};
use kube::ResourceExt;
use serde_json::json;

use super::contents::{Items, ShardContents, Zone};
use super::intake::{Accepted, Intake};
use super::restore;
use super::trash::{Trash, advance};
use super::verdict::{Census, Judge, Sum, Verdict};
use crate::driver::{DriverContext, Progress, Step, StepLimits, WorkDone, estimate_next_job};
use crate::host::clock::{Nanos, nanos};
use crate::host::{Host, ShardDir};

/// What looking at one item, and moving or removing one, are taken to cost.
const LOOK: Duration = Duration::from_micros(10);
const CHANGE: Duration = Duration::from_micros(100);
/// A filter is used for two intervals from its cycle, and at least for this long.
const SHORTEST_LIFE: Duration = Duration::from_secs(86_400);

const REST_AFTER_FAULT: Duration = Duration::from_secs(60);

enum Phase {
    Counting(Items),
    NeedsApproval,
    /// With the name of its folder in the trash, once it has begun.
    Sweeping(Option<(Items, String)>),
    Swept,
    Expired,
}

struct Sweep {
    accepted: Accepted,
    phase: Phase,
    census: Census,
    /// The orphans that have not been moved yet. It never moves more than were counted.
    left: Sum,
    files_seen: u64,
}

pub struct Sweeper {
    contents: Box<dyn ShardContents>,
    spec: Retain,
    keys: KeyMap,
    min_age: Duration,
    host: Arc<Host>,
    name: String,
    intake: Intake,
    sweep: Option<Sweep>,
    trash: Trash,
    approval: Option<String>,
    /// A hash of what decides which file has which key. An approval is for that, as well as for a session.
    mapping: String,
    /// A dry run or mode Observe does not even restore. A suspended shard does.
    may_restore: bool,
    revoked: Option<String>,
    resting_until: Option<Instant>,
    /// The restore that is asked for, and the last that was carried out.
    restore: Option<String>,
    handled_restore: Option<String>,
    /// How many items that one left in the trash.
    unrestored: u64,
    failure: Option<Problem>,
}

impl Sweeper {
    pub fn new(
        spec: &Retain,
        context: &DriverContext<'_>,
        contents: Box<dyn ShardContents>,
        shard_dir: &ShardDir,
        host: &Arc<Host>,
        runtime: &tokio::runtime::Handle,
    ) -> Result<Self, Problem> {
        if context.allows_changes && shard_dir.mount.has_option("ro") {
            let message =
                format!("{} is mounted read-only: mount it read-write for the agent", shard_dir.root.path.display());
            return Err(Problem::new(Reason::PathReadOnly, message));
        }
        if context.allows_changes {
            restore::mark(&shard_dir.root, context.config.driver.store().is_some_and(|store| store.bucket.is_some()));
        }
        let previous = context.previous_status.and_then(|status| status.details.retain.as_ref());
        let mut sweeper = Self {
            keys: spec
                .key_map()
                .map_err(|error| Problem::new(Reason::InvalidKeyPattern, format!("retain.keyPattern: {error}")))?,
            min_age: context.config.eviction.clone().unwrap_or_default().min_age.0,
            intake: Intake::new(shard_dir.root.clone(), host.clone(), runtime.clone(), context.allows_changes),
            handled_restore: previous.and_then(|status| status.handled_restore.clone()),
            unrestored: previous.map_or(0, |status| status.unrestored_files.max(0) as u64),
            spec: spec.clone(),
            host: host.clone(),
            name: context.name.into(),
            sweep: None,
            trash: Trash::default(),
            approval: None,
            mapping: Filter::digest(json!([context.config.path, spec.key_pattern]).to_string().as_bytes())[..6].into(),
            may_restore: context.object.is_some_and(|shard| !shard.spec.dry_run && !shard.spec.observe),
            revoked: previous.and_then(|status| status.revoked_session.clone()),
            resting_until: None,
            restore: None,
            failure: None,
            contents,
        };
        context.object.into_iter().for_each(|shard| sweeper.shard_updated(shard));
        Ok(sweeper)
    }

    pub(super) fn shard_updated(&mut self, shard: &CacheShard) {
        // A newer listing may have what an older one lacks, so the older is not used for a moment longer.
        if self.intake.shard_updated(shard) {
            (self.sweep, self.failure) = (None, None);
        }
        self.approval = shard.annotations().get(names::APPROVE_RETAIN).cloned();
        // A token may be waiting, so an approval that is withdrawn must count before the next look.
        let approved = self.approval == self.approval_needed();
        let unapproved = |sweep: &&mut Sweep| {
            matches!(sweep.phase, Phase::Sweeping(_)) && !approved && sweep.census.exceeds(&self.spec)
        };
        self.sweep.as_mut().filter(unapproved).into_iter().for_each(|sweep| sweep.phase = Phase::NeedsApproval);
        self.restore = shard.annotations().get(names::RESTORE).map(|value| value.chars().take(100).collect());
        if self.restore.is_none() {
            self.unrestored = 0;
        }
        self.contents.keep_trash_for(self.trash_for());
    }

    /// Nothing that someone has asked to have back is ever emptied out.
    fn trash_for(&self) -> Duration {
        if self.wants_restore() || self.unrestored > 0 { Duration::MAX } else { self.spec.trash_for.0 }
    }

    fn wants_restore(&self) -> bool {
        self.restore.is_some() && self.restore != self.handled_restore
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.wants_restore() && self.may_restore
    }

    fn is_revoked(&self) -> bool {
        self.revoked.is_some() && self.revoked.as_deref() == self.intake.session()
    }

    fn approval_needed(&self) -> Option<String> {
        Some(format!("{}-{}", self.intake.session()?, self.mapping))
    }

    pub(super) fn recount_trash(&mut self) {
        self.trash.recount();
    }

    fn due_before(&self) -> Nanos {
        self.host.clock.now().ago(self.spec.trash_for.0)
    }

    /// What needs no token: restoring, fetching a filter, and counting. Says whether there is more.
    pub(super) fn background_step(&mut self, step_limits: &StepLimits<'_>) -> bool {
        if self.resting_until.is_some_and(|until| Instant::now() < until) {
            return false;
        }
        self.look(step_limits).unwrap_or_else(|fault| {
            (self.failure, self.resting_until) = (Some(fault), Some(Instant::now() + REST_AFTER_FAULT));
            // A count with a gap in it says nothing of the whole shard.
            if let Some(sweep) = self.sweep.as_mut().filter(|sweep| matches!(sweep.phase, Phase::Counting(_))) {
                (sweep.phase, sweep.census) = (Phase::Counting(self.contents.list(Zone::Live)), Census::default());
            }
            false
        })
    }

    fn look(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        if self.is_restoring() {
            return self.restore_some(step_limits);
        }
        if let Some(accepted) = (!self.is_revoked()).then(|| self.intake.poll()).flatten() {
            let phase = Phase::Counting(self.contents.list(Zone::Live));
            self.sweep =
                Some(Sweep { accepted, phase, census: Census::default(), left: Sum::default(), files_seen: 0 });
        }
        if self.trash.count(&*self.contents, self.due_before(), step_limits)? {
            return Ok(true);
        }
        let approved = self.approval == self.approval_needed();
        let (now, Some(sweep)) = (self.host.clock.now(), &mut self.sweep) else { return Ok(false) };
        let Sweep { accepted, phase, census, left, files_seen } = sweep;
        let snapshot = accepted.snapshot(now.wall);
        if let Phase::Counting(items) = phase {
            let judge =
                Judge::new(&accepted.filter, &self.keys, snapshot, [self.spec.skew_margin.0, self.min_age], &now);
            let count = |item: &_| {
                census.add(item, judge.verdict(item));
                *files_seen += 1;
            };
            if !advance(items, step_limits, count)? {
                return Ok(true);
            }
            (*phase, *left) =
                (if census.orphans.files == 0 { Phase::Swept } else { Phase::NeedsApproval }, census.orphans);
        }
        let allowed = approved || !census.exceeds(&self.spec);
        let life = (self.spec.interval.0 * 2).max(SHORTEST_LIFE)
            + Duration::from_millis(accepted.publication.age_milliseconds);
        match phase {
            Phase::NeedsApproval | Phase::Sweeping(_) if now.wall.saturating_sub(snapshot) > nanos(life) => {
                *phase = Phase::Expired
            }
            Phase::NeedsApproval if allowed => *phase = Phase::Sweeping(None),
            _ => {}
        }
        Ok(false)
    }

    fn restore_some(&mut self, step_limits: &StepLimits<'_>) -> Result<bool, Problem> {
        let Some(_lock) = self.contents.lock()? else { return Ok(false) };
        if let Some([restored, stuck]) = self.trash.restore(&*self.contents, step_limits)? {
            tracing::info!(shard = self.name, restored, stuck, "restored from the trash");
            (self.handled_restore, self.unrestored, self.failure) = (self.restore.clone(), stuck, None);
            self.contents.keep_trash_for(self.trash_for());
            // Whoever restores does not trust this filter.
            (self.sweep, self.revoked) = (None, self.intake.session().map(Into::into));
        }
        Ok(true)
    }

    fn sweeping(&self) -> Option<&Sweep> {
        self.sweep.as_ref().filter(|sweep| matches!(sweep.phase, Phase::Sweeping(_)))
    }

    fn due(&self) -> Sum {
        let held = self.trash_for() == Duration::MAX;
        if held || self.contents.empties_itself() { Sum::default() } else { self.trash.contents.due }
    }

    pub(super) fn reclaimable(&self) -> u64 {
        self.due().bytes + self.sweeping().map_or(0, |sweep| sweep.left.bytes)
    }

    /// Moving to the trash frees nothing yet. It is ranked by what it will free.
    pub(super) fn next_job(&self) -> Option<NextJob> {
        let (changes, looks) = self.sweeping().map_or((0, 0), |sweep| (sweep.left.files.max(1), sweep.files_seen));
        let changes = changes + self.due().files;
        let work = CHANGE.mul_f64(changes as f64) + LOOK.mul_f64(looks as f64);
        (changes > 0 && !self.is_restoring()).then(|| estimate_next_job(self.reclaimable(), work))
    }

    pub(super) fn step(&mut self, step_limits: &StepLimits<'_>) -> Result<Step, Problem> {
        let mut done = WorkDone::default();
        let Some(_lock) = self.contents.lock()? else { return Ok(Step { progress: Progress::Locked, done }) };
        if self.due().files > 0 {
            self.trash.empty(&*self.contents, self.due_before(), step_limits, &mut done, &mut self.failure)?;
        } else {
            self.sweep_some(step_limits, &mut done)?;
        }
        Ok(Step { progress: if self.next_job().is_some() { Progress::More } else { Progress::Done }, done })
    }

    fn sweep_some(&mut self, step_limits: &StepLimits<'_>, done: &mut WorkDone) -> Result<(), Problem> {
        let Some(Sweep { accepted, phase, left, .. }) = &mut self.sweep else { return Ok(()) };
        let Phase::Sweeping(pass) = phase else { return Ok(()) };
        let (now, contents) = (self.host.clock.now(), &self.contents);
        let judge = Judge::new(
            &accepted.filter,
            &self.keys,
            accepted.snapshot(now.wall),
            [self.spec.skew_margin.0, self.min_age],
            &now,
        );
        let (items, batch) = pass.get_or_insert_with(|| {
            (contents.list(Zone::Live), format!("{}-{}", now.wall / 1_000_000_000, accepted.publication.session))
        });
        let finished = advance(items, step_limits, |item| {
            match (left.files > 0 && judge.verdict(item) == Verdict::Orphan).then(|| contents.trash(item, batch)) {
                Some(Ok(true)) => {
                    done.removed += 1;
                    left.take(item);
                    self.trash.added(item, now.wall);
                }
                Some(Err(note)) => (done.failed, self.failure) = (done.failed + 1, Some(note)),
                _ => {}
            }
        })?;
        if finished || left.files == 0 {
            (*phase, *left) = (Phase::Swept, Sum::default());
        }
        Ok(())
    }

    pub(super) fn status(&self) -> RetainStatus {
        let state = match self.sweep.as_ref().map(|sweep| &sweep.phase) {
            _ if self.is_restoring() => RetainState::Restoring,
            None if self.is_revoked() => RetainState::Restored,
            None if self.intake.refusal().is_some() => RetainState::Refused,
            None => RetainState::NoFilter,
            Some(Phase::Counting(_)) => RetainState::Counting,
            Some(Phase::NeedsApproval) => RetainState::NeedsApproval,
            Some(Phase::Sweeping(_)) => RetainState::Sweeping,
            Some(Phase::Swept) => RetainState::Swept,
            Some(Phase::Expired) => RetainState::Refused,
        };
        let (left, trash) = (self.sweep.as_ref().map(|sweep| sweep.left).unwrap_or_default(), self.trash.contents.all);
        RetainStatus {
            session: self.intake.session().map(Into::into),
            orphans: left.files as i64,
            orphan_bytes: Bytes(left.bytes).to_api(),
            trash_files: trash.files as i64,
            trash_bytes: Bytes(trash.bytes).to_api(),
            approval: self.approval_needed().filter(|_| state == RetainState::NeedsApproval),
            revoked_session: self.revoked.clone(),
            handled_restore: self.handled_restore.clone(),
            unrestored_files: self.unrestored as i64,
            state,
        }
    }

    pub(super) fn warnings(&self) -> Vec<Problem> {
        let refused =
            |why: &str| Problem::new(Reason::FilterRefused, format!("the retain filter is not used, as {why}"));
        let of_sweep = self.sweep.as_ref().and_then(|Sweep { accepted, phase, census, left, .. }| match phase {
            Phase::Expired => Some(refused("it is more than two intervals old")),
            Phase::NeedsApproval => Some(Problem::new(
                Reason::NeedsApproval,
                format!(
                    "{}% of the shard is not in the listing, which has {} keys for it, and maxRemovePercent is {}. Check the source \
                     and keyPattern. To move {} files ({}) to the trash: kubectl annotate --overwrite cacheshard {} {}={}",
                    census.unlisted_percent(),
                    accepted.filter.heading.keys,
                    self.spec.max_remove_percent,
                    left.files,
                    Bytes(left.bytes),
                    self.name,
                    names::APPROVE_RETAIN,
                    self.approval_needed().unwrap_or_default(),
                ),
            )),
            _ => None,
        });
        let withheld = (self.wants_restore() && !self.may_restore).then(|| {
            Problem::new(
                Reason::RestoreWithheld,
                "a dry run or mode Observe changes nothing: suspend the policy instead, and the restore goes ahead",
            )
        });
        let incomplete = (self.unrestored > 0).then(|| {
            let message = format!(
                "{} files stay in the trash, as their paths are taken or they cannot be read or moved. It is not emptied until \
                 another restore takes them all, or you give them up: kubectl annotate cacheshard {} {}-",
                self.unrestored,
                self.name,
                names::RESTORE,
            );
            Problem::new(Reason::RestoreIncomplete, message)
        });
        [withheld, incomplete, of_sweep, self.intake.refusal().map(refused), self.failure.clone()]
            .into_iter()
            .flatten()
            .collect()
    }
}

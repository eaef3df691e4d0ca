//! Describes a [`Sweeper`] for the shard's status: its state, its warnings, and its next job.

use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason, escape_control_chars};
use gleaner_crds::retain::{RetainState, RetainStatus};
use gleaner_crds::shard::NextJob;
use gleaner_crds::{Bytes, names};

use super::Sweeper;
use super::sweep::{Doubt, Phase, Sweep};
use crate::driver::estimate_next_job;
use crate::driver::retain::fetcher::Refusal;

/// An estimate of the time to examine one item.
const TIME_TO_EXAMINE: Duration = Duration::from_micros(10);
/// An estimate of the time to move or delete one item.
const TIME_TO_CHANGE: Duration = Duration::from_micros(100);

/// The most names of each kind that the status has, and the most characters in each.
const MAX_NAMES_IN_STATUS: usize = 10;
const MAX_NAME_CHARS: usize = 256;

impl Sweeper {
    /// The size of the trash that may be deleted, and of the orphans that may be moved now.
    pub fn reclaimable_bytes(&self) -> u64 {
        self.trash.totals.to_delete.bytes + self.active_sweep().map_or(0, |sweep| sweep.remaining.bytes)
    }

    /// Moving an orphan to the trash frees nothing yet. The job is ranked by what it will free in the end.
    pub fn next_job(&self) -> Option<NextJob> {
        let mut items_to_change = self.trash.totals.items_to_change();
        let mut items_to_examine = 0;
        if let Some(sweep) = self.active_sweep() {
            // Only a job can end the sweep, so there must be one even if no orphan remains.
            items_to_change += sweep.remaining.count.max(1);
            items_to_examine = sweep.findings.items_examined;
        }
        if items_to_change == 0 || self.is_restoring() {
            return None;
        }
        let time = TIME_TO_CHANGE.mul_f64(items_to_change as f64) + TIME_TO_EXAMINE.mul_f64(items_to_examine as f64);
        Some(estimate_next_job(self.reclaimable_bytes(), time))
    }

    /// The sweep, if it may move orphans now.
    fn active_sweep(&self) -> Option<&Sweep> {
        self.sweep.as_ref().filter(|sweep| sweep.is_sweeping())
    }

    pub fn status(&self) -> RetainStatus {
        let state = self.state();
        let orphans = self.sweep.as_ref().map(|sweep| sweep.remaining).unwrap_or_default();
        let trash = self.trash.totals.all;
        let mut orphan_sample = Vec::new();
        let mut missing_keys = 0;
        let mut missing_key_sample = Vec::new();
        if let Some(sweep) = &self.sweep {
            let evidence = &sweep.findings.evidence;
            missing_keys = evidence.missing_keys(sweep.share_of_keys).round() as i64;
            missing_key_sample = names_for_status(&evidence.unmatched_keys(sweep.share_of_keys));
            if orphans.count > 0 {
                orphan_sample = names_for_status(sweep.findings.orphan_sample.values());
            }
        }
        RetainStatus {
            orphan_sample,
            missing_keys,
            missing_key_sample,
            held_files: self.trash.totals.held.count as i64,
            session: self.fetcher.session().map(String::from),
            state,
            orphans: orphans.count as i64,
            orphan_bytes: Bytes(orphans.bytes).to_api(),
            trash_files: trash.count as i64,
            trash_bytes: Bytes(trash.bytes).to_api(),
            approval: if state == RetainState::NeedsApproval { self.required_approval() } else { None },
            directory_id: Some(self.directory_id.clone()),
            observed_filter: self.dry_run.observed_filter.clone(),
            observed_session: self.dry_run.observed_session.clone(),
            checked_session: self.checked_session.clone(),
            revoked_session: self.restore.revoked_session.clone(),
            handled_restore: self.restore.handled_request.clone(),
            unrestored_files: self.restore.unrestored_count as i64,
        }
    }

    /// A program from before `Counted` cannot read a status that has it. Such an agent would drop this member from its
    /// pool, and such a controller, which publishes no definition, would stop looking after the shard.
    fn state_after_dry_count(&self) -> RetainState {
        let has_definition =
            self.sweep.as_ref().is_some_and(|sweep| sweep.filter.accepted.publication.definition.is_some());
        if has_definition && !self.is_in_pool() { RetainState::Counted } else { RetainState::Counting }
    }

    fn state(&self) -> RetainState {
        if self.is_restoring() {
            return RetainState::Restoring;
        }
        let is_waiting_for_other_shards = self.sweep.as_ref().is_some_and(|sweep| sweep.is_waiting_for_other_shards);
        match self.sweep.as_ref().map(|sweep| &sweep.phase) {
            None if self.counting.is_some() => RetainState::Counting,
            None if self.is_filter_revoked() => RetainState::Restored,
            None if self.fetcher.refusal().is_some() => RetainState::Refused,
            None => RetainState::NoFilter,
            Some(_) if !self.trash.is_counted() => RetainState::Counting,
            Some(Phase::NeedsApproval) if is_waiting_for_other_shards => RetainState::Counting,
            Some(Phase::NeedsApproval) => RetainState::NeedsApproval,
            Some(Phase::Sweeping(_) | Phase::Swept) if !self.allows_changes => self.state_after_dry_count(),
            Some(Phase::Swept) if self.trash.totals.items_to_change() > 0 => RetainState::Sweeping,
            Some(Phase::Sweeping(_)) => RetainState::Sweeping,
            Some(Phase::Swept) => RetainState::Swept,
            Some(Phase::Expired) => RetainState::Refused,
        }
    }

    /// The problems for the shard's conditions, with the most important first.
    pub fn warnings(&self) -> Vec<Problem> {
        let mut warnings = Vec::new();
        if self.restore.is_withheld() {
            let message =
                "a dry run or mode Observe changes nothing: suspend the policy instead, and the restore goes ahead";
            warnings.push(Problem::new(Reason::RestoreWithheld, message));
        }
        if self.restore.unrestored_count > 0 {
            warnings.push(self.incomplete_restore_warning());
        }
        if let Some(sweep) = &self.sweep {
            match sweep.phase {
                Phase::Expired => warnings.push(refusal_warning(&Refusal::Expired)),
                Phase::NeedsApproval if sweep.is_waiting_for_other_shards => {}
                Phase::NeedsApproval => warnings.push(self.approval_warning(sweep)),
                Phase::Sweeping(_) | Phase::Swept => {}
            }
            if sweep.has_relisted_items {
                warnings.push(relisting_warning(sweep));
            }
        }
        if let Some(refusal) = self.fetcher.refusal() {
            warnings.push(refusal_warning(refusal));
        }
        if let Some(problem) = &self.last_problem {
            warnings.push(problem.clone());
        }
        warnings
    }

    fn incomplete_restore_warning(&self) -> Problem {
        let message = format!(
            "{count} files stay in the trash, as their paths are taken or they cannot be read or moved. \
             It is not emptied until another restore takes them all, or you give them up: \
             kubectl annotate cacheshard {shard} {annotation}-",
            count = self.restore.unrestored_count,
            shard = self.shard_name,
            annotation = names::RESTORE,
        );
        Problem::new(Reason::RestoreIncomplete, message)
    }

    fn approval_warning(&self, sweep: &Sweep) -> Problem {
        let cause = match &sweep.doubt {
            Some(Doubt::Mismatch(mismatch)) => mismatch.to_string(),
            Some(Doubt::EmptyListing) => {
                "the listing has no key for this shard, and would let the trash be emptied".into()
            }
            Some(Doubt::TooMuchUnlisted) | None => format!(
                "{unlisted_percent}% of the shard is not in the listing, which has {key_count} keys for it, \
                 and maxRemovePercent is {max_percent}. Check the source and keyPattern",
                unlisted_percent = sweep.findings.totals.unlisted_percent(),
                key_count = sweep.filter.accepted.filter.header.key_count,
                max_percent = self.rules.spec.max_remove_percent,
            ),
        };
        let message = format!(
            "{cause}. To go ahead and move {orphan_count} files ({orphan_bytes}) to the trash: \
             kubectl annotate --overwrite cacheshard {shard} {annotation}={approval}",
            orphan_count = sweep.remaining.count,
            orphan_bytes = Bytes(sweep.remaining.bytes),
            shard = self.shard_name,
            annotation = names::APPROVE_RETAIN,
            approval = self.required_approval().unwrap_or_default(),
        );
        Problem::new(Reason::NeedsApproval, message)
    }
}

fn relisting_warning(sweep: &Sweep) -> Problem {
    let relisted = sweep.findings.relisted;
    let message = format!(
        "the latest listing has about {:.0} of the {} files that earlier sweeps moved to the trash, so jobs restore them. \
         An earlier listing was incomplete, or rows are committed later than skewMargin allows for",
        relisted.true_hits(sweep.findings.evidence.false_positive_rate()),
        relisted.lookups,
    );
    Problem::new(Reason::TrashListedAgain, message)
}

fn names_for_status<'a>(names: impl IntoIterator<Item = &'a String>) -> Vec<String> {
    let shorten = |name: &String| escape_control_chars(name).chars().take(MAX_NAME_CHARS).collect();
    let mut shown: Vec<String> = names.into_iter().take(MAX_NAMES_IN_STATUS).map(shorten).collect();
    shown.sort();
    shown
}

fn refusal_warning(refusal: &Refusal) -> Problem {
    Problem::new(Reason::FilterRefused, format!("the retain filter is not used, as {refusal}"))
}

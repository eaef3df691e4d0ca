//! Describes a [`Sweeper`] for the shard's status: its state, its warnings, and its next job.

use std::time::Duration;

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{RetainState, RetainStatus};
use gleaner_crds::shard::NextJob;
use gleaner_crds::{Bytes, names};

use super::Sweeper;
use super::sweep::{Phase, Sweep};
use crate::driver::estimate_next_job;
use crate::driver::retain::fetcher::Refusal;

/// An estimate of the time to examine one item.
const TIME_TO_EXAMINE: Duration = Duration::from_micros(10);
/// An estimate of the time to move or delete one item.
const TIME_TO_CHANGE: Duration = Duration::from_micros(100);

impl Sweeper {
    /// The size of the expired trash, and of the orphans that may be moved now.
    pub fn reclaimable_bytes(&self) -> u64 {
        self.trash_to_delete().bytes + self.active_sweep().map_or(0, |sweep| sweep.remaining.bytes)
    }

    /// Moving an orphan to the trash frees nothing yet. The job is ranked by what it will free in the end.
    pub fn next_job(&self) -> Option<NextJob> {
        let mut items_to_change = self.trash_to_delete().count;
        let mut items_to_examine = 0;
        if let Some(sweep) = self.active_sweep() {
            // Only a job can end the sweep, so there must be one even if no orphan remains.
            items_to_change += sweep.remaining.count.max(1);
            items_to_examine = sweep.items_examined;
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
        RetainStatus {
            session: self.fetcher.session().map(String::from),
            state,
            orphans: orphans.count as i64,
            orphan_bytes: Bytes(orphans.bytes).to_api(),
            trash_files: trash.count as i64,
            trash_bytes: Bytes(trash.bytes).to_api(),
            approval: if state == RetainState::NeedsApproval { self.required_approval() } else { None },
            directory_id: None,
            revoked_session: self.restore.revoked_session.clone(),
            handled_restore: self.restore.handled_request.clone(),
            unrestored_files: self.restore.unrestored_count as i64,
        }
    }

    fn state(&self) -> RetainState {
        if self.is_restoring() {
            return RetainState::Restoring;
        }
        match self.sweep.as_ref().map(|sweep| &sweep.phase) {
            None if self.is_filter_revoked() => RetainState::Restored,
            None if self.fetcher.refusal().is_some() => RetainState::Refused,
            None => RetainState::NoFilter,
            Some(Phase::Counting(_)) => RetainState::Counting,
            Some(Phase::NeedsApproval) => RetainState::NeedsApproval,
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
                Phase::NeedsApproval => warnings.push(self.approval_warning(sweep)),
                Phase::Counting(_) | Phase::Sweeping(_) | Phase::Swept => {}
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
        let message = format!(
            "{unlisted_percent}% of the shard is not in the listing, which has {key_count} keys for it, \
             and maxRemovePercent is {max_percent}. Check the source and keyPattern. \
             To move {orphan_count} files ({orphan_bytes}) to the trash: \
             kubectl annotate --overwrite cacheshard {shard} {annotation}={approval}",
            unlisted_percent = sweep.totals.unlisted_percent(),
            key_count = sweep.accepted.filter.header.key_count,
            max_percent = self.rules.spec.max_remove_percent,
            orphan_count = sweep.remaining.count,
            orphan_bytes = Bytes(sweep.remaining.bytes),
            shard = self.shard_name,
            annotation = names::APPROVE_RETAIN,
            approval = self.required_approval().unwrap_or_default(),
        );
        Problem::new(Reason::NeedsApproval, message)
    }
}

fn refusal_warning(refusal: &Refusal) -> Problem {
    Problem::new(Reason::FilterRefused, format!("the retain filter is not used, as {refusal}"))
}

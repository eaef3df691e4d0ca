//! Active rebalancing: after the members have changed, sends each local blob to the owners that lack it, and evicts
//! the local copies that belong elsewhere. No read has asked for these copies, so they wait for a token.
//!
//! A blob in the trash stays where it is. If it belongs elsewhere and is restored, the shard is rebalanced again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::try_join_all;
use gleaner_store::{Estimate, Key, ListedBlob, TrashAction, WorkDone};
use tokio::runtime::Handle;

use super::peer::Peer;
use super::placement::MemberIndex;
use super::view::{LOCAL_MEMBER, View};
use super::{Pool, replicas};
use crate::{BlobPages, Error, MaintenanceTask, RecordUse};

/// The effort that asking about one key counts as.
const LOOKUP_EFFORT: u64 = 4096;
const MAX_KEYS_PER_STEP: usize = 64;

impl Pool {
    /// Whether the local shard should be rebalanced now. `last_receipt` is from the last task that completed.
    /// No rebalancing starts while any member is unreachable.
    pub fn needs_rebalancing(&self, last_receipt: Option<&str>) -> bool {
        let Some(fingerprint) = self.placement_fingerprint() else { return false };
        let until_next_restore = provisional_receipt(&fingerprint, self.restore_epoch.load(SeqCst));
        last_receipt.is_none_or(|receipt| receipt != fingerprint && receipt != until_next_restore)
    }

    /// Records that a blob has come out of the local shard's trash.
    pub fn record_restore(&self, key: &Key) {
        let is_owner = self.view().is_ok_and(|view| view.candidates(key).is_owner(LOCAL_MEMBER));
        if !is_owner {
            self.restore_epoch.fetch_add(1, SeqCst);
        }
    }

    /// Returns a task that rebalances the local shard, or `None` if the members are not known yet.
    /// The task's steps block on `runtime`.
    ///
    /// If the task gets through every blob and none needs a retry, it calls `on_complete` with a receipt for
    /// [`Self::needs_rebalancing`]. That is usually the fingerprint of the placement that it worked for.
    pub fn rebalance_task(
        self: &Arc<Self>,
        runtime: &Handle,
        on_complete: impl FnOnce(String) + Send + 'static,
    ) -> Option<Box<dyn MaintenanceTask>> {
        Some(Box::new(Rebalance {
            view: self.view().ok()?,
            restore_epoch: self.restore_epoch.load(SeqCst),
            has_left_trash_behind: false,
            pool: self.clone(),
            runtime: runtime.clone(),
            pages: Some(self.local_shard.clone().list()),
            current_page: Vec::new(),
            blobs_left: self.local_shard.usage().iter().map(|usage| usage.blobs).sum(),
            on_complete: Some(Box::new(on_complete)),
        }))
    }
}

/// The receipt of a task that has left blobs in the trash which belong elsewhere. It is valid for one restore epoch.
fn provisional_receipt(fingerprint: &str, restore_epoch: u64) -> String {
    format!("{fingerprint}-{restore_epoch:016x}")
}

struct Rebalance {
    pool: Arc<Pool>,
    runtime: Handle,
    view: Arc<View>,
    /// The pool's restore epoch when the task began.
    restore_epoch: u64,
    /// Whether the trash has a blob that the local member does not own.
    has_left_trash_behind: bool,
    /// The rest of the shard's blobs. This is `None` once the task has finished or been abandoned.
    pages: Option<BlobPages>,
    /// The blobs of the latest page that are still to be checked. They are taken from the end.
    current_page: Vec<ListedBlob>,
    /// About how many blobs are still to be checked.
    blobs_left: u64,
    /// This is dropped as soon as any blob needs a retry, so that the rebalancing is not recorded as complete.
    on_complete: Option<Box<dyn FnOnce(String) + Send>>,
}

/// Local copies that are no longer needed, because the local member does not own them and all their owners have them.
#[derive(Default)]
struct Surplus {
    blobs: Vec<ListedBlob>,
    /// The owners of any of those blobs.
    owners: BTreeSet<MemberIndex>,
}

impl Rebalance {
    /// Lists the next page of blobs. If there is none, the task is done.
    fn load_next_page(&mut self) -> Result<(), Error> {
        let Some(pages) = &mut self.pages else { return Ok(()) };
        match pages.next().transpose()? {
            Some(page) => {
                let is_misplaced = |blob: &ListedBlob| !self.view.candidates(&blob.key).is_owner(LOCAL_MEMBER);
                self.has_left_trash_behind |= page.iter().any(|blob| blob.trashed && is_misplaced(blob));
                self.current_page = page.into_iter().filter(|blob| !blob.trashed).collect();
            }
            None => {
                self.pages = None;
                if let Some(on_complete) = self.on_complete.take() {
                    on_complete(self.receipt());
                }
            }
        }
        Ok(())
    }

    fn receipt(&self) -> String {
        let fingerprint = self.view.fingerprint();
        if self.has_left_trash_behind { provisional_receipt(&fingerprint, self.restore_epoch) } else { fingerprint }
    }

    /// Evicts surplus copies, once their owners have synced so that no power cut can take theirs. Returns how many.
    /// A protected copy stays until ordinary eviction finds it.
    fn evict_surplus(&mut self, surplus: &Surplus) -> Result<u64, Error> {
        let peers = surplus.owners.iter().filter_map(|owner| self.view.members[*owner].peer.as_ref());
        let are_all_synced = self.runtime.block_on(try_join_all(peers.map(Peer::sync))).is_ok();
        if !are_all_synced {
            self.on_complete = None;
            return Ok(0);
        }

        let mut evicted = 0;
        for blob in &surplus.blobs {
            if self.pool.local_shard.apply_trash_action(blob, TrashAction::Evict)? {
                evicted += 1;
            }
        }
        Ok(evicted)
    }
}

impl MaintenanceTask for Rebalance {
    fn is_done(&self) -> bool {
        self.pages.is_none()
    }

    fn estimate(&self, max_effort: u64) -> Estimate {
        Estimate { freed: 0, effort: max_effort.min(self.blobs_left * LOOKUP_EFFORT) }
    }

    fn is_partial(&self) -> bool {
        true
    }

    fn step(&mut self, max_effort: u64) -> Result<WorkDone, Error> {
        // If the placement has changed, going on would move blobs to where they no longer belong.
        // If a member is down, the task could not finish.
        if self.pool.placement_fingerprint() != Some(self.view.fingerprint()) {
            self.pages = None;
        }
        if self.current_page.is_empty() {
            self.load_next_page()?;
        }

        // The keys are in the order in which the loop below pops their blobs.
        let next_blobs = self.current_page.iter().rev().take(MAX_KEYS_PER_STEP);
        let keys: Vec<Key> = next_blobs.map(|blob| blob.key.clone()).collect();
        let all_states = self.runtime.block_on(replicas::query(&self.view, &keys, RecordUse::No));

        let mut effort = 0;
        let mut surplus = Surplus::default();
        for states in all_states {
            if effort >= max_effort || self.is_done() {
                break;
            }
            let Some(blob) = self.current_page.pop() else { break };

            let outcome = self.runtime.block_on(self.pool.repair(&self.view, &blob.key, &states, Some(blob.version)));
            if outcome.should_retry {
                self.on_complete = None;
            }
            if outcome.is_fully_replicated && !states.candidates.is_owner(LOCAL_MEMBER) {
                surplus.owners.extend(states.candidates.owners());
                surplus.blobs.push(blob);
            }
            effort += LOOKUP_EFFORT + outcome.bytes_sent;
            self.blobs_left = self.blobs_left.saturating_sub(1);
        }

        let evicted = self.evict_surplus(&surplus)?;
        Ok(WorkDone { effort, evicted, ..WorkDone::default() })
    }
}

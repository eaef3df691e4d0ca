//! Copying that no read has asked for, and that therefore waits for tokens: hinted handoff and active rebalancing.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::try_join_all;
use gleaner_store::{Estimate, Key, ListedBlob, TrashAction, WorkDone};
use tokio::runtime::Handle;

use super::Pool;
use super::peer::Peer;
use super::read::census;
use super::repair::Healed;
use super::view::View;
use crate::{Error, Listing, MaintenanceTask};

/// What asking about one key counts for against a step's budget.
const LOOKUP_COST: u64 = 4096;
const KEYS_AT_ONCE: usize = 64;

impl Pool {
    /// Delivers the writes that an owner missed, if some of them have all their owners back.
    pub fn handoff(self: &Arc<Self>, runtime: &Handle) -> Option<Box<dyn MaintenanceTask>> {
        let view = self.view().ok()?;
        let mut keys = self.errands.hints.list();
        keys.retain(|key| view.homes(key).owners().iter().all(|seat| view.seats[*seat].fault().is_none()));
        (!keys.is_empty()).then(|| Box::new(Handoff { pool: self.clone(), runtime: runtime.clone(), view, keys }) as _)
    }

    /// Whether there are hints, and every member that they might be for is up.
    pub fn can_hand_off(&self) -> bool {
        self.errands.hints.len() > 0 && self.placement().is_some()
    }

    /// Names the present placement, if every member can be reached, so that a rebalancing could finish.
    pub fn placement(&self) -> Option<String> {
        let view = self.view().ok()?;
        view.seats.iter().all(|seat| seat.fault().is_none()).then(|| view.fingerprint())
    }

    /// Sends each blob of this shard to the owners that lack it. It calls `done` with the placement if none was missed.
    pub fn rebalance(
        self: &Arc<Self>,
        runtime: &Handle,
        done: impl FnOnce(String) + Send + 'static,
    ) -> Option<Box<dyn MaintenanceTask>> {
        Some(Box::new(Rebalance {
            view: self.view().ok()?,
            pool: self.clone(),
            runtime: runtime.clone(),
            listing: Some(self.local.clone().list()),
            page: Vec::new(),
            left: self.local.usage().iter().map(|usage| usage.blobs).sum(),
            done: Some(Box::new(done)),
        }))
    }
}

struct Handoff {
    pool: Arc<Pool>,
    runtime: Handle,
    view: Arc<View>,
    keys: Vec<Key>,
}

impl MaintenanceTask for Handoff {
    fn is_done(&self) -> bool {
        self.keys.is_empty()
    }

    fn estimate(&self, effort: u64) -> Estimate {
        Estimate { frees: 0, effort: effort.min(self.keys.len() as u64 * 16 * LOOKUP_COST) }
    }

    fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let mut effort = 0;
        while let Some(key) = self.keys.pop_if(|_| effort < budget) {
            let copies = self.runtime.block_on(census(&self.view, std::slice::from_ref(&key), false)).remove(0);
            let healed = self.runtime.block_on(self.pool.heal(&self.view, &key, &copies, None));
            effort += 16 * LOOKUP_COST + healed.sent;
            if !healed.try_again {
                self.pool.errands.hints.remove(&key);
            }
        }
        Ok(WorkDone { effort, ..WorkDone::default() })
    }
}

struct Rebalance {
    pool: Arc<Pool>,
    runtime: Handle,
    view: Arc<View>,
    listing: Option<Listing>,
    page: Vec<ListedBlob>,
    /// About how many blobs are still to be looked at.
    left: u64,
    done: Option<Box<dyn FnOnce(String) + Send>>,
}

impl Rebalance {
    /// Drops copies that their owners have, once no power cut can take those. One that is leased stays until eviction finds it.
    fn give_up(&mut self, surplus: &[ListedBlob], owners: &BTreeSet<usize>) -> Result<u64, Error> {
        let peers = owners.iter().filter_map(|seat| self.view.seats[*seat].peer.as_ref());
        if self.runtime.block_on(try_join_all(peers.map(Peer::sync))).is_err() {
            self.done = None;
            return Ok(0);
        }
        surplus.iter().map(|blob| self.pool.local.apply_trash_action(blob, TrashAction::Evict).map(u64::from)).sum()
    }
}

impl MaintenanceTask for Rebalance {
    fn is_done(&self) -> bool {
        self.listing.is_none()
    }

    fn estimate(&self, effort: u64) -> Estimate {
        Estimate { frees: 0, effort: effort.min(self.left * LOOKUP_COST) }
    }

    fn is_partial(&self) -> bool {
        true
    }

    fn step(&mut self, budget: u64) -> Result<WorkDone, Error> {
        let mut work = WorkDone::default();
        // What was planned for another placement would move blobs to where they no longer belong.
        if self.pool.placement() != Some(self.view.fingerprint()) {
            self.listing = None;
        }
        if let Some(listing) = self.listing.as_mut().filter(|_| self.page.is_empty()) {
            match listing.next().transpose()? {
                Some(page) => self.page = page.into_iter().filter(|blob| !blob.trashed).collect(),
                None => {
                    self.listing = None;
                    self.done.take().into_iter().for_each(|done| done(self.view.fingerprint()));
                }
            }
        }
        let keys: Vec<Key> = self.page.iter().rev().take(KEYS_AT_ONCE).map(|blob| blob.key.clone()).collect();
        let (mut surplus, mut owners) = (Vec::new(), BTreeSet::new());
        for copies in self.runtime.block_on(census(&self.view, &keys, false)) {
            let Some(blob) = self.page.pop_if(|_| work.effort < budget && self.listing.is_some()) else { break };
            let Healed { sent, whole, try_again } =
                self.runtime.block_on(self.pool.heal(&self.view, &blob.key, &copies, Some(blob.version)));
            self.done.take_if(|_| try_again);
            if whole && !copies.homes.owners().contains(&0) {
                owners.extend(copies.homes.owners());
                surplus.push(blob);
            }
            (work.effort, self.left) = (work.effort + LOOKUP_COST + sent, self.left.saturating_sub(1));
        }
        Ok(WorkDone { evicted: self.give_up(&surplus, &owners)?, ..work })
    }
}

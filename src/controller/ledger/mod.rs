//! The ledger, which tracks every token from its offer until it is free again, and says what each Lease should hold.
//!
//! One rule keeps the budgets. A token is released only after a write without it has succeeded, and it is left out of
//! a write only when no job can be running on it. That is so in three cases:
//!
//! - The token was never confirmed.
//! - Its agent has returned it.
//! - Its agent is silent, and more than a whole lease has passed since its revocation was stored.
//!
//! `token` has the stages of one token. This file groups tokens by node, since one Lease carries all of a node's.

mod token;

use std::collections::BTreeMap;
use std::time::Duration;

use gleaner_crds::grant::{Grant, Stage, Token};
use gleaner_crds::shard::CacheShardStatus;
use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;

use crate::schedule::{Holding, Name, ReleaseReason};
use token::TrackedToken;

/// A Lease is renewed this many times in one lease duration.
const RENEWALS_PER_LEASE: u32 = 5;
/// A write whose result is unknown is tried again this many times in one lease duration.
const RETRIES_PER_LEASE: u32 = 15;

/// One version of a stored Lease. The API server refuses a write that names any version but the present one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeaseVersion {
    pub uid: String,
    pub resource_version: String,
}

impl LeaseVersion {
    /// The version of `lease`. Every Lease that comes from the API server has one.
    pub fn of(lease: &Lease) -> Option<Self> {
        Some(Self { uid: lease.uid()?, resource_version: lease.resource_version()? })
    }
}

/// A write to one node's Lease. A grant with no tokens is written by deleting the Lease.
#[derive(Clone, Debug)]
pub struct LeaseWrite {
    pub node: Name,
    pub grant: Grant,
    /// The version that the write must replace. `None` if there should be no Lease yet.
    pub replaces: Option<LeaseVersion>,
}

/// How a [`LeaseWrite`] went. A version of `None` means that the Lease does not exist.
#[derive(Clone, Debug)]
pub enum WriteResult {
    /// The write succeeded, and left the Lease at this version.
    Stored(Option<LeaseVersion>),
    /// The write was refused, because the Lease is at this other version.
    Conflict(Option<LeaseVersion>),
    /// The write may or may not have been stored.
    Unknown,
}

/// A shard's token that is free to be granted again.
#[derive(Debug, PartialEq, Eq)]
pub struct ReleasedToken {
    pub shard: Name,
    pub why: ReleaseReason,
}

/// Every token that counts against a budget, by node.
#[derive(Debug)]
pub struct Ledger {
    lease_duration: Duration,
    /// The last number used as an epoch or as a token's id. Each needs only to differ from all earlier ones.
    last_id: i64,
    nodes: BTreeMap<Name, NodeLease>,
}

/// One node's tokens, and the state of the Lease that carries them.
#[derive(Debug, Default)]
struct NodeLease {
    /// `None` if the Lease does not exist, as far as the ledger knows.
    stored_version: Option<LeaseVersion>,
    /// By shard.
    tokens: BTreeMap<Name, TrackedToken>,
    /// The grant that is being written.
    in_flight: Option<Grant>,
    next_write: Duration,
}

impl Ledger {
    /// Epochs and token ids count up from `last_id`.
    pub fn new(lease_duration: Duration, last_id: i64) -> Self {
        Self { lease_duration, last_id, nodes: BTreeMap::new() }
    }

    /// Takes over a Lease from an earlier leader, and returns the tokens that the planner must count.
    /// The Lease is due for a write at once, which makes any late write of that leader's fail.
    pub fn adopt(
        &mut self,
        node: Name,
        grant: Grant,
        inherited_duration: Duration,
        version: LeaseVersion,
        now: Duration,
    ) -> Vec<Holding> {
        // The agent may last have seen a renewal by either leader, so the longer duration is the safe one.
        let lease_duration = inherited_duration.max(self.lease_duration);
        let lease = self.nodes.entry(node.clone()).or_default();
        lease.stored_version = Some(version);

        let mut holdings = Vec::new();
        for (shard, token) in grant.shards {
            let shard = Name::from(shard);
            let policy = token.policy.as_str().into();
            holdings.push(Holding { shard: shard.clone(), node: node.clone(), policy, tokens: token.tokens });
            lease.tokens.insert(shard, TrackedToken::inherited(token, lease_duration, now));
        }
        holdings
    }

    /// Offers a token that the planner has granted. `generation` is that of the CacheShard that the job is for.
    pub fn offer(&mut self, holding: &Holding, generation: i64, now: Duration) {
        self.last_id += 1;
        let token = Token {
            id: self.last_id,
            tokens: holding.tokens,
            policy: holding.policy.to_string(),
            generation,
            stage: Stage::Offered,
        };
        let lease = self.nodes.entry(holding.node.clone()).or_default();
        lease.tokens.insert(holding.shard.clone(), TrackedToken::new(token, self.lease_duration, now));
        lease.next_write = now;
    }

    /// Tells `shard`'s job to stop. Its token is released later, once the job has surely stopped.
    pub fn revoke(&mut self, node: &str, shard: &str, now: Duration) {
        self.update_token(node, shard, now, TrackedToken::revoke);
    }

    /// Takes in what a shard's status says about its token: a claim, a heartbeat or an outcome.
    pub fn observe_status(&mut self, node: &str, shard: &str, status: &CacheShardStatus, now: Duration) {
        self.update_token(node, shard, now, |token| token.observe_status(status, now));
    }

    /// Applies `change` to `shard`'s token, if it has one, and makes a write due if the Lease must show the result.
    fn update_token(&mut self, node: &str, shard: &str, now: Duration, change: impl FnOnce(&mut TrackedToken)) {
        let Some(lease) = self.nodes.get_mut(node) else { return };
        let Some(token) = lease.tokens.get_mut(shard) else { return };
        let needs_write = token.update(change);
        if needs_write {
            lease.next_write = now;
        }
    }

    /// Applies the timeouts, and returns the writes that are due.
    /// A node gets no further write until [`Self::finish_write`] has the result of this one.
    pub fn take_due_writes(&mut self, now: Duration) -> Vec<LeaseWrite> {
        let mut writes = Vec::new();
        for (node, lease) in &mut self.nodes {
            lease.apply_timeouts(now);
            if lease.in_flight.is_some() || now < lease.next_write {
                continue;
            }

            self.last_id += 1;
            let grant = lease.grant(self.last_id);
            lease.in_flight = Some(grant.clone());
            lease.next_write = now + self.lease_duration / RENEWALS_PER_LEASE;
            writes.push(LeaseWrite { node: node.clone(), grant, replaces: lease.stored_version.clone() });
        }
        writes
    }

    /// Takes the result of the write to `node`'s Lease, and returns the tokens that the write has freed.
    pub fn finish_write(&mut self, node: &str, result: WriteResult, now: Duration) -> Vec<ReleasedToken> {
        let Some(lease) = self.nodes.get_mut(node) else { return Vec::new() };
        let sent = lease.in_flight.take().unwrap_or_default();
        match result {
            WriteResult::Stored(version) => {
                let released = lease.record_stored(&sent, version, now);
                if lease.tokens.is_empty() && lease.stored_version.is_none() {
                    self.nodes.remove(node);
                }
                released
            }
            WriteResult::Conflict(version) => {
                lease.record_conflict(version, now);
                Vec::new()
            }
            WriteResult::Unknown => {
                lease.next_write = now + self.lease_duration / RETRIES_PER_LEASE;
                Vec::new()
            }
        }
    }
}

impl NodeLease {
    fn apply_timeouts(&mut self, now: Duration) {
        for token in self.tokens.values_mut() {
            let needs_write = token.update(|token| token.apply_timeouts(now));
            if needs_write {
                self.next_write = now;
            }
        }
    }

    /// What the Lease should hold: every token on which a job may be running, or may yet start.
    fn grant(&self, epoch: i64) -> Grant {
        let live = self.tokens.iter().filter(|(_, tracked)| tracked.pending_release.is_none());
        Grant { epoch, shards: live.map(|(shard, tracked)| (shard.to_string(), tracked.token.clone())).collect() }
    }

    /// Records that `sent` was stored, and releases the tokens that were left out of it.
    fn record_stored(&mut self, sent: &Grant, version: Option<LeaseVersion>, now: Duration) -> Vec<ReleasedToken> {
        self.stored_version = version;

        let mut released = Vec::new();
        for (shard, tracked) in &mut self.tokens {
            match (sent.shards.get(&**shard), tracked.pending_release) {
                (None, Some(why)) => released.push(ReleasedToken { shard: shard.clone(), why }),
                (Some(Token { stage: Stage::Revoked { .. }, .. }), _) => tracked.mark_revocation_stored(now),
                _ => {}
            }
        }
        for token in &released {
            self.tokens.remove(&token.shard);
        }
        released
    }

    /// Records that the Lease is at another version than expected, so that the next write replaces that one.
    fn record_conflict(&mut self, version: Option<LeaseVersion>, now: Duration) {
        // If someone has deleted the Lease, the next write creates it. A create names no version, so nothing would
        // stop one that arrived late. It must therefore carry no token that allows a job.
        let was_deleted = self.stored_version.is_some() && version.is_none();
        for token in self.tokens.values_mut() {
            token.mark_conflict();
            if was_deleted {
                token.revoke();
            }
        }
        self.stored_version = version;
        self.next_write = now;
    }
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

//! The life of every token, from its offer to its release.
//!
//! The rule that keeps the budget: a token is released only after a write
//! without it has succeeded, and it is left out of a write only when no job can
//! be running on it. That is when it was never confirmed, when its agent has
//! returned it, or when a whole lease has passed since its revocation was stored.

use std::collections::BTreeMap;
use std::time::Duration;

use gleaner_crds::grant::{Grant, Stage, Token};
use gleaner_crds::shard::{CacheShardStatus, Outcome};

use crate::schedule::{Holding, Name, Release};

/// The stored Lease that a write must replace. The API server refuses the write if it has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub uid: String,
    pub resource_version: String,
}

/// A grant with no tokens is written by deleting the Lease.
#[derive(Clone, Debug)]
pub struct Write {
    pub node: Name,
    pub grant: Grant,
    pub replaces: Option<Version>,
}

#[derive(Clone, Debug)]
pub enum Written {
    Stored(Option<Version>),
    /// Refused, because the Lease is now at this version.
    Outdated(Option<Version>),
    /// It may or may not have been stored.
    Unknown,
}

#[derive(Debug)]
struct Entry {
    token: Token,
    /// When it was offered, or its agent last showed life.
    heard: Duration,
    heartbeat: i32,
    /// How long its agent may go on after the last renewal.
    lease: Duration,
    /// When its job has surely stopped. Set once the revocation is stored.
    expires: Option<Duration>,
    /// Set once no job can be running on it.
    leaving: Option<Release>,
    unanswered: bool,
}

#[derive(Debug, Default)]
struct Account {
    stored: Option<Version>,
    entries: BTreeMap<Name, Entry>,
    in_flight: Option<Grant>,
    next_write: Duration,
}

#[derive(Debug)]
pub struct Ledger {
    lease: Duration,
    /// The source of epochs and token ids. They need only differ from all earlier ones.
    counter: i64,
    accounts: BTreeMap<Name, Account>,
}

impl Ledger {
    pub fn new(lease: Duration, first_id: i64) -> Self {
        Self { lease, counter: first_id, accounts: BTreeMap::new() }
    }

    /// Takes over a Lease from an earlier leader, and returns the tokens that must be counted.
    /// It is rewritten at once, which makes any late write of that leader's fail.
    pub fn adopt(
        &mut self,
        node: Name,
        grant: Grant,
        lease: Duration,
        version: Version,
        now: Duration,
    ) -> Vec<Holding> {
        let account = self.accounts.entry(node.clone()).or_default();
        account.stored = Some(version);
        let adopt = |(shard, mut token): (String, Token)| {
            // Its confirmation may be on its way, so an offer has to be waited out like a running job.
            if token.stage == Stage::Offered {
                token.stage = Stage::Revoked { agent: String::new() };
            }
            let shard = Name::from(shard);
            let holding = Holding {
                shard: shard.clone(),
                node: node.clone(),
                policy: token.policy.as_str().into(),
                tokens: token.tokens,
            };
            account.entries.insert(shard, Entry::new(token, lease.max(self.lease), now));
            holding
        };
        grant.shards.into_iter().map(adopt).collect()
    }

    pub fn offer(&mut self, holding: &Holding, generation: i64, now: Duration) {
        self.counter += 1;
        let token = Token {
            id: self.counter,
            tokens: holding.tokens,
            policy: holding.policy.to_string(),
            generation,
            stage: Stage::Offered,
        };
        let account = self.accounts.entry(holding.node.clone()).or_default();
        account.entries.insert(holding.shard.clone(), Entry::new(token, self.lease, now));
        account.next_write = now;
    }

    pub fn revoke(&mut self, node: &str, shard: &str, now: Duration) {
        self.edit(node, shard, now, Entry::revoke);
    }

    /// Takes in what a shard's status says about its token.
    pub fn observe(&mut self, node: &str, shard: &str, status: &CacheShardStatus, now: Duration) {
        self.edit(node, shard, now, |entry| {
            let claim = status.claim.as_ref().filter(|claim| claim.token == entry.token.id);
            let by_holder = match &entry.token.stage {
                Stage::Offered => true,
                Stage::Confirmed { agent } | Stage::Revoked { agent } => agent.is_empty() || *agent == status.agent,
            };
            match (claim.filter(|_| by_holder), &entry.token.stage) {
                (Some(claim), _) if claim.outcome.is_some() => entry.leaving = claim.outcome.map(release),
                (Some(_), Stage::Offered) => {
                    (entry.token.stage, entry.heard) = (Stage::Confirmed { agent: status.agent.clone() }, now);
                }
                (Some(claim), _) if claim.heartbeat != entry.heartbeat => {
                    (entry.heartbeat, entry.heard) = (claim.heartbeat, now)
                }
                // Another process now speaks for the node. The holder may be dead, or only cut off.
                (None, Stage::Confirmed { .. }) => entry.revoke(),
                _ => {}
            }
        });
    }

    fn edit(&mut self, node: &str, shard: &str, now: Duration, change: impl FnOnce(&mut Entry)) {
        let Some(account) = self.accounts.get_mut(node) else { return };
        if account.entries.get_mut(shard).is_some_and(|entry| entry.edit(change)) {
            account.next_write = now;
        }
    }

    /// Applies the timeouts, and returns the writes that are due. Each node has at most one in flight.
    pub fn due(&mut self, now: Duration) -> Vec<Write> {
        let mut writes = Vec::new();
        for (node, account) in &mut self.accounts {
            for entry in account.entries.values_mut() {
                if entry.edit(|entry| entry.time_out(now)) {
                    account.next_write = now;
                }
            }
            if account.in_flight.is_none() && account.next_write <= now {
                self.counter += 1;
                let staying = account.entries.iter().filter(|(_, entry)| entry.leaving.is_none());
                let shards = staying.map(|(shard, entry)| (shard.to_string(), entry.token.clone())).collect();
                let grant = Grant { epoch: self.counter, shards };
                (account.in_flight, account.next_write) = (Some(grant.clone()), now + self.lease / 5);
                writes.push(Write { node: node.clone(), grant, replaces: account.stored.clone() });
            }
        }
        writes
    }

    /// Takes the result of a write, and returns the shards whose tokens are now free.
    pub fn written(&mut self, node: &str, result: Written, now: Duration) -> Vec<(Name, Release)> {
        let Some(account) = self.accounts.get_mut(node) else { return Vec::new() };
        let sent = account.in_flight.take().unwrap_or_default();
        let mut released = Vec::new();
        match result {
            Written::Stored(version) => {
                account.stored = version;
                account.entries.retain(|shard, entry| match (sent.shards.get(&**shard), entry.leaving) {
                    (None, Some(why)) => {
                        released.push((shard.clone(), why));
                        false
                    }
                    (Some(Token { stage: Stage::Revoked { .. }, .. }), _) => {
                        // The extra third is for a last step to end, and for clocks that run at different rates.
                        entry.expires.get_or_insert(now + entry.lease + entry.lease / 3);
                        true
                    }
                    _ => true,
                });
                if account.entries.is_empty() && account.stored.is_none() {
                    self.accounts.remove(node);
                }
            }
            Written::Outdated(version) => {
                // Someone deleted the Lease. Nothing fences a create, so one must never carry a live token.
                if account.stored.is_some() && version.is_none() {
                    account.entries.values_mut().for_each(Entry::revoke);
                }
                (account.stored, account.next_write) = (version, now);
            }
            Written::Unknown => account.next_write = now + self.lease / 15,
        }
        released
    }
}

impl Entry {
    fn new(token: Token, lease: Duration, now: Duration) -> Self {
        Self { token, heard: now, heartbeat: 0, lease, expires: None, leaving: None, unanswered: false }
    }

    /// Whether `change` calls for a write. A token that is leaving takes no more changes.
    fn edit(&mut self, change: impl FnOnce(&mut Self)) -> bool {
        if self.leaving.is_some() {
            return false;
        }
        let before = std::mem::discriminant(&self.token.stage);
        change(self);
        self.leaving.is_some() || before != std::mem::discriminant(&self.token.stage)
    }

    fn revoke(&mut self) {
        match &self.token.stage {
            Stage::Offered => self.leaving = self.leaving.or(Some(Release::Withdrawn)),
            Stage::Confirmed { agent } => self.token.stage = Stage::Revoked { agent: agent.clone() },
            Stage::Revoked { .. } => {}
        }
    }

    fn time_out(&mut self, now: Duration) {
        let silence = now.saturating_sub(self.heard);
        match self.token.stage {
            Stage::Offered if silence > (self.lease / 3).max(Duration::from_secs(2)) => {
                self.leaving = Some(Release::Unanswered)
            }
            Stage::Confirmed { .. } if silence > self.lease => {
                self.unanswered = true;
                self.revoke();
            }
            // An agent that still shows life may be in a call that it cannot leave, such as a long sync.
            Stage::Revoked { .. } if self.expires.is_some_and(|expires| expires <= now) && silence > self.lease => {
                self.leaving = Some(if self.unanswered { Release::Unanswered } else { Release::Withdrawn });
            }
            _ => {}
        }
    }
}

fn release(outcome: Outcome) -> Release {
    match outcome {
        Outcome::Finished => Release::Finished,
        Outcome::Hot => Release::Hot,
        Outcome::Locked | Outcome::Failed => Release::Blocked,
        Outcome::Interrupted => Release::Withdrawn,
    }
}

#[cfg(test)]
mod tests;

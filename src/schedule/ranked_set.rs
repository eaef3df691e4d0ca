//! An ordered set of waiting shards.
//!
//! A search can pass over a failure domain that has no tokens left in one step, however many shards wait in it.

use std::collections::{BTreeSet, HashMap};

use super::Name;

/// A sort key. The smaller rank goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub primary: i64,
    pub tie_break: i64,
}

/// One member of a [`RankedSet`]. Members are sorted by rank, and then by the shard's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RankedShard {
    pub rank: Rank,
    pub shard: Name,
    pub domain: Name,
}

/// Shards in the order of their ranks, grouped by failure domain.
#[derive(Debug, Default)]
pub struct RankedSet {
    by_domain: HashMap<Name, BTreeSet<RankedShard>>,
    /// The first member of each domain.
    heads: BTreeSet<RankedShard>,
    len: usize,
}

impl RankedSet {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds `member`, which must not be in the set.
    pub fn insert(&mut self, member: RankedShard) {
        self.len += 1;
        self.edit_domain(member.domain.clone(), |members| members.insert(member));
    }

    /// Removes `member`, which must be in the set.
    pub fn remove(&mut self, member: &RankedShard) {
        self.len -= 1;
        self.edit_domain(member.domain.clone(), |members| members.remove(member));
    }

    /// Applies `edit` to one domain's members, and keeps `heads` up to date.
    fn edit_domain(&mut self, domain: Name, edit: impl FnOnce(&mut BTreeSet<RankedShard>) -> bool) {
        let members = self.by_domain.entry(domain.clone()).or_default();
        if let Some(old_head) = members.first() {
            self.heads.remove(old_head);
        }

        let has_changed = edit(members);
        debug_assert!(has_changed, "each shard is queued once");

        if let Some(new_head) = members.first() {
            self.heads.insert(new_head.clone());
        } else {
            self.by_domain.remove(&domain);
        }
    }

    /// The first member of the domains that `is_eligible` accepts.
    pub fn first(&self, is_eligible: impl Fn(&Name) -> bool) -> Option<&RankedShard> {
        self.heads.iter().find(|head| is_eligible(&head.domain))
    }

    /// The first `count` members of the domains that `is_eligible` accepts, in order. `count` must be at least one.
    pub fn top(&self, count: usize, is_eligible: impl Fn(&Name) -> bool) -> Vec<&RankedShard> {
        let mut top: Vec<&RankedShard> = Vec::new();
        for head in self.heads.iter().filter(|head| is_eligible(&head.domain)) {
            // Once the list is full, a member gets in only by beating the last one on it.
            let cutoff = top.get(count - 1).copied();
            let beats_cutoff = |member: &RankedShard| cutoff.is_none_or(|cutoff| member < cutoff);
            if !beats_cutoff(head) {
                // The heads are in order, so no later domain can do better.
                break;
            }

            let members = self.by_domain[&head.domain].iter();
            top.extend(members.take(count).take_while(|member| beats_cutoff(member)));
            // The list is two sorted runs, so this sort is only a merge.
            top.sort();
            top.truncate(count);
        }
        top
    }
}

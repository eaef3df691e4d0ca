//! Divides the work of a drain among the shards on one filesystem.
//!
//! A *drain* starts when the filesystem rises above a shard's limit, and ends when it has fallen to that shard's
//! target, which is the limit less `headroomPercent`. Space and inodes are drained separately. This module has only
//! the arithmetic: it takes no lock and makes no system call on the filesystem.

use std::time::{Duration, Instant};

use gleaner_crds::shard::Eviction;

use super::usage::{Amount, PerResource, Resource, Usage};

/// How long a shard that has done its share waits for the others to do theirs.
/// After that the shares are worked out afresh, from what is still to be evicted.
const MAX_WAIT_FOR_OTHER_MEMBERS: Duration = Duration::from_secs(600);

/// What a filesystem's limits ask of one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// This shard's part of what must be evicted.
    pub share: Amount,
    /// The usage at which to stop evicting. It is `None` for a resource that calls for no eviction.
    goal: PerResource<Option<u64>>,
    /// Whether the filesystem would stay above the limit even if every shard evicted all that it can.
    pub unreachable: bool,
}

impl Demand {
    /// Whether `used` is still above the goal, for either resource.
    pub(super) fn is_unmet_at(&self, used: Amount) -> bool {
        Resource::ALL.into_iter().any(|resource| self.goal[resource].is_some_and(|goal| used[resource] > goal))
    }
}

/// One shard's limits on the filesystem, and its part in the current drain.
#[derive(Debug)]
pub struct Member {
    limit_percent: PerResource<Option<i32>>,
    headroom_percent: i32,
    emergency_percent: i32,
    /// Whether the shard may really evict. Shards that may evict do not count on one that may not.
    allows_changes: bool,
    /// What the shard says that it could evict.
    pub evictable: Amount,
    contribution: Option<Contribution>,
    /// Set when usage rises above the limit, and cleared when it has fallen to the target.
    is_draining: PerResource<bool>,
}

/// What a member has evicted in the current drain.
#[derive(Clone, Copy, Debug)]
struct Contribution {
    evicted: Amount,
    since: Instant,
}

impl Member {
    pub fn new(eviction: &Eviction, allows_changes: bool) -> Self {
        Self {
            limit_percent: PerResource { bytes: eviction.max_filesystem_percent, inodes: eviction.max_inode_percent },
            headroom_percent: eviction.headroom_percent,
            emergency_percent: eviction.emergency_percent,
            allows_changes,
            evictable: Amount::ZERO,
            contribution: None,
            is_draining: PerResource::default(),
        }
    }

    /// Starts or ends this member's drains after a new reading of the filesystem.
    /// `expected_used` is what will be in use once everything evicted so far has been freed.
    pub fn update_drains(&mut self, usage: Usage, expected_used: Amount) {
        for resource in Resource::ALL {
            self.is_draining[resource] = self.should_drain(resource, usage, expected_used);
        }

        let is_draining = self.is_draining.bytes || self.is_draining.inodes;
        if let Some(contribution) = self.contribution
            && (!is_draining || contribution.since.elapsed() > MAX_WAIT_FOR_OTHER_MEMBERS)
        {
            self.contribution = None;
        }
    }

    fn should_drain(&self, resource: Resource, usage: Usage, expected_used: Amount) -> bool {
        let Some(limit) = self.limit_percent[resource] else { return false };
        if !usage.has_capacity_for(resource) {
            return false;
        }
        let threshold = if self.is_draining[resource] { limit - self.headroom_percent } else { limit };
        expected_used[resource] > usage.percent_of_capacity(resource, threshold)
    }

    /// Counts `evicted` towards this member's share of the current drain.
    pub fn record_eviction(&mut self, evicted: Amount) {
        self.evictable = self.evictable - evicted;
        let contribution =
            self.contribution.get_or_insert_with(|| Contribution { evicted: Amount::ZERO, since: Instant::now() });
        contribution.evicted += evicted;
    }

    /// Works out what this member should evict. `members_sharing` gives the members that draw on the same space for
    /// a resource, this one included.
    pub(super) fn demand<'a, Members: Iterator<Item = &'a Self>>(
        &self,
        members_sharing: impl Fn(Resource) -> Members,
        usage: Usage,
        expected_used: Amount,
    ) -> Demand {
        let mut demand = Demand::default();
        for resource in Resource::ALL {
            let Some(limit) = self.limit_percent[resource] else { continue };
            if !self.is_draining[resource] {
                continue;
            }
            let used = expected_used[resource];
            let everyone = self.combined_supply(members_sharing(resource), resource);
            let is_within_reach = |goal: u64| used.saturating_sub(goal) <= everyone.evictable;
            let to_amount = |percent: i32| usage.percent_of_capacity(resource, percent);

            if !is_within_reach(to_amount(limit)) {
                demand.unreachable = true;
            }

            // The goal is the lowest one within reach. A goal that is out of reach is not worth emptying a cache for.
            let mut goal_percents = vec![limit - self.headroom_percent, limit];
            if used > to_amount(self.emergency_percent) {
                goal_percents.push((self.emergency_percent - self.headroom_percent).max(limit));
            }
            let goal = goal_percents.into_iter().map(to_amount).find(|goal| is_within_reach(*goal));

            if let Some(goal) = goal
                && used > goal
            {
                demand.share[resource] = fair_share(used - goal, self.supply(resource), everyone);
                demand.goal[resource] = Some(goal);
            }
        }
        demand
    }

    fn supply(&self, resource: Resource) -> Supply {
        Supply {
            evictable: self.evictable[resource],
            evicted: self.contribution.map_or(0, |contribution| contribution.evicted[resource]),
        }
    }

    /// The total supply of the members that drain `resource` together with this one.
    fn combined_supply<'a>(&self, members: impl Iterator<Item = &'a Self>, resource: Resource) -> Supply {
        let mut total = Supply::default();
        for member in members {
            if member.is_draining[resource] && member.allows_changes == self.allows_changes {
                let supply = member.supply(resource);
                total.evictable += supply.evictable;
                total.evicted += supply.evicted;
            }
        }
        total
    }
}

/// How much of one resource a member, or a group of members, has to give in the current drain.
#[derive(Clone, Copy, Default)]
struct Supply {
    evictable: u64,
    evicted: u64,
}

impl Supply {
    fn at_start_of_drain(self) -> u64 {
        self.evictable + self.evicted
    }
}

/// One member's part of the `needed` bytes or inodes that are still to be evicted.
///
/// The whole drain is divided in proportion to what each member had at its start. Otherwise a shard that has done its
/// part would go on to do the part of another that is still waiting for a token.
fn fair_share(needed: u64, own: Supply, everyone: Supply) -> u64 {
    let whole_drain = u128::from(needed + everyone.evicted);
    let own_part = (whole_drain * u128::from(own.at_start_of_drain())).div_ceil(everyone.at_start_of_drain().into());
    (own_part as u64).saturating_sub(own.evicted).min(needed).min(own.evictable)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_has_done_its_share_leaves_the_rest_to_the_others() {
        let everyone = Supply { evictable: 400, evicted: 0 };
        assert_eq!(fair_share(100, Supply { evictable: 300, evicted: 0 }, everyone), 75);

        let everyone = Supply { evictable: 325, evicted: 75 };
        assert_eq!(fair_share(25, Supply { evictable: 225, evicted: 75 }, everyone), 0);
        assert_eq!(fair_share(25, Supply { evictable: 100, evicted: 0 }, everyone), 25);
    }
}

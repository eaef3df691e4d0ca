//! Chooses each key's owners by weighted rendezvous hashing.
//!
//! Each member draws a score for each key, and the members with the highest scores own it. A member's scores depend on
//! its name and weight alone, so a member that comes or goes moves only its own keys.

use std::cmp::Ordering;

use xxhash_rust::xxh3::xxh3_64;

/// How many bits of a hash make up a random fraction. An `f64` holds that many exactly, with a half added.
const FRACTION_BITS: u32 = 52;

/// A member's position in the list of members.
pub type MemberIndex = usize;

/// A member, as placement sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WeightedMember {
    name_hash: u64,
    domain_hash: u64,
    weight: f64,
}

impl WeightedMember {
    /// A member with no failure domain counts as a domain by itself.
    pub fn new(name: &str, domain: Option<&str>, weight: u64) -> Self {
        let name_hash = xxh3_64(name.as_bytes());
        let domain_hash = domain.map_or(!name_hash, |domain| xxh3_64(domain.as_bytes()));
        Self { name_hash, domain_hash, weight: weight.max(1) as f64 }
    }

    /// Dividing the weight by an exponential draw makes each member's chance to come first its share of all weights.
    fn score(&self, key_hash: u64) -> f64 {
        let hash = xxh3_64([key_hash, self.name_hash].map(u64::to_le_bytes).as_flattened());
        // Adding a half keeps the fraction strictly between 0 and 1.
        let uniform = ((hash >> (u64::BITS - FRACTION_BITS)) as f64 + 0.5) / (1u64 << FRACTION_BITS) as f64;
        let exponential = -uniform.ln();
        self.weight / exponential
    }
}

/// A member with its score for one key.
struct Scored {
    member: MemberIndex,
    score: f64,
}

/// Returns the best `count` of the `eligible` members for `key`, with the best first.
///
/// The first `spread_count` of them are in different failure domains, as far as there are enough domains.
pub fn rank(
    members: &[WeightedMember],
    eligible: impl Iterator<Item = MemberIndex>,
    key: &str,
    spread_count: usize,
    count: usize,
) -> Vec<MemberIndex> {
    let key_hash = xxh3_64(key.as_bytes());
    let mut remaining: Vec<Scored> =
        eligible.map(|member| Scored { member, score: members[member].score(key_hash) }).collect();

    let mut chosen: Vec<MemberIndex> = Vec::with_capacity(count.min(remaining.len()));
    while chosen.len() < count {
        let spread_from: &[MemberIndex] = if chosen.len() < spread_count { &chosen } else { &[] };
        let best = remaining.iter().enumerate().max_by(|(_, a), (_, b)| compare(members, spread_from, a, b));
        let Some((position, _)) = best else { break };
        chosen.push(remaining.swap_remove(position).member);
    }
    chosen
}

/// The greater of two members is the one whose failure domain has fewer of `spread_from` in it.
/// If those are equal, it is the one with the higher score.
fn compare(members: &[WeightedMember], spread_from: &[MemberIndex], a: &Scored, b: &Scored) -> Ordering {
    let count_in_same_domain = |scored: &Scored| {
        let domain_hash = members[scored.member].domain_hash;
        spread_from.iter().filter(|other| members[**other].domain_hash == domain_hash).count()
    };
    count_in_same_domain(b).cmp(&count_in_same_domain(a)).then(a.score.total_cmp(&b.score))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn node(number: usize, weight: u64) -> WeightedMember {
        WeightedMember::new(&format!("node-{number}"), None, weight)
    }

    fn equal_members(count: usize) -> Vec<WeightedMember> {
        (0..count).map(|number| node(number, 100)).collect()
    }

    fn owners(members: &[WeightedMember], key: usize, replicas: usize) -> Vec<MemberIndex> {
        rank(members, 0..members.len(), &key.to_string(), replicas, replicas)
    }

    #[test]
    fn placement_never_changes_between_releases() {
        let members = equal_members(5);
        let owners_by_key: Vec<_> = (0..4).map(|key| owners(&members, key, 2)).collect();
        assert_eq!(owners_by_key, [[3, 2], [4, 1], [2, 4], [4, 0]]);
    }

    #[test]
    fn a_million_keys_follow_the_weights_within_three_percent() {
        let weights = [100, 100, 100, 200, 500];
        let members: Vec<_> = weights.iter().enumerate().map(|(number, weight)| node(number, *weight)).collect();

        let mut keys_by_member = [0u64; 5];
        for key in 0..1_000_000 {
            let owner = owners(&members, key, 1)[0];
            keys_by_member[owner] += 1;
        }

        for (keys, weight) in keys_by_member.into_iter().zip(weights) {
            assert!(keys.abs_diff(weight * 1000) < weight * 30, "{keys} for {weight}");
        }
    }

    #[test]
    fn an_nth_member_takes_an_nth_of_the_copies_and_no_others_move() {
        const KEYS: usize = 20_000;
        for (member_count, replicas) in [(2, 1), (6, 2), (20, 3)] {
            let before = equal_members(member_count - 1);
            let after = equal_members(member_count);

            let mut moved = 0;
            for key in 0..KEYS {
                let old_owners = owners(&before, key, replicas);
                for new_owner in owners(&after, key, replicas).into_iter().filter(|owner| !old_owners.contains(owner)) {
                    assert_eq!(new_owner, member_count - 1);
                    moved += 1;
                }
            }

            let share = (KEYS * replicas / member_count) as u64;
            assert!(share.abs_diff(moved) < share / 10, "{moved} of {share}");
        }
    }

    #[test]
    fn replicas_are_in_different_domains_as_far_as_there_are_any() {
        let zones = ["a", "a", "a", "a", "b", "b", "c"];
        let members: Vec<_> = zones
            .iter()
            .enumerate()
            .map(|(number, zone)| WeightedMember::new(&number.to_string(), Some(zone), 1))
            .collect();

        for (key, replicas) in (0..2000).zip([2, 3, 5].into_iter().cycle()) {
            let owners = owners(&members, key, replicas);
            let distinct_zones: BTreeSet<_> = owners.iter().map(|owner| zones[*owner]).collect();
            assert_eq!((owners.len(), distinct_zones.len()), (replicas, replicas.min(3)));
        }
    }
}

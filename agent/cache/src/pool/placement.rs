//! Rendezvous hashing: each member draws a score for each key, and the highest hold it.
//! A member's scores depend on its name and weight alone, so one that comes or goes moves only its own keys.

use xxhash_rust::xxh3::xxh3_64;

/// A member, as placement sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    seed: u64,
    domain: u64,
    weight: f64,
}

impl Place {
    /// A member with no failure domain is one by itself.
    pub fn new(name: &str, domain: Option<&str>, weight: u64) -> Self {
        let seed = xxh3_64(name.as_bytes());
        Self { seed, domain: domain.map_or(!seed, |domain| xxh3_64(domain.as_bytes())), weight: weight.max(1) as f64 }
    }

    /// Dividing by an exponential draw makes each member's chance to come first its share of the weight.
    fn score(&self, key: u64) -> f64 {
        let draw = xxh3_64([key, self.seed].map(u64::to_le_bytes).as_flattened());
        self.weight / -(((draw >> 12) as f64 + 0.5) / (1u64 << 52) as f64).ln()
    }
}

/// The first `count` of `among` for `text`. The first `spread` of them are in different failure domains, where there are enough.
pub fn rank(
    places: &[Place],
    among: impl Iterator<Item = usize>,
    text: &str,
    spread: usize,
    count: usize,
) -> Vec<usize> {
    let key = xxh3_64(text.as_bytes());
    let mut left: Vec<(f64, usize)> = among.map(|member| (places[member].score(key), member)).collect();
    let mut chosen: Vec<usize> = Vec::with_capacity(count.min(left.len()));
    while chosen.len() < count {
        let crowd = |member: usize| match chosen.len() < spread {
            true => chosen.iter().filter(|other| places[**other].domain == places[member].domain).count(),
            false => 0,
        };
        let better = |a: &(f64, usize), b: &(f64, usize)| crowd(b.1).cmp(&crowd(a.1)).then(a.0.total_cmp(&b.0));
        let Some(best) = (0..left.len()).max_by(|a, b| better(&left[*a], &left[*b])) else { break };
        chosen.push(left.swap_remove(best).1);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(count: usize) -> Vec<Place> {
        (0..count).map(|number| Place::new(&format!("node-{number}"), None, 100)).collect()
    }

    fn owners(places: &[Place], key: usize, replicas: usize) -> Vec<usize> {
        rank(places, 0..places.len(), &key.to_string(), replicas, replicas)
    }

    #[test]
    fn placement_never_changes_between_releases() {
        assert_eq!((0..4).map(|key| owners(&members(5), key, 2)).collect::<Vec<_>>(), [[3, 2], [4, 1], [2, 4], [4, 0]]);
    }

    #[test]
    fn a_million_keys_follow_the_weights_within_three_percent() {
        let weights = [100, 100, 100, 200, 500];
        let places: Vec<Place> =
            weights.iter().enumerate().map(|(n, weight)| Place::new(&format!("node-{n}"), None, *weight)).collect();
        let mut held = [0u64; 5];
        (0..1_000_000).for_each(|key| held[owners(&places, key, 1)[0]] += 1);
        for (held, weight) in held.into_iter().zip(weights) {
            assert!(held.abs_diff(weight * 1000) < weight * 30, "{held} for {weight}");
        }
    }

    #[test]
    fn an_nth_member_takes_an_nth_of_the_copies_and_no_others_move() {
        for (n, replicas) in [(2, 1), (6, 2), (20, 3)] {
            let (before, after, keys) = (members(n - 1), members(n), 20_000);
            let mut moved = 0;
            for key in 0..keys {
                let old = owners(&before, key, replicas);
                for new in owners(&after, key, replicas).into_iter().filter(|owner| !old.contains(owner)) {
                    assert_eq!(new, n - 1);
                    moved += 1;
                }
            }
            let share = (keys * replicas / n) as u64;
            assert!(share.abs_diff(moved) < share / 10, "{moved} of {share}");
        }
    }

    #[test]
    fn replicas_are_in_different_domains_as_far_as_there_are_any() {
        let zones = ["a", "a", "a", "a", "b", "b", "c"];
        let places: Vec<Place> =
            zones.iter().enumerate().map(|(n, zone)| Place::new(&n.to_string(), Some(zone), 1)).collect();
        for (key, replicas) in (0..2000).zip([2, 3, 5].into_iter().cycle()) {
            let owners = owners(&places, key, replicas);
            let distinct: std::collections::BTreeSet<_> = owners.iter().map(|owner| zones[*owner]).collect();
            assert_eq!((owners.len(), distinct.len()), (replicas, replicas.min(3)));
        }
    }
}

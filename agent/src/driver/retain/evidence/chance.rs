//! Tells a real match in a Bloom filter from its false positives.

/// How many keys were looked up in a filter, and how many of them it seemed to have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trials {
    pub lookups: u64,
    pub hits: u64,
}

impl Trials {
    pub fn add(&mut self, is_hit: bool) {
        self.lookups += 1;
        self.hits += u64::from(is_hit);
    }

    /// An upper bound on the chance that false positives alone gave this many hits. It is the Chernoff bound, which
    /// holds for few lookups as well as for many.
    pub fn chance_of_false_positives(self, false_positive_rate: f64) -> f64 {
        let lookups = self.lookups as f64;
        let hit_rate = self.hits as f64 / lookups;
        if self.hits == 0 || hit_rate <= false_positive_rate {
            return 1.0;
        }
        let term = |seen: f64, expected: f64| if seen == 0.0 { 0.0 } else { seen * (seen / expected).ln() };
        let divergence = term(hit_rate, false_positive_rate) + term(1.0 - hit_rate, 1.0 - false_positive_rate);
        (-lookups * divergence).exp()
    }

    /// An estimate of how many of the keys the filter really has.
    pub fn true_hits(self, false_positive_rate: f64) -> f64 {
        let misses = (self.lookups - self.hits) as f64;
        (self.lookups as f64 - misses / (1.0 - false_positive_rate).max(f64::EPSILON)).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_near_the_false_positive_rate_prove_nothing_and_many_more_do() {
        let chance = |lookups, hits| Trials { lookups, hits }.chance_of_false_positives(0.1);
        assert_eq!(chance(0, 0), 1.0);
        assert_eq!(chance(1000, 100), 1.0);
        assert!(chance(1000, 115) > 0.1);
        assert!((chance(3, 3) - 0.001).abs() < 1e-9);
        assert!(chance(1000, 200) < 1e-15);
    }

    #[test]
    fn false_positives_are_taken_out_of_the_hits() {
        assert!((Trials { lookups: 1000, hits: 820 }.true_hits(0.1) - 800.0).abs() < 1e-6);
        assert_eq!(Trials { lookups: 1000, hits: 90 }.true_hits(0.1), 0.0);
    }
}

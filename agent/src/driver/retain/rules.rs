//! What it takes to tell an orphan: the shard's settings, and a filter that the shard has been counted against.

use gleaner_crds::conditions::{Problem, Reason};
use gleaner_crds::retain::{KeyExtractor, Retain};

use super::contents::Item;
use super::fetcher::AcceptedFilter;
use super::linked::LinkedPaths;
use super::verdict::{Classifier, GracePeriods, Verdict};
use crate::driver::DriverContext;
use crate::host::clock::ClockReading;

/// The settings of a shard that apply to each of its sweeps.
pub struct SweepRules {
    pub spec: Retain,
    key_extractor: KeyExtractor,
    grace: GracePeriods,
}

impl SweepRules {
    pub fn new(spec: &Retain, context: &DriverContext<'_>) -> Result<Self, Problem> {
        let key_extractor = spec
            .key_extractor()
            .map_err(|error| Problem::new(Reason::InvalidKeyPattern, format!("retain.keyPattern: {error}")))?;
        let min_age = context.config.eviction.clone().unwrap_or_default().min_age.0;
        Ok(Self { spec: spec.clone(), key_extractor, grace: GracePeriods { skew_margin: spec.skew_margin.0, min_age } })
    }

    pub fn classifier<'a>(&'a self, accepted: &'a AcceptedFilter, now: &ClockReading) -> Classifier<'a> {
        Classifier::new(&accepted.filter, &self.key_extractor, accepted.snapshot_time(now.wall), self.grace, now)
    }
}

/// A filter against which the whole shard has been counted. It is all that is needed to tell an orphan.
pub struct CountedFilter {
    pub accepted: AcceptedFilter,
    pub linked: LinkedPaths,
}

impl CountedFilter {
    pub fn is_orphan(&self, classifier: &Classifier<'_>, item: &Item) -> bool {
        !item.is_link() && classifier.verdict(item, &self.linked) == Verdict::Orphan
    }
}

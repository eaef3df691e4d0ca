//! Tracks what a dry run or mode Observe has shown, so that an approval of it can hold for the real sweep.
//!
//! The session and the filter that were shown are kept in the shard's status, so they survive a restart.

use gleaner_crds::retain::Publication;

use crate::driver::DriverContext;
use crate::driver::retain::fetcher::AcceptedFilter;

/// Whether the shard is in a dry run, and what the last one showed.
pub struct DryRunState {
    /// Whether the shard is now in a dry run or in mode Observe.
    is_active: bool,
    /// The latest session whose result was shown.
    pub observed_session: Option<String>,
    /// The fingerprint of that session's filter.
    pub observed_filter: Option<String>,
    /// Whether the counted filter has that same fingerprint.
    repeats_observed_filter: bool,
}

impl DryRunState {
    pub fn new(context: &DriverContext<'_>) -> Self {
        let previous = context.previous_status.and_then(|status| status.details.retain.as_ref());
        Self {
            is_active: context.object.is_some_and(|shard| shard.spec.only_observes()),
            observed_session: previous.and_then(|status| status.observed_session.clone()),
            observed_filter: previous.and_then(|status| status.observed_filter.clone()),
            repeats_observed_filter: false,
        }
    }

    /// Records that the shard has been counted against a filter. A fingerprint hashes the whole filter, so it is taken
    /// only if it is needed.
    pub fn record_count(&mut self, accepted: &AcceptedFilter) {
        if self.is_active {
            self.observed_session = Some(accepted.publication.session.clone());
            self.observed_filter = Some(accepted.filter.fingerprint());
            self.repeats_observed_filter = true;
        } else if let Some(observed) = &self.observed_filter {
            self.repeats_observed_filter = *observed == accepted.filter.fingerprint();
        }
    }

    /// Whether `publication` was shown in a dry run that has ended since, and so must be refused.
    pub fn forbids(&self, publication: &Publication) -> bool {
        let was_observed = self.observed_session.as_ref() == Some(&publication.session);
        // The controller itself withdraws a filter that it knows to have made for a dry run.
        was_observed && publication.dry_run_seed.is_none() && !self.is_active
    }

    /// The session of the dry run whose approval holds for the counted filter, if there is one.
    pub fn repeated_session(&self) -> Option<&str> {
        if self.repeats_observed_filter { self.observed_session.as_deref() } else { None }
    }
}

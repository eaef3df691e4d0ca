//! Tracks the restores that users ask for with the `gleaner.dev/restore` annotation.
//!
//! Each new value of the annotation asks for one restore. What the last restore did is kept in the shard's status, so
//! it survives a restart.

use gleaner_crds::{CacheShard, names};
use kube::ResourceExt;

use crate::driver::DriverContext;

/// How much of the annotation's value is used, so that it fits in the status.
const MAX_REQUEST_CHARS: usize = 100;

/// The restore that is asked for, and what the last one left behind.
pub struct RestoreState {
    /// A dry run or mode Observe does not even restore. A suspended shard does.
    is_allowed: bool,
    /// The annotation's value.
    request: Option<String>,
    /// The value for which the last restore was carried out.
    pub handled_request: Option<String>,
    /// How many items the last restore left in the trash.
    pub unrestored_count: u64,
    /// The session that was published at the last restore. Its filter is not used again.
    pub revoked_session: Option<String>,
}

impl RestoreState {
    pub fn new(context: &DriverContext<'_>) -> Self {
        let previous = context.previous_status.and_then(|status| status.details.retain.as_ref());
        Self {
            is_allowed: context.object.is_some_and(|shard| !shard.spec.only_observes()),
            request: None,
            handled_request: previous.and_then(|status| status.handled_restore.clone()),
            unrestored_count: previous.map_or(0, |status| status.unrestored_files.max(0) as u64),
            revoked_session: previous.and_then(|status| status.revoked_session.clone()),
        }
    }

    pub fn shard_updated(&mut self, shard: &CacheShard) {
        let annotation = shard.annotations().get(names::RESTORE);
        self.request = annotation.map(|value| value.chars().take(MAX_REQUEST_CHARS).collect());
        // Removing the annotation gives up the items that could not be restored.
        if self.request.is_none() {
            self.unrestored_count = 0;
        }
    }

    /// Records that the requested restore has ended, while the filter of `session` was published.
    pub fn finish(&mut self, unrestored_count: u64, session: Option<&str>) {
        self.handled_request = self.request.clone();
        self.unrestored_count = unrestored_count;
        self.revoked_session = session.map(String::from);
    }

    /// Whether a restore should be running.
    pub fn is_active(&self) -> bool {
        self.is_requested() && self.is_allowed
    }

    /// Whether a restore is asked for that a dry run or mode Observe forbids.
    pub fn is_withheld(&self) -> bool {
        self.is_requested() && !self.is_allowed
    }

    /// Whether the trash must not be emptied, because someone has asked to have back what is still in it.
    pub fn protects_trash(&self) -> bool {
        self.is_requested() || self.unrestored_count > 0
    }

    fn is_requested(&self) -> bool {
        self.request.is_some() && self.request != self.handled_request
    }
}

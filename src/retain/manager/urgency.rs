//! How much one shard needs a new filter, going by its publication and its status.

use gleaner_crds::CacheShard;
use gleaner_crds::retain::{Audience, Publication, Retain, RetainState};
use jiff::Timestamp;

use crate::retain::definitions::Published;

/// How much a shard needs a new filter, from least to most. `Due` and above are reasons to start a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    NotDue,
    /// Half of its interval has passed. It joins a cycle that starts anyway, so a source's shards fall into step.
    NearlyDue,
    /// Its interval has passed, or it has no filter.
    Due,
    /// Its agent could not use the last filter.
    Refused,
    /// A user has asked for a run, and no cycle has answered yet.
    Requested,
}

impl Urgency {
    pub fn of(shard: &CacheShard, retain: &Retain, published: Published, now: Timestamp) -> Self {
        let publication = current_publication(shard, published);
        let answered_request = publication.as_ref().and_then(|publication| publication.request.as_ref());
        if shard.run_request().is_some_and(|request| Some(&request) != answered_request) {
            return Self::Requested;
        }
        let Some(publication) = publication else { return Self::Due };
        if has_refused(shard, &publication) {
            return Self::Refused;
        }

        // A time in the future was set by a wrong clock, so the distance counts in either direction.
        let age = now.duration_since(publication.time).unsigned_abs();
        if age >= retain.interval.0 {
            Self::Due
        } else if age >= retain.interval.0 / 2 {
            Self::NearlyDue
        } else {
            Self::NotDue
        }
    }
}

/// The shard's publication, unless that is unreadable or void, or was made for another source, shard or pool.
fn current_publication(shard: &CacheShard, published: Published) -> Option<Publication> {
    let Published::Current(publication) = published else { return None };
    let is_for_shard = Some(Audience(publication.audience)) == shard.audience();
    is_for_shard.then_some(*publication)
}

fn has_refused(shard: &CacheShard, publication: &Publication) -> bool {
    let Some(status) = shard.status.as_ref().and_then(|status| status.details.retain.as_ref()) else { return false };
    status.state == RetainState::Refused && status.session.as_ref() == Some(&publication.session)
}
